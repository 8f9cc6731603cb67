"""A message's key as an id."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from semastream.codec.events.decoded import Rejection
from semastream.codec.events.framing import frame_of
from semastream.codec.events.trees import Found
from semastream_models.runtime import Ints, InvalidEventError, ValueReason, shown

ReadAll = Callable[[Sequence[bytes | None], Ints], Found]

_INTEGER_LENGTHS = (2, 4, 8)
_STARTS_OF_JSON = (b"{", b'"')


def read_keys(
    keys: Sequence[bytes | None], field: str, form: str, read_all: ReadAll
) -> tuple[list[Any], list[Rejection]]:
    """Each key's value, or None where there is none, and the messages whose key cannot be read."""
    values: list[Any] = [None] * len(keys)
    faults: dict[int, str] = {}
    structured = []
    for position, key in enumerate(keys):
        try:
            if not key:
                continue
            if form == "auto" and (key.startswith(_STARTS_OF_JSON) or frame_of(key)):
                structured.append(position)
            else:
                values[position] = _integer(key) if form == "integer" else _text(key)
        except InvalidEventError as error:
            faults[position] = str(error)
    for found in read_all([keys[position] for position in structured], np.array(structured)) if structured else ():
        if isinstance(found, Rejection):
            faults[found.position] = f"cannot be read ({found.detail}): see events.key_format"
            continue
        for position, value in zip(found.positions.tolist(), found.tree.values(), strict=True):
            try:
                values[position] = _member(value, field) if isinstance(value, dict) else value
            except InvalidEventError as error:
                faults[position] = str(error)
    return values, [
        Rejection(position, ValueReason.INVALID_ID, f"the key {fault}", field) for position, fault in faults.items()
    ]


def _integer(key: bytes) -> int:
    if len(key) not in _INTEGER_LENGTHS:
        raise InvalidEventError(ValueReason.INVALID_ID, f"has {len(key)} bytes, and an integer has 2, 4 or 8")
    return int.from_bytes(key, signed=True)


def _text(key: bytes) -> str:
    try:
        if 0 not in key:
            return key.decode()
    except UnicodeDecodeError:
        pass
    raise InvalidEventError(ValueReason.INVALID_ID, f"is {shown(key)}, which is not text: see events.key_format")


def _member(key: dict[str, Any], field: str) -> Any:
    """Debezium's key, for one, is an object with the columns of the primary key."""
    if field in key:
        return key[field]
    if len(key) != 1:
        raise InvalidEventError(
            ValueReason.INVALID_ID, f"has the fields {shown(list(key))}, and none is {shown(field)}"
        )
    return next(iter(key.values()))
