"""The Python expressions inside a formula: which names are columns, and what the others mean."""

import ast
import builtins
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .frames import missing_column

R_FUNCTIONS = ("log", "log10", "log2", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tan")
PROVIDED: dict[str, Any] = {"np": np, "pd": pd} | {name: getattr(np, name) for name in R_FUNCTIONS}


@dataclass(frozen=True)
class Use:
    """One way in which a formula uses a column."""

    column: Any
    factor: bool  # inside C(...)
    arithmetic: bool  # inside arithmetic, where integers could overflow


def caller_scope() -> dict[str, Any]:
    """The variables of the first calling frame outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "spreg_tidy":
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


class Resolver(ast.NodeTransformer):
    """Rewrite expressions so that columns have private names, which nothing can shadow.

    Attributes
    ----------
    uses
        The private name of each use of a column.
    namespace
        Everything else that the expressions took from the caller's scope.
    vectors
        Variables of the caller with one value per row, which count as columns.
    """

    def __init__(self, data: pd.DataFrame, scope: Mapping[str, Any], transforms: Mapping[str, Any]) -> None:
        self._data, self._scope, self._transforms = data, scope, transforms
        self._factor = self._arithmetic = False
        self._bound: set[str] = set()
        self.uses: dict[Use, str] = {}
        self.namespace: dict[str, Any] = {}
        self.vectors: dict[str, Any] = {}

    def rewrite(self, code: str) -> str:
        try:
            tree = ast.parse(code.strip(), mode="eval")
        except SyntaxError:
            raise InputError(
                f"The term {code!r} is not valid Python. For a column with such a name, write Q({code!r})."
            ) from None
        nodes = list(ast.walk(tree))
        self._bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
        self._bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        if code in self._data.columns:
            return self._column(code).id
        if isinstance(tree.body, ast.Name) and not self._is_vector(self._scope.get(tree.body.id)):
            raise missing_column(tree.body.id, self._data.columns, "the data")
        return ast.unparse(self.visit(tree))

    def _column(self, name: Any) -> ast.Name:
        use = Use(name, self._factor, self._arithmetic and not self._factor)
        return ast.Name(self.uses.setdefault(use, f"_column{len(self.uses)}"), ast.Load())

    def _is_vector(self, value: Any) -> bool:
        return isinstance(value, list | np.ndarray | pd.Series) and np.shape(value) == (len(self._data),)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        if node.id in self._data.columns:
            return self._column(node.id)
        if self._is_vector(self._scope.get(node.id)):
            self.vectors[node.id] = self._scope[node.id]
            return self._column(node.id)
        if node.id in self._scope:
            value = self._scope[node.id]
            alias = f"_value_{node.id}"
            self.namespace[alias] = value.copy() if isinstance(value, list | dict | np.ndarray) else value
            return ast.Name(alias, ast.Load())
        if not (node.id in PROVIDED or node.id in self._transforms or hasattr(builtins, node.id)):
            raise missing_column(node.id, self._data.columns, "the data")
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        name = node.value.id if isinstance(node.value, ast.Name) else ""
        if isinstance(PROVIDED.get(name), ModuleType) and hasattr(PROVIDED[name], node.attr):
            return node
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise InputError(f"In {ast.unparse(node)!r}, ^ is Python's exclusive or. For a power, write **.")
        before = self._arithmetic
        self._arithmetic = before or isinstance(node.op, ast.Pow | ast.Mult | ast.Add | ast.Sub)
        self.generic_visit(node)
        self._arithmetic = before
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        if not isinstance(node.func, ast.Name):
            return self.generic_visit(node)
        name = node.func.id
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            if node.args[0].value not in self._data.columns:
                raise missing_column(node.args[0].value, self._data.columns, "the data")
            return self._column(node.args[0].value)
        self._function(name)
        before, self._factor = self._factor, self._factor or name == "C"
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._factor = before
        return node

    def _function(self, name: str) -> None:
        own = self._scope.get(name)
        # math.log takes no column, and C and I always mean patsy's.
        if callable(own) and getattr(own, "__module__", "") != "math" and name not in ("C", "I"):
            if own is not PROVIDED.get(name) and own is not self._transforms.get(name):
                self.namespace[name] = own
        elif not (name in PROVIDED or name in self._transforms or hasattr(builtins, name)):
            advice = "Write C(...) for a factor." if name == "factor" else "Define or import it first."
            raise InputError(f"The formula calls {name}(), which is not a known function. {advice}")
