"""The service's models over a file, with no brokers."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import NamedTuple

import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Events
from semastream.files.job import Job
from semastream.files.rejections import RejectedRow
from semastream.files.survey import Report
from semastream.replay.outcomes import Outcomes, Step, Waiting
from semastream.replay.prediction_files import Predicted, PredictionWriter
from semastream_models.runtime import Applied, Engine, Operation, Summary, Totals, ValueReason

_TRACE_POINTS = 200


class TracePoint(NamedTuple):
    """A model's summary at some point of the file, with its score since the point before."""

    summary: Summary
    score: Totals


class Replay:
    def __init__(
        self, job: Job, *, refit: bool = False, tracing: bool = False, outcomes: Mapping[str, Outcomes] | None = None
    ) -> None:
        """With `outcomes`, by topic, a request's prediction is written once it is scored."""
        self.engines = {name: Engine(model.spec) for name, model in job.config.models.items()}
        self.traces: dict[str, list[TracePoint]] = defaultdict(list)
        self._job, self._tracing, self._outcomes = job, tracing, list((outcomes or {}).values())
        self._waiting = {name: Waiting(name, each) for each in self._outcomes for name in each.rules}
        self._between_points = 0
        for engine in self.engines.values() if refit else ():
            engine.keep_events()

    def run(self, report: Report, write: PredictionWriter | None = None) -> None:
        """Learn the whole file."""
        for batch, decoded in self._job.chunks():
            lines = batch.block.lines
            rows_in_file = int(len(lines) / batch.block.share_read)
            self._between_points = self._between_points or max(rows_in_file // _TRACE_POINTS, 1)
            steps = {
                name: self._steps(name, events._replace(positions=lines[events.positions]))
                for name, events in decoded.events.items()
            }
            self._take(steps, write)
            report(batch.block.share_read)
        if self._waiting:
            self._take({name: [own.last_step(self._no_events(name))] for name, own in self._waiting.items()}, write)
        for each in self._outcomes:
            each.close()

    def _steps(self, name: str, events: Events) -> Iterator[Step]:
        """A trace has a point after each."""
        size, parts = len(events.positions), [events]
        if self._tracing:
            parts = list(map(events.take, np.array_split(np.arange(size), max(size // self._between_points, 1))))
        for part in parts:
            yield from self._waiting[name].steps(part) if name in self._waiting else [Step(part, None)]

    def _take(self, steps: Mapping[str, Iterable[Step]], write: PredictionWriter | None) -> None:
        parts = []
        for name in self.engines:
            for step in chain(steps.get(name, ()), [Step(self._no_events(name), None)]):
                applied = self._apply(name, step)
                if write is not None:
                    parts.append(self._predicted(name, step, applied))
        if write is not None:
            write(parts)

    def _apply(self, name: str, step: Step) -> Applied:
        """The events' positions are their lines."""
        engine, source, (events, served) = self.engines[name], self._job.source, step
        applied = engine.apply(
            events.ids,
            events.rows,
            sources=lambda row: {"file": source.path.name, source.position: int(events.positions[row])},
            served=served,
        )
        self._job.rejected.add(
            RejectedRow(int(events.positions[row]), ValueReason.MISSING_FIELD, fault, (name,))
            for row, fault in applied.faults.items()
        )
        self._job.accepted[name] -= len(applied.faults)
        if name in self._waiting:
            self._waiting[name].keep(events._replace(rows=applied.rows), applied.out, np.flatnonzero(applied.predicted))
            self._job.has_responses |= not np.isnan(events.rows.y).all()
        if self._tracing and len(events.positions):
            self.traces[name].append(TracePoint(engine.summary(), applied.totals()))
        return applied

    def _predicted(self, name: str, step: Step, applied: Applied) -> Predicted:
        due, source = applied.predicted, self._job.source
        if name in self._waiting:
            due = due & ~np.isnan(applied.rows.y)
        if step.served is not None:
            applied = applied.as_served(step.served, step.events.rows.operation == Operation.LATE)
        events = step.events.take(np.flatnonzero(due))
        where: predictions.Source = {"file": source.path.name, source.position: events.positions}
        return Predicted(name, events, applied.take(np.flatnonzero(due)), where)

    def _no_events(self, name: str) -> Events:
        return Events(np.zeros(0, np.int64), [], self.engines[name].spec.blank_rows(0), [], [])
