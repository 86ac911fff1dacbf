"""A point model's `cov=` as plain values, and back.

A sum or a product is its kind and a list of its parts, and a component is its kind and a dict of its settings. Of the
user's own classes and correlation functions a file holds only the names.
"""

from collections.abc import Iterator

from .._typing import Json, Scope
from ..covariances.component import Component, Product, Sum, Summand, settings_of
from ..covariances.functions import BUILT_IN, Covariance
from ..covariances.radial import Spatial, Temporal
from ..covariances.terms import Expression
from ..errors import NeedsTrustError, examples

_BUILT_IN_COMPONENTS: dict[str, type[Spatial] | type[Temporal]] = {"spatial": Spatial, "temporal": Temporal}


def needs_own_code(names: list[str]) -> NeedsTrustError:
    return NeedsTrustError(
        f"The fit uses {examples(names)}, which a file cannot hold. Define it as it was, and if you trust the file, "
        "call load(path, trusted=True)."
    )


def own_function(name: str, own_code: Scope) -> Covariance:
    """The user's correlation function of this name."""
    for value in own_code.values():
        if isinstance(value, Covariance) and value.name == name and value not in BUILT_IN.values():
            return value
    raise needs_own_code([name])


def described(covariance: Summand) -> list[object]:
    if isinstance(covariance, Sum):
        return ["sum", [described(term) for term in covariance.terms]]
    if isinstance(covariance, Product):
        return ["product", [described(factor) for factor in covariance.factors]]
    assert isinstance(covariance, Component)
    settings = settings_of(covariance)
    functions = {name: value for name, value in settings.items() if isinstance(value, Covariance)}
    settings = {name: value for name, value in settings.items() if name not in functions}
    named = {name: [function.name, function in BUILT_IN.values()] for name, function in functions.items()}
    for kind, built_in in _BUILT_IN_COMPONENTS.items():
        if type(covariance) is built_in:
            return [kind, settings, named]
    return ["own", settings, named, type(covariance).__name__]


def rebuilt(description: Json, own_code: Scope) -> Summand:
    kind, content, *rest = description
    if kind in ("sum", "product"):
        if len(content) < 2:
            raise ValueError(f"a {kind} in its covariance has fewer than two parts")
        parts = tuple(rebuilt(part, own_code) for part in content)
        return Sum(parts) if kind == "sum" else Product(parts)
    settings = dict(content)
    for setting, (name, is_built_in) in rest[0].items():
        settings[setting] = BUILT_IN[name] if is_built_in else own_function(name, own_code)
    if kind != "own":
        return _BUILT_IN_COMPONENTS[kind](**settings)
    for value in own_code.values():
        if isinstance(value, type) and issubclass(value, Component) and value.__name__ == rest[1]:
            component = object.__new__(value)
            for name, setting in settings.items():
                object.__setattr__(component, name, setting)
            return component
    raise needs_own_code([rest[1]])


def code_in(expression: Expression) -> Iterator[object]:
    """The classes and functions that `rebuilt` may look for."""
    for component in expression.components:
        yield type(component)
        yield from settings_of(component).values()
