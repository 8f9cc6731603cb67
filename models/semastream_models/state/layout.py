"""What each number in a record, in a shard's sums or in the parameters stands for."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from semastream_models.numeric.jit import Floats

FORMAT = 3
"""The version of the stored formats that this release writes."""

SCALAR = (None,)
"""The labels of a block that holds one number."""


def triangle(names: Sequence[Hashable]) -> list[Hashable]:
    """The labels of a symmetric matrix, packed as its lower triangle row by row."""
    return [frozenset((row, column)) for at, row in enumerate(names) for column in names[: at + 1]]


def grid(*axes: Iterable[Hashable]) -> list[Hashable]:
    """The labels of a full array, last axis fastest."""
    return list(itertools.product(*axes))


class Layout:
    """Named blocks of labelled numbers, laid end to end in one flat array.

    The labels are what makes a model grow exactly: state moves to a wider layout label by label.

    >>> old, new = Layout(n=SCALAR, beta=["a", "c"]), Layout(n=SCALAR, beta=["a", "b", "c"])
    >>> new.migrate(np.array([7.0, 1.0, 3.0]), old)
    array([7., 1., 0., 3.])
    """

    def __init__(self, **blocks: Sequence[Hashable]) -> None:
        self._given = blocks
        self._added_in: dict[str, int] = {}
        self._labels = [(name, label) for name, labels in blocks.items() for label in labels]
        ends = list(itertools.accumulate(map(len, blocks.values())))
        self._blocks = {name: slice(end - len(blocks[name]), end) for name, end in zip(blocks, ends, strict=True)}
        self.size = len(self._labels)
        self.edges = np.array([0, *ends], dtype=np.int64)

    def extended(self, version: int, **blocks: Sequence[Hashable]) -> "Layout":
        """With more blocks at the end, which stored formats before `version` lack. Their state has zeros there."""
        layout = Layout(**self._given, **blocks)
        layout._added_in = self._added_in | dict.fromkeys(blocks, version)
        return layout

    def followed_by(self, version: int, name: str, other: "Layout") -> "Layout":
        """Extended with all of another layout, whose blocks are then called NAME.BLOCK."""
        return self.extended(version, **{f"{name}.{block}": labels for block, labels in other._given.items()})

    def as_of(self, version: int) -> "Layout":
        """The layout that a stored format has."""
        kept = {name: labels for name, labels in self._given.items() if self._added_in.get(name, 0) <= version}
        return self if len(kept) == len(self._given) else Layout(**kept)

    def __getitem__(self, block: str) -> slice:
        return self._blocks[block]

    def views(self, array: Floats, blocks: Iterable[str]) -> list[Floats]:
        """The named blocks of an array."""
        return [array[self._blocks[name]] for name in blocks]

    def migrate(self, array: Floats, old: "Layout") -> Floats:
        """Move the last axis of `array` from an older layout into this one. New labels start at zero."""
        if old is self:
            return array
        position = {label: at for at, label in enumerate(self._labels)}
        moved = np.zeros((*array.shape[:-1], self.size))
        moved[..., [position[label] for label in old._labels]] = array
        return moved


class Layouts(NamedTuple):
    """Those of a model's record, of a shard's sums and of the parameters."""

    record: Layout
    sums: Layout
    params: Layout
