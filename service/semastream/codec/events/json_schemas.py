"""What a schema says of JSON values, in Kafka Connect's own schemas and in those that it writes in JSON Schema."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple
from urllib.parse import unquote

from semastream.codec.events.logical import Converter, converter
from semastream.codec.events.trees import Objects, Tree
from semastream_models.runtime import Flags, Floats, Ints, Levels


class Types(NamedTuple):
    """Of one value. With nothing set, the value is read as JSON has it."""

    convert: Converter | None = None
    is_decimal: bool = False
    has_default: bool = False
    members: Mapping[str, "Types"] = {}
    """For an object, those of its fields that have anything set."""


def types_of(schema: Any, others: Mapping[str, Any] | None = None) -> Types:
    """From a schema of either kind. `others` are the schemas that it refers to, by name."""
    return _Schemas({**(others or {}), "": schema}).follow("", "")


class _Schemas:
    def __init__(self, documents: Mapping[str, Any]) -> None:
        self._documents = documents
        self._followed: dict[tuple[str, str], Types] = {}

    def follow(self, reference: str, within: str) -> Types:
        """What a `$ref` leads to. A type says nothing where it stands inside itself."""
        document, _, pointer = reference.partition("#")
        if (place := (document or within, pointer)) not in self._followed:
            self._followed[place], schema = Types(), self._documents.get(place[0])
            for step in unquote(pointer).split("/")[1:]:
                schema = schema.get(step.replace("~1", "/").replace("~0", "~")) if isinstance(schema, dict) else None
            self._followed[place] = self._read(schema, place[0])
        return self._followed[place]

    def _read(self, schema: Any, within: str) -> Types:
        if not isinstance(schema, dict):
            return Types()
        name = str(schema.get("name") or schema.get("connect.name") or schema.get("title"))
        defaulted = schema.get("optional") is True and schema.get("default") is not None
        # A title is free text, so Avro's short names do not count here.
        if "." in name and (own := converter(name, schema.get("parameters") or schema.get("connect.parameters"))):
            return Types(own, name.endswith("Decimal"), defaulted)
        if isinstance(reference := schema.get("$ref"), str):
            return self.follow(reference, within)
        if isinstance(branches := schema.get("oneOf") or schema.get("anyOf") or schema.get("allOf"), list):
            present = [branch for branch in branches if branch != {"type": "null"}]
            if len(present) == 1 and isinstance(only := present[0], dict):
                defaulted = len(branches) > 1 and only.get("default") is not None
                return self._read(only, within)._replace(has_default=defaulted)
        members = schema.get("properties")
        if isinstance(fields := schema.get("fields"), list):
            members = {str(field.get("field")): field for field in fields if isinstance(field, dict)}
        found = {key: self._read(member, within) for key, member in members.items()} if type(members) is dict else {}
        return Types(has_default=defaulted, members={key: types for key, types in found.items() if any(types)})


def typed(tree: Tree, types: Types | None) -> Tree:
    return _Typed(tree, types) if types and any(types) else tree


@dataclass
class _Typed(Tree):
    tree: Tree
    types: Types

    def values(self) -> list[Any]:
        return _converted(self.tree.values(), self.types, only_decimals=False)

    def copies(self) -> list[Any]:
        """As they were sent, but for decimals, whose Base64 means nothing without the schema."""
        return _converted(self.tree.copies(), self.types, only_decimals=True)

    def numbers(self) -> Floats:
        return super().numbers() if self.types.convert else self.tree.numbers()

    def codes(self, levels: Levels) -> Ints:
        return super().codes(levels) if self.types.convert else self.tree.codes(levels)

    def texts(self) -> list[bytes]:
        return self.tree.texts()

    def has_default(self) -> bool:
        return self.types.has_default

    def absent(self) -> Flags:
        return self.tree.absent()

    def is_object(self) -> Flags:
        return self.tree.is_object()

    def child(self, key: str) -> Tree:
        return typed(self.tree.child(key), self.types.members.get(key))

    def take(self, rows: Ints) -> Tree:
        return _Typed(self.tree.take(rows), self.types)


def _converted(values: list[Any], types: Types, *, only_decimals: bool) -> list[Any]:
    if types.convert is not None:
        return types.convert(values) if types.is_decimal or not only_decimals else values
    if not types.members or not any(isinstance(value, dict) for value in values):
        return values
    columns = {
        key: _converted(Objects(values).child(key).values(), own, only_decimals=only_decimals)
        for key, own in types.members.items()
    }
    return [
        value | {key: own[row] for key, own in columns.items() if key in value} if isinstance(value, dict) else value
        for row, value in enumerate(values)
    ]
