"""The demo command."""

import signal
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from rich.live import Live

from semastream.cli import options
from semastream.cli.console import complain, console, show_models, show_rejected
from semastream.cli.state import stored_engines
from semastream.config import Config, validate
from semastream.demo.embedded import embedded
from semastream.demo.run import Run
from semastream.demo.view import View
from semastream.errors import FatalError
from semastream.files.job import Job
from semastream.files.writing import as_payloads
from semastream_models.runtime import Summary
from semastream_models.simulate import Scenario, mixture, smart_scale

_FRAME = 0.25


def demo(
    file: Annotated[
        Path | None, typer.Argument(help="CSV, TSV or JSON Lines. Without one, two simulated streams.")
    ] = None,
    formula: options.OptionalFormulaText = None,
    config: options.OptionalConfigPath = None,
    kind: options.Kind = "sema",
    id_field: options.IdField = None,
    events: Annotated[int, typer.Option(min=2, help="How many events to simulate.")] = 200_000,
    seed: options.Seed = 0,
    refit: options.Refit = None,
    encoding: options.Encoding = None,
    decimal: options.DecimalMark = None,
    as_json: options.AsJson = False,
) -> None:
    """Run the real service on embedded brokers, on simulated streams or on a file."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    job, truths = None, {}
    batches: Iterable[Sequence[bytes]]
    if file is not None:
        job = Job.open(file, options.settings_from(config, formula, kind, id_field), encoding, decimal)
        models, batches, events = (
            job.config,
            ([line.payload for line in chunk.lines] for chunk in job.chunks()),
            job.source.rows,
        )
    elif formula is not None or config is not None:
        raise FatalError("--formula and -c need a FILE to run on")
    else:
        scenarios = {"weight": smart_scale(seed=seed), "clicks": mixture(individuals=5000, seed=seed)}
        models = validate({"models": {name: each.model | {"when": {"type": name}} for name, each in scenarios.items()}})
        truths = {name: each.truth for name, each in scenarios.items()}
        batches = _interleaved(scenarios, events, watched=console.is_terminal)

    complain("Starting the brokers and the worker. The first run compiles the kernels, which takes up to a minute.")
    with embedded(models) as deployed:
        run = _play(deployed, batches, events, truths)
        engines = stored_engines(deployed, refit)
    if job is not None:
        show_rejected(job)
    if as_json or job is not None or not console.is_terminal:
        counts = {"rejected": run.rejected, "predictions": run.predictions}
        show_models(engines, counts, refit=refit, describe=False, as_json=as_json)


def _interleaved(scenarios: Mapping[str, Scenario], events: int, *, watched: bool) -> Iterator[list[bytes]]:
    """For someone watching, the stream starts slowly: the estimates move most in the first few thousand events."""
    done = 0
    while done < events:
        size = min(20 + done // 20 if watched else 2000, 2000, events - done)
        payloads = []
        for at, (name, scenario) in enumerate(scenarios.items()):
            count = (size + at) // len(scenarios)
            payloads += as_payloads({"type": np.full(count, name), **scenario.draw(count)})
        yield payloads
        done += size
        time.sleep(0.1 * (watched and size < 2000))


def _play(config: Config, batches: Iterable[Sequence[bytes]], total: int, truths: Mapping[str, Summary]) -> Run:
    run = Run(config)
    view, next_frame = View(run, total, truths), 0.0
    with Live(console=console, auto_refresh=False, redirect_stdout=False) as live:

        def show() -> None:
            nonlocal next_frame
            if time.monotonic() >= next_frame:
                live.update(view.render(), refresh=True)
                next_frame = time.monotonic() + _FRAME

        run.play(batches, show)
        live.update(view.render())
    return run
