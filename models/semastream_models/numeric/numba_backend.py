"""Compiling with numba, and the intrinsics. Each has a twin in plain Python, under the same name in simd.py.

Kernels are compiled through numba_hooks.py where this numba has all that it needs, unless NUMBA_PRIVATE_HOOKS is 0.
Otherwise only numba's documented interface is used, which gives the same results more slowly.
"""

import hashlib
import logging
import os
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numba
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from semastream_models.numeric.source_digest import package_digest, source_digest

Function = Callable[..., Any]

_OPTIONS = {
    "error_model": "numpy",
    # The flags that assume finite values stay off: NaN marks a missing response.
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def _find_hooks() -> ModuleType | None:
    if os.environ.get("NUMBA_PRIVATE_HOOKS") == "0":
        return None
    try:
        from semastream_models.numeric import numba_hooks
    except (ImportError, AttributeError) as error:
        logging.getLogger(__name__).warning("kernels are slower with numba %s: %s", numba.__version__, error)
        return None
    return numba_hooks


HOOKS = _find_hooks()


def _name_closure(function: Function) -> Function:
    """Closures of one function need symbols of their own, also when different processes have cached them."""
    if cells := [getattr(cell.cell_contents, "py_func", cell.cell_contents) for cell in function.__closure__ or ()]:
        names = [f"{each.__module__}.{each.__qualname__}" if callable(each) else repr(each) for each in cells]
        function.__qualname__ += "_" + hashlib.blake2b(repr(names).encode(), digest_size=4).hexdigest()
    return function


def compile_kernel(function: Function, *, allocates: bool, nogil: bool = False) -> Any:
    options = _OPTIONS | {"nogil": nogil}
    if HOOKS:
        return HOOKS.compile_kernel(_name_closure(function), allocates=allocates, **options)
    # Numba looks only at the kernel's own file to see whether its cache is stale, and names the cache as the function.
    # What the kernel calls may not be defined yet, so the name covers whole packages.
    packages = package_digest(function.__module__), package_digest(__name__)
    _name_closure(function).__qualname__ += "_" + source_digest(function, packages, config.BOUNDSCHECK)
    try:
        return _pickled_as_name(numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder can be written
        return numba.njit(**options)(function)


def compile_part(function: Function, **own: bool) -> Any:
    if HOOKS:
        return HOOKS.compile_part(_name_closure(function), **_OPTIONS | own)
    return _pickled_as_name(numba.njit(**_OPTIONS | own)(_name_closure(function)))


def inline_before_typing(function: Function) -> Any:
    return _pickled_as_name(numba.njit(inline="always")(function))


def _pickled_as_name(dispatcher: Any) -> Any:
    """Numba's cache knows a closure by the pickle of what it holds, and pickles a dispatcher with a random id."""
    dispatcher.__reduce_ex__ = lambda _: (str, (dispatcher.__qualname__,))
    return dispatcher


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
