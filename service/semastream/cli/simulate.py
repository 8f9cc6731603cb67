"""The command that simulates a stream."""

import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from semastream.cli import options
from semastream.cli.activity import activity
from semastream.cli.console import complain
from semastream.errors import FatalError

if TYPE_CHECKING:
    from semastream.files.writing import Table
    from semastream_models.simulate import Scenario


def simulate(
    design: Annotated[
        str, typer.Argument(help="Such as sema-b, smart-scale or logistic. An unknown name lists them all.")
    ],
    events: Annotated[int, typer.Option("--events", "-n", min=1, help="How many events.")] = 50_000,
    individuals: Annotated[
        int | None, typer.Option(min=1, help="How many individuals, if not the design's own.")
    ] = None,
    seed: options.Seed = 0,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .csv, .tsv or .jsonl file, also with .gz, or .parquet.")
    ] = None,
    config: Annotated[Path | None, typer.Option("--config", "-c", help="Send to this config's input topic.")] = None,
    rate: Annotated[
        float | None, typer.Option(min=0.001, help="Events per second. By default, as fast as possible.")
    ] = None,
) -> None:
    """Simulate a stream: to a file, to a topic, or as JSON Lines to standard output."""
    import tomli_w

    from semastream_models.simulate import SCENARIOS

    if design not in SCENARIOS:
        raise FatalError(f"unknown design {design!r}: choose from {', '.join(SCENARIOS)}")
    if output is not None and config is not None:
        raise FatalError("give either --output or -c CONFIG")
    scenario = SCENARIOS[design](seed=seed, **({"individuals": individuals} if individuals else {}))
    complain(tomli_w.dumps({"models": {design: scenario.model}}))
    batches = _paced(scenario, events, rate)
    _write(batches, output) if config is None else _send(batches, config)


def _paced(scenario: "Scenario", events: int, rate: float | None) -> Iterator["Table"]:
    size, started = 10_000 if rate is None else min(max(int(rate / 10), 1), 10_000), time.monotonic()
    # Standard error may be saved as the config, so it gets no lines of progress.
    with activity("Simulating", lines=False) as doing:
        for done in range(0, events, size):
            if rate is not None:
                time.sleep(max(started + done / rate - time.monotonic(), 0.0))
            yield scenario.draw(count := min(size, events - done))
            doing.share = (done + count) / events


def _write(batches: Iterable["Table"], output: Path | None) -> None:
    from semastream.files.writing import as_payloads, table_writer, write_lines

    if output is None:
        for table in batches:
            write_lines(sys.stdout.buffer, as_payloads(table))
        return
    with table_writer(output) as write:
        for table in batches:
            write(table)


def _send(batches: Iterable["Table"], config: Path) -> None:
    from semastream.admin.sending import input_sender
    from semastream.files.writing import as_payloads

    loaded = options.load(config)
    sender = input_sender(loaded)
    for table in batches:
        for payload in as_payloads(table):
            sender.send(loaded.kafka.input_topics[0], payload)
        sender.finish()
