"""A dead letter read back, and the copy of its event that `redrive` sends. A header says whom a copy is for."""

import zlib
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import msgspec
from confluent_kafka import Message

from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.headers import Headers, header_list

REDRIVE = "semastream.redrive"

_ModelName = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9._-]{1,200}\Z")]


class Redrive(msgspec.Struct, frozen=True):
    """The header's value, as JSON."""

    deployment: str
    models: Annotated[tuple[_ModelName, ...], msgspec.Meta(min_length=1, max_length=1000)]
    """The only ones that may learn from the copy."""
    version: int
    """Of the catalogue, when it was sent."""
    timestamp: int
    """The original's, in epoch milliseconds."""

    @staticmethod
    def read(header: bytes | None) -> "Redrive | None":
        try:
            return msgspec.json.decode(header or b"", type=Redrive)
        except (msgspec.DecodeError, ValueError, RecursionError):
            return None


class Copies(NamedTuple):
    """Those of one batch, by position."""

    own: dict[int, Redrive]
    foreign: list[int]
    unreadable: list[Rejection]

    @staticmethod
    def find(headers: Mapping[int, Headers], deployment: str, since_version: int) -> "Copies":
        copies = Copies({}, [], [])
        for position, own in headers.items():
            if REDRIVE not in own:
                continue
            if (copy := Redrive.read(own[REDRIVE])) is None:
                detail = f"the header {REDRIVE} is not one that redrive wrote"
                copies.unreadable.append(Rejection(position, Reason.UNSUPPORTED_FORMAT, detail))
            elif copy.deployment == deployment and copy.version >= since_version:
                copies.own[position] = copy
            else:
                copies.foreign.append(position)
        return copies


class Letter(NamedTuple):
    message: Message
    own_headers: list[tuple[str, Any]]
    """Those that the event came with."""
    reason: str
    models: list[str] | None
    """Those that refused the event, or None if it reached none."""
    deployment: str | None
    """The first release wrote neither this, nor the version, nor the timestamp."""
    version: int
    """Of the catalogue, when the event was refused."""
    topic: str
    partition: int
    offset: int
    timestamp: int | None
    truncated: bool

    @staticmethod
    def read(message: Message) -> "Letter | None":
        """None for a message that is no dead letter. The service's headers follow the event's, from `reason` on."""
        headers = header_list(message)
        try:
            first = max(at for at, (name, _) in enumerate(headers) if name == "reason")
            about = {name: (value or b"").decode(errors="replace") for name, value in headers[first:]}
            origin = ":".join(about[f"source.{part}"] for part in ("topic", "partition", "offset"))
            if message.key() == origin.encode():  # what a compacted topic got in place of no key
                message.set_key(None)
            return Letter(
                message,
                headers[:first],
                about["reason"],
                about["model"].split(",") if "model" in about else None,
                about.get("deployment"),
                int(about.get("version", 0)),
                about["source.topic"],
                int(about["source.partition"]),
                int(about["source.offset"]),
                int(about["source.timestamp"]) if "source.timestamp" in about else None,
                "truncated" in about,
            )
        except (KeyError, ValueError):
            return None

    @property
    def event(self) -> str:
        """Names the event. Its place alone would not, since a recreated topic uses the same offsets again."""
        return f"{self.partition}:{self.offset}:{self.timestamp or ''}:{zlib.crc32(self.message.value() or b''):08x}"

    def copy_headers(self, deployment: str, models: list[str], version: int) -> list[tuple[str, Any]]:
        """The headers of a copy that only these models will learn from."""
        timestamp = self.message.timestamp()[1] if self.timestamp is None else self.timestamp
        if earlier := Redrive.read(dict(self.own_headers).get(REDRIVE)):  # it is a copy itself
            timestamp = earlier.timestamp
        redrive = msgspec.json.encode(Redrive(deployment, tuple(models), version, timestamp))
        return [*(header for header in self.own_headers if header[0] != REDRIVE), (REDRIVE, redrive)]
