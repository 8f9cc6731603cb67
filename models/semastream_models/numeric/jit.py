"""Array types, and the one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
import numpy as np
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.typed_passes import NativeLowering
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Indices = NDArray[np.uint64]
"""Indices that kernels use often. Unsigned ones are spared the test for counting from the end."""
Flags = NDArray[np.bool_]
Bytes = NDArray[np.uint8]

F = TypeVar("F", bound=Callable[..., Any])


class _CompactLower(Lower):  # type: ignore[misc]
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):  # type: ignore[misc]
    _name = "compact_lowering"
    lowering_class = _CompactLower


class _CompactCompiler(CompilerBase):  # type: ignore[misc]
    """Numba's usual pipeline, with LLVM told to keep the code small.

    The loops here run a handful of times. Unrolled and vectorised they are no faster, and take far longer to compile.
    """

    def define_pipelines(self) -> list[Any]:
        pipeline = DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_CompactLowering if step is NativeLowering else step, name) for step, name in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]


_OPTIONS = {
    "pipeline_class": _CompactCompiler,
    "error_model": "numpy",
    # The flags that assume finite values stay off: NaN marks a missing response.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """A function that Python calls: compiled on first use, and cached on disk. It may allocate.

    It must not call a part that returns arrays, because it would release references that the part never took.
    """
    return cast(F, numba.njit(cache=True, **_OPTIONS)(function))


def batch_kernel(function: F) -> F:
    """A kernel over many rows or records. It releases the GIL, allocates nothing, and counts no references."""
    return cast(F, numba.njit(cache=True, nogil=True, _nrt=False, **_OPTIONS)(function))


def lean_kernel(function: F) -> F:
    """A short kernel that allocates nothing, so that other kernels can call it as well."""
    return cast(F, numba.njit(cache=True, _nrt=False, **_OPTIONS)(function))


class _Part(CPUDispatcher):  # type: ignore[misc]
    def __call__(self, *arguments: object) -> NoReturn:
        raise TypeError(f"only kernels can call {self.__name__}: to compile faster, it has no wrapper for Python")


def _part(function: F, **options: bool) -> F:
    dispatcher = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS | options)(function)
    dispatcher.__class__ = _Part
    return cast(F, dispatcher)


def jit(function: F) -> F:
    """A part of kernels, which allocates nothing."""
    return _part(function, forceinline=False)


def jit_inline(function: F) -> F:
    """A part that is compiled into each caller, because passing its arrays would cost more than its work."""
    return _part(function, forceinline=True)


def jit_exact(function: F) -> F:
    """A small part whose arithmetic is rounded just as it is written."""
    return _part(function, forceinline=True, fastmath=False)


def jit_view(function: F) -> F:
    """A part that returns a view of an array. Without reference counts, that takes inlining before types are known."""
    return cast(F, numba.njit(inline="always")(function))
