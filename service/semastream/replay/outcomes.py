"""Requests from one file that wait for their outcomes from another, by the service's rules and the model's time."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from semastream.codec.events.decoded import Events, Rejection
from semastream.config import Config, JoinConfig
from semastream.errors import FatalError
from semastream.files.job import read_columns
from semastream.files.rejections import Rejected, RejectedRow
from semastream.outcomes.join import Join
from semastream.outcomes.labels import OutcomeReader
from semastream_models.runtime import Floats, Ints, Operation, Reader

_JUST_BEFORE = 0.0005
"""A forget has the time of the row before it, and must still come after that row."""


class Outcomes:
    """Those of one topic, from a file. All are kept in memory."""

    def __init__(self, path: Path, join: JoinConfig, config: Config, **notation: Any) -> None:
        for name, model in join.models.items():
            if model.spec.options.time is None:
                raise FatalError(f"--outcomes needs models.{name}.time, the field that has the time in both files")
        self.path, self.join = path, Join(join.window)
        reader = OutcomeReader(join, config.limits, config.events.id_field)
        self.rules, options = reader.rules, next(iter(join.models.values())).spec.options
        time, responses = str(options.time), {rule.field for rule in self.rules.values()}
        needed = [next(iter(join.outcomes.values())).match, time]
        ids = set(reader.fields) - responses
        source, blocks = read_columns(path, config, ids, {time, *responses}, needed, **notation)
        self.rejected = Rejected(source.position)
        for block, fields in blocks:
            times = (checked := Reader(options)).times(time, fields.field(time))
            refused = [Rejection(row, fault.reason, f"{time} {fault}") for row, (_, fault) in checked.faults.items()]
            timed = np.flatnonzero(~np.isnan(times))
            origins = np.column_stack([np.zeros_like(timed), block.lines[timed]])
            outcomes, unusable = reader.read(fields.take(timed), times[timed], origins)
            refused += [each._replace(position=int(timed[each.position])) for each in unusable]
            self.join.add(outcomes)
            self.rejected.add_block(block, refused)

    def close(self) -> None:
        """Once every request is labelled: reject the outcomes that none has claimed."""
        unclaimed = self.join.expire(np.inf)
        self.rejected.add(RejectedRow(each.outcome.offset, each.reason, each.detail) for each in unclaimed)


def open_outcomes(given: Sequence[str], config: Config, **notation: Any) -> dict[str, Outcomes]:
    """By topic. Each is given as TOPIC=FILE, or as FILE if the config has one topic of outcomes."""
    joins, paths = config.joins, {}
    if given and not joins:
        raise FatalError("--outcomes needs a config in which a model has an `outcome` table")
    for each in given:
        topic, _, path = each.partition("=")
        topic, path = (topic, path) if topic in joins else (next(iter(joins)) if len(joins) == 1 else "", each)
        if not topic or topic in paths:
            raise FatalError(f"give --outcomes TOPIC=FILE once for each of these topics: {', '.join(joins)}")
        paths[topic] = Path(path)
    return {topic: Outcomes(path, joins[topic], config, **notation) for topic, path in paths.items()}


class Step(NamedTuple):
    """Events to apply at once: new ones, and between them the requests whose windows have closed, with responses."""

    events: Events
    served: Floats | None
    """For the latter, the predictions that they got."""


class Waiting:
    """One model's requests. Its clock is the latest time so far."""

    def __init__(self, name: str, outcomes: Outcomes) -> None:
        self._join, self._rule = outcomes.join, outcomes.rules[name]
        self._window, self._clock = self._rule.settings.window, -np.inf
        self._requests: list[tuple[Events, Floats]] = []
        """In order, each with its predictions."""

    def steps(self, events: Events) -> Iterator[Step]:
        """The caller must `keep` each step's requests before it takes the next, in which their windows may close."""
        clock = np.maximum.accumulate(np.maximum(events.rows.time, self._clock))
        events, start = events._replace(rows=events.rows._replace(timestamp=clock)), 0
        while start < len(clock):
            end = int(np.searchsorted(clock, clock[start] + self._window, "right"))
            self._clock = clock[end - 1]
            yield self._with_closed(events.take(np.arange(start, end)), self._clock)
            start = end

    def last_step(self, no_events: Events) -> Step:
        """At the end of the file every window closes."""
        return self._with_closed(no_events, np.inf)

    def keep(self, events: Events, out: Floats, predicted: Ints) -> None:
        """Take the requests among some rows, as they were predicted: with their traits filled in."""
        rows = np.array([row for row in predicted.tolist() if events.matches and events.matches[row]], np.int64)
        if len(rows := rows[events.rows.operation[rows] == Operation.OBSERVE]):
            self._requests.append((events.take(rows), out[rows]))

    def _with_closed(self, events: Events, clock: float) -> Step:
        if not (closed := self._closed_by(clock)):
            return Step(events, None)
        late, served = Events.concatenate([each for each, _ in closed]), np.concatenate([out for _, out in closed])
        y = self._join.label(self._rule, late.matches or [], late.rows.time).y
        closing, operation = late.rows.timestamp + self._window, np.full(len(y), Operation.LATE)
        rows = late.rows._replace(y=y, operation=operation, timestamp=late.rows.timestamp - _JUST_BEFORE)
        both = Events.concatenate([events, late._replace(rows=rows)])
        order = np.concatenate([events.rows.timestamp, closing]).argsort(kind="stable")
        order = order[np.concatenate([np.ones(len(events.positions), np.bool_), ~np.isnan(y)])[order]]
        return Step(
            both.take(order), np.concatenate([np.zeros((len(events.positions), served.shape[1])), served])[order]
        )

    def _closed_by(self, clock: float) -> list[tuple[Events, Floats]]:
        closed = []
        while self._requests:
            requests, out = self._requests[0]
            count = int(np.searchsorted(requests.rows.timestamp + self._window, clock))
            if count:
                closed.append((requests.take(np.arange(count)), out[:count]))
            if count < len(out):
                self._requests[0] = requests.take(np.arange(count, len(out))), out[count:]
                break
            del self._requests[0]
        return closed
