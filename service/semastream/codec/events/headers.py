"""The headers of an event that the service reads."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from confluent_kafka import Message

Headers = Mapping[str, bytes | None]

OWN_TIME = "semastream.own_time"
"""On a message whose timestamp says only when it was sent, and so does not stand in for `events.timestamp_field`."""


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
