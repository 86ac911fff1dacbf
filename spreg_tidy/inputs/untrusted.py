"""What a formula from a file may do: mathematics on columns and constants, at a bounded cost.

Its code is checked here before it runs, and `guards.py` bounds what the code may then compute.
docs/saving.md states the limits.
"""

import ast
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ..errors import NeedsTrustError

R_FUNCTIONS = ("log", "log10", "log2", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tan")
NUMPY_FUNCTIONS = frozenset(
    (*R_FUNCTIONS, "absolute", "arccos", "arccosh", "arcsin", "arcsinh", "arctan", "arctan2", "arctanh", "cbrt", "ceil")
    + ("clip", "cosh", "deg2rad", "degrees", "e", "exp2", "floor", "hypot", "inf", "maximum", "minimum", "pi", "power")
    + ("rad2deg", "radians", "reciprocal", "round", "sign", "sinh", "square", "tanh", "where")
)
MOST_CHARACTERS = 20_000  # in a formula, or in any other argument
MOST_BITS = 4096  # in an integer that a power, a product or a shift makes
MOST_ITEMS = 1000  # in a repeated list or text, a spline's basis, or the digits of np.round
LEAST_COLUMNS = 2000  # a design may have so many columns, or `COLUMNS_PER_COEFFICIENT` for each one that was kept
COLUMNS_PER_COEFFICIENT = 20
MOST_FACTORS = 10  # in one interaction

_HARMLESS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.BoolOp, ast.Constant, ast.List, ast.Tuple, ast.keyword)
_HARMLESS_PARTS = (ast.Expression, ast.operator, ast.unaryop, ast.cmpop, ast.boolop, ast.Load)


class Untrusted(dict[str, Any]):
    """The scope of a formula from a file, which holds plain values only.

    Attributes
    ----------
    most_columns
        How many columns the formula may make.
    """

    def __init__(self, values: Mapping[str, Any], coefficients: int) -> None:
        super().__init__(values)
        self.most_columns = max(LEAST_COLUMNS, COLUMNS_PER_COEFFICIENT * coefficients)


def over_limit(what: str) -> NeedsTrustError:
    """The error for a file's formula that goes over a limit. `what` completes the sentence 'Its formula ...'."""
    return NeedsTrustError(f"Its formula {what}, so it was not run. If you trust the file, pass trusted=True.")


class CodeCheck:
    """Refuses any code but mathematics.

    Parameters
    ----------
    columns, constants, transforms
        The names of the data's columns, of the saved values, and of patsy's functions.
    is_dotted_column
        Tells whether a node is a column's name with a dot in it.
    """

    def __init__(
        self,
        columns: Collection[str],
        constants: Collection[str],
        transforms: Collection[str],
        is_dotted_column: Callable[[ast.AST], bool],
    ) -> None:
        self._constants = constants
        self._names = {*columns, *constants} | (set(transforms) - {"Q"})
        self._functions = {*transforms, *R_FUNCTIONS}
        self._is_dotted_column = is_dotted_column

    def run(self, node: ast.AST, code: str) -> None:
        """Check `node`, which is part of the term `code`."""
        if self._is_dotted_column(node) or (isinstance(node, ast.Attribute) and ast.unparse(node) in self._constants):
            return
        if not self._allows(node):
            raise NeedsTrustError(
                f"Its term {code[:200]!r} holds {ast.unparse(node)[:100]!r}, which is not a column, a patsy transform "
                "or one of numpy's mathematical functions, so it was not run. If you trust the file, pass trusted=True."
            )
        if isinstance(node, ast.Attribute):
            return
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            children.remove(node.func)
        for child in children:
            self.run(child, code)

    def _allows(self, node: ast.AST) -> bool:
        """Whether this node is harmless, whatever its children are."""
        if isinstance(node, ast.Attribute):
            return ast.unparse(node.value) == "np" and node.attr in NUMPY_FUNCTIONS
        if isinstance(node, ast.Name):
            return node.id in self._names
        if isinstance(node, ast.Subscript):  # one entry of a saved list or dict
            index = node.slice.operand if isinstance(node.slice, ast.UnaryOp) else node.slice
            return isinstance(index, ast.Constant)
        if isinstance(node, ast.keyword):
            return node.arg is not None  # ** would hide arguments from the guards
        if not isinstance(node, ast.Call):
            return isinstance(node, _HARMLESS + _HARMLESS_PARTS)
        if not isinstance(node.func, ast.Name):
            is_attribute = isinstance(node.func, ast.Attribute)
            return is_attribute and self._allows(node.func) and not self._is_dotted_column(node.func)
        if node.func.id == "Q":  # patsy's would look up any name, so it must be one that is replaced by its column
            return not node.keywords and len(node.args) == 1 and isinstance(node.args[0], ast.Constant | ast.Name)
        return node.func.id in self._functions
