"""What the dead-letter topic gets for a rejected message."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from confluent_kafka import Message

from semastream.codec.events.decoded import Rejection


class DeadLetter(NamedTuple):
    value: bytes
    key: bytes | None
    headers: list[tuple[str, Any]]


def dead_letter(message: Message, rejection: Rejection, limit: int, deployment: str) -> DeadLetter:
    """The message as it came, and why it was refused. If that takes over `limit` bytes, its value is cut short."""
    about = {
        "reason": rejection.reason,
        "detail": rejection.detail[:300],
        "field": rejection.field,
        "model": ",".join(rejection.models) or None,
        "source.topic": message.topic(),
        "source.partition": message.partition(),
        "source.offset": message.offset(),
        "source.timestamp": message.timestamp()[1],
        "deployment": deployment,
    }
    ours = [(key, str(value).encode(errors="replace")) for key, value in about.items() if value is not None]
    key, value = message.key(), message.value() or b""
    headers = [*_headers_of(message), *ours]
    if len(key or b"") + len(value) + _size(headers) > limit:
        key, headers = None, [*ours, ("truncated", str(len(value)).encode())]
        value = value[: max(limit - _size(headers), 0)]
    return DeadLetter(value, key, headers)


def _headers_of(message: Message) -> list[tuple[str, Any]]:
    try:
        return list(message.headers() or ())  # type: ignore[arg-type]
    except (UnicodeDecodeError, SystemError):  # a header's name that is not UTF-8
        return []


def _size(headers: Sequence[tuple[str, bytes | None]]) -> int:
    return sum(len(key.encode()) + len(value or b"") + 8 for key, value in headers)
