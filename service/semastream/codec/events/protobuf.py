"""Protobuf messages as columns. Needs the `registry` extra."""

import base64
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import confluent_kafka.schema_registry.protobuf  # noqa: F401  (it defines the imports that a registry leaves out)
import numpy as np
from confluent_kafka.schema_registry.confluent import meta_pb2
from google.protobuf import descriptor_pool
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from google.protobuf.message import DecodeError, Message
from google.protobuf.message_factory import GetMessageClass

from semastream.codec.events import logical
from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.payloads import rows_by
from semastream.codec.events.trees import Extended, Found, Objects, Part, Tree
from semastream_models.runtime import Flags, Ints

_MAX_INDEXES = 32
_WRAPPERS = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_TIMESTAMP, _DURATION = "google.protobuf.Timestamp", "google.protobuf.Duration"
_AS_ONE_VALUE: dict[str, Callable[[dict[str, Any]], Any]] = {
    **{f"google.protobuf.{name}Value": lambda fields: fields["value"] for name in _WRAPPERS},
    _TIMESTAMP: lambda fields: fields["seconds"] * 1_000_000 + fields["nanos"] // 1000,
    _DURATION: lambda fields: fields["seconds"] + fields["nanos"] / 1e9,
    "google.protobuf.Struct": lambda fields: fields["fields"],
    "google.protobuf.ListValue": lambda fields: fields["values"],
    "google.protobuf.Value": lambda fields: next(
        (value for name, value in fields.items() if value is not None and name != "null_value"), None
    ),
    "google.type.Date": lambda fields: "{year:04}-{month:02}-{day:02}".format_map(fields),
    "google.type.Decimal": lambda fields: fields["value"],
    "confluent.type.Decimal": lambda fields: logical.decimal(fields["value"], fields["scale"]),
}
"""The well-known types that JSON would not send as objects."""


class ProtobufSchema:
    def __init__(self, serialized: str, references: Iterable[tuple[str, str]]) -> None:
        """Take file descriptors in Base64. Each import comes with its name, before its use. Raises if one is wrong."""
        self._pool = descriptor_pool.DescriptorPool()
        self._files: set[str] = set()
        for name, text in [*references, ("the schema", serialized)]:
            self._file = FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
            self._file.name = name
            self._add(self._file)

    def _add(self, file: FileDescriptorProto) -> None:
        if file.name not in self._files:
            for name in file.dependency:
                if name not in self._files:
                    known = descriptor_pool.Default().FindFileByName(name)
                    self._add(FileDescriptorProto.FromString(known.serialized_pb))
            self._pool.Add(file)
            self._files.add(file.name)

    def read(self, bodies: Sequence[bytes], positions: Ints) -> Found:
        """Each body starts by saying which of the schema's message types it is."""
        for prefix, rows in rows_by(list(map(_prefix, bodies))).items():
            if (descriptor := self._descriptor(prefix)) is None:
                detail = "the message names no message type of its Protobuf schema"
                yield from (Rejection(at, Reason.INVALID_PROTOBUF, detail) for at in positions[rows].tolist())
                continue
            parse = GetMessageClass(descriptor).FromString
            messages = [_parsed(parse, bodies[row][len(prefix) :]) for row in rows.tolist()]
            part = Part(positions[rows], _tree(descriptor, messages))
            broken = np.array([message is None for message in messages])
            yield from part.rejected(broken, Reason.INVALID_PROTOBUF, "the message does not fit its Protobuf schema")
            yield part.where(~broken)

    def _descriptor(self, prefix: bytes) -> Descriptor | None:
        types, names = self._file.message_type, [self._file.package]
        for index in _indexes(prefix):
            if not 0 <= index < len(types):
                return None
            names.append(types[index].name)
            types = types[index].nested_type
        return self._pool.FindMessageTypeByName(".".join(filter(None, names)))


def _prefix(body: bytes) -> bytes:
    """A count and so many indexes, all as zigzag varints. Empty if the body does not start so."""
    if not body or body[0] % 2 or body[0] > 2 * _MAX_INDEXES:
        return b""
    end, left = 1, body[0] // 2
    while left and end < min(len(body), 4 * _MAX_INDEXES):
        end, left = end + 1, left - (body[end] < 0x80)
    return b"" if left else body[:end]


def _indexes(prefix: bytes) -> list[int]:
    if not prefix:
        return [-1]
    indexes, number, shift = [], 0, 0
    for byte in prefix[1:]:
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            indexes.append(number >> 1 ^ -(number & 1))
            number = shift = 0
    return indexes or [0]


def _parsed(parse: Callable[[bytes], Message], body: bytes) -> Message | None:
    try:
        return parse(body)
    except DecodeError:
        return None


def _tree(descriptor: Descriptor, messages: list[Any]) -> Tree:
    tree = _Messages(descriptor, messages)
    if (as_one := _AS_ONE_VALUE.get(descriptor.full_name)) is None:
        return tree
    values = [None if fields is None else as_one(fields) for fields in tree.values()]
    if descriptor.full_name == _DURATION:
        return Extended(Objects(values), {field.name: tree.child(field.name) for field in descriptor.fields})
    return Objects(logical.iso_times(values, "us") if descriptor.full_name == _TIMESTAMP else values)


@dataclass
class _Messages(Tree):
    descriptor: Descriptor
    messages: list[Any]
    """None where one is absent."""

    def values(self) -> list[Any]:
        values: list[Any] = [None] * len(self.messages)
        if len(rows := np.flatnonzero(~self.absent())):  # which ends the descent into a recursive type
            present = self.take(rows)
            columns = {field.name: present.child(field.name).values() for field in self.descriptor.fields}
            for at, row in enumerate(rows.tolist()):
                values[row] = {name: column[at] for name, column in columns.items()}
        return values

    def absent(self) -> Flags:
        return Objects(self.messages).absent()

    def is_object(self) -> Flags:
        return ~self.absent()

    def child(self, key: str) -> Tree:
        if (field := self.descriptor.fields_by_name.get(key)) is None:
            return Objects([None] * len(self.messages))
        if field.has_presence:
            raw = [getattr(each, key) if each is not None and each.HasField(key) else None for each in self.messages]
            return _column(field, raw)
        raw = [None if each is None else getattr(each, key) for each in self.messages]
        if field.is_repeated:
            return Objects([None if items is None else _collection(field, items) for items in raw])
        # Without presence, text that was never set reads as empty. A number reads as zero, and has to be believed.
        return _column(field, [text or None for text in raw] if field.type == field.TYPE_STRING else raw)

    def take(self, rows: Ints) -> Tree:
        return _Messages(self.descriptor, Objects(self.messages).take(rows).values())


def _collection(field: FieldDescriptor, items: Any) -> Any:
    if field.message_type is None or not field.message_type.GetOptions().map_entry:
        return _column(field, list(items)).values()
    values = _column(field.message_type.fields_by_name["value"], list(items.values())).values()
    return dict(zip(map(str, items), values, strict=True))


def _column(field: FieldDescriptor, raw: list[Any]) -> Tree:
    column: Tree = Objects(raw)
    if field.message_type is not None:
        column = _tree(field.message_type, raw)
    elif field.enum_type is not None:
        names = {value.number: value.name for value in reversed(field.enum_type.values)}
        column = Objects([names.get(number, number) for number in raw])
    elif field.type == field.TYPE_BYTES:
        column = Objects(logical.bytes_as_text(raw))
    # Debezium names its logical types in the field's options.
    parameters = dict(field.GetOptions().Extensions[meta_pb2.field_meta].params)  # type: ignore[attr-defined]
    convert = logical.converter(parameters.get("connect.name"), parameters)
    return column if convert is None else Objects(convert(column.values()))
