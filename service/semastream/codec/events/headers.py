"""The headers of an event that the service reads."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any

import msgspec
from confluent_kafka import Message

from semastream.codec.events.decoded import Reason
from semastream_models.runtime import InvalidEventError

Headers = Mapping[str, bytes | None]

VALUE_SCHEMA_ID, KEY_SCHEMA_ID = "__value_schema_id", "__key_schema_id"
REDRIVE = "semastream.redrive"

_ModelName = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9._-]{1,200}\Z")]


class Redrive(msgspec.Struct, frozen=True):
    """The header of a dead letter that was sent to the input topic again, as JSON."""

    deployment: str
    models: Annotated[tuple[_ModelName, ...], msgspec.Meta(min_length=1, max_length=1000)]
    """The only ones that may learn from it."""
    version: int
    """Of the catalogue, when it was sent."""
    timestamp: int
    """The original's, in epoch milliseconds."""


def header_list(message: Message) -> list[tuple[str, Any]]:
    try:
        return list(message.headers() or ())  # type: ignore[arg-type]
    except (UnicodeDecodeError, SystemError):  # a header's name that is not UTF-8
        return []


def size_of(headers: Iterable[tuple[str, bytes | None]]) -> int:
    """At least as many bytes as they take in a message."""
    return sum(len(name.encode()) + len(value or b"") + 8 for name, value in headers)


def headers_of(messages: Sequence[Message]) -> dict[int, Headers]:
    """By position, for the messages that have any. Of two with one name, the last counts."""
    lists: Iterable[Any]
    try:
        lists = list(map(Message.headers, messages))
    except (UnicodeDecodeError, SystemError):
        lists = list(map(header_list, messages))
    return {position: dict(own) for position, own in enumerate(lists) if own} if any(lists) else {}


def read_redrive(header: bytes | None) -> Redrive:
    """Raises InvalidEventError."""
    try:
        return msgspec.json.decode(header or b"", type=Redrive)
    except (msgspec.DecodeError, ValueError, RecursionError):
        raise InvalidEventError(
            Reason.UNSUPPORTED_FORMAT, f"the header {REDRIVE} is not one that redrive wrote"
        ) from None
