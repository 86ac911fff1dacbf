"""Which logarithm a response is, so that predictions can be taken back to its original scale."""

import ast
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, warn
from .table import Table

_LOGS = ("log", "log2", "log10", "log1p")
_BASE_SLOPES = 1 / np.log([math.e, 2, 10])  # each base's logarithm is this multiple of the natural one


@dataclass(frozen=True)
class Logarithm:
    """The response is `slope * log(original + shift) + intercept`."""

    slope: float = 1.0
    intercept: float = 0.0
    shift: float = 0.0

    def natural(self, response: Array) -> Array:
        """The natural logarithm of the shifted original."""
        return (response - self.intercept) / self.slope

    def undo(self, response: Array) -> Array:
        """The response on its original scale."""
        return np.exp(self.natural(response)) - self.shift


def written_logarithm(table: Table) -> Logarithm | None:
    """The logarithm that the formula's left side shows, if it shows one."""
    found = _of_formula(table)
    return None if found is None else found[0]


def original_name(table: Table) -> str:
    """What a logged response is the logarithm of."""
    found = _of_formula(table)
    return f"{table.response_name} (original scale)" if found is None else ast.unparse(found[1])


def read_logarithm(table: Table) -> Logarithm:
    """The logarithm that `back_transform=True` undoes, as the formula or the data shows it."""
    name = table.response_name
    found = _of_formula(table)
    if found is not None:
        logarithm, original = found
        names = [node.id for node in ast.walk(original) if isinstance(node, ast.Name) and node.id in table.data.columns]
        if len(set(names)) < len(names) or any(map(_is_log, ast.walk(original))):
            warn(f"The response is {name}, so the back-transform predicts {ast.unparse(original)}, and no column.")
        return logarithm
    if not _is_column(table):
        raise InputError(
            f"back_transform undoes a logarithm, and the response {name} is none. Write it as in log(y) or "
            "log10(y + 1). For another transformation, apply its inverse to the draws of posterior_predict()."
        )
    for _, column in table.data.iloc[table.rows[table.observed]].items():
        if pd.api.types.is_numeric_dtype(column):
            shown = _of_column(table, column)
            if shown is not None:
                return shown
    warn(
        f"The response {name} does not show its transformation, and no column of the data is its original, so it was "
        "taken for a natural logarithm. Settle it by writing the logarithm in the formula, as in log10(y) ~ x."
    )
    return Logarithm()


def _is_column(table: Table) -> bool:
    """Whether the response is a column as it stands, perhaps inside I(...) or Q(...)."""
    name = table.response_name
    if name in table.data.columns:
        return True
    try:
        node = ast.parse(name, mode="eval").body
    except SyntaxError:
        return False
    while isinstance(node, ast.Call) and ast.unparse(node.func) in ("I", "Q") and node.args:
        node = node.args[0]
    return isinstance(node, ast.Name | ast.Constant)


def _is_log(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in _LOGS and len(node.args) == 1


def _of_formula(table: Table) -> tuple[Logarithm, ast.expr] | None:
    """The logarithm on the formula's left side, and the expression of which it is taken.

    The syntax only suggests what the original is. The numbers decide, whatever the functions are called.
    """
    if _is_column(table):
        return None
    tree = ast.parse(table.response_name, mode="eval")
    calls = [node for node in ast.walk(tree) if isinstance(node, ast.Call) and len(node.args) == 1]
    candidates = [call.args[0] for call in sorted(calls, key=lambda call: not _is_log(call))]
    logs = [call.args[0] for call in calls if _is_log(call)]
    if len(logs) == 2:  # a difference or a sum of logarithms
        candidates += [ast.BinOp(logs[0], operator, logs[1]) for operator in (ast.Div(), ast.Mult())]
    for argument in candidates:
        try:
            values = table.evaluate(ast.unparse(argument))
            original, shift = _without_constant(table, argument, values)
        except InputError:
            continue
        for added in (0.0, 1.0):  # log1p adds 1 itself
            line = _line(table, values + added)
            if line is not None:
                slope, intercept = line
                return Logarithm(slope, intercept, shift + added), original
    return None


def _without_constant(table: Table, argument: ast.expr, values: Array) -> tuple[ast.expr, float]:
    """Split `y + 1` into `y` and 1."""
    if isinstance(argument, ast.BinOp) and isinstance(argument.op, ast.Add | ast.Sub):
        for side in (argument.left, argument.right):
            gap = values - table.evaluate(f"0 * ({ast.unparse(argument)}) + ({ast.unparse(side)})")
            if np.ptp(gap) <= 1e-12 * np.abs(values).max():
                return side, float(gap[np.abs(values).argmin()])
    return argument, 0.0


def _line(table: Table, values: Array) -> tuple[float, float] | None:
    """The slope and intercept of the response on the logarithm of `values`, if it lies on that line."""
    y = table.y[table.observed]
    if not (np.isfinite(values) & (values > 0)).all() or np.ptp(values) == 0:
        return None
    logs = np.log(values)
    centred = logs - logs.mean()
    slope = float(centred @ (y - y.mean()) / (centred @ centred))
    intercept = float(y.mean() - slope * logs.mean())
    is_exact = np.abs(y - intercept - slope * logs).max() <= 1e-9 * np.ptp(y)
    return (slope, intercept) if is_exact and slope else None


def _of_column(table: Table, column: pd.Series) -> Logarithm | None:
    """The plain logarithm that takes this column to the response, if one does, but for rounding in a file."""
    values = column.to_numpy(dtype=float, na_value=np.nan)
    y = table.y[table.observed]
    for shift in (0.0, 1.0):
        if (values + shift > 0).all():
            for slope in _BASE_SLOPES:
                if np.abs(y - slope * np.log(values + shift)).max() <= 1e-3 * np.ptp(y):
                    return Logarithm(float(slope), 0.0, shift)
    return None
