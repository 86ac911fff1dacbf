"""Build a model and its results from a file's content."""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

from ...errors import NeedsTrustError, examples, quietly
from ...fields.covariance import Covariance
from ...inputs import formula
from ...inputs.expressions import PROVIDED
from ...inputs.instruments import Instruments, as_terms, right_side
from ...inputs.source import Source
from ...inputs.table import Table
from ...inputs.untrusted import Untrusted
from ..model import Model
from ..results import Results
from . import checks
from .records import own_classes

Scope = Mapping[str, Any]
_DATED_LEVEL = re.compile(r"\[(?:T\.|S\.|D\.)?[^\[\]]*(?:datetime|[Tt]imedelta|Timestamp)[^\[\]]*\]")


def rebuild(content: dict[str, Any], own_code: Scope | None) -> Results:
    """`own_code` holds the user's functions and covariances. It is None unless the file is trusted."""
    size = checks.check_estimate_sizes(content["fit"], content["coefficients"])
    checks.check_basis(content["basis"], size)
    checks.check_arguments(content, trusted=own_code is not None)
    scope = _scope(content["values"], content["left behind"], own_code, size)
    arguments = content["arguments"]
    if content["own covariance"] is not None:
        arguments = arguments | {"cov": _own_covariance(content["own covariance"], own_code or {})}
    source = Source(
        content["formula"],
        content["data"],
        scope,
        content["names"],
        content["labelled"],
        content["format 1"],
        content["array keys"],
    )
    options = dict(content["options"])
    with quietly():  # any warning was given when the model was first built
        model = own_classes(Model)[content["model"]](source, None, **arguments)
        if "instruments" in options:
            options["instruments"] = _instruments(content, model._table, scope, own_code)
    if _without_dates(model.exog_names) != _without_dates(content["coefficients"]):
        raise ValueError(f"its formula now gives {examples(model.exog_names)}, not {examples(content['coefficients'])}")
    model._fixed = content["fixed"]
    model._start = content["start"]
    model._adopt_basis(content["basis"])
    res = own_classes(Results)[content["results"]](model, content["fit"], **options)
    checks.check_results(res)
    return res


def _without_dates(names: Sequence[str]) -> list[str]:
    """A level that is a date is named by its class and its zone's, which saving may exchange for equal ones."""
    return [_DATED_LEVEL.sub("[date]", name[:1000]) + name[1000:] for name in names]


def _absent(names: Sequence[str]) -> NeedsTrustError:
    return NeedsTrustError(
        f"The fit uses {examples(names)}, which a file cannot hold. Define it as it was, and if you trust the file, "
        "call load(path, trusted=True)."
    )


def _scope(values: Scope, left_behind: Sequence[str], own_code: Scope | None, coefficients: int) -> Scope:
    scope = Untrusted(values, coefficients) if own_code is None else {**own_code, **values}
    if absent := [name for name in left_behind if name not in scope]:
        raise _absent(absent)
    return scope


def _own_covariance(name: str, own_code: Scope) -> Covariance:
    for value in own_code.values():
        if isinstance(value, Covariance) and value.name == name:
            return value
    raise _absent([name])


def _instruments(content: dict[str, Any], table: Table, model_scope: Scope, own_code: Scope | None) -> Instruments:
    written = as_terms(content["options"]["instruments"])
    if content["instrument scope"] is not None:
        values, left_behind = content["instrument scope"]
        return Instruments.read(written, table, _scope(values, left_behind, own_code, len(content["coefficients"])))
    # Formats 1 and 2 did not store the instruments' constants. The estimates stand without them.
    known = {*table.data.columns, *model_scope, *PROVIDED, *formula.TRANSFORMS}
    lost = [name for name in _constants(right_side(written, table)) if name not in known]
    return Instruments(written, lost=tuple(lost)) if lost else Instruments.read(written, table, model_scope)


def _constants(text: str) -> list[str]:
    """The names in a formula that stand for values, and not for functions or for what has attributes."""
    names = []
    for code in formula.factor_codes(text):
        try:
            nodes = list(ast.walk(ast.parse(code, mode="eval")))
        except SyntaxError:  # a column's name such as pop.2020, or else an error that comes later
            continue
        used_as_code = [node.func for node in nodes if isinstance(node, ast.Call)]
        used_as_code += [node.value for node in nodes if isinstance(node, ast.Attribute)]
        names += [node.id for node in nodes if isinstance(node, ast.Name) and node not in used_as_code]
    return list(dict.fromkeys(names))
