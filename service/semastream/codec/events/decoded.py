"""What decoding a batch of messages gives."""

from collections import Counter
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple, TypeVar

import numpy as np

from semastream_models.runtime import Ints, InvalidEventError, Rows, ValueReason, select

T = TypeVar("T")


class Reason(StrEnum):
    """Why a message as a whole was rejected: a dead letter's `reason` header, and a metric label."""

    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    INVALID_UTF8 = "invalid_utf8"
    INVALID_JSON = "invalid_json"
    NOT_AN_OBJECT = "not_an_object"
    UNSUPPORTED_FORMAT = "unsupported_format"
    INVALID_AVRO = "invalid_avro"
    INVALID_PROTOBUF = "invalid_protobuf"
    UNKNOWN_OPERATION = "unknown_operation"
    NO_MODEL = "no_model"
    PREDICTION_TOO_LARGE = "prediction_too_large"
    LATE_OUTCOME = "late_outcome"
    UNMATCHED_OUTCOME = "unmatched_outcome"


REASONS: tuple[StrEnum, ...] = (*Reason, *ValueReason)


class Rejection(NamedTuple):
    """One rejected message. If several models refused it, the reason and field are those of the first."""

    position: int
    reason: StrEnum
    detail: str
    """One short, printable line for a person."""
    field: str | None = None
    models: tuple[str, ...] = ()

    @staticmethod
    def of(position: int, error: InvalidEventError) -> "Rejection":
        return Rejection(position, error.reason, str(error))


class Events(NamedTuple):
    """The events that one model accepted, in order."""

    positions: Ints
    """Where each stood in the batch."""
    ids: list[str] | None
    """Canonical ids, or None for a model without an id field."""
    rows: Rows
    passthrough: list[bytes] | None
    """For a model with passthrough fields, a one-line JSON object of those that each event has."""
    matches: list[str] | None = None
    """For a model whose outcomes come later, what each request shares with its outcome. It is "" for other events."""

    @staticmethod
    def join(parts: Sequence["Events"]) -> "Events":
        """Events of one model and batch, in order."""
        if len(parts) == 1:
            return parts[0]
        joined = Events.concatenate(parts)
        return joined.take(joined.positions.argsort(kind="stable"))

    @staticmethod
    def concatenate(parts: Sequence["Events"]) -> "Events":
        """Events of one model, end to end."""
        return Events(
            np.concatenate([part.positions for part in parts]),
            _chained([part.ids for part in parts]),
            Rows.concatenate([part.rows for part in parts]),
            _chained([part.passthrough for part in parts]),
            _chained([part.matches for part in parts]),
        )

    def take(self, rows: Ints) -> "Events":
        """A selection of the events."""
        ids, passthrough = self.ids and select(self.ids, rows), self.passthrough and select(self.passthrough, rows)
        matches = self.matches and select(self.matches, rows)
        return Events(self.positions[rows], ids, self.rows.take(rows), passthrough, matches)


def _chained(lists: Sequence[list[T] | None]) -> list[T] | None:
    return None if None in lists else [each for own in lists for each in own or ()]


class Decoded(NamedTuple):
    """A decoded batch."""

    events: dict[str, Events]
    """By model. A model that accepted nothing is left out."""
    rejections: list[Rejection]
    """At most one per message, in order."""
    tombstones: int = 0
    skipped: int = 0
    """Messages that are no observation, such as Debezium's updates, or that were redriven for others."""
    substitutions: Mapping[tuple[str, str, str], int] = {}
    """By model, field and setting, how many accepted events had a value put in by `defaults` or `other`."""
    identities: Ints | None = None
    """By position, a digest that an event shares only with its duplicates, or 0. It reaches to every accepted event."""
    redriven: Mapping[int, int] = {}
    """By position, the timestamp of each redriven copy's original, in milliseconds."""

    @staticmethod
    def join(parts: Sequence["Decoded"]) -> "Decoded":
        """The parts of one batch."""
        models = dict.fromkeys(name for part in parts for name in part.events)
        return Decoded(
            {name: Events.join([part.events[name] for part in parts if name in part.events]) for name in models},
            sorted(rejection for part in parts for rejection in part.rejections),
            sum(part.tombstones for part in parts),
            sum(part.skipped for part in parts),
            sum((Counter(part.substitutions) for part in parts), Counter()),
            _joined_identities(parts),
        )


def _joined_identities(parts: Sequence[Decoded]) -> Ints | None:
    if not (known := [part.identities for part in parts if part.identities is not None]):
        return None
    ends = (int(events.positions.max()) + 1 for part in parts for events in part.events.values())
    size = max(*map(len, known), *ends, 0)
    return np.asarray(np.sum([np.pad(own, (0, size - len(own))) for own in known], axis=0))
