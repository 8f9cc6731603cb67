"""Compiling through numba's private parts: a leaner pipeline, no reference counts, and a finer cache on disk.

Importing this raises ImportError or AttributeError if numba lacks any of them.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from operator import attrgetter
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

import numba
from numba.core import caching, config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.cpu import CPUTargetOptions
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering
from numba.misc.appdirs import AppDirs

from semastream_models.numeric.source_digest import source_digest

Function = Callable[..., Any]

# What is overridden or called below. A method that numba has renamed would otherwise be missed only while compiling.
for _owner, _members in {
    Lower: "pre_lower",
    JITCodeLibrary: "_optimize_final_module _finalize_final_module _finalize_dynamic_globals _ensure_finalized",
    NativeLowering: "lowering_class",
    DefaultPassBuilder: "define_nopython_pipeline",
    CPUTargetOptions: "_nrt no_cpython_wrapper no_cfunc_wrapper",
    caching.FunctionCache: "_impl_class._locator_classes _index_key _load_overload",
    rtsys: "initialize",
}.items():
    attrgetter(*_members.split())(_owner)


class _CompactLower(Lower):
    def pre_lower(self) -> None:
        super().pre_lower()
        self.function.attributes.add("optsize")


class _PartLibrary(JITCodeLibrary):
    """A part is optimised and turned into machine code only within the kernels that link it, and not also by itself."""

    @property
    def codegen(self) -> Any:
        """Numba ends by writing to a variable in the machine code, of which there is none."""
        return SimpleNamespace(set_env=lambda *_: None) if self._finalized else self._codegen

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


@register_pass(mutates_CFG=True, analysis_only=False)
class _CompactLowering(NativeLowering):
    _name = "compact_lowering"
    lowering_class = _CompactLower

    def run_pass(self, state: Any) -> Any:
        if state.flags.no_cpython_wrapper:
            state.library = _PartLibrary(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().run_pass(state)


class _CompactCompiler(CompilerBase):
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


class _Locator(caching._CacheLocator):
    """Names a kernel's files after all the source that goes into it. Numba's own locators look at one file only."""

    def __init__(self, function: Function) -> None:
        self._py_file = function.__code__.co_filename
        compiler = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("numba_*.py"))]
        self._digest = source_digest(function, compiler, numba.__version__, config.BOUNDSCHECK)

    @classmethod
    def from_function(cls, function: Function, _: str) -> "_Locator":
        return cls(function)

    def get_cache_path(self) -> str:
        return str(config.CACHE_DIR or AppDirs(appname="semastream", appauthor=False).user_cache_dir)

    def get_source_stamp(self) -> str:
        return self._digest

    get_disambiguator = get_source_stamp


class _Files(caching.FunctionCache):
    class _impl_class(caching.CompileResultCacheImpl):
        _locator_classes = (_Locator,)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        """The file's name covers the closure. Numba's own key pickles it, which differs from process to process."""
        return signature, codegen.magic_tuple()


class _Cache(caching.NullCache):
    """Opened on first use, when all that the kernel calls has been defined. It works in a read-only folder too."""

    def __init__(self, function: Function) -> None:
        self._function = function

    @cached_property
    def _files(self) -> _Files:
        return _Files(self._function)

    def load_overload(self, signature: Any, context: Any) -> Any:
        # An index also lists the types of other releases' arguments, which may no longer be importable.
        with suppress(OSError, ImportError, AttributeError):
            # Numba's public method first imports all that compiling needs. Machine code needs only the runtime.
            rtsys.initialize(context)
            return self._files._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, ImportError, AttributeError):
            self._files.save_overload(signature, compiled)


class _Part(CPUDispatcher):
    def __call__(self, *arguments: object) -> NoReturn:
        raise TypeError(f"only kernels can call {self.__name__}: to compile faster, it has no wrapper for Python")


_OPTIONS = {"pipeline_class": _CompactCompiler, "no_cfunc_wrapper": True}


def compile_kernel(function: Function, *, allocates: bool, **options: Any) -> Any:
    dispatcher = numba.njit(_nrt=allocates, **_OPTIONS, **options)(function)
    dispatcher._cache = _Cache(function)
    return dispatcher


def compile_part(function: Function, **options: Any) -> Any:
    dispatcher = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS, **options)(function)
    dispatcher.__class__ = _Part
    return dispatcher
