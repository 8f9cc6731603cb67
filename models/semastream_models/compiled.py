"""Array types, and the one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Positions = NDArray[np.uint64]
"""Indices that kernels use often. Unsigned ones are spared the test for counting from the end."""
Flags = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. The flags that assume finite values stay off: NaN marks a missing response.
_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}, "no_cfunc_wrapper": True}


def kernel(function: F) -> F:
    """A function that Python calls: compiled on first use, and cached on disk."""
    return cast(F, numba.njit(cache=True, **_OPTIONS)(function))


def batch_kernel(function: F) -> F:
    """A kernel over many rows or records. It releases the GIL, and allocates nothing so as to need no reference counts."""
    return cast(F, numba.njit(cache=True, nogil=True, _nrt=False, **_OPTIONS)(function))


def lean_kernel(function: F) -> F:
    """A short kernel that allocates nothing, so that other kernels can call it as well."""
    return cast(F, numba.njit(cache=True, _nrt=False, **_OPTIONS)(function))


def part(function: F) -> F:
    """A part of kernels, which allocates nothing. Called from Python, it is the plain function."""
    return cast(F, register_jitable(_nrt=False, **_OPTIONS)(function))


def small_part(function: F) -> F:
    """A part that is compiled into each caller, because passing its arrays would cost more than its work."""
    return cast(F, register_jitable(_nrt=False, forceinline=True, **_OPTIONS)(function))


def view_part(function: F) -> F:
    """A part that returns a view of an array. Without reference counts, that takes inlining before types are known."""
    return cast(F, numba.njit(inline="always")(function))
