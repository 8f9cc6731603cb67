"""The copies that `redrive` sends to the input topic. A header says whom each is for."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple

import msgspec

from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.headers import Headers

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
