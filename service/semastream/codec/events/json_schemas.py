"""Logical types in JSON, as Kafka Connect's own schemas and those that it writes in JSON Schema name them."""

from dataclasses import dataclass
from typing import Any

from semastream.codec.events.logical import Converter, converter
from semastream.codec.events.trees import Objects, Tree
from semastream_models.runtime import Flags, Ints

Types = Converter | dict[str, "Types"]
"""A value's converter, or the types of those of its fields that have any."""


def types_of(schema: Any) -> Types:
    """The logical types in a schema of either kind. Whatever else it holds is passed over."""
    if not isinstance(schema, dict):
        return {}
    name = schema.get("name") or schema.get("connect.name") or schema.get("title")
    # A title is free text, so Avro's short names do not count here.
    if "." in str(name) and (own := converter(name, schema.get("parameters") or schema.get("connect.parameters"))):
        return own
    if isinstance(branches := schema.get("oneOf"), list):
        own_types = [types_of(branch) for branch in branches if branch != {"type": "null"}]
        return own_types[0] if len(own_types) == 1 else {}
    members = schema.get("properties")
    if isinstance(fields := schema.get("fields"), list):
        members = {str(field.get("field")): field for field in fields if isinstance(field, dict)}
    if not isinstance(members, dict):
        return {}
    return {key: types for key, member in members.items() if (types := types_of(member))}


def typed(tree: Tree, types: Types | None) -> Tree:
    return _Typed(tree, types) if types else tree


@dataclass
class _Typed(Tree):
    tree: Tree
    types: Types

    def values(self) -> list[Any]:
        if not isinstance(self.types, dict):
            return self.types(self.tree.values())
        parsed = Objects(self.tree.values())
        columns = {key: _Typed(parsed.child(key), types).values() for key, types in self.types.items()}
        return [
            value | {key: own[row] for key, own in columns.items() if key in value}
            if isinstance(value, dict)
            else value
            for row, value in enumerate(parsed.objects)
        ]

    def copies(self) -> list[Any]:
        return self.tree.copies()

    def absent(self) -> Flags:
        return self.tree.absent()

    def is_object(self) -> Flags:
        return self.tree.is_object()

    def child(self, key: str) -> Tree:
        return typed(self.tree.child(key), self.types.get(key) if isinstance(self.types, dict) else None)

    def take(self, rows: Ints) -> Tree:
        return _Typed(self.tree.take(rows), self.types)
