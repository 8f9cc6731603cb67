"""The command that says which of two models predicts better."""

import json
from pathlib import Path
from typing import Annotated

import typer

from semastream.cli import options
from semastream.cli.activity import activity
from semastream.cli.console import say, show_rejected
from semastream.errors import FatalError


@options.with_flags
def compare(
    first: Annotated[str, typer.Argument(metavar="A", help="A model's name in the config.")],
    second: Annotated[str, typer.Argument(metavar="B", help="Another, of the same response.")],
    config: options.ConfigPath,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="Events to replay. By default, the predictions are read.")
    ] = None,
    *,
    outcomes: Annotated[list[str] | None, typer.Option(metavar="FILE", help="As for replay.")] = None,
    notation: options.FileFlags,
    as_json: options.AsJson = False,
) -> None:
    """Say which of two models predicts better, on the events that both scored. Look as often as you like."""
    if outcomes and file is None:
        raise FatalError("--outcomes goes with a FILE of requests")
    with activity("Starting") as doing:
        from semastream.admin.comparing import compare_on_file, compare_on_topics, only_models
        from semastream.config import read_settings
        from semastream.files.job import Job
        from semastream.replay.outcomes import open_outcomes
        from semastream_models.runtime import report_comparison

        job = None
        if file is None:
            found = compare_on_topics(options.load(config), (first, second), doing.stage("Reading the predictions"))
        else:
            settings = only_models(read_settings(config), (first, second))
            job = Job.open(file, settings, doing.stage("Surveying"), **notation._asdict())
            later = open_outcomes(outcomes or (), job.config, **notation._asdict())
            found = compare_on_file(job, later, (first, second), doing.stage("Learning"))
    if job is not None:
        show_rejected(job)
        job.require_usable_rows()
    print(json.dumps(found, allow_nan=False)) if as_json else say(report_comparison(found))
