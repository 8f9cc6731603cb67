"""Eight floats at a time, or a block of bytes, for kernels.

The vectors and matrices of a model are too short for LLVM's loop vectoriser: its checks cost more than the loop. These
few operations let a kernel ask for vector instructions outright. LLVM splits them to fit whatever the processor has.
Nothing here checks bounds, so each caller must stay inside its arrays, which must be contiguous.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
BLOCK = 32

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), BLOCK)
_FAST = ("reassoc", "contract", "nsz")


def padded(length: int) -> int:
    """The next multiple of LANES."""
    return -(-length // LANES) * LANES


class LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = LanesType()
register_model(LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, *, vector: Any = _VECTOR) -> Any:
    if kind.layout != "C" or context.get_data_type(kind.dtype) != vector.element:
        raise TypeError(f"this needs a contiguous array of {vector.element}, not {kind}")
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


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
        reduce = cgutils.get_or_insert_function(builder.module, signature, f"llvm.vector.reduce.fadd.v{LANES}f64")
        return builder.call(reduce, [ir.Constant(ir.DoubleType(), 0.0), values[0]], fastmath=_FAST)

    return types.float64(_lanes), generate


def _prefetch(_: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        hint = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(hint, [address, *map(cgutils.int32_t, (0, 2, 1))])  # for reading, into the second cache, as data

    return types.void(array, types.intp), generate


def _copy_block(_: Any, source: Any, start: Any, target: Any, at: Any, mark: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        block = builder.load(_address(context, builder, source, *values[:2], vector=_BYTES), align=1)
        builder.store(block, _address(context, builder, target, *values[2:4], vector=_BYTES), align=1)
        marks = builder.icmp_unsigned("==", block, _spread(builder, values[4], _BYTES))
        before = builder.cttz(builder.bitcast(marks, ir.IntType(BLOCK)), cgutils.false_bit)
        return builder.zext(before, cgutils.intp_t)

    return types.intp(source, types.intp, target, types.intp, types.uint8), generate


zeros = intrinsic(_zeros)
"""zeros()"""
load = intrinsic(_load)
"""load(array, offset): the offset counts floats from the array's start, whatever its shape."""
store = intrinsic(_store)
"""store(array, offset, lanes)"""
multiply_add = intrinsic(_multiply_add)
"""multiply_add(factor, lanes, addend): the factor is a float, or lanes."""
add_across = intrinsic(_add_across)
"""add_across(lanes): their sum."""
prefetch = intrinsic(_prefetch)
"""prefetch(array, offset): start bringing those lanes into the cache."""
copy_block = intrinsic(_copy_block)
"""copy_block(source, start, target, at, mark): copy BLOCK bytes, and count those that come before the first mark."""
