"""The commands that read files of events."""

from collections.abc import Iterable
from contextlib import nullcontext
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from semastream.cli import options
from semastream.cli.activity import activity
from semastream.cli.console import complain, say, show_fits, show_rejected
from semastream.cli.uncompiled import uncompiled_if_small
from semastream.errors import FatalError


@options.with_flags
def replay(
    file: options.DataFile,
    config: options.OptionalConfigPath = None,
    formula: options.OptionalFormulaText = None,
    *,
    model: options.ModelFlags,
    outcomes: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FILE", help="The outcomes that FILE's requests wait for. For several topics, TOPIC=FILE."
        ),
    ] = None,
    refit: options.Refit = None,
    describe: options.Describe = False,
    anova: options.Anova = False,
    predictions: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Write every prediction: .jsonl, .csv, .tsv or .parquet.")
    ] = None,
    effects: options.Effects = None,
    group: options.Group = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw each model's traces.")] = None,
    notation: options.FileFlags,
    as_json: options.AsJson = False,
) -> None:
    """Run the models over a file, with no brokers."""
    if plot is not None and find_spec("matplotlib") is None:
        raise FatalError("--plot needs the plot extra: pip install '.[plot]' in the checkout")
    if group is not None and effects is None:
        raise FatalError("--group goes with --effects")
    later = (Path(name) for each in outcomes or () for name in (each, each.partition("=")[2]) if name)
    _check_outputs(filter(None, (file, config, *later)), filter(None, (predictions, effects, plot)))
    piped = any(path and path.exists() and not path.is_file() for path in (predictions, effects))
    with nullcontext() if piped else uncompiled_if_small(file), activity("Starting") as doing:
        from semastream.files.job import Job
        from semastream.files.outputs import check_effects, write_effects
        from semastream.replay.fits import file_fits
        from semastream.replay.outcomes import open_outcomes
        from semastream.replay.prediction_files import prediction_writer
        from semastream.replay.replay import Replay

        job = Job.open(file, model.settings(config, formula), doing.stage("Surveying"), **notation._asdict())
        labels = open_outcomes(outcomes or (), job.config, **notation._asdict())
        run = Replay(job, refit=refit is not None, tracing=plot is not None, outcomes=labels)
        if effects is not None:
            check_effects(effects, run.engines, group)
        with prediction_writer(predictions, job.config.models) if predictions else nullcontext() as write:
            run.run(doing.stage("Learning"), write)
        doing.stage("Refitting" if refit else "Summarising")
        fits = file_fits(job, run.engines, refit, describe=describe, anova=anova) if job.is_usable else {}
        if fits and effects is not None:
            doing.stage("Writing the effects")
            write_effects(effects, run.engines, group)
    show_rejected(job)
    for each in labels.values():
        if each.rejected.reasons:
            complain(each.rejected.report(f" of {each.path}"))
    job.require_usable_rows()
    rejected = job.rejected.reasons.total() + sum(each.rejected.reasons.total() for each in labels.values())
    show_fits(fits, {"rejected": rejected}, as_json=as_json)
    if plot is not None:
        from semastream.replay.plot import draw

        draw(run.traces, plot)


def _check_outputs(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Before any work is done, and before anything is overwritten."""
    read, written = [path for path in inputs if path.exists()], set()
    for output in outputs:
        if output.exists() and any(map(output.samefile, read)):
            raise FatalError(f"{output} is the file being read: choose another name")
        if any(path.is_dir() and output.resolve().is_relative_to(path.resolve()) for path in read):
            raise FatalError(f"{output} is in the folder being read: choose another place")
        if output.resolve() in written:
            raise FatalError(f"{output} is given for two outputs: choose another name for one")
        if not output.parent.is_dir():
            raise FatalError(f"cannot write {output}: there is no folder {output.parent}")
        written.add(output.resolve())


@options.with_flags
def send(
    file: options.DataFile,
    config: options.ConfigPath,
    *,
    notation: options.FileFlags,
) -> None:
    """Produce a file's rows as events. Those that will be dead-lettered are listed."""
    with activity("Starting") as doing:
        from semastream.admin.sending import send_file
        from semastream.files.job import Job

        loaded = options.load(config)
        job = Job.for_service(file, loaded, doing.stage("Surveying"), **notation._asdict())
        count = job.count_rows(doing.stage("Checking"))
        send_file(job, doing.stage("Sending"))
    show_rejected(job)
    say(f"Sent {count} events to {loaded.kafka.input_topics[0]}.")


@options.with_flags
def init(
    file: options.DataFile,
    formula: options.FormulaText,
    *,
    model: options.ModelFlags,
    output: Annotated[Path, typer.Option("--output", "-o", "-c", help="Where to write it, or - to print it.")] = Path(
        "semastream.toml"
    ),
    kafka: Annotated[str, typer.Option(help="The brokers.")] = "localhost:9092",
    redis: Annotated[str, typer.Option(help="The Redis URL.")] = "redis://localhost:6379/0",
    notation: options.FileFlags,
) -> None:
    """Write a working config from a sample of the data."""
    if str(output) != "-" and output.exists():
        raise FatalError(f"{output} exists already: remove it, or choose another name with --output")
    with uncompiled_if_small(file), activity("Starting") as doing:
        from semastream.files.job import Job
        from semastream.replay.new_config import choose_drift, config_text

        def open_with(time: str | None) -> Job:
            settings = model._replace(time=time).settings(None, formula)
            return Job.open(file, settings, doing.stage("Surveying"), **notation._asdict())

        job = open_with(model.time)
        job.check_rows(doing.stage("Checking"))
        doing.stage("Trying drift")
        verdicts = choose_drift(job, open_with) if job.is_usable else []
    show_rejected(job)
    job.require_usable_rows()
    for verdict in verdicts:
        complain(verdict)
    text = config_text(job, kafka, redis)
    if str(output) == "-":
        print(text, end="")
    else:
        output.write_text(text, encoding="utf-8")
        complain(f"Wrote {output}. Next: semastream serve -c {output}")
