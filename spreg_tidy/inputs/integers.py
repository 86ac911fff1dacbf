"""How integer columns enter a formula's expressions, so that nothing overflows.

A product of 64-bit integers wraps round without a word, wherever it stands: in an operator, a method or the user's own
function. So an expression gets floats if it can take them. Where floats would be inexact it gets Python's unbounded
integers. Where it can take neither, as when it indexes an array, only the columns inside arithmetic become floats.
"""

import ast
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._typing import Evaluated

LARGEST_EXACT = 2**53  # floats hold every whole number up to this
_EXACT_OPERATORS = (ast.Mod, ast.FloorDiv)


def candidate_types(code: str, variables: pd.DataFrame) -> list[dict[str, type]]:
    """The types to try for an expression's integer columns, the best first."""
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    columns = [name for name, dtype in variables.dtypes.items() if name in names and dtype.kind == "i"]
    if code.isidentifier() or not columns:
        return []
    is_huge = np.abs(variables[columns].to_numpy(float)).max(initial=0) >= LARGEST_EXACT
    needs_exactness = is_huge or any(isinstance(node, _EXACT_OPERATORS) for node in nodes)
    kinds: list[type] = [object, float] if needs_exactness else [float]
    return [dict.fromkeys(columns, kind) for kind in kinds]


def widened(variables: pd.DataFrame, types: Mapping[str, type]) -> pd.DataFrame:
    """The variables, with those of their integer columns that `types` names converted."""
    wanted = {name: np.dtype(kind) for name, kind in types.items() if variables[name].dtype.kind == "i"}
    return variables.astype(wanted) if wanted else variables


def narrowed(value: object) -> object:
    """A result in Python's integers, as floats. Anything else stays as it is."""
    if not isinstance(value, pd.Series | np.ndarray) or value.dtype != object or value.ndim != 1:
        return value
    is_number = pd.api.types.infer_dtype(value) in ("integer", "floating", "mixed-integer-float")
    return value.astype(float) if is_number else value


def is_numeric(value: Evaluated) -> bool:
    """Whether a result is numbers or truth values. A factor's levels must not turn from 1 into 1.0."""
    if hasattr(value, "contrast"):  # the result of C(...)
        return np.asarray(value.data).dtype == bool
    return not isinstance(getattr(value, "dtype", None), pd.CategoricalDtype) and np.asarray(value).dtype.kind in "bif"


def counted(value: object) -> object:
    """Turn True and False into 1 and 0. NumPy's sum of two truth values would be their logical or."""
    if isinstance(value, pd.Series | np.ndarray) and value.dtype == bool:
        return value.astype(np.int64)
    return value
