"""Eight floats at a time, or a block of bytes, for kernels.

The vectors and matrices of a model are too short for LLVM's loop vectoriser: its checks cost more than the loop. These
few operations let a kernel ask for vector instructions outright. LLVM splits them to fit whatever the processor has.
Arrays must be contiguous, and an offset counts from an array's start, whatever its shape. The bodies here run only
when kernels are not compiled.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from semastream_models.numeric.jit import Bytes, Floats, Ints, intrinsic

T = TypeVar("T")

LANES = 8
BLOCK = 32


def padded(length: int) -> int:
    """The next multiple of LANES."""
    return -(-length // LANES) * LANES


def _window(array: Any, offset: int, length: int) -> Any:
    if not 0 <= offset <= array.size - length:
        raise IndexError(f"{length} entries from {offset} do not fit an array of {array.size}")
    return array.reshape(-1)[offset : offset + length]


@intrinsic
def zeros() -> Floats:
    return np.zeros(LANES)


@intrinsic
def load(array: Floats, offset: int) -> Floats:
    return np.array(_window(array, offset, LANES))


@intrinsic
def store(array: Floats, offset: int, lanes: Floats) -> None:
    _window(array, offset, LANES)[:] = lanes


@intrinsic
def multiply_add(factor: float | Floats, lanes: Floats, addend: Floats) -> Floats:
    return factor * lanes + addend


@intrinsic
def add_across(lanes: Floats) -> float:
    return float(lanes.sum())


@intrinsic
def copy_block(source: Bytes, start: int, target: Bytes, at: int, mark: int) -> int:
    """Copy BLOCK bytes, and count those that come before the first mark."""
    block = _window(target, at, BLOCK)[:] = _window(source, start, BLOCK)
    return int(np.append(block == mark, True).argmax())


@intrinsic
def split(blocks: Callable[..., T], array: Floats, edges: Ints) -> T:
    """A named tuple of views of an array: one for each of its fields, between consecutive edges."""
    return blocks(*(array[edges[at] : edges[at + 1]] for at in range(len(blocks._fields))))  # type: ignore[attr-defined]
