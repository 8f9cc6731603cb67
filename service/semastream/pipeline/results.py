"""From a run of packets to the messages that go out for it, each of which fits its topic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import msgspec
import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.packets import Extras, Unpacked, unpack
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline.arrivals import Arrival
from semastream.pipeline.dead_letters import Origin
from semastream_models.runtime import Applied, Engine, Floats, Ints, Operation, Totals, ValueReason, select

_DROPPED = b'{"passthrough_dropped":true}'
_UNOBSERVED = b',"observed":null'


class RejectedEvent(NamedTuple):
    """An event that gets a dead letter in place of its prediction."""

    origin: Origin
    shard: int
    rejection: Rejection


@dataclass
class Result:
    """What one model made of the fresh events of a run."""

    model: str
    scored: bool = False
    """Whether they are labelled requests, whose predictions now go to the topic of scored ones."""
    keys: Sequence[str | None] | None = None
    values: list[bytes] = field(default_factory=list)
    requests: Unpacked | None = None
    """Those that will wait for their outcomes, with the traits that they were predicted with."""
    idle: tuple[list[str], float] = ([], 0.0)
    """Individuals to retire, and the time before which they were last seen."""
    rejected: list[RejectedEvent] = field(default_factory=list)
    without_passthrough: list[Origin] = field(default_factory=list)
    forgets: int = 0
    held: Mapping[str, int] = field(default_factory=dict)
    """How many events were held, by reason."""
    score: Totals = field(default_factory=Totals)
    defaulted: Mapping[str, int] = field(default_factory=dict)
    """How often each remembered field's default was used."""
    believed: Mapping[tuple[str, str], int] = field(default_factory=dict)
    """By reason and field, how many held events were taken for a lasting change."""
    timestamps: list[int] = field(default_factory=list)
    """Of the first event of each packet."""


class Run:
    """Some packets of one model, applied to its engine."""

    def __init__(self, model: str, engine: Engine, arrivals: Sequence[Arrival], version: int) -> None:
        self._model, self._engine, self._arrivals, self._version = model, engine, arrivals, version
        self._events = events = unpack([each.packet for each in arrivals])
        self._shards, self._fresh, arrived = (
            np.repeat(column, [each.packet.count for each in arrivals])
            for column in zip(*((each.shard, each.fresh, each.time) for each in arrivals), strict=True)
        )
        # A forget or a trait with a timestamp from the future would outrank all that follow it.
        rows = events.rows._replace(timestamp=np.minimum(events.rows.timestamp, arrived))
        self._applied = engine.apply(events.ids, rows, self._shards, self._source_of, events.extras.served)

    def _origin_of(self, row: int) -> Origin:
        events = self._events
        return Origin(events.topics[row], int(events.partitions[row]), int(events.offsets[row]))

    def _source_of(self, row: int) -> dict[str, Any]:
        return self._origin_of(row)._asdict()

    def result(self, limits: TopicLimits) -> Result:
        """`limits` are those of the output topic."""
        engine, events, applied = self._engine, self._events, self._applied
        result = Result(self._model, scored=events.extras.served is not None)
        if self._fresh.any():
            result.defaulted, result.believed = dict(engine.defaulted), dict(engine.believed)
        engine.defaulted.clear()
        engine.believed.clear()
        for row, fault in applied.faults.items():
            if self._fresh[row]:
                self._refuse(result, row, ValueReason.MISSING_FIELD, fault)
        due = np.flatnonzero(self._fresh & applied.predicted)
        made = self._score(result, due) if result.scored else self._predict(result, due, limits)
        if limits.needs_key:
            result.keys = [key or self._model for key in result.keys or [None] * len(result.values)]
        result.forgets = int(np.count_nonzero(self._fresh & events.rows.forget))
        result.held, result.score = made.held_counts(), made.totals()
        return result

    def _refuse(self, result: Result, row: int, reason: StrEnum, detail: str) -> None:
        rejection = Rejection(row, reason, detail, models=(self._model,))
        result.rejected.append(RejectedEvent(self._origin_of(row), int(self._shards[row]), rejection))

    def _score(self, result: Result, due: Ints) -> Applied:
        """Publish the served predictions again, with their responses."""
        events, (_, served, messages) = self._events, self._events.extras
        assert served is not None
        due = due[self._applied.rows.operation[due] != Operation.ASK]  # their individuals were forgotten meanwhile
        made = self._applied.take(due)
        made.served[:] = served[due]
        result.keys = events.ids and select(events.ids, due)
        result.values = _with_responses(select(messages or [], due), made.rows.y, made.held_reasons())
        return made

    def _predict(self, result: Result, due: Ints, limits: TopicLimits) -> Applied:
        """The same for new predictions."""
        events = self._events
        keys, values = self._encode(due, events.passthrough)
        shortened = _too_large(keys, values, self._model, limits)
        if shortened and events.passthrough:
            copies = list(events.passthrough)
            for row in due[shortened].tolist():
                copies[row] = _DROPPED
            keys, values = self._encode(due, copies)
        without_passthrough = due[shortened]
        if shortened and (refused := _too_large(keys, values, self._model, limits)):
            for at in refused:
                detail = f"it was learned, but its prediction of {len(values[at])} bytes does not fit {limits.topic}"
                self._refuse(result, int(due[at]), Reason.PREDICTION_TOO_LARGE, detail)
            kept = np.delete(np.arange(len(due)), refused)
            without_passthrough = np.setdiff1d(without_passthrough, due[refused])
            due, keys, values = due[kept], keys and select(keys, kept), select(values, kept)
        result.keys, result.values = keys, values
        result.without_passthrough = list(map(self._origin_of, without_passthrough.tolist()))
        result.timestamps = [each.packet.timestamp for each in self._arrivals if each.fresh and each.packet.timestamp]
        if events.matches:
            result.requests = self._frozen(events.matches, due, values)
        return self._applied.take(due)

    def _encode(self, rows: Ints, copies: list[bytes] | None) -> tuple[list[Any] | None, list[bytes]]:
        """The keys and values of some rows' predictions."""
        if not len(rows):
            return None, []
        events = self._events._replace(passthrough=copies)
        events = events if len(rows) == len(events.topics) else events.take(rows)
        ids: list[Any] | None = events.ids
        if ids and not all(ids):
            ids = [each or None for each in ids]  # an anonymous request
        source: predictions.Source = {"topic": events.topics, "partition": events.partitions, "offset": events.offsets}
        made = self._applied.take(rows)
        return ids, predictions.encode(self._model, ids, made, source, events.passthrough, self._version)

    def _frozen(self, matches: Sequence[str], due: Ints, values: list[bytes]) -> Unpacked | None:
        if not len(waiting := np.flatnonzero(list(map(bool, select(matches, due))))):
            return None
        rows, complete = due[waiting], self._applied.rows._replace(timestamp=self._events.rows.timestamp)
        extras = Extras(served=self._applied.served[rows], messages=select(values, waiting))
        return self._events._replace(rows=complete, passthrough=None).take(rows)._replace(extras=extras)


def _with_responses(messages: Sequence[bytes], y: Floats, held: Sequence[str | None]) -> list[bytes]:
    """A prediction has its own `observed` before any other, unless `fields` leaves it out."""
    scored = []
    for message, response, reason in zip(
        messages, msgspec.json.Encoder().encode_lines(y.tolist()).split(), held, strict=True
    ):
        filled = b',"observed":' + response + (f',"held":"{reason}"'.encode() if reason else b"")
        before, found, after = message.partition(_UNOBSERVED)
        scored.append(before + filled + after if found else message[:-1] + filled + b"}")
    return scored


def _too_large(keys: Sequence[str | None] | None, values: list[bytes], name: str, limits: TopicLimits) -> list[int]:
    """Which predictions the topic would refuse."""
    # A value holds its key, so one that takes half the room at most is sure to fit.
    if 2 * max(map(len, values), default=0) <= limits.message_bytes:
        return []
    pairs = zip(keys or [name] * len(values), values, strict=True)
    return [
        at for at, (key, value) in enumerate(pairs) if len(value) + len((key or name).encode()) > limits.message_bytes
    ]
