"""Build a model and its estimator from a file's content."""

import ast
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._typing import Scope
from ..errors import examples, quietly
from ..estimates import Estimates
from ..estimators.base import Estimator
from ..estimators.choice import estimator_for
from ..inputs import formula
from ..inputs.expressions import PROVIDED
from ..inputs.instruments import Instruments, as_terms, right_side
from ..inputs.source import Source
from ..inputs.table import Table
from ..inputs.untrusted import Untrusted
from ..specifications.base import HasSpecification, Specification
from . import checks, components

_DATED_LEVEL = re.compile(r"\[(?:T\.|S\.|D\.)?[^\[\]]*(?:datetime|[Tt]imedelta|Timestamp)[^\[\]]*\]")


class Rebuilt(NamedTuple):
    """The model as its constructor builds it, and its specification in the basis and with the values of the fit."""

    model: HasSpecification
    specification: Specification
    estimator: Estimator[Any]
    estimates: Estimates


def rebuild(content: dict[str, Any], model_class: type, own_code: Scope | None) -> Rebuilt:
    """`own_code` holds the user's functions and covariances. It is None unless the file is trusted."""
    size = checks.check_estimate_sizes(content["fit"], content["coefficients"])
    checks.check_basis(content["basis"], size)
    checks.check_arguments(content, trusted=own_code is not None)
    scope = _scope(content["values"], content["left behind"], own_code, size)
    arguments = content["arguments"]
    if content["own covariance"] is not None:
        arguments = arguments | {"cov": components.own_function(content["own covariance"], own_code or {})}
    elif isinstance(arguments.get("cov"), list):
        arguments = arguments | {"cov": components.rebuilt(arguments["cov"], own_code or {})}
    source = Source(
        formula=content["formula"],
        data=content["data"],
        scope=scope,
        names=content["names"],
        labelled=content["labelled"],
        format_1=content["format 1"],
        array_keys=content["array keys"],
    )
    options = dict(content["options"])
    with quietly():  # any warning was given when the model was first built
        model = model_class(source, None, **arguments)
        specification = model.__spreg_specification__()
        if "instruments" in options:
            options["instruments"] = _instruments(content, specification.table, scope, own_code)
    names = specification.names
    if _without_dates(names) != _without_dates(content["coefficients"]):
        raise ValueError(f"its formula now gives {examples(names)}, not {examples(content['coefficients'])}")
    if content.get("labels") is not None:
        model.exog_names = [str(name) for name in content["labels"]]
    specification = specification.holding(content["fixed"], content["start"]).in_basis(content["basis"])
    estimator = estimator_for(specification, options)
    checks.check_fit(specification, estimator, content["fit"])
    return Rebuilt(model, specification, estimator, content["fit"])


def _without_dates(names: Sequence[str]) -> list[str]:
    """A level that is a date is named by its class and its zone's, which saving may exchange for equal ones."""
    return [_DATED_LEVEL.sub("[date]", name[:1000]) + name[1000:] for name in names]


def _scope(values: Scope, left_behind: Sequence[str], own_code: Scope | None, coefficients: int) -> Scope:
    scope = Untrusted(values, coefficients) if own_code is None else {**own_code, **values}
    absent = [name for name in left_behind if name not in scope]
    if absent:
        raise components.needs_own_code(absent)
    return scope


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
