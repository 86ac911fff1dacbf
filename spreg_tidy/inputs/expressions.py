"""The Python expressions inside a formula: which names are columns, and what the others mean."""

import ast
import builtins
import copy
import inspect
import re
import unicodedata
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from keyword import iskeyword
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .frames import missing_column
from .integers import counted
from .r_syntax import ADVICE
from .untrusted import R_FUNCTIONS, CodeCheck, Untrusted

PROVIDED: dict[str, Any] = {"np": np, "pd": pd} | {name: getattr(np, name) for name in R_FUNCTIONS}
PROVIDED["_counted"] = counted

_VALUE = "_value_"  # begins the private name of a value from the caller's scope
_DOT = "_dot_of_"  # stands for a dot there
_OVERFLOWING = ("power", "pow", "square", "multiply", "prod")
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "rank")


@dataclass(frozen=True)
class Use:
    """One way in which a formula uses a column."""

    column: Any
    factor: bool  # inside C(...)
    arithmetic: bool  # inside arithmetic, where integers could overflow
    bare: bool  # a whole factor of the formula


def caller_scope() -> dict[str, Any]:
    """The variables of the first calling frame outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "spreg_tidy":
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def _snapshot(value: Any, depth: int = 5) -> Any:
    """A copy of a container and of those in it, which the caller may go on to change."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy()
    if depth and type(value) in (list, tuple):
        return type(value)(_snapshot(entry, depth - 1) for entry in value)
    if depth and type(value) is dict:
        return {key: _snapshot(entry, depth - 1) for key, entry in value.items()}
    return copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def written_name(alias: str) -> str:
    """The caller's name for an entry of a `Resolver`'s namespace."""
    return alias.removeprefix(_VALUE).replace(_DOT, ".")


def _counting(node: ast.expr) -> ast.expr:
    return ast.Call(ast.Name("_counted", ast.Load()), [node], [])


def summarises_a_column(code: str) -> bool:
    """Whether rewritten code takes something like a column's mean, which other rows would change."""
    for node in ast.walk(ast.parse(code, mode="eval")):
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute) and node.func.attr in _SUMMARIES:
            subject = node.args[0] if node.args and ast.unparse(node.func.value) == "np" else node.func.value
            if isinstance(subject, ast.Name) and subject.id.startswith("_column"):
                return True
    return False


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
    renamed
        patsy's name for each transform that the caller knows by another.
    """

    def __init__(
        self, data: pd.DataFrame, scope: Mapping[str, Any], transforms: Mapping[str, Any], format_1: bool
    ) -> None:
        self._format_1 = format_1
        self._data, self._scope, self._transforms = data, scope, transforms
        self._factor = self._arithmetic = self._whole = False
        self._bound: set[str] = set()
        # Python normalises the names in code, so that a micro sign arrives as a Greek mu.
        texts = [name for name in data.columns if isinstance(name, str)]
        self._spelled = {unicodedata.normalize("NFKC", name): name for name in texts} | {name: name for name in texts}
        self.uses: dict[Use, str] = {}
        self.namespace: dict[str, Any] = {}
        self.vectors: dict[str, Any] = {}
        self.renamed: dict[str, str] = {}

    def rewrite(self, code: str) -> str:
        if code in self._data.columns:
            return self._column(code, bare=True).id
        try:
            tree = ast.parse(self._with_numbered_names_quoted(code).strip(), mode="eval")
        except SyntaxError:
            raise InputError(f"The term {code!r} is not valid Python. {self._syntax_advice(code)}") from None
        nodes = list(ast.walk(tree))
        self._bound = {n.arg for n in nodes if isinstance(n, ast.arg)}
        self._bound |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        if isinstance(self._scope, Untrusted):
            CodeCheck(self._spelled, self._scope, self._transforms, self._is_dotted_column).run(tree, code)
        if isinstance(tree.body, ast.Name) and not self._is_vector(self._scope.get(tree.body.id)):
            raise missing_column(tree.body.id, self._data.columns, "the data")
        self._whole = isinstance(tree.body, ast.Name) or getattr(getattr(tree.body, "func", None), "id", "") == "Q"
        rewritten, self._whole = ast.unparse(self.visit(tree)), False
        return rewritten

    def _with_numbered_names_quoted(self, code: str) -> str:
        """R allows names such as pop.2020, which are not Python."""

        def quoted(found: re.Match[str]) -> str:
            return f"Q({found[0]!r})" if found[0] in self._spelled else found[0]

        return re.sub(r"""'[^']*'|"[^"]*"|[^\W\d][\w.]*\.\d[\w.]*""", quoted, code)

    def _syntax_advice(self, code: str) -> str:
        if (call := re.search(r"\b(as) ?\. ?(\w+)\(", code)) and f"as.{call[2]}" in ADVICE:
            return ADVICE[f"as.{call[2]}"]
        awkward = [name for name in self._spelled if name in code and (not name.isidentifier() or iskeyword(name))]
        if not awkward:
            return "Check its spelling. A column whose name has spaces or symbols is written as in Q('a b')."
        name = max(awkward, key=len)
        return f"Quote the column's name: write {code.replace('`', '').replace(name, f'Q({name!r})')}."

    def _is_dotted_column(self, node: ast.AST) -> bool:
        """Whether this is a name such as med.inc, which R allows."""
        return not self._format_1 and isinstance(node, ast.Attribute) and ast.unparse(node) in self._spelled

    def _column(self, name: Any, bare: bool = False) -> ast.Name:
        use = Use(name, self._factor, self._arithmetic and not self._factor, bare or self._whole)
        return ast.Name(self.uses.setdefault(use, f"_column{len(self.uses)}"), ast.Load())

    def _is_vector(self, value: Any) -> bool:
        return isinstance(value, list | np.ndarray | pd.Series) and np.shape(value) == (len(self._data),)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._bound:
            return node
        if node.id in self._spelled:
            return self._column(self._spelled[node.id])
        if self._is_vector(self._scope.get(node.id)):
            self.vectors[node.id] = _snapshot(self._scope[node.id])
            return self._column(node.id)
        if node.id in self._scope:
            return self._borrow(node.id)
        if not (node.id in PROVIDED or node.id in self._transforms or hasattr(builtins, node.id)):
            raise missing_column(node.id, self._data.columns, "the data")
        return node

    def _borrow(self, name: str) -> ast.Name:
        return self._constant(name, self._scope[name])

    def _constant(self, name: str, value: Any) -> ast.Name:
        alias = _VALUE + name.replace(".", _DOT)
        self.namespace[alias] = _snapshot(value)
        return ast.Name(alias, ast.Load())

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self._is_dotted_column(node):
            return self._column(self._spelled[ast.unparse(node)])
        if ast.unparse(node) in self._scope:  # a saved fit has settings.power under that whole name
            return self._borrow(ast.unparse(node))
        name = node.value.id if isinstance(node.value, ast.Name) else ""
        if isinstance(PROVIDED.get(name), ModuleType) and hasattr(PROVIDED[name], node.attr):
            return node
        value = self._attribute_value(node)
        is_constant = np.isscalar(value) or isinstance(value, list | tuple | dict | np.ndarray)
        if is_constant and not self._is_vector(value):
            return self._constant(ast.unparse(node), value)
        return self.generic_visit(node)

    def _attribute_value(self, node: ast.expr) -> Any:
        """What a name such as settings.power stands for now, or None."""
        name = ast.unparse(node)
        if name in self._scope and name not in self._spelled and name not in self._bound:
            return self._scope[name]
        if isinstance(node, ast.Attribute) and not self._is_vector(owner := self._attribute_value(node.value)):
            return None if owner is None else getattr(owner, node.attr, None)
        return None

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise InputError(f"In {ast.unparse(node)!r}, ^ is Python's exclusive or. For a power, write **.")
        before = self._arithmetic
        self._arithmetic = before or isinstance(node.op, ast.Pow | ast.Mult | ast.Add | ast.Sub)
        self.generic_visit(node)
        self._arithmetic = before
        if isinstance(node.op, ast.Add | ast.Sub) and not self._format_1:
            node.left = _counting(node.left)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        node.value = self.visit(node.value)
        before = self._arithmetic
        self._arithmetic = False  # an index must stay an integer
        node.slice = self.visit(node.slice)
        self._arithmetic = before
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = self._called(node.func)
        if name == "Q" and len(node.args) == 1:
            quoted = node.args[0]
            column = quoted.value if isinstance(quoted, ast.Constant) else self._scope.get(ast.unparse(quoted))
            if not isinstance(column, Hashable) or column not in self._data.columns:
                raise missing_column(column or ast.unparse(quoted), self._data.columns, "the data")
            if not isinstance(quoted, ast.Constant):
                self._borrow(ast.unparse(quoted))
            return self._column(column)
        if name is None and self._is_dotted_column(node.func):  # a method, such as x.mean(), beside a column x.mean
            self.generic_visit(node.func)
        elif name is None:
            node.func = self.visit(node.func)
        else:
            node.func = ast.Name(name, ast.Load())
            self._function(name)
        before = self._factor, self._arithmetic
        self._factor |= name == "C"
        self._arithmetic |= getattr(node.func, "attr", name) in _OVERFLOWING
        # In C(g, Sum), Sum is the contrast even if a column has that name.
        contrast = [a for a in node.args[1:2] if name == "C" and ast.unparse(a) in self._transforms]
        node.args = [argument if argument in contrast else self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._factor, self._arithmetic = before
        if getattr(node.func, "attr", None) == "add" and node.args and not self._format_1:
            node.args[0] = _counting(node.args[0])
        return node

    def _called(self, function: ast.expr) -> str | None:
        """A plain function's name. patsy keeps a transform's state only under a plain name, so each gets its own."""
        owner, _, name = ast.unparse(function).rpartition(".")
        module = self._scope.get(owner.split(".")[0])
        if getattr(module, "__name__", "") == "patsy" and name in self._transforms:
            self._borrow(owner.split(".")[0])
            return name
        if not isinstance(function, ast.Name):
            return None
        for key, transform in self._transforms.items():
            if transform is self._scope.get(name) and key != name:
                self.renamed[name] = key
                return key
        return name

    def _function(self, name: str) -> None:
        own = self._scope.get(name)
        # math.log takes no column, and C and I always mean patsy's.
        if callable(own) and getattr(own, "__module__", "") != "math" and name not in ("C", "I"):
            if own is not PROVIDED.get(name) and own is not self._transforms.get(name):
                self.namespace[name] = own
        elif not (name in PROVIDED or name in self._transforms or hasattr(builtins, name)):
            advice = ADVICE.get(name, "Define or import it first.")
            raise InputError(f"The formula calls {name}(), which is not a known function. {advice}")
