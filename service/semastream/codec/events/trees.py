"""Columns whose values may be objects with fields of their own. Every format gives a batch of messages as one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from semastream.codec.events.decoded import Reason, Rejection
from semastream.codec.events.json_values import as_json
from semastream_models.runtime import Column, Fields, Flags, Floats, Ints, Levels, ObjectColumn


class Tree(ABC):
    """A `Column` that can be descended into. A format overrides what it can do without making Python objects."""

    @abstractmethod
    def values(self) -> list[Any]: ...

    @abstractmethod
    def take(self, rows: Ints) -> "Tree": ...

    def absent(self) -> Flags:
        return ObjectColumn(self.values()).absent()

    def numbers(self) -> Floats:
        return ObjectColumn(self.values()).numbers()

    def codes(self, levels: Levels) -> Ints:
        return ObjectColumn(self.values()).codes(levels)

    def copies(self) -> list[Any]:
        """The values as a prediction passes them through."""
        return self.values()

    def texts(self) -> list[bytes]:
        """Each value as JSON."""
        return list(map(as_json, self.values()))

    def has_default(self) -> bool:
        """Whether Kafka Connect wrote it from a column that may be null and also has a default."""
        return False

    def is_object(self) -> Flags:
        return np.array([isinstance(value, dict) for value in self.values()], np.bool_)

    def child(self, key: str) -> "Tree":
        """One field of each value. It is absent where the value is not an object."""
        return Objects([value.get(key) if isinstance(value, dict) else None for value in self.values()])


@dataclass
class Objects(Tree):
    """Python objects, as a JSON library gives them."""

    objects: Sequence[Any]

    def values(self) -> list[Any]:
        return list(self.objects)

    def take(self, rows: Ints) -> "Objects":
        return Objects([self.objects[row] for row in rows.tolist()])


@dataclass
class Extended(Tree):
    """Objects with more fields, which come before their own of the same name."""

    tree: Tree
    extra: Mapping[str, Tree]

    def values(self) -> list[Any]:
        return self.tree.values()

    def texts(self) -> list[bytes]:
        return self.tree.texts()

    def is_object(self) -> Flags:
        return self.tree.is_object()

    def take(self, rows: Ints) -> "Extended":
        return Extended(self.tree.take(rows), {key: column.take(rows) for key, column in self.extra.items()})

    def child(self, key: str) -> Tree:
        if key not in self.extra:
            return self.tree.child(key)
        return _first_present(self.extra[key], lambda: self.tree.child(key))


def _first_present(first: Tree, second: Callable[[], Tree]) -> Tree:
    absent = first.absent()
    if not absent.any():
        return first
    if absent.all():
        return second()
    return Objects(
        [other if own is None else own for own, other in zip(first.values(), second().values(), strict=True)]
    )


class Part(NamedTuple):
    """Those messages of a batch that share a format."""

    positions: Ints
    """Where each stood in the batch."""
    tree: Tree

    def where(self, chosen: Flags) -> "Part":
        return self if chosen.all() else Part(self.positions[chosen], self.tree.take(np.flatnonzero(chosen)))

    def rejected(self, chosen: Flags, reason: Reason, detail: str) -> Iterator[Rejection]:
        return (Rejection(position, reason, detail) for position in self.positions[chosen].tolist())


Found = Iterator[Part | Rejection]
"""What a step of reading makes of some messages. Those that it passes over are in neither."""


def each_part(found: Found, step: Callable[[Part], Found]) -> Found:
    """Take a further step with the parts, and pass the rejections on."""
    for each in found:
        if isinstance(each, Rejection):
            yield each
        elif len(each.positions):
            yield from step(each)


def keys_of(names: Iterable[str]) -> list[str]:
    """The keys that may lead to these fields: each name, and the steps of its dotted path."""
    return list(dict.fromkeys(key for name in names for key in (name, *name.split("."))))


class _Resolved(Fields):
    """Fields whose `column` follows dotted paths itself."""

    def field(self, name: str) -> Column:
        return self.column(name)

    def take(self, rows: Ints) -> Fields:
        return self if len(rows) == self.size else _Resolved(len(rows), lambda name: self.column(name).take(rows))


def fields_in(tree: Tree, size: int) -> Fields:
    """A column of objects as events. A field is found by its name or, failing that, by its dotted path."""
    found: dict[tuple[str, ...], Tree] = {}

    def descend(*path: str) -> Tree:
        column = tree
        for depth, key in enumerate(path, start=1):
            column = found[path[:depth]] = found.get(path[:depth]) or column.child(key)
        return column

    def field(name: str) -> Tree:
        return _first_present(descend(name), lambda: descend(*name.split("."))) if "." in name else descend(name)

    return _Resolved(size, field)
