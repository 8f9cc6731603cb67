"""Everything that depends on numba's internals: the compiler pipeline, the cache on disk, and the intrinsics.

Each intrinsic has a twin in plain Python, under the same name in simd.py, which says what it does.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NoReturn

import numba
from llvmlite import ir
from numba import types
from numba.core import caching, cgutils, config
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.core.typed_passes import NativeLowering
from numba.extending import intrinsic, models, register_model
from numba.misc.appdirs import AppDirs

from semastream_models.numeric.source_digest import source_digest

Function = Callable[..., Any]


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


_OPTIONS = {
    "pipeline_class": _CompactCompiler,
    "error_model": "numpy",
    # The flags that assume finite values stay off: NaN marks a missing response.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "no_cfunc_wrapper": True,
}


class _Locator(caching._CacheLocator):
    """Names a kernel's files after all the source that goes into it. Numba's own locators look at one file only."""

    def __init__(self, function: Function) -> None:
        self._py_file = function.__code__.co_filename
        self._digest = source_digest(function, Path(__file__).read_text("utf-8"), str(config.BOUNDSCHECK))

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


def _name_closure(function: Function) -> Function:
    """Closures of one function need symbols of their own, also when different processes have cached them."""
    if cells := [getattr(cell.cell_contents, "py_func", cell.cell_contents) for cell in function.__closure__ or ()]:
        names = [f"{each.__module__}.{each.__qualname__}" if callable(each) else repr(each) for each in cells]
        function.__qualname__ += "_" + hashlib.blake2b(repr(names).encode(), digest_size=4).hexdigest()
    return function


def compile_kernel(function: Function, *, allocates: bool, nogil: bool = False) -> Any:
    dispatcher = numba.njit(_nrt=allocates, nogil=nogil, **_OPTIONS)(_name_closure(function))
    dispatcher._cache = _Cache(function)
    return dispatcher


def compile_part(function: Function, **options: bool) -> Any:
    dispatcher = numba.njit(_nrt=False, no_cpython_wrapper=True, **_OPTIONS | options)(_name_closure(function))
    dispatcher.__class__ = _Part
    return dispatcher


def inline_before_typing(function: Function) -> Any:
    return numba.njit(inline="always")(function)


def compile_intrinsic(twin: Function) -> Any:
    return intrinsic(globals()[f"_{twin.__name__}"])


_VECTOR = ir.VectorType(ir.DoubleType(), 8)
_BYTES = ir.VectorType(ir.IntType(8), 32)
_FAST = ("reassoc", "contract", "nsz")


class LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, *, vector: Any = _VECTOR) -> Any:
    if kind.layout != "C" or context.get_data_type(kind.dtype) != vector.element:
        raise TypeError(f"this needs a contiguous array of {vector.element}, not {kind}")
    array = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK:
        cgutils.do_boundscheck(context, builder, builder.add(offset, offset.type(vector.count - 1)), array.nitems)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())


def _spread(builder: Any, scalar: Any, vector: Any = _VECTOR) -> Any:
    first = builder.insert_element(ir.Constant(vector, ir.Undefined), scalar, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(cgutils.int32_t, vector.count), None))


def _zeros(_: Any) -> Any:
    return _lanes(), lambda *_: ir.Constant(_VECTOR, None)


def _load(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=8)

    return _lanes(array, types.intp), generate


def _store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=8)

    return types.void(array, types.intp, _lanes), generate


def _multiply_add(_: Any, factor: Any, vector: Any, addend: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        left = values[0] if factor == _lanes else _spread(builder, values[0])
        return builder.fadd(builder.fmul(left, values[1], flags=_FAST), values[2], flags=_FAST)

    return _lanes(_lanes if factor == _lanes else types.float64, _lanes, _lanes), generate


def _add_across(_: Any, vector: Any) -> Any:
    def generate(_: Any, builder: Any, __: Any, values: Any) -> Any:
        signature = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _VECTOR])
        reduce = cgutils.get_or_insert_function(
            builder.module, signature, f"llvm.vector.reduce.fadd.v{_VECTOR.count}f64"
        )
        return builder.call(reduce, [ir.Constant(ir.DoubleType(), 0.0), values[0]], fastmath=_FAST)

    return types.float64(_lanes), generate


def _copy_block(_: Any, source: Any, start: Any, target: Any, at: Any, mark: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        block = builder.load(_address(context, builder, source, *values[:2], vector=_BYTES), align=1)
        builder.store(block, _address(context, builder, target, *values[2:4], vector=_BYTES), align=1)
        marks = builder.icmp_unsigned("==", block, _spread(builder, values[4], _BYTES))
        before = builder.cttz(builder.bitcast(marks, ir.IntType(_BYTES.count)), cgutils.false_bit)
        return builder.zext(before, cgutils.intp_t)

    return types.intp(source, types.intp, target, types.intp, types.uint8), generate


def _split(_: Any, kind: Any, array: Any, edges: Any) -> Any:
    blocks = types.NamedUniTuple(array, len(kind.instance_class._fields), kind.instance_class)

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        whole = context.make_array(array)(context, builder, values[1])
        first_edge = context.make_array(edges)(context, builder, values[2]).data
        bounds = [builder.load(builder.gep(first_edge, [cgutils.intp_t(at)])) for at in range(len(blocks) + 1)]
        views = [context.make_array(array)(context, builder) for _ in blocks]
        for view, start, stop in zip(views, bounds, bounds[1:], strict=False):
            data, shape = builder.gep(whole.data, [start]), [builder.sub(stop, start)]
            context.populate_array(
                view, data=data, shape=shape, strides=whole.strides, itemsize=whole.itemsize, meminfo=None
            )
        return context.make_tuple(builder, blocks, [view._getvalue() for view in views])

    return blocks(kind, array, edges), generate
