"""Events out of Debezium's change events and out of CloudEvents.

A message without the envelope is an event as it stands, so a forget or a row from `send` needs none.
"""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.headers import Headers
from semastream.codec.events.json_values import as_json, parse
from semastream.codec.events.keys import ReadAll
from semastream.codec.events.trees import Extended, Found, Objects, Part, Tree, each_part
from semastream.config import EventsConfig
from semastream_models.runtime import Flags, chosen_values, select, shown

ENVELOPE = "_envelope"
"""The field under which an event finds the envelope's own."""
CHANGE = "_change"
"""The field that is the same whenever Kafka Connect sends a change again, and differs for every other change."""

DELETE_MARKS = ["__op", "__deleted"]

_OBSERVATIONS = ("c", "r")  # a create, and a snapshot's read
_OTHER_CHANGES = ("u", "d", "t", "m")  # an update, a delete, a truncate, and a message in the database's log
_OLD_KEY = "__debezium.oldkey"  # on the create that follows the delete when a primary key changes
_LOG_POSITION = ("lsn", "pos", "row", "change_lsn", "scn")  # PostgreSQL's, MySQL's two, SQL Server's and Oracle's
_SOURCE = ("connector", "snapshot", "table", *_LOG_POSITION)
_CLOUD_NAMES = {name: "iodebezium" + name.replace("_", "") for name in ("op", *_SOURCE)}
_ATTRIBUTE = "ce_"

_CHANGE_KEYS = [*DELETE_MARKS, CHANGE, "after", "data", *_CLOUD_NAMES.values()]
KEYS = {
    "none": DELETE_MARKS,
    "debezium": [*_CHANGE_KEYS, "op", "before", "source", *_SOURCE, "__snapshot", "__source_snapshot"],
    "cloudevents": [*_CHANGE_KEYS, "specversion", "data_base64"],
}
"""The fields that each kind of envelope is read by."""


class Metadata(NamedTuple):
    """What a batch's messages have besides their values, by position."""

    headers: Mapping[int, Headers] = {}
    keys: Sequence[bytes | None] | None = None
    """None for the lines of a file."""

    def header(self, part: Part, name: str) -> list[bytes | None]:
        return [self.headers.get(position, {}).get(name) for position in part.positions.tolist()]


def without_deletes(part: Part) -> Part:
    """Drop the rows that Debezium has flattened and marked as deleted."""
    marked = _is_any_of(part.tree.child("__deleted"), ("true", True)) | _is_any_of(part.tree.child("__op"), ("d",))
    return part.where(~marked)


class Envelopes:
    def __init__(
        self,
        settings: EventsConfig,
        names: Sequence[str],
        read_all: ReadAll,
        note: Callable[[str], None],
        *,
        updates: bool,
    ) -> None:
        """`names` are the fields that are wanted. With `updates`, a row counts again whenever it is sent."""
        self._settings, self._read_all, self._note, self._updates = settings, read_all, note, updates
        self._wants_whole_changes = any(name.startswith(("after.", "payload.after.")) for name in names)

    def open(self, part: Part, about: Metadata) -> Found:
        """The events. Changes that are no observation are passed over."""
        if self._settings.envelope == "none":
            yield part
            return
        if (both := ~part.tree.child(_CLOUD_NAMES["op"]).absent()).any():
            yield from self._changes_as_cloudevents(part.where(both), about)
        open_rest = self._changes if self._settings.envelope == "debezium" else self._cloudevents
        yield from open_rest(part.where(~both), about)

    def _changes(self, part: Part, about: Metadata) -> Found:
        """Whole change events, and those that have been flattened to their rows."""
        tree = part.tree
        whole = ~tree.child("op").absent()
        if (
            whole.any()
            and (bare := whole & ~(tree.child("after").is_object() | tree.child("before").is_object())).any()
        ):
            whole &= ~(bare & tree.child("source").child("connector").absent())  # a table's own column named op
        changes, rows = part.where(whole), part.where(~whole)

        def row_of(change: Part) -> Found:
            operations, source = change.tree.child("op"), change.tree.child("source")
            yield _identified(_inside(change, change.tree.child("after")), operations, source.child, about)

        snapshots = [changes.tree.child("source").child("snapshot")]
        yield from each_part(self._new_rows(changes, "op", changes.tree.child("op").values(), snapshots, about), row_of)
        marks = zip(rows.tree.child("__op").values(), about.header(rows, "__op"), strict=True)
        operations = [field or _connect_header(header) or "c" for field, header in marks]
        snapshots = [rows.tree.child("__snapshot"), rows.tree.child("__source_snapshot")]
        yield from self._new_rows(rows, "__op", operations, snapshots, about)

    def _changes_as_cloudevents(self, part: Part, about: Metadata) -> Found:
        """The data has `before` and `after`, with or without Connect's schema. The rest is in the attributes."""

        def row_of(change: Part) -> Found:
            def attribute(name: str) -> Tree:
                return change.tree.child(ENVELOPE).child(_CLOUD_NAMES[name])

            row = change.tree if self._wants_whole_changes else change.tree.child("after")
            inside = Part(change.positions, Extended(row, {ENVELOPE: change.tree.child(ENVELOPE)}))
            yield _identified(inside, attribute("op"), attribute, about)

        operations, snapshots = (part.tree.child(_CLOUD_NAMES[name]) for name in ("op", "snapshot"))
        new = self._new_rows(part, _CLOUD_NAMES["op"], operations.values(), [snapshots], about)
        yield from each_part(
            each_part(new, lambda own: self._data(own, own.tree.child("data").texts(), "data")), row_of
        )

    def _new_rows(self, part: Part, field: str, operations: list[Any], snapshots: list[Tree], about: Metadata) -> Found:
        """The changes that bring a row which the topic has not had."""
        new = np.array([operation in _OBSERVATIONS for operation in operations], np.bool_)
        for row, operation in chosen_values(Objects(operations), ~new):
            if operation not in _OTHER_CHANGES:
                detail = f"{field} is {shown(operation)}, which is none of Debezium's operations"
                yield Rejection(int(part.positions[row]), Reason.UNKNOWN_OPERATION, detail, field)
        if self._updates:
            yield part.where(new | _is_any_of(Objects(operations), ("u",)))
            return
        new &= Objects(about.header(part, _OLD_KEY)).absent()
        for column in snapshots if self._settings.incremental_snapshots == "skip" else ():
            if (again := _is_any_of(column, ("incremental",))).any():
                new &= ~again
                self._note(
                    "the rows of an incremental snapshot are skipped, since the topic has had them before. "
                    'If it has not, set events.incremental_snapshots = "learn"'
                )
        yield part.where(new)

    def _cloudevents(self, part: Part, about: Metadata) -> Found:
        """In binary mode the attributes are headers. In structured mode they surround the data, or do both."""
        attributes = [_attributes(about.headers.get(position, {})) for position in part.positions.tolist()]
        binary = np.array(["specversion" in own for own in attributes], np.bool_)
        declared = [(own or b"").lower() for own in about.header(part, "content-type")]
        binary &= ~np.array([b"application/cloudevents" in own for own in declared], np.bool_)
        structured = ~binary & ~part.tree.child("specversion").absent()
        yield Part(part.positions, Extended(part.tree, {ENVELOPE: Objects(attributes)})).where(~structured)
        part = part.where(structured)
        encoded = ~part.tree.child("data_base64").absent()
        plain, part = part.where(~encoded), part.where(encoded)
        yield _inside(plain, plain.tree.child("data"))
        if encoded.any():
            payloads = list(map(_from_base64, part.tree.child("data_base64").values()))
            yield from part.rejected(Objects(payloads).absent(), Reason.INVALID_JSON, "data_base64 is not Base64")
            yield from self._data(part, payloads, "data_base64")

    def _data(self, part: Part, payloads: Sequence[bytes | None], field: str) -> Found:
        """Read each envelope's data as a message of its own."""
        for found in self._read_all(payloads, np.arange(len(payloads))):
            if isinstance(found, Part):
                yield _inside(Part(part.positions[found.positions], part.tree.take(found.positions)), found.tree)
            else:
                yield found._replace(position=int(part.positions[found.position]), field=field)


def _identified(rows: Part, operations: Tree, source: Callable[[str], Tree], about: Metadata) -> Part:
    """Give rows their CHANGE.

    Rows that were inserted together may share a place in the log, so the key and the row count too, and a table
    without a key gets none. A snapshot that starts over has a new place, so for its rows that does not count.
    """
    known = [column.values() for column in map(source, _LOG_POSITION) if not column.absent().all()]
    if not known:
        return rows
    changes: list[bytes | None] = []
    keys = [b""] * len(rows.positions) if about.keys is None else select(about.keys, rows.positions)
    places, nowhere = zip(*known, strict=True), (None,) * len(known)
    columns = operations.values(), source("table").values(), keys, places, rows.tree.texts()
    for operation, table, key, place, row in zip(*columns, strict=True):
        if key is None or place == nowhere or (operation == "r" and not key):
            changes.append(None)
        else:
            where = [] if operation == "r" else [at for at in place if at is not None]
            changes.append(as_json([table, where, len(key)]) + key + row)
    return Part(rows.positions, Extended(rows.tree, {CHANGE: Objects(changes)}))


def _from_base64(text: Any) -> bytes | None:
    try:
        return base64.b64decode(text, validate=True)
    except (TypeError, ValueError):
        return None


def _attributes(headers: Headers) -> dict[str, str | None]:
    return {
        name.removeprefix(_ATTRIBUTE): _text(value) for name, value in headers.items() if name.startswith(_ATTRIBUTE)
    }


def _connect_header(header: bytes | None) -> Any:
    """Plain text, or what Connect's JSON converter makes of that, with or without a schema."""
    with suppress(ValueError, KeyError, RecursionError):
        if header and header.startswith((b'"', b"{")):
            return value["payload"] if isinstance(value := parse(header), dict) else value
    return _text(header)


def _text(header: bytes | None) -> str | None:
    return None if header is None else header.decode(errors="surrogateescape")


def _inside(envelopes: Part, events: Tree) -> Part:
    return Part(envelopes.positions, Extended(events, {ENVELOPE: envelopes.tree}))


def _is_any_of(column: Tree, wanted: Iterable[object]) -> Flags:
    found = ~column.absent()
    if found.any():
        found[found] = [value in wanted for value in column.take(np.flatnonzero(found)).values()]
    return found
