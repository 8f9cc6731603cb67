"""A block-diagonal Φ: the effects of different terms on one grouping factor are independent."""

import itertools
from functools import cache

import numpy as np

from semastream_models.numeric.jit import Flags, Floats
from semastream_models.numeric.matrices import inverse_factor
from semastream_models.numeric.vectors import pack, packed_indices


@cache
def within_blocks(blocks: tuple[int, ...]) -> Flags:
    """Which entries of Φ may be other than zero."""
    owner = np.repeat(np.arange(len(blocks)), blocks)
    return np.asarray(owner[:, None] == owner)


def block_slices(blocks: tuple[int, ...]) -> list[slice]:
    return list(itertools.starmap(slice, itertools.pairwise(itertools.accumulate(blocks, initial=0))))


def whiten_blocks(matrix: Floats, blocks: tuple[int, ...]) -> tuple[Floats, tuple[int, ...]]:
    """A block-diagonal P that turns each diagonal block of P' matrix P into an identity, and the blocks' ranks."""
    half = inverse_factor(matrix * within_blocks(blocks))
    used = half.diagonal() > 0.0
    return half[used].T, tuple(int(used[block].sum()) for block in block_slices(blocks))


@cache
def symmetric_basis(blocks: tuple[int, ...]) -> Floats:
    """An orthonormal basis of the symmetric block-diagonal matrices, each flattened into a column."""
    size = sum(blocks)
    free = pack(within_blocks(blocks).astype(np.float64)) > 0.0
    basis = np.eye(size * (size + 1) // 2)[packed_indices(size).ravel()][:, free]
    return np.ascontiguousarray(basis / np.linalg.norm(basis, axis=0))
