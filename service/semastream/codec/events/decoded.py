"""What decoding a batch of messages gives."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Ints
from semastream_models.state.arrays import Rows


class Reason(StrEnum):
    """Why an event was rejected: the dead letter's `reason` header, and a metric label."""

    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    INVALID_UTF8 = "invalid_utf8"
    INVALID_JSON = "invalid_json"
    NOT_AN_OBJECT = "not_an_object"
    UNSUPPORTED_FORMAT = "unsupported_format"
    INVALID_AVRO = "invalid_avro"
    UNKNOWN_OPERATION = "unknown_operation"
    NO_MODEL = "no_model"
    MISSING_FIELD = "missing_field"
    INVALID_ID = "invalid_id"
    NOT_A_NUMBER = "not_a_number"
    NOT_FINITE = "not_finite"
    OUT_OF_RANGE = "out_of_range"
    UNKNOWN_LEVEL = "unknown_level"
    NOT_BINARY = "not_binary"
    INVALID_TIME = "invalid_time"


class Rejection(NamedTuple):
    """One rejected message. If several models refused it, the reason and field are those of the first."""

    position: int
    reason: Reason
    detail: str
    """One short, printable line for a person."""
    field: str | None = None
    models: tuple[str, ...] = ()


class Events(NamedTuple):
    """The events that one model accepted, in order."""

    positions: Ints
    """Where each stood in the batch."""
    ids: list[str] | None
    """Canonical ids, or None for a model without an id field."""
    rows: Rows
    passthrough: list[bytes] | None
    """For a model with passthrough fields, a one-line JSON object of those that each event has."""

    def merge(self, other: "Events") -> "Events":
        """These and other events of the same model and batch, in order."""
        positions = np.concatenate([self.positions, other.positions])
        return Events(
            positions,
            self.ids and self.ids + (other.ids or []),
            Rows._make(map(np.concatenate, zip(self.rows, other.rows, strict=True))),
            self.passthrough and self.passthrough + (other.passthrough or []),
        ).take(positions.argsort(kind="stable"))

    def take(self, rows: Ints) -> "Events":
        """A selection of the events."""
        which = rows.tolist()
        ids = None if self.ids is None else [self.ids[row] for row in which]
        passthrough = None if self.passthrough is None else [self.passthrough[row] for row in which]
        return Events(self.positions[rows], ids, self.rows.take(rows), passthrough)


class Decoded(NamedTuple):
    """A decoded batch."""

    events: dict[str, Events]
    """By model. A model that accepted nothing is left out."""
    rejections: list[Rejection]
    """At most one per message, in order."""
    tombstones: int

    def merge(self, other: "Decoded") -> "Decoded":
        """This and another part of the same batch."""
        both = {name: own.merge(other.events[name]) for name, own in self.events.items() if name in other.events}
        rejections = sorted(self.rejections + other.rejections)
        return Decoded(self.events | other.events | both, rejections, self.tombstones + other.tombstones)
