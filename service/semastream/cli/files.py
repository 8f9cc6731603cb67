"""The commands that read or write files of events."""

import sys
import time
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import tomli_w
import typer

from semastream.app.replay import Replay
from semastream.app.sending import send_batch
from semastream.cli import options
from semastream.cli.console import complain, progress, show_models, show_rejected
from semastream.config import Config, KafkaConfig, RedisConfig
from semastream.errors import FatalError
from semastream.files.job import Job, formula_settings
from semastream.files.writing import as_payloads, write_delimited, write_json_lines
from semastream.kafka.sender import Sender
from semastream.kafka.topics import Topics
from semastream_models.simulate import SCENARIOS, Scenario
from semastream_models.simulate.scenario import Columns


def replay(
    file: options.DataFile,
    config: options.OptionalConfigPath = None,
    formula: options.OptionalFormulaText = None,
    kind: options.Kind = "sema",
    id_field: options.IdField = None,
    refit: options.Refit = None,
    describe: options.Describe = False,
    predictions: Annotated[Path | None, typer.Option(metavar="OUT.jsonl", help="Write every prediction.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw each model's traces.")] = None,
    encoding: options.Encoding = None,
    decimal: options.DecimalMark = None,
    as_json: options.AsJson = False,
) -> None:
    """Run the models over a file, with no brokers."""
    if plot is not None:
        try:
            from semastream.app.plot import draw
        except ImportError:
            raise FatalError("--plot needs the plot extra: pip install '.[plot]' in the checkout") from None
    job = Job.open(file, options.settings_from(config, formula, kind, id_field), encoding, decimal)
    for output in filter(None, (predictions, plot)):
        if output.exists() and output.samefile(file):
            raise FatalError(f"{output} is the file being read: choose another name")
    with (
        predictions.open("wb") if predictions else nullcontext() as written,
        progress("Learning", job.source.rows) as advance,
    ):
        run = Replay(job, written, tracing=plot is not None)
        run.run(advance)
    show_rejected(job)
    show_models(
        run.engines, {"rejected": job.rejected.reasons.total()}, refit=refit, describe=describe, as_json=as_json
    )
    if plot is not None:
        draw(run.traces, plot)


def send(
    file: options.DataFile,
    config: options.ConfigPath,
    encoding: options.Encoding = None,
    decimal: options.DecimalMark = None,
) -> None:
    """Produce a file's rows as events. Those that will be dead-lettered are listed."""
    job = Job.for_service(file, options.load(config), encoding, decimal)
    topic, sender = job.config.kafka.input_topic, _sender(job.config)
    with progress("Sending", job.source.rows) as advance:
        count = 0
        for lines, decoded in job.chunks():
            send_batch(sender, topic, [line.payload for line in lines], decoded)
            count += len(lines)
            advance(len(lines))
        sender.finish()
    show_rejected(job)
    print(f"Sent {count} events to {topic}.")


def _sender(config: Config) -> Sender:
    Topics(config).create_missing(input_only=True)
    return Sender(config)


def init(
    file: options.DataFile,
    formula: options.FormulaText,
    kind: options.Kind = "sema",
    id_field: options.IdField = None,
    output: Annotated[Path, typer.Option("--output", "-o", "-c", help="Where to write it, or - to print it.")] = Path(
        "semastream.toml"
    ),
    kafka: Annotated[str, typer.Option(help="The brokers.")] = KafkaConfig().bootstrap_servers,
    redis: Annotated[str, typer.Option(help="The Redis URL.")] = RedisConfig().url.get_secret_value(),
    encoding: options.Encoding = None,
    decimal: options.DecimalMark = None,
) -> None:
    """Write a working config from a sample of the data."""
    settings = formula_settings(formula, kind, id_field)
    job = Job.open(file, settings, encoding, decimal)
    if not sum(bool(chunk.decoded.events) for chunk in job.chunks()):
        show_rejected(job)
        raise FatalError(f"no row of {file} suits this model")
    show_rejected(job)
    for name, model in job.config.models.items():
        settings["models"][name] |= {"levels": model.levels} if model.levels else {}
    topics = KafkaConfig(bootstrap_servers=kafka).model_dump(
        include={"bootstrap_servers", "input_topic", "output_topic", "dead_letter_topic"}
    )
    text = tomli_w.dumps({"name": job.config.name, "kafka": topics, "redis": {"url": redis}, **settings})
    text = f"# The first level of a factor is its reference. Levels can be appended later, but not reordered.\n{text}"
    if str(output) == "-":
        print(text, end="")
        return
    if output.exists():
        raise FatalError(f"{output} exists already: remove it, or choose another name with --output")
    output.write_text(text, encoding="utf-8")
    complain(f"Wrote {output}. Next: semastream serve -c {output}")


def simulate(
    design: Annotated[str, typer.Argument(help=f"One of {', '.join(SCENARIOS)}.")],
    events: Annotated[int, typer.Option("--events", "-n", min=1, help="How many events.")] = 50_000,
    individuals: Annotated[
        int | None, typer.Option(min=1, help="How many individuals, if not the design's own.")
    ] = None,
    seed: options.Seed = 0,
    output: Annotated[Path | None, typer.Option("--output", "-o", help="A .csv, .tsv or .jsonl file.")] = None,
    config: Annotated[Path | None, typer.Option("--config", "-c", help="Send to this config's input topic.")] = None,
    rate: Annotated[
        float | None, typer.Option(min=0.001, help="Events per second. By default, as fast as possible.")
    ] = None,
) -> None:
    """Simulate a stream: to a file, to a topic, or as JSON Lines to standard output."""
    if design not in SCENARIOS:
        raise FatalError(f"unknown design {design!r}: choose from {', '.join(SCENARIOS)}")
    if output is not None and config is not None:
        raise FatalError("give either --output or -c CONFIG")
    scenario = SCENARIOS[design](seed=seed, **({"individuals": individuals} if individuals else {}))
    complain(tomli_w.dumps({"models": {design: scenario.model}}))
    batches = _paced(scenario, events, rate)
    if config is not None:
        loaded = options.load(config)
        sender = _sender(loaded)
        for columns in batches:
            for payload in as_payloads(columns):
                sender.send(loaded.kafka.input_topic, payload)
            sender.finish()
        return
    with output.open("w", encoding="utf-8", newline="") if output else nullcontext(sys.stdout) as file:
        delimiter = {".csv": ",", ".tsv": "\t"}.get(output.suffix.lower()) if output else None
        write_delimited(file, batches, delimiter) if delimiter else write_json_lines(file, batches)


def _paced(scenario: Scenario, events: int, rate: float | None) -> Iterator[Columns]:
    size, started = 10_000 if rate is None else min(max(int(rate / 10), 1), 10_000), time.monotonic()
    with progress("Simulating", events) as advance:
        for done in range(0, events, size):
            if rate is not None:
                time.sleep(max(started + done / rate - time.monotonic(), 0.0))
            yield scenario.draw(count := min(size, events - done))
            advance(count)
