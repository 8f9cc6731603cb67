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
from semastream_models.runtime import HELD, MISSING_TRAIT, Engine, Floats, Rows, Summary, ValueReason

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
                out = self._traced(name, events, block) if self._tracing else self._apply(name, events, block)
                if write is not None:
                    parts.append(self._predicted(name, events, out, block))
            if write is not None:
                write(parts)
            report(block.share_read)

    def _apply(self, name: str, events: Events, block: Block) -> Floats:
        engine, source, lines = self.engines[name], self._job.source, block.lines[events.positions]
        out = engine.apply(
            events.ids, events.rows, sources=lambda row: {"file": source.path.name, source.position: int(lines[row])}
        )
        lacking = np.flatnonzero(out[:, HELD] <= MISSING_TRAIT).tolist()
        self._job.rejected.add(
            RejectedRow(int(lines[row]), ValueReason.MISSING_FIELD, engine.fault(out[row, HELD]), (name,))
            for row in lacking
        )
        self._job.accepted[name] -= len(lacking)
        return out

    def _traced(self, name: str, events: Events, block: Block) -> Floats:
        engine, outs, size = self.engines[name], [], len(events.positions)
        for rows in np.array_split(np.arange(size), max(size // self._between_points, 1)):
            outs.append(out := self._apply(name, part := events.take(rows), block))
            if size:
                score = predictions.Score.of(part.rows.y, out, engine.spec.family)
                self.traces[name].append(TracePoint(engine.summary(), score))
        return np.concatenate(outs)

    def _predicted(self, name: str, events: Events, out: Floats, block: Block) -> Predicted:
        due, source = np.flatnonzero(~events.rows.forget & (out[:, HELD] >= 0)), self._job.source
        events = events.take(due)
        where: predictions.Source = {"file": source.path.name, source.position: block.lines[events.positions]}
        return Predicted(name, self.engines[name].estimator, events, out[due], where)


def _no_events(engine: Engine) -> Events:
    design = engine.spec.design
    return Events(np.zeros(0, np.int64), [], Rows.blank(0, len(design.variables), len(design.factors[1:])), [])
