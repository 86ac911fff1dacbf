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

from .._typing import Scope
from ..errors import InputError
from .frames import absent_column
from .integers import counted
from .r_syntax import ADVICE
from .untrusted import R_FUNCTIONS, CodeCheck, Untrusted

PROVIDED: dict[str, object] = {"np": np, "pd": pd} | {name: getattr(np, name) for name in R_FUNCTIONS}
PROVIDED["_counted"] = counted

_VALUE = "_value_"  # begins the private name of a value from the caller's scope
_DOT = "_dot_of_"  # stands for a dot there
_OVERFLOWING = ("power", "pow", "square", "multiply", "prod")
_SUMMARIES = ("mean", "median", "std", "var", "min", "max", "sum", "quantile", "percentile", "rank")


@dataclass(frozen=True)
class Use:
    """One way in which a formula uses a column."""

    column: Hashable
    factor: bool  # inside C(...)
    arithmetic: bool  # inside arithmetic, where integers could overflow
    bare: bool  # a whole factor of the formula


def caller_scope() -> dict[str, Any]:
    """The variables of the first calling frame outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "spreg_tidy":
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}


def _snapshot(value: object, depth: int = 5) -> object:
    """A copy of a container and of those in it, which the caller may go on to change."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.copy()
    if depth and (type(value) is list or type(value) is tuple):
        return type(value)(_snapshot(entry, depth - 1) for entry in value)
    if depth and type(value) is dict:
        return {key: _snapshot(entry, depth - 1) for key, entry in value.items()}
    return copy.copy(value) if isinstance(value, list | dict | set | np.ndarray) else value


def written_name(alias: str) -> str:
    """The caller's name for an entry of a `Resolver`'s namespace."""
    return alias.removeprefix(_VALUE).replace(_DOT, ".")


def _counting(node: ast.expr) -> ast.expr:
    """Wrap an operand so that its truth values add up as 0 and 1."""
    return ast.Call(ast.Name("_counted", ast.Load()), [node], [])


def _local_names(tree: ast.AST) -> set[str]:
    """The names that an expression binds itself, as a lambda or a comprehension does."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            names.add(node.arg)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
    return names


def _is_bare_column(node: ast.expr) -> bool:
    """Whether an expression is only a column's name, plain or inside Q(...)."""
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name) and node.func.id == "Q"
    return isinstance(node, ast.Name)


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

    def __init__(self, data: pd.DataFrame, scope: Scope, transforms: Mapping[str, object], format_1: bool) -> None:
        self._format_1 = format_1
        self._data = data
        self._scope = scope
        self._transforms = transforms
        self._in_factor = False
        self._in_arithmetic = False
        self._is_bare = False
        self._local_names: set[str] = set()
        # Python normalises the names in code, so that a micro sign arrives as a Greek mu.
        texts = [name for name in data.columns if isinstance(name, str)]
        normalised = {unicodedata.normalize("NFKC", name): name for name in texts}
        self._column_names = normalised | {name: name for name in texts}
        self.uses: dict[Use, str] = {}
        self.namespace: dict[str, Any] = {}
        self.vectors: dict[str, Any] = {}
        self.renamed: dict[str, str] = {}

    def rewrite(self, code: str) -> str:
        """The code of one factor, with private names for its columns and for the caller's values."""
        if code in self._data.columns:
            return self._column(code, bare=True).id
        try:
            tree = ast.parse(self._with_numbered_names_quoted(code).strip(), mode="eval")
        except SyntaxError:
            raise InputError(f"The term {code!r} is not valid Python. {self._syntax_advice(code)}") from None
        self._local_names = _local_names(tree)
        if isinstance(self._scope, Untrusted):
            CodeCheck(self._column_names, self._scope, self._transforms, self._is_dotted_column).run(tree, code)
        if isinstance(tree.body, ast.Name) and not self._is_vector(self._scope.get(tree.body.id)):
            raise absent_column(tree.body.id, self._data, "the data")
        self._is_bare = _is_bare_column(tree.body)
        rewritten = ast.unparse(self.visit(tree))
        self._is_bare = False
        return rewritten

    def _with_numbered_names_quoted(self, code: str) -> str:
        """Put Q(...) around names such as pop.2020, which R allows and Python does not."""

        def quoted(found: re.Match[str]) -> str:
            return f"Q({found[0]!r})" if found[0] in self._column_names else found[0]

        return re.sub(r"""'[^']*'|"[^"]*"|[^\W\d][\w.]*\.\d[\w.]*""", quoted, code)

    def _syntax_advice(self, code: str) -> str:
        conversion = re.search(r"\bas ?\. ?(\w+)\(", code)
        if conversion and f"as.{conversion[1]}" in ADVICE:
            return ADVICE[f"as.{conversion[1]}"]
        awkward = [name for name in self._column_names if name in code and (not name.isidentifier() or iskeyword(name))]
        if not awkward:
            return "Check its spelling. A column whose name has spaces or symbols is written as in Q('a b')."
        name = max(awkward, key=len)
        return f"Quote the column's name: write {code.replace('`', '').replace(name, f'Q({name!r})')}."

    def _is_dotted_column(self, node: ast.AST) -> bool:
        """Whether this is a name such as med.inc, which R allows."""
        return not self._format_1 and isinstance(node, ast.Attribute) and ast.unparse(node) in self._column_names

    def _column(self, name: Hashable, bare: bool = False) -> ast.Name:
        """Record a use of a column, and give its private name."""
        use = Use(name, self._in_factor, self._in_arithmetic and not self._in_factor, bare or self._is_bare)
        return ast.Name(self.uses.setdefault(use, f"_column{len(self.uses)}"), ast.Load())

    def _is_vector(self, value: object) -> bool:
        """Whether a value has one entry for each row of the data."""
        return isinstance(value, list | np.ndarray | pd.Series) and np.shape(value) == (len(self._data),)

    def visit_Name(self, node: ast.Name) -> ast.AST:
        if node.id in self._local_names:
            return node
        if node.id in self._column_names:
            return self._column(self._column_names[node.id])
        if self._is_vector(self._scope.get(node.id)):
            self.vectors[node.id] = _snapshot(self._scope[node.id])
            return self._column(node.id)
        if node.id in self._scope:
            return self._borrow(node.id)
        if not (node.id in PROVIDED or node.id in self._transforms or hasattr(builtins, node.id)):
            raise absent_column(node.id, self._data, "the data")
        return node

    def _borrow(self, name: str) -> ast.Name:
        """Keep a variable of the caller's, and give its private name."""
        return self._constant(name, self._scope[name])

    def _constant(self, name: str, value: object) -> ast.Name:
        """Keep a copy of a value, and give its private name."""
        alias = _VALUE + name.replace(".", _DOT)
        self.namespace[alias] = _snapshot(value)
        return ast.Name(alias, ast.Load())

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        if self._is_dotted_column(node):
            return self._column(self._column_names[ast.unparse(node)])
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

    def _attribute_value(self, node: ast.expr) -> object:
        """What a name such as settings.power stands for now, or None."""
        name = ast.unparse(node)
        if name in self._scope and name not in self._column_names and name not in self._local_names:
            return self._scope[name]
        if not isinstance(node, ast.Attribute):
            return None
        owner = self._attribute_value(node.value)
        if owner is None or self._is_vector(owner):
            return None
        return getattr(owner, node.attr, None)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.op, ast.BitXor):
            raise InputError(f"In {ast.unparse(node)!r}, ^ is Python's exclusive or. For a power, write **.")
        before = self._in_arithmetic
        self._in_arithmetic = before or isinstance(node.op, ast.Pow | ast.Mult | ast.Add | ast.Sub)
        self.generic_visit(node)
        self._in_arithmetic = before
        if isinstance(node.op, ast.Add | ast.Sub) and not self._format_1:
            node.left = _counting(node.left)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        node.value = self.visit(node.value)
        before = self._in_arithmetic
        self._in_arithmetic = False  # an index must stay an integer
        node.slice = self.visit(node.slice)
        self._in_arithmetic = before
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = self._function_name(node.func)
        if name == "Q" and len(node.args) == 1:
            return self._quoted_column(node.args[0])
        if name is None and self._is_dotted_column(node.func):  # a method, such as x.mean(), beside a column x.mean
            self.generic_visit(node.func)
        elif name is None:
            node.func = self.visit(node.func)
        else:
            node.func = ast.Name(name, ast.Load())
            self._resolve_function(name)
        self._visit_arguments(node, name)
        if getattr(node.func, "attr", None) == "add" and node.args and not self._format_1:
            node.args[0] = _counting(node.args[0])
        return node

    def _quoted_column(self, quoted: ast.expr) -> ast.Name:
        """The column that Q's argument names, as text or through a variable."""
        column = quoted.value if isinstance(quoted, ast.Constant) else self._scope.get(ast.unparse(quoted))
        if not isinstance(column, Hashable) or column not in self._data.columns:
            raise absent_column(column or ast.unparse(quoted), self._data, "the data")
        if not isinstance(quoted, ast.Constant):
            self._borrow(ast.unparse(quoted))
        return self._column(column)

    def _visit_arguments(self, node: ast.Call, name: str | None) -> None:
        was_in_factor = self._in_factor
        was_in_arithmetic = self._in_arithmetic
        contrast = None
        if name == "C":
            self._in_factor = True
            # In C(g, Sum), Sum is the contrast even if a column has that name.
            if len(node.args) > 1 and ast.unparse(node.args[1]) in self._transforms:
                contrast = node.args[1]
        if getattr(node.func, "attr", name) in _OVERFLOWING:
            self._in_arithmetic = True
        node.args = [argument if argument is contrast else self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        self._in_factor = was_in_factor
        self._in_arithmetic = was_in_arithmetic

    def _function_name(self, function: ast.expr) -> str | None:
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

    def _resolve_function(self, name: str) -> None:
        """Keep the caller's own function of this name, or else check that the name is a known one."""
        own = self._scope.get(name)
        # math.log takes no column, and C and I always mean patsy's.
        if callable(own) and getattr(own, "__module__", "") != "math" and name not in ("C", "I"):
            if own is not PROVIDED.get(name) and own is not self._transforms.get(name):
                self.namespace[name] = own
        elif not (name in PROVIDED or name in self._transforms or hasattr(builtins, name)):
            advice = ADVICE.get(name, "Define or import it first.")
            raise InputError(f"The formula calls {name}(), which is not a known function. {advice}")
