"""What the demo sends, and showing it as it runs."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.live import Live

from semastream.admin.sending import file_messages
from semastream.config import Config, validate
from semastream.demo.run import Run
from semastream.demo.view import View
from semastream.files.job import Job
from semastream.files.writing import as_payloads
from semastream_models.runtime import Summary
from semastream_models.simulate import Scenario, drifting_weights, mixture

_FRAME = 0.25


class Stream(NamedTuple):
    config: Config
    batches: Iterable[Sequence[bytes]]
    events: int
    truths: Mapping[str, Summary]
    """By model, the parameters behind a simulation."""


def file_stream(job: Job, rows: int) -> Stream:
    return Stream(job.config, file_messages(job), rows, {})


def simulated_stream(events: int, seed: int, *, watched: bool) -> Stream:
    scenarios = {
        "weight": drifting_weights(individuals=2000, seed=seed),
        "clicks": mixture(individuals=5000, seed=seed),
    }
    config = validate({"models": {name: each.model | {"when": {"type": name}} for name, each in scenarios.items()}})
    truths = {name: each.truth for name, each in scenarios.items()}
    return Stream(config, _interleaved(scenarios, events, watched=watched), events, truths)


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


def play(config: Config, stream: Stream) -> Run:
    run = Run(config)
    view, next_frame = View(run, stream.events, stream.truths), 0.0
    with Live(console=Console(stderr=True, highlight=False), auto_refresh=False, redirect_stdout=False) as live:

        def show() -> None:
            nonlocal next_frame
            if time.monotonic() >= next_frame:
                live.update(view.render(), refresh=True)
                next_frame = time.monotonic() + _FRAME

        run.play(stream.batches, show)
        live.update(view.render())
    return run
