"""Bounds on the operations with which a formula from a file could take any amount of time or memory.

How large a result would be shows only from the values, so each such operation is wrapped in a guard that sees them.
"""

import ast
import math
from collections.abc import Callable

import numpy as np

from .._typing import Evaluated
from .untrusted import MOST_BITS, MOST_ITEMS, over_limit

# The arguments of each function that set the size of its result, by position and by name.
_SIZES = {
    "bs": {1: "df", 2: "knots", 3: "degree"},
    "cr": {1: "df", 2: "knots"},
    "cc": {1: "df", 2: "knots"},
    "np.round": {1: "decimals"},
}


def guarded(code: str) -> str:
    """The same code, with calls to `GUARDS` around its costly operations."""
    return ast.unparse(_Guarding().visit(ast.parse(code, mode="eval")))


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


class _Guarding(ast.NodeTransformer):
    """Wraps costly operators, and the arguments that set the size of a result, in their guards."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        guard = f"_guarded_{type(node.op).__name__}"
        return _call(guard, node.left, node.right) if guard in GUARDS else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        name = ast.unparse(node.func)
        sizes = _SIZES.get(name, {})
        for position, argument in enumerate(node.args):
            if position in sizes:
                node.args[position] = _call("_few", argument)
        for keyword in node.keywords:
            if keyword.arg in sizes.values():
                keyword.value = _call("_few", keyword.value)
        guard = f"_operands_of_{name.removeprefix('np.')}"
        if guard in GUARDS:
            node.args = [ast.Starred(_call(guard, *node.args), ast.Load())]
        return node


def _largest_integer(value: Evaluated) -> int:
    """The greatest size of an integer in a number, a list or a column."""
    values = np.asarray(value)
    if values.dtype.kind in "iu":
        return max(abs(int(values.min(initial=0))), int(values.max(initial=0)))
    if values.dtype != object:
        return 0
    return max((abs(int(element)) for element in values.ravel() if isinstance(element, int | np.integer)), default=0)


def _is_unbounded(*operands: Evaluated) -> bool:
    """Whether Python's own arithmetic would be used. Numpy's overflows, and so costs nothing."""
    are_scalars = all(isinstance(operand, int) for operand in operands)
    return are_scalars or any(np.asarray(operand).dtype == object for operand in operands)


def _count_items(value: Evaluated) -> int:
    """The characters or elements of a text or a list, nested ones included; for a column, those of its longest."""
    if isinstance(value, str | bytes):
        return len(value)
    if isinstance(value, list | tuple):
        return sum(max(_count_items(element), 1) for element in value)
    if np.ndim(value) and np.asarray(value).dtype.kind in "OUS":
        return max(map(_count_items, np.asarray(value).ravel()), default=0)
    return 0


def _check_bits(bits: float) -> None:
    if bits > MOST_BITS:
        raise over_limit(f"makes an integer of over {MOST_BITS:,} bits")


def _limited(value: Evaluated) -> Evaluated:
    """Pass on a number of things, or the things themselves, unless they are too many."""
    if value is None:
        return None
    number = _largest_integer(value) if np.size(value) == 1 else np.size(value)
    if number > MOST_ITEMS:
        raise over_limit(f"asks for over {MOST_ITEMS:,} knots, columns or digits")
    return value


def _operands_of_power(base: Evaluated, exponent: Evaluated, *others: Evaluated) -> tuple[Evaluated, ...]:
    """Pass on the operands of a power, unless it would be a huge integer."""
    if _is_unbounded(base, exponent):
        _check_bits((_largest_integer(base).bit_length() - 1) * _largest_integer(exponent))
    return base, exponent, *others


def _operands_of_square(base: Evaluated, *others: Evaluated) -> tuple[Evaluated, ...]:
    _operands_of_power(base, 2)
    return base, *others


def _operands_of_te(*bases: Evaluated) -> tuple[Evaluated, ...]:
    """Pass on the bases of a tensor-product spline, unless it would have too many columns."""
    _limited(math.prod(np.shape(basis)[1] for basis in bases if np.ndim(basis) == 2))
    return bases


def _power(base: Evaluated, exponent: Evaluated) -> Evaluated:
    _operands_of_power(base, exponent)
    return base**exponent


def _shift(number: Evaluated, places: Evaluated) -> Evaluated:
    _check_bits(_largest_integer(places))
    return number << places


def _product(left: Evaluated, right: Evaluated) -> Evaluated:
    for repeated, times in ((left, right), (right, left)):
        items = _count_items(repeated)
        if items and items * _largest_integer(times) > MOST_ITEMS:
            raise over_limit(f"repeats a list or a text to over {MOST_ITEMS:,} items")
    if _is_unbounded(left, right):
        _check_bits(_largest_integer(left).bit_length() + _largest_integer(right).bit_length())
    return left * right


def _remainder(left: Evaluated, right: Evaluated) -> Evaluated:
    if _count_items(left):
        raise over_limit("formats a text with %")
    return left % right


GUARDS: dict[str, Callable[..., object]] = {
    "_guarded_Pow": _power,
    "_guarded_LShift": _shift,
    "_guarded_Mult": _product,
    "_guarded_Mod": _remainder,
    "_operands_of_power": _operands_of_power,
    "_operands_of_square": _operands_of_square,
    "_operands_of_te": _operands_of_te,
    "_few": _limited,
}
