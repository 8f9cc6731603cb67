"""The service's models over a file, with no brokers."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Events
from semastream.files.job import Chunk, Job
from semastream_models.runtime import Engine, Floats, Summary

_TRACE_POINTS = 200


class TracePoint(NamedTuple):
    """A model's summary at some point of the file, with its score since the point before."""

    summary: Summary
    score: predictions.Score


class Replay:
    def __init__(self, job: Job, output: BinaryIO | None = None, *, tracing: bool = False) -> None:
        self.engines = {name: Engine(model.spec) for name, model in job.config.models.items()}
        self.traces: dict[str, list[TracePoint]] = defaultdict(list)
        self._job, self._output, self._tracing = job, output, tracing

    def run(self, advance: Callable[[int], object]) -> None:
        """Learn the whole file. `advance` is told how many rows each chunk had."""
        size = min(max(self._job.source.rows // _TRACE_POINTS, 1), 65_536) if self._tracing else 4096
        for chunk in self._job.chunks(size):
            encoded: list[tuple[int, bytes]] = []
            for name, events in chunk.decoded.events.items():
                engine = self.engines[name]
                out = engine.apply(events.ids, events.rows)
                if self._output is not None:
                    encoded += self._encode(name, chunk, events, out)
                if self._tracing:
                    score = predictions.Score.of(events.rows.y, out, engine.spec.family)
                    self.traces[name].append(TracePoint(engine.summary(), score))
            if self._output is not None:
                self._output.writelines(value + b"\n" for _, value in sorted(encoded, key=lambda each: each[0]))
            advance(len(chunk.lines))

    def _encode(self, name: str, chunk: Chunk, events: Events, out: Floats) -> Iterator[tuple[int, bytes]]:
        due = np.flatnonzero(~events.rows.forget)
        events, file = events.take(due), self._job.source.path.name
        positions = events.positions.tolist()
        source: predictions.Source = {"file": file, "line": np.array([chunk.lines[at].number for at in positions])}
        model = self.engines[name].estimator
        values = predictions.encode(
            name, model, events.ids, events.rows.y, out[due], source, events.passthrough, events.rows.groups
        )
        return zip(positions, values, strict=True)
