"""The demo command."""

import signal
import sys
from pathlib import Path
from typing import Annotated

import typer

from semastream.cli import options
from semastream.cli.activity import activity
from semastream.cli.console import complain, show_fits, show_models, show_rejected
from semastream.errors import FatalError


@options.with_flags
def demo(
    file: Annotated[Path | None, typer.Argument(help=f"{options.FORMATS} Without one, two simulated streams.")] = None,
    formula: options.OptionalFormulaText = None,
    config: options.OptionalConfigPath = None,
    *,
    model: options.ModelFlags,
    events: Annotated[int, typer.Option(min=2, help="How many events to simulate.")] = 200_000,
    seed: options.Seed = 0,
    refit: options.Refit = None,
    notation: options.FileFlags,
    as_json: options.AsJson = False,
) -> None:
    """Run the real service on embedded brokers, on simulated streams or on a file."""
    from semastream.cli.demo_streams import file_stream, play, simulated_stream
    from semastream.cli.state import stored_engines
    from semastream.demo.embedded import embedded
    from semastream.files.job import Job
    from semastream.replay.fits import file_fits

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    job, watched = None, sys.stderr.isatty()
    if file is not None:
        with activity("Surveying") as doing:
            job = Job.open(file, model.settings(config, formula), doing.stage("Surveying"), **notation._asdict())
            events = job.check_rows(doing.stage("Checking"))
        show_rejected(job)
        job.require_usable_rows()
    elif formula is not None or config is not None:
        raise FatalError("--formula and -c need a FILE to run on")
    stream = simulated_stream(events, seed, watched=watched) if job is None else file_stream(job, events)

    complain("Starting the brokers and the worker. The first run compiles the kernels, which takes up to a minute.")
    with embedded(stream.config) as deployed:
        run = play(deployed, stream)
        engines = stored_engines(deployed, refit)
    counts = {"rejected": run.rejected, "predictions": run.predictions}
    if job is not None:
        with activity("Refitting" if refit else "Summarising"):
            fits = file_fits(job, engines, refit, describe=False)
        show_fits(fits, counts, as_json=as_json)
    elif as_json or not watched:
        show_models(engines, counts, refit=refit, describe=False, as_json=as_json)
