"""Events out of Debezium's change events and out of CloudEvents.

A message without the envelope is an event as it stands, so a forget or a row from `send` needs none.
"""

import base64
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.headers import Headers
from semastream.codec.events.keys import ReadAll
from semastream.codec.events.trees import Extended, Found, Objects, Part, Tree
from semastream_models.runtime import Flags, chosen_values, shown

ENVELOPE = "_envelope"
"""The field under which an event finds the envelope's own."""

DELETE_MARKS = ["__op", "__deleted"]
KEYS = {
    "none": DELETE_MARKS,
    "debezium": [*DELETE_MARKS, "op", "before", "after", "source.connector"],
    "cloudevents": [*DELETE_MARKS, "specversion", "data", "data_base64"],
}
"""The fields that each kind of envelope is read by."""

_OBSERVATIONS = ("c", "r")  # a create, and a snapshot's read
_OTHER_CHANGES = ("u", "d", "t", "m")  # an update, a delete, a truncate, and a message in the database's log
_ATTRIBUTE = "ce_"


def without_deletes(part: Part) -> Part:
    """Drop the rows that Debezium has flattened and marked as deleted."""
    marked = _is_any_of(part.tree.child("__deleted"), ("true", True)) | _is_any_of(part.tree.child("__op"), ("d",))
    return part.where(~marked)


def debezium(part: Part, headers: Mapping[int, Headers]) -> Found:
    """The rows that were created or read by a snapshot, from whole change events or from flattened ones."""
    tree = part.tree
    whole = ~tree.child("op").absent()
    if (
        whole.any()
        and (doubtful := whole & ~(tree.child("after").is_object() | tree.child("before").is_object())).any()
    ):
        whole &= ~(doubtful & tree.child("source").child("connector").absent())  # a table's own column named op
    changes, rows = part.where(whole), part.where(~whole)
    for found in _observations(changes, changes.tree.child("op").values(), "op"):
        yield _inside(found, found.tree.child("after")) if isinstance(found, Part) else found
    operations = [
        operation or _text(headers.get(position, {}).get("__op")) or "c"
        for position, operation in zip(rows.positions.tolist(), rows.tree.child("__op").values(), strict=True)
    ]
    yield from _observations(rows, operations, "__op")


def _observations(part: Part, operations: list[Any], field: str) -> Found:
    observed = np.array([operation in _OBSERVATIONS for operation in operations], np.bool_)
    for row, operation in chosen_values(Objects(operations), ~observed):
        if operation not in _OTHER_CHANGES:
            detail = f"{field} is {shown(operation)}, which is none of Debezium's operations"
            yield Rejection(int(part.positions[row]), Reason.UNKNOWN_OPERATION, detail, field)
    yield part.where(observed)


def cloudevents(part: Part, headers: Mapping[int, Headers], read_all: ReadAll) -> Found:
    """The data of CloudEvents. In binary mode the attributes are headers, and in structured mode they surround it."""
    attributes = [_attributes(headers.get(position, {})) for position in part.positions.tolist()]
    binary = np.array(["specversion" in own for own in attributes], np.bool_)
    structured = ~binary & ~part.tree.child("specversion").absent()
    yield Part(part.positions, Extended(part.tree, {ENVELOPE: Objects(attributes)})).where(~structured)
    part = part.where(structured)
    encoded = ~part.tree.child("data_base64").absent()
    plain = part.where(~encoded)
    yield _inside(plain, plain.tree.child("data"))
    if encoded.any():
        yield from _decoded(part.where(encoded), read_all)


def _decoded(part: Part, read_all: ReadAll) -> Found:
    payloads = list(map(_from_base64, part.tree.child("data_base64").values()))
    yield from part.rejected(Objects(payloads).absent(), Reason.INVALID_JSON, "data_base64 is not Base64")
    for found in read_all(payloads, np.arange(len(payloads))):
        if isinstance(found, Part):
            yield _inside(Part(part.positions[found.positions], part.tree.take(found.positions)), found.tree)
        else:
            yield found._replace(position=int(part.positions[found.position]), field="data_base64")


def _from_base64(text: Any) -> bytes | None:
    try:
        return base64.b64decode(text, validate=True)
    except (TypeError, ValueError):
        return None


def _attributes(headers: Headers) -> dict[str, str | None]:
    return {
        name.removeprefix(_ATTRIBUTE): _text(value) for name, value in headers.items() if name.startswith(_ATTRIBUTE)
    }


def _text(header: bytes | None) -> str | None:
    return None if header is None else header.decode(errors="surrogateescape")


def _inside(envelopes: Part, events: Tree) -> Part:
    return Part(envelopes.positions, Extended(events, {ENVELOPE: envelopes.tree}))


def _is_any_of(column: Tree, wanted: Iterable[object]) -> Flags:
    found = np.zeros_like(absent := column.absent())
    for row, value in chosen_values(column, ~absent):
        found[row] = value in wanted
    return found
