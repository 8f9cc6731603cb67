"""Avro messages as columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from semastream.codec.events import avro_scanner
from semastream.codec.events.avro_scanner import NODE, NUMBER, START, Source
from semastream.codec.events.avro_schema import (
    ARRAY,
    BOOLEAN,
    BYTES,
    DOUBLE,
    ENUM,
    FIXED,
    FLOAT,
    LONG,
    MAP,
    NULL,
    RECORD,
    STRING,
    AvroSchema,
    Node,
)
from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.logical import bytes_as_text
from semastream.codec.events.payloads import too_deep
from semastream.codec.events.trees import Found, Objects, Part, Tree
from semastream.codec.events.vocabulary import utf8, vocabulary_of
from semastream.config import LimitsConfig
from semastream_models.runtime import Flags, Floats, Ints, InvalidEventError, Levels

_FLOAT_TYPES: dict[int, np.dtype[Any]] = {FLOAT: np.dtype("<f4"), DOUBLE: np.dtype("<f8")}
_PADDING = bytes(8)  # so that the text has room for a double, however short the messages are


def read_avro(schema: AvroSchema, limits: LimitsConfig, bodies: Sequence[bytes], positions: Ints) -> Found:
    text = b"".join([*bodies, _PADDING])
    source = Source(np.frombuffer(text, np.uint8), schema.tables, np.zeros((limits.max_nesting, 2), np.int64))
    bounds = np.cumsum([0, *map(len, bodies)])
    found, ends = np.zeros((len(bodies), 3), np.int64), np.zeros(len(bodies), np.int64)
    avro_scanner.read_messages(source, schema.root, bounds, found, ends)
    whole = ends == bounds[1:]
    for position, end in zip(positions[~whole].tolist(), ends[~whole].tolist(), strict=True):
        yield Rejection.of(position, _fault(end, limits))
    yield Part(positions, _Values(schema, text, source, found)).where(whole)


def _fault(end: int, limits: LimitsConfig) -> InvalidEventError:
    if end == avro_scanner.TOO_DEEP:
        return too_deep(limits)
    if end == avro_scanner.TOO_MANY:
        return InvalidEventError(Reason.TOO_LARGE, "the message holds far more values than bytes")
    how = "it is cut short or damaged" if end == avro_scanner.BROKEN else "bytes are left over"
    return InvalidEventError(Reason.INVALID_AVRO, f"the message does not fit its Avro schema: {how}")


@dataclass
class _Values(Tree):
    """Values of messages that have been checked."""

    schema: AvroSchema
    text: bytes
    source: Source
    found: Ints
    """A row for each value, as the scanner gives it."""
    fields: dict[Node, Ints] = field(default_factory=dict)
    """For each type of record, the same for each of its fields, once that has been looked into."""

    def values(self) -> list[Any]:
        values = np.full(len(self.found), None)
        for node, rows in self._by_node():
            own = self._plain_values(node, self.found[rows])
            own = own if node.convert is None else node.convert(own)
            if node.kind in (BYTES, FIXED):
                own = bytes_as_text(own)
            values[rows] = np.fromiter(own, object, len(own))
        return list(values.tolist())

    def absent(self) -> Flags:
        absent: Flags = self._kinds() == NULL
        return absent

    def numbers(self) -> Floats:
        numbers = np.full(len(self.found), np.nan)
        for node, rows in self._by_node():
            if node.convert is not None:
                return super().numbers()
            if node.kind in _FLOAT_TYPES:
                numbers[rows] = self._floats(node, self.found[rows])
            elif node.kind in (LONG, BOOLEAN):
                numbers[rows] = self.found[rows, NUMBER]
        return numbers

    def codes(self, levels: Levels) -> Ints:
        codes = np.empty(len(self.found), np.int64)
        for node, rows in self._by_node():
            starts, numbers = self.found[rows, START], self.found[rows, NUMBER]
            if node.kind == ENUM:
                codes[rows] = Objects(node.names).codes(levels)[numbers]
            elif node.kind == STRING and node.convert is None:
                spans = np.column_stack([starts, starts + numbers])
                codes[rows] = vocabulary_of(levels.names, utf8).find(self.source.text, spans)
            else:
                codes[rows] = Tree.codes(self._at(self.found[rows]), levels)
        return codes

    def has_default(self) -> bool:
        return any(node.has_default for node, _ in self._by_node())

    def is_object(self) -> Flags:
        return np.isin(self._kinds(), (RECORD, MAP))

    def child(self, key: str) -> Tree:
        found = np.zeros_like(self.found)
        for node, rows in self._by_node():
            if node.kind == MAP:
                return super().child(key)
            if node.kind == RECORD and key in node.names:
                if node not in self.fields:
                    records = self.found[rows]
                    members, _ = self._members(records, len(records) * node.size)
                    self.fields[node] = members.reshape(len(records), node.size, 3)
                found[rows] = self.fields[node][:, node.names.index(key)]
        return self._at(found)

    def take(self, rows: Ints) -> Tree:
        return self._at(self.found[rows])

    def _at(self, found: Ints) -> "_Values":
        return _Values(self.schema, self.text, self.source, found)

    def _kinds(self) -> Ints:
        return self.schema.tables.kinds[self.found[:, NODE]]

    def _by_node(self) -> Iterator[tuple[Node, Flags | slice]]:
        nodes = self.found[:, NODE]
        present = np.flatnonzero(np.bincount(nodes)).tolist()
        return ((self.schema.nodes[node], slice(None) if len(present) == 1 else nodes == node) for node in present)

    def _floats(self, node: Node, found: Ints) -> Floats:
        dtype = _FLOAT_TYPES[node.kind]
        at_any_byte: Floats = np.ndarray(len(self.text) - dtype.itemsize + 1, dtype, self.text, strides=(1,))
        return at_any_byte[found[:, START]]

    def _plain_values(self, node: Node, found: Ints) -> list[Any]:
        """Values of one type, before any logical type is applied."""
        if node.kind == NULL:
            return [None] * len(found)
        if node.kind in _FLOAT_TYPES:
            return list(self._floats(node, found).tolist())
        if node.kind in (RECORD, ARRAY, MAP):
            return self._containers(node, found)
        numbers = found[:, NUMBER].tolist()
        if node.kind == LONG:
            return list(numbers)
        if node.kind in (BOOLEAN, ENUM):
            return list(map(bool if node.kind == BOOLEAN else node.names.__getitem__, numbers))
        text, spans = self.text, zip(found[:, START].tolist(), numbers, strict=True)
        if node.kind == STRING:
            return [text[start : start + length].decode("utf-8", "surrogateescape") for start, length in spans]
        return [text[start : start + length] for start, length in spans]

    def _members(self, found: Ints, room: int) -> tuple[Ints, Ints]:
        members, counts = np.zeros((max(room, 1), 3), np.int64), np.zeros(len(found), np.int64)
        avro_scanner.read_members(self.source, found, counts, members)
        return members[:room], counts

    def _containers(self, node: Node, found: Ints) -> list[Any]:
        """The members of all of them are made into values as one column, and then shared out."""
        _, counts = self._members(found, 0)
        members, _ = self._members(found, counts.sum())
        values = iter(self._at(members).values())
        lists = [list(islice(values, count)) for count in counts.tolist()]
        if node.kind == RECORD:
            return [dict(zip(node.names, own, strict=True)) for own in lists]
        return lists if node.kind == ARRAY else [dict(zip(own[::2], own[1::2], strict=True)) for own in lists]
