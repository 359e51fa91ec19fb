"""SIMD across scenarios: a numba number that holds one float per scenario.

`in_lanes(array)` views a C-ordered array of shape (rows, columns, LANES) as a matrix of such numbers. A kernel that
only indexes and does arithmetic then serves one scenario or LANES at once, from the same source. Plain inner loops
over the scenarios would leave this to LLVM's vectoriser, which gives up on short loops over arrays that may overlap.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, overload, register_model, type_callable

from pp_ext.kernels.compiler import Array

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_VIEW = ir.LiteralStructType([ir.DoubleType().as_pointer(), ir.IntType(64)])  # the data, and the number of columns


def zeros_in_lanes(rows: int, columns: int) -> Array:
    """Storage for `in_lanes`, aligned so that no number straddles two cache lines."""
    size = rows * columns * LANES
    storage = np.zeros(size + LANES)
    offset = -storage.ctypes.data % (8 * LANES) // 8
    return storage[offset : offset + size].reshape(rows, columns, LANES)


class LaneNumber(types.Type):
    def __init__(self) -> None:
        super().__init__(name="LaneNumber")


class LaneMatrix(types.Type):
    def __init__(self) -> None:
        super().__init__(name="LaneMatrix")


_NUMBER, _MATRIX = LaneNumber(), LaneMatrix()
register_model(LaneNumber)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(LaneMatrix)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VIEW))


@intrinsic
def in_lanes(typing_context: Any, array: Any) -> Any:
    """The view does not own its data: `array` must be an argument that Python passed in."""
    if array != types.Array(types.float64, 3, "C"):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        source = context.make_array(array)(context, builder, arguments[0])
        view = builder.insert_value(ir.Constant(_VIEW, None), source.data, 0)
        return builder.insert_value(view, builder.extract_value(source.shape, 1), 1)

    return _MATRIX(array), generate


def _address(context: Any, builder: Any, view: Any, index: Any, index_type: Any) -> Any:
    row, column = (context.cast(builder, builder.extract_value(index, k), index_type[k], types.int64) for k in (0, 1))
    entry = builder.add(builder.mul(row, builder.extract_value(view, 1)), column)
    first_lane = builder.gep(builder.extract_value(view, 0), [builder.mul(entry, ir.IntType(64)(LANES))])
    return builder.bitcast(first_lane, _VECTOR.as_pointer())


def _spread(context: Any, builder: Any, value: Any, value_type: Any) -> Any:
    if value_type == _NUMBER:
        return value
    scalar = context.cast(builder, value, value_type, types.float64)
    vector = builder.insert_element(ir.Constant(_VECTOR, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), None))


@intrinsic
def _load(typing_context: Any, matrix: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, arguments[0], arguments[1], index), align=8)

    return _NUMBER(matrix, index), generate


@intrinsic
def _store(typing_context: Any, matrix: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, arguments[0], arguments[1], index)
        builder.store(_spread(context, builder, arguments[2], value), address, align=8)
        return context.get_dummy_value()

    return types.none(matrix, index, value), generate


@overload(operator.getitem)
def _get_item(matrix: Any, index: Any) -> Any:
    def get_item(matrix: Any, index: Any) -> Any:
        return _load(matrix, index)

    return get_item if matrix == _MATRIX else None


@overload(operator.setitem)
def _set_item(matrix: Any, index: Any, value: Any) -> Any:
    def set_item(matrix: Any, index: Any, value: Any) -> Any:
        _store(matrix, index, value)

    return set_item if matrix == _MATRIX else None


def _define(operation: Callable[..., Any], instruction: str) -> None:
    """Give lane numbers a binary operator, among themselves and with plain numbers."""

    def result_type(left: Any, right: Any) -> Any:
        numeric = all(isinstance(operand, LaneNumber | types.Float | types.Integer) for operand in (left, right))
        return _NUMBER if numeric and _NUMBER in (left, right) else None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, right = (_spread(context, builder, *operand) for operand in zip(arguments, signature.args, strict=True))
        return getattr(builder, instruction)(left, right, flags=("contract",))

    type_callable(operation)(lambda context: result_type)
    for operands in ((LaneNumber, LaneNumber), (LaneNumber, types.Number), (types.Number, LaneNumber)):
        lower_builtin(operation, *operands)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, "i" + _name), _instruction)
