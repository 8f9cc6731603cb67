"""What decoding a batch of messages gives."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from semastream_models.runtime import Ints, Rows, ValueReason, select


class Reason(StrEnum):
    """Why a message as a whole was rejected: a dead letter's `reason` header, and a metric label."""

    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    INVALID_UTF8 = "invalid_utf8"
    INVALID_JSON = "invalid_json"
    NOT_AN_OBJECT = "not_an_object"
    UNSUPPORTED_FORMAT = "unsupported_format"
    INVALID_AVRO = "invalid_avro"
    UNKNOWN_OPERATION = "unknown_operation"
    NO_MODEL = "no_model"


REASONS: tuple[StrEnum, ...] = (*Reason, *ValueReason)


class Rejection(NamedTuple):
    """One rejected message. If several models refused it, the reason and field are those of the first."""

    position: int
    reason: StrEnum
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
            Rows.concatenate([self.rows, other.rows]),
            self.passthrough and self.passthrough + (other.passthrough or []),
        ).take(positions.argsort(kind="stable"))

    def take(self, rows: Ints) -> "Events":
        """A selection of the events."""
        ids, passthrough = self.ids and select(self.ids, rows), self.passthrough and select(self.passthrough, rows)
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
