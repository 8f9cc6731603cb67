"""From a model's output to the messages that go out for it, each of which fits its topic."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from semastream.codec import predictions
from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.packets import Unpacked
from semastream.kafka.topic_limits import TopicLimits
from semastream.pipeline.arrivals import Arrival
from semastream_models.runtime import HELD, HELD_REASONS, Applied, Engine, Floats, Ints, ValueReason, select

_DROPPED = b'{"passthrough_dropped":true}'


class Origin(NamedTuple):
    """Where an event stands in the input."""

    topic: str
    partition: int
    offset: int


class RejectedEvent(NamedTuple):
    """An event that gets a dead letter in place of its prediction."""

    origin: Origin
    shard: int
    rejection: Rejection


class Outcome(NamedTuple):
    """What one model made of the fresh events of a batch."""

    model: str
    keys: Sequence[str] | None
    values: list[bytes]
    rejected: list[RejectedEvent]
    without_passthrough: list[Origin]
    forgets: int
    held: list[int]
    """How many events were held, for each of HELD_REASONS."""
    score: predictions.Score
    defaulted: Mapping[str, int]
    """How often each remembered field's default was used."""
    covers: bool
    """Whether the model's intervals are for the response, so that the score's `covered` means something."""
    timestamps: list[int]
    """Of the first event of each packet."""


def outcome_of(
    name: str, engine: Engine, arrivals: Sequence[Arrival], events: Unpacked, applied: Applied, limits: TopicLimits
) -> Outcome:
    counts = [each.packet.count for each in arrivals]
    fresh = np.repeat([each.fresh for each in arrivals], counts)
    out, due = applied.out, np.flatnonzero(fresh & applied.predicted)
    rejected: list[RejectedEvent] = []

    def refuse(row: int, reason: StrEnum, detail: str) -> None:
        shard = arrivals[int(np.searchsorted(np.cumsum(counts), row, side="right"))].shard
        rejected.append(RejectedEvent(origin_of(events, row), shard, Rejection(row, reason, detail, models=(name,))))

    for row, fault in applied.faults.items():
        if fresh[row]:
            refuse(row, ValueReason.MISSING_FIELD, fault)
    keys, values = _encode(name, engine, events, out, due, events.passthrough)
    shortened = _too_large(keys, values, name, limits)
    if shortened and events.passthrough:
        copies = list(events.passthrough)
        for row in due[shortened].tolist():
            copies[row] = _DROPPED
        keys, values = _encode(name, engine, events, out, due, copies)
    without_passthrough = due[shortened]
    if shortened and (refused := _too_large(keys, values, name, limits)):
        for at in refused:
            detail = f"it was learned, but its prediction of {len(values[at])} bytes does not fit {limits.topic}"
            refuse(int(due[at]), Reason.PREDICTION_TOO_LARGE, detail)
        kept = np.delete(np.arange(len(due)), refused)
        without_passthrough = np.setdiff1d(without_passthrough, due[refused])
        due, keys, values = due[kept], keys and select(keys, kept), select(values, kept)

    defaulted = dict(engine.defaulted)
    engine.defaulted.clear()
    return Outcome(
        model=name,
        keys=[name] * len(values) if keys is None and limits.needs_key else keys,
        values=values,
        rejected=rejected,
        without_passthrough=[origin_of(events, row) for row in without_passthrough.tolist()],
        forgets=int(np.count_nonzero(fresh & events.rows.forget)),
        held=np.bincount(out[due, HELD].astype(np.int64), minlength=1 + len(HELD_REASONS))[1:].tolist(),
        score=predictions.Score.of(events.rows.y[due], _rows(out, due), engine.spec.family),
        defaulted=defaulted if fresh.any() else {},
        covers=engine.spec.family.interval_covers_response,
        timestamps=[each.packet.timestamp for each in arrivals if each.fresh],
    )


def _rows(out: Floats, rows: Ints) -> Floats:
    return out if len(rows) == len(out) else out[rows]


def _encode(
    name: str, engine: Engine, events: Unpacked, out: Floats, rows: Ints, copies: list[bytes] | None
) -> tuple[list[str] | None, list[bytes]]:
    """The keys and values of some rows' predictions."""
    if not len(rows):
        return None, []
    ids, topics = events.ids, events.topics
    if len(rows) < len(out):
        ids, copies, topics = ids and select(ids, rows), copies and select(copies, rows), select(topics, rows)
    source: predictions.Source = {"topic": topics, "partition": events.partitions[rows], "offset": events.offsets[rows]}
    y, groups = events.rows.y[rows], events.rows.groups[rows]
    return ids, predictions.encode(name, engine, ids, y, _rows(out, rows), source, copies, groups)


def _too_large(keys: list[str] | None, values: list[bytes], name: str, limits: TopicLimits) -> list[int]:
    """Which predictions the topic would refuse."""
    # A value holds its key, so one that takes half the room at most is sure to fit.
    if 2 * max(map(len, values), default=0) <= limits.message_bytes:
        return []
    sizes = (len(value) + len(key.encode()) for key, value in zip(keys or [name] * len(values), values, strict=True))
    return [at for at, size in enumerate(sizes) if size > limits.message_bytes]


def origin_of(events: Unpacked, row: int) -> Origin:
    return Origin(events.topics[row], int(events.partitions[row]), int(events.offsets[row]))
