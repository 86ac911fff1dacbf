"""A numba type for eight numbers that are worked on at once, in the processor's vector registers.

numba vectorises a long loop over arrays, but it cannot keep a running sum for each of eight small problems in
registers. With `Lanes`, a kernel is written as if for one problem, and solves eight. LLVM fits the type to whatever
registers the processor has.

Nothing here checks its bounds. Arrays must be C-contiguous, with eight floats along the last axis.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_SHORT_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_instruction: Callable[[Callable[..., Any]], Callable[..., Any]] = intrinsic  # callers leave out its first argument
_FUSED = ("contract",)  # a product and a sum may become one instruction


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


Lanes: Any = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _lane(position: int) -> ir.Constant:
    return ir.IntType(32)(position)


def _as_lanes(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    """The value itself, or a number in every lane."""
    if value.type == _FLOATS:
        return value
    lanes = ir.VectorType(value.type, LANES)(ir.Undefined)
    for position in range(LANES):
        lanes = builder.insert_element(lanes, value, _lane(position))
    return lanes


def _shuffled(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, positions: range) -> ir.Value:
    """The entries at these positions of two vectors that are laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(positions))(list(positions)))


def _address(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any, row_type: ir.Type) -> ir.Value:
    """That of a row of an array. The array and the row's number are the first two arguments."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, row_type.as_pointer()), [arguments[1]])


def _holds_floats(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float64 and array.layout == "C"


@_instruction
def load(typing: Any, array: Any, row: Any) -> Any:
    """`array[row]`, where the rows of an array of more than two dimensions are counted through all the leading ones."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments, _FLOATS), align=8)

    return (Lanes(array, types.int64), generate) if _holds_floats(array) else None


@_instruction
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """`array[row] = value`."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments, _FLOATS), align=8)

    return (types.none(array, types.int64, Lanes), generate) if _holds_floats(array) else None


@_instruction
def repeated(typing: Any, value: Any) -> Any:
    """A float in every lane."""
    return Lanes(types.float64), lambda context, builder, signature, arguments: _as_lanes(builder, arguments[0])


@_instruction
def square_root(typing: Any, value: Any) -> Any:
    """It is NaN in a lane that is negative."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64"), arguments)

    return Lanes(Lanes), generate


@_instruction
def rows_by_leading_bits(typing: Any, table: Any, value: Any, dropped: Any, first: Any) -> Any:
    """For each lane, the four numbers in row `(its bits >> dropped) - first` of a table, or in the nearest row."""

    def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
        array, lanes, dropped_bits, first_row = arguments
        shape = context.make_array(signature.args[0])(context, builder, array).shape
        last_row = builder.sub(builder.extract_value(shape, 0), ir.IntType(64)(1))
        rows = builder.lshr(builder.bitcast(lanes, _INTEGERS), _as_lanes(builder, dropped_bits))
        rows = builder.trunc(builder.sub(rows, _as_lanes(builder, first_row)), _SHORT_INTEGERS)
        for beyond, bound in (("<", ir.IntType(64)(0)), (">", last_row)):
            bounds = builder.trunc(_as_lanes(builder, bound), _SHORT_INTEGERS)
            rows = builder.select(builder.icmp_signed(beyond, rows, bounds), bounds, rows)
        # The rows are read whole and joined end to end, and every fourth number then makes a column.
        row_type = ir.VectorType(ir.DoubleType(), 4)
        parts = []
        for position in range(LANES):
            row = builder.zext(builder.extract_element(rows, _lane(position)), ir.IntType(64))
            parts.append(builder.load(_address(context, builder, signature, (array, row), row_type), align=8))
        while len(parts) > 1:
            joined = range(2 * parts[0].type.count)
            parts = [_shuffled(builder, parts[k], parts[k + 1], joined) for k in range(0, len(parts), 2)]
        columns = [_shuffled(builder, parts[0], parts[0], range(k, 4 * LANES, 4)) for k in range(4)]
        return context.make_tuple(builder, signature.return_type, columns)

    signature = types.UniTuple(Lanes, 4)(table, Lanes, types.int64, types.int64)
    return (signature, generate) if _holds_floats(table) else None


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    """Give an arithmetic operator its meaning between two `Lanes`, or between those and a float."""

    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, arguments: Any) -> ir.Value:
            return getattr(builder, instruction)(*[_as_lanes(builder, one) for one in arguments], flags=_FUSED)

        return Lanes(left, right), generate

    def implementation(left, right):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        if Lanes in (left, right) and {left, right} <= {Lanes, types.float64}:
            return lambda left, right: apply(left, right)
        return None

    for one in operators:
        overload(one)(implementation)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv, operator.itruediv)
