"""The service's models over a file, with no brokers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Events
from semastream.files.blocks import Block
from semastream.files.job import Job
from semastream.files.rejections import RejectedRow
from semastream.files.survey import Report
from semastream.replay.prediction_files import Predicted, PredictionWriter
from semastream_models.runtime import Applied, Engine, Rows, Summary, ValueReason

_TRACE_POINTS = 200


class TracePoint(NamedTuple):
    """A model's summary at some point of the file, with its score since the point before."""

    summary: Summary
    score: predictions.Score


class Replay:
    def __init__(self, job: Job, *, refit: bool = False, tracing: bool = False) -> None:
        self.engines = {name: Engine(model.spec) for name, model in job.config.models.items()}
        self.traces: dict[str, list[TracePoint]] = defaultdict(list)
        self._job, self._tracing = job, tracing
        self._between_points = 0
        for engine in self.engines.values() if refit else ():
            engine.keep_events()

    def run(self, report: Report, write: PredictionWriter | None = None) -> None:
        """Learn the whole file."""
        for batch, decoded in self._job.chunks():
            block, parts = batch.block, []
            rows_in_file = int(len(block.lines) / block.share_read)
            self._between_points = self._between_points or max(rows_in_file // _TRACE_POINTS, 1)
            for name, engine in self.engines.items():
                events = decoded.events.get(name) or _no_events(engine)
                for part in self._split(events):
                    applied = self._apply(name, part, block)
                    if write is not None:
                        parts.append(self._predicted(name, part, applied, block))
            if write is not None:
                write(parts)
            report(block.share_read)

    def _split(self, events: Events) -> list[Events]:
        """Into the events between each two points of a trace."""
        if not self._tracing:
            return [events]
        size = len(events.positions)
        return list(map(events.take, np.array_split(np.arange(size), max(size // self._between_points, 1))))

    def _apply(self, name: str, events: Events, block: Block) -> Applied:
        engine, source, lines = self.engines[name], self._job.source, block.lines[events.positions]
        applied = engine.apply(
            events.ids, events.rows, sources=lambda row: {"file": source.path.name, source.position: int(lines[row])}
        )
        self._job.rejected.add(
            RejectedRow(int(lines[row]), ValueReason.MISSING_FIELD, fault, (name,))
            for row, fault in applied.faults.items()
        )
        self._job.accepted[name] -= len(applied.faults)
        if self._tracing and len(lines):
            score = predictions.Score.of(applied.rows.y, applied.out, engine.spec.family)
            self.traces[name].append(TracePoint(engine.summary(), score))
        return applied

    def _predicted(self, name: str, events: Events, applied: Applied, block: Block) -> Predicted:
        due, source = np.flatnonzero(applied.predicted), self._job.source
        events = events.take(due)
        where: predictions.Source = {"file": source.path.name, source.position: block.lines[events.positions]}
        return Predicted(name, self.engines[name], events, applied.out[due], where)


def _no_events(engine: Engine) -> Events:
    design = engine.spec.design
    return Events(np.zeros(0, np.int64), [], Rows.blank(0, len(design.variables), len(design.factors[1:])), [])
