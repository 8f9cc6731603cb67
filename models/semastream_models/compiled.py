"""Array types, and the one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]

F = TypeVar("F", bound=Callable[..., Any])

# Reordering sums lets loops vectorise. The flags that assume finite values stay off: NaN marks a missing response.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}


def kernel(function: F) -> F:
    """Compile a function on first use and cache it on disk. It runs without the GIL."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def lean_kernel(function: F) -> F:
    """Compile a function that allocates nothing, without the reference counts that dominate small array helpers."""
    return cast(F, numba.njit(_nrt=False, **_OPTIONS)(function))


def view_kernel(function: F) -> F:
    """Compile a helper that returns a view of an array. A lean kernel cannot return one, so it is inlined."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))
