"""The command that simulates a stream."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import repeat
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

Writer = Callable[["Table"], object]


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
    outcomes: Annotated[
        Path | None, typer.Option(help="For shop: write the clicks to this file, apart from their impressions.")
    ] = None,
    config: Annotated[Path | None, typer.Option("--config", "-c", help="Send to this config's input topic.")] = None,
    rate: Annotated[
        float | None, typer.Option(min=0.001, help="Events per second. By default, as fast as possible.")
    ] = None,
) -> None:
    """Simulate a stream: to a file, to a topic, or as JSON Lines to standard output."""
    import tomli_w

    from semastream_models.simulate import SCENARIOS
    from semastream_models.simulate.shop import LateScenario

    if design not in SCENARIOS:
        raise FatalError(f"unknown design {design!r}: choose from {', '.join(SCENARIOS)}")
    if config is not None and (output or outcomes):
        raise FatalError("give either --output or -c CONFIG")
    scenario = SCENARIOS[design](seed=seed, **({"individuals": individuals} if individuals else {}))
    late = scenario if isinstance(scenario, LateScenario) and (outcomes or config) else None
    if outcomes and not late:
        raise FatalError(f"the responses of {design} come with its events: --outcomes is for shop")
    complain(tomli_w.dumps({"models": {design: scenario.model | ({"outcome": late.outcome} if late else {})}}))
    with ExitStack() as stack:
        writers = _senders(config, late=bool(late)) if config else [_writer(each, stack) for each in (output, outcomes)]
        for batch in _paced(scenario, events, rate):
            for write, table in zip(writers, late.split(dict(batch)) if late else [batch], strict=False):
                write(table)


def _paced(scenario: "Scenario", events: int, rate: float | None) -> Iterator["Table"]:
    size, started = 10_000 if rate is None else min(max(int(rate / 10), 1), 10_000), time.monotonic()
    # Standard error may be saved as the config, so it gets no lines of progress.
    with activity("Simulating", lines=False) as doing:
        for done in range(0, events, size):
            if rate is not None:
                time.sleep(max(started + done / rate - time.monotonic(), 0.0))
            yield scenario.draw(count := min(size, events - done))
            doing.share = (done + count) / events


def _writer(path: Path | None, stack: ExitStack) -> Writer:
    from semastream.files.writing import as_payloads, table_writer, write_lines

    if path is None:
        return lambda table: write_lines(sys.stdout.buffer, as_payloads(table))
    return stack.enter_context(table_writer(path))


def _senders(config: Path, *, late: bool) -> list[Writer]:
    """To the input topic, and to the topic of the outcomes."""
    from semastream.admin.sending import input_sender
    from semastream.files.writing import as_payloads

    loaded = options.load(config)
    if late and not loaded.joins:
        raise FatalError(f"no model in {config} has an `outcome` table, so the outcomes have no topic")
    sender = input_sender(loaded)

    def send(topic: str, table: "Table") -> None:
        sender.send_many(topic, zip(as_payloads(table), repeat(None)))
        sender.finish()

    return [partial(send, topic) for topic in (loaded.kafka.input_topics[0], *loaded.joins)]
