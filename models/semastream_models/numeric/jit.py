"""Array types, and the decorators that compile kernels.

A kernel is a function that Python calls. A part is one that only kernels call. With NUMBA_DISABLE_JIT=1 all of them
stay plain Python, and numba is not even imported. With NUMBA_BOUNDSCHECK=1 the compiled code checks every index.
"""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint64]
"""Indices that kernels use often. Unsigned ones are spared the test for counting from the end."""
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]

F = TypeVar("F", bound=Callable[..., Any])

COMPILED = os.environ.get("NUMBA_DISABLE_JIT", "0") in ("", "0")

if COMPILED:
    from semastream_models.numeric import numba_backend as backend


def kernel(function: F) -> F:
    """A function that Python calls: compiled on first use, and cached on disk. It may allocate.

    It must not call a part that returns arrays, because it would release references that the part never took.
    """
    return cast(F, backend.compile_kernel(function, allocates=True)) if COMPILED else function


def batch_kernel(function: F) -> F:
    """A kernel over many rows or records. It releases the GIL, allocates nothing, and counts no references."""
    return cast(F, backend.compile_kernel(function, allocates=False, nogil=True)) if COMPILED else function


def lean_kernel(function: F) -> F:
    """A short kernel that allocates nothing, so that other kernels can call it as well."""
    return cast(F, backend.compile_kernel(function, allocates=False)) if COMPILED else function


def jit(function: F) -> F:
    """A part of kernels, which allocates nothing."""
    return cast(F, backend.compile_part(function, forceinline=False)) if COMPILED else function


def jit_inline(function: F) -> F:
    """A part that is compiled into each caller, because passing its arrays would cost more than its work."""
    return cast(F, backend.compile_part(function, forceinline=True)) if COMPILED else function


def jit_exact(function: F) -> F:
    """An inlined part whose arithmetic is rounded just as it is written."""
    return cast(F, backend.compile_part(function, forceinline=True, fastmath=False)) if COMPILED else function


def jit_view(function: F) -> F:
    """A part that returns a view of an array. Without reference counts, that takes inlining before types are known."""
    return cast(F, backend.inline_before_typing(function)) if COMPILED else function


def intrinsic(function: F) -> F:
    """A part that the backend writes directly in LLVM's instructions. The function is its twin in plain Python."""
    return cast(F, backend.compile_intrinsic(function)) if COMPILED else function
