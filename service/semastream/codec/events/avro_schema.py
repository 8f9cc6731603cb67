"""An Avro schema as tables of integers, which a kernel can follow."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from semastream.codec.events.logical import Converter, converter
from semastream_models.runtime import Ints

NULL, BOOLEAN, LONG, FLOAT, DOUBLE, BYTES, STRING, FIXED, ENUM, UNION, RECORD, ARRAY, MAP = range(13)

_MAP_KEY = 1
_PRIMITIVES = {
    **{"null": NULL, "boolean": BOOLEAN, "int": LONG, "long": LONG},
    **{"float": FLOAT, "double": DOUBLE, "bytes": BYTES, "string": STRING},
}
_NAMED = {"fixed": FIXED, "enum": ENUM, "record": RECORD, "error": RECORD}


@dataclass(eq=False)
class Node:
    """One type of a schema."""

    kind: int
    size: int = 0
    """How many bytes a fixed has, or how many symbols, branches or fields another type has."""
    members: list[int] = field(default_factory=list)
    """The nodes of a union's branches, a record's fields, an array's items, or a map's keys and values."""
    names: list[str] = field(default_factory=list)
    """A record's fields, or an enum's symbols."""
    convert: Converter | None = None
    has_default: bool = False
    """Whether Kafka Connect wrote it for a column that may be null and also has a default."""


class Tables(NamedTuple):
    kinds: Ints
    sizes: Ints
    firsts: Ints
    """For each node, where its own start in `members`."""
    members: Ints


class AvroSchema:
    """Node 0 is null, which also stands for a value that is absent."""

    def __init__(self, schema: Any, references: Iterable[Any]) -> None:
        """Take parsed JSON. `references` define named types, each before its use. Raises if a schema is malformed."""
        self.nodes = [Node(NULL), Node(STRING)]
        self._named: dict[str, int] = {}
        for reference in references:
            self._add(reference, "")
        self.root = self._add(schema, "")
        columns = (
            [node.kind for node in self.nodes],
            [node.size for node in self.nodes],
            np.cumsum([0, *(len(node.members) for node in self.nodes)]),
            [member for node in self.nodes for member in node.members],
        )
        self.tables = Tables._make(np.array(column, np.int64) for column in columns)

    def _add(self, schema: Any, namespace: str) -> int:
        if isinstance(schema, list):
            branches = [self._add(branch, namespace) for branch in schema]
            if any(self.nodes[branch].kind == UNION for branch in branches):
                raise ValueError("a union holds a union")
            for branch, own in zip(branches, schema, strict=True):
                self.nodes[branch].has_default |= isinstance(own, dict) and own.get("connect.default") is not None
            return self._append(Node(UNION, len(branches), branches))
        schema = {"type": schema} if isinstance(schema, str) else schema
        kind = schema["type"]
        if not isinstance(kind, str):
            return self._add(kind, namespace)
        if kind in _PRIMITIVES:
            return self._append(Node(_PRIMITIVES[kind], convert=_converter_of(schema)))
        if kind == "array":
            return self._append(Node(ARRAY, members=[self._add(schema["items"], namespace)]))
        if kind == "map":
            return self._append(Node(MAP, members=[_MAP_KEY, self._add(schema["values"], namespace)]))
        if kind in _NAMED:
            return self._define(schema, namespace)
        return self._named.get(f"{namespace}.{kind}") or self._named[kind]

    def _define(self, schema: dict[str, Any], namespace: str) -> int:
        own, _, name = schema["name"].rpartition(".")
        namespace = own or schema.get("namespace", namespace) or ""
        node = Node(_NAMED[schema["type"]], convert=_converter_of(schema))
        number = self._named[f"{namespace}.{name}".lstrip(".")] = self._append(node)
        if node.kind == RECORD:
            node.names = [str(each["name"]) for each in schema["fields"]]
            node.members = [self._add(each["type"], namespace) for each in schema["fields"]]
        elif node.kind == ENUM:
            node.names = list(map(str, schema["symbols"]))
        node.size = int(schema["size"]) if node.kind == FIXED else len(node.names)
        return number

    def _append(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1


def _converter_of(schema: dict[str, Any]) -> Converter | None:
    return converter(schema.get("logicalType"), schema) or converter(
        schema.get("connect.name"), schema.get("connect.parameters")
    )
