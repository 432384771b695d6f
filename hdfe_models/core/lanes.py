"""A short SIMD vector for kernels, so that one pass serves several right-hand sides.

numba does not vectorise a loop over a handful of columns, so the vector is spelt out for LLVM,
which lowers it to whatever the processor has. Its width is the length of a `width` tuple, which
makes it a compile-time constant. The intrinsics exist inside kernels only.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from hdfe_models.core.runtime import MANY_ROWS, kernel
from hdfe_models.core.types import Floats

Width = tuple[int, ...]

_untyped_intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic
# How many entries ahead to prefetch. Level-sized arrays outgrow the cache, and the processor's own
# look-ahead stops at each short loop's mispredicted end.
AHEAD = 24
_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(32)


def new_block(rows: int, lanes: int) -> Floats:
    """Zeros that start on a cache line, so that no row straddles two."""
    buffer = np.zeros(rows * lanes + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + rows * lanes].reshape(rows, lanes)


def from_block(block: Floats, columns: Floats) -> None:
    """The first lanes into the columns."""
    if len(block) > MANY_ROWS and len(columns) and block.flags.c_contiguous and columns.flags.c_contiguous:
        _from_block(block, columns, (0,) * block.shape[1])
    else:
        columns[:] = block[:, : len(columns)].T


class _Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes{count}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_DOUBLE, lanes.count))


def _vector(builder: Any, values: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(_DOUBLE, len(values)), ir.Undefined)
    for lane, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INDEX(lane))
    return vector


def _row_pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    count = signature.args[2].count
    array = context.make_array(signature.args[0])(context, builder, args[0])
    first = builder.gep(array.data, [builder.mul(args[1], args[1].type(count))])
    return builder.bitcast(first, ir.VectorType(_DOUBLE, count).as_pointer())


def _column_pointers(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """One pointer per lane. Lanes beyond the last column repeat it."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    columns, rows = cgutils.unpack_tuple(builder, array.shape)
    last = builder.sub(columns, columns.type(1))
    pointers = []
    for lane in map(columns.type, range(signature.args[2].count)):
        column = builder.select(builder.icmp_signed("<", lane, last), lane, last)
        pointers.append(builder.gep(array.data, [builder.add(builder.mul(column, rows), args[1])]))
    return pointers


@_untyped_intrinsic
def zeros(typing: Any, width: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _vector(builder, [_DOUBLE(0.0)] * width.count)

    return _Lanes(width.count)(width), build


@_untyped_intrinsic
def load(typing: Any, block: Any, row: Any, width: Any) -> Any:
    """block[row], where the block is C-ordered with exactly one column per lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_row_pointer(context, builder, signature, args), align=8)

    return _Lanes(width.count)(block, types.intp, width), build


@_untyped_intrinsic
def store(typing: Any, block: Any, row: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _row_pointer(context, builder, signature, args), align=8)

    return types.void(block, types.intp, value), build


@_untyped_intrinsic
def gather(typing: Any, columns: Any, row: Any, width: Any) -> Any:
    """columns[:, row]."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointers = _column_pointers(context, builder, signature, args)
        return _vector(builder, [builder.load(pointer) for pointer in pointers])

    return _Lanes(width.count)(columns, types.intp, width), build


@_untyped_intrinsic
def scatter(typing: Any, columns: Any, row: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        # Backwards, so that the last column's own lane overwrites the spare ones.
        for lane, pointer in reversed(list(enumerate(_column_pointers(context, builder, signature, args)))):
            builder.store(builder.extract_element(args[2], _INDEX(lane)), pointer)

    return types.void(columns, types.intp, value), build


@_untyped_intrinsic
def across(typing: Any, value: Any) -> Any:
    """The sum of the lanes."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], _INDEX(lane)) for lane in range(value.count)]
        while len(terms) > 1:
            terms = [*terms[2:], builder.fadd(terms[0], terms[1])]
        return terms[0]

    return types.float64(value), build


@_untyped_intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Ask the cache for element `index` of the flattened array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp), build


def _define(instruction: str, *operators: Any) -> None:
    @_untyped_intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            first = args[0] if isinstance(left, _Lanes) else _vector(builder, [args[0]] * right.count)
            return getattr(builder, instruction)(first, args[1], flags=("contract",))

        return right(left if isinstance(left, _Lanes) else types.float64, right), build

    def choose(left, right):  # type: ignore[no-untyped-def]  # numba wants it spelt as the lambda is
        return (lambda left, right: apply(left, right)) if isinstance(right, _Lanes) else None

    for symbol in operators:
        overload(symbol)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)


@kernel
def _from_block(block: Floats, columns: Floats, width: Width) -> None:
    for row in range(len(block)):
        scatter(columns, row, load(block, row, width))
