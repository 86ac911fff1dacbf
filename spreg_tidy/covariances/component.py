"""What a covariance component is, and how components add and multiply."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass

from .._typing import Array
from ..errors import InputTypeError
from ..parameters import Parameter, Values
from .pairs import STEP, Pairs
from .sites import Sites


class Summand:
    """Whatever `+` and `*` combine: a component, a sum or a product."""

    def __add__(self, other: "Summand") -> "Sum":
        return Sum((*_terms(self), *_terms(_checked(other, "added to"))))

    def __radd__(self, other: object) -> "Summand":
        if isinstance(other, int) and other == 0:  # the built-in sum() starts from it
            return self
        return _checked(other, "added to") + self

    def __mul__(self, other: "Summand") -> "Product":
        return Product((*_factors(self), *_factors(_checked(other, "multiplied by"))))

    def __rmul__(self, other: object) -> "Product":
        return _checked(other, "multiplied by") * self


class Component(Summand, ABC):
    """One correlation between rows. Subclass it as a frozen dataclass, and write `correlation`.

    The model gives each term of a covariance its variance `de`, and adds the nugget `ie`. A component therefore
    describes only a correlation. It then adds, multiplies, fits, predicts, saves and plots as `Spatial` does.

    Attributes
    ----------
    name
        What its term is called in a sum, in place of `c1`, `c2`, ….
    by
        A column or an expression that multiplies its term, which makes the term a varying slope.
    uses_coordinates
        Set it to False in a component that reads only columns, so that the data need no coordinates.
    """

    name: str | None = None
    by: str | None = None
    uses_coordinates = True

    @property
    def columns(self) -> Sequence[str]:
        """The columns, or expressions in columns, that `correlation` reads. By default there are none."""
        return ()

    def parameters(self, sites: Sites) -> Sequence[Parameter]:
        """Declare the parameters of the correlation. By default there are none.

        Parameters
        ----------
        sites
            The observed rows, whose `coordinates` and `columns[name]` tell what bounds and starts make sense.

        Returns
        -------
        list of Parameter
            The same names must come whatever the rows are.
        """
        return []

    @abstractmethod
    def correlation(self, pairs: Pairs, values: Values) -> Array:
        """Compute the correlation of many pairs of rows. It must be symmetric and positive semidefinite.

        Parameters
        ----------
        pairs
            The pairs, with their columns, coordinates and distances.
        values
            The value of each parameter, by its own name.

        Returns
        -------
        ndarray
            A value per pair.
        """

    def derivatives(self, pairs: Pairs, values: Values, names: Sequence[str]) -> tuple[Array, list[Array]]:
        """Compute the correlation with some of its derivatives. Override it only for speed.

        The default takes central differences.

        Parameters
        ----------
        pairs, values
            As for `correlation`.
        names
            The parameters to differentiate in.

        Returns
        -------
        tuple
            The correlation, and a list with its derivative in each of those parameters.
        """
        slopes = []
        for name in names:
            step = STEP * abs(values[name]) or STEP**2
            above = self.correlation(pairs, {**values, name: values[name] + step})
            below = self.correlation(pairs, {**values, name: values[name] - step})
            slopes.append((above - below) / (2 * step))
        return self.correlation(pairs, values), slopes


@dataclass(frozen=True, repr=False)
class Sum(Summand):
    """Independent terms, each with a variance of its own."""

    terms: tuple[Summand, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@dataclass(frozen=True, repr=False)
class Product(Summand):
    """Correlations that multiply, under one variance."""

    factors: tuple[Summand, ...]

    def __repr__(self) -> str:
        return " * ".join(f"({factor!r})" if isinstance(factor, Sum) else repr(factor) for factor in self.factors)


def _checked(other: object, verb: str) -> Summand:
    if not isinstance(other, Summand):
        raise InputTypeError(
            f"A covariance component cannot be {verb} a {type(other).__name__}. Combine it with another, such as "
            "Spatial('gaussian'). The nugget is always there, and fixed={'c1.de': ...} sets a variance."
        )
    return other


def _terms(covariance: Summand) -> tuple[Summand, ...]:
    return covariance.terms if isinstance(covariance, Sum) else (covariance,)


def _factors(covariance: Summand) -> tuple[Summand, ...]:
    return covariance.factors if isinstance(covariance, Product) else (covariance,)


def settings_of(component: Component) -> dict[str, object]:
    """What tells a component from others of its class: its fields, or else its attributes."""
    if is_dataclass(component):
        return {field.name: getattr(component, field.name) for field in fields(component)}
    return dict(vars(component))


def term_count(covariance: Summand) -> int:
    """How many terms `multiplied_out` would give."""
    if isinstance(covariance, Sum):
        return sum(map(term_count, covariance.terms))
    return math.prod(map(term_count, covariance.factors)) if isinstance(covariance, Product) else 1


Place = tuple[int, ...]  # the way from the whole expression down to one of its components


def multiplied_out(covariance: Summand, place: Place = ()) -> list[dict[Place, Component]]:
    """The terms of a covariance, each with its factors by their places in the expression.

    In (A + B) * T both terms have T at the same place, and so they share its parameters.
    """
    if isinstance(covariance, Component):
        return [{place: covariance}]
    if isinstance(covariance, Sum):
        return [term for k, part in enumerate(covariance.terms) for term in multiplied_out(part, (*place, k))]
    assert isinstance(covariance, Product)
    terms: list[dict[Place, Component]] = [{}]
    for k, factor in enumerate(covariance.factors):
        terms = [term | more for term in terms for more in multiplied_out(factor, (*place, k))]
    return terms
