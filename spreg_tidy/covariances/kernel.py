"""The covariance between rows at points, at one value of its parameters: a sum of terms, and a nugget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from .._typing import Array
from ..errors import InputError
from ..parameters import NUGGET, Theta, Values
from .component import Component
from .pairs import AllPairs, MatchedPairs, Pairs, panels
from .radial import Distance, Radial, Spatial, Temporal
from .sites import Sites


@dataclass(frozen=True)
class SameGroup(Component):
    """A random effect: two rows share it if they have the same level, in proportion to their slopes."""

    term: str

    def correlation(self, pairs: Pairs, values: Values) -> Array:
        assert isinstance(pairs, MatchedPairs)
        first_level, second_level = pairs.ends(lambda sites: sites.groups.random[self.term][0])
        first_slope, second_slope = pairs.ends(lambda sites: sites.groups.random[self.term][1])
        return np.where(first_level == second_level, first_slope * second_slope, 0.0)


@dataclass(frozen=True)
class Factor:
    """A component within a model, where its parameters `names` go by `prefix` + name."""

    component: Component
    prefix: str = ""
    names: tuple[str, ...] = ()

    @property
    def full_names(self) -> list[str]:
        return [self.prefix + name for name in self.names]

    @property
    def is_built_in(self) -> bool:
        return type(self.component).__module__.startswith("spreg_tidy.")

    def check(self, sites: Sites, theta: Values) -> None:
        """Refuse a component whose values on these sites are no covariance matrix."""
        matrix = self._among(sites, theta)
        size = np.abs(matrix).max()
        two = np.array([0, len(sites) // 2])
        if not np.isfinite(size):
            fault = "is not finite for some pairs, which may include a row with itself"
        elif np.abs(matrix - matrix.T).max() > 1e-8 * size:
            fault = "differs when the two rows of a pair change places"
        elif not np.abs(matrix[np.ix_(two, two)] - self._among(sites.take(two), theta)).max() <= 1e-8 * size:
            fault = "gives a pair another value when other pairs come with it, and they come in batches"
        elif np.linalg.eigvalsh(matrix)[0] < -1e-6 * size:
            fault = "is not positive semidefinite, so that some variances would be negative"
        else:
            return
        at = f" at {self.own_values(theta)}" if self.names else ""
        raise InputError(f"{type(self.component).__name__}.correlation{at} {fault}. Check its formula and its bounds.")

    def _among(self, sites: Sites, theta: Values) -> Array:
        return self.evaluate(AllPairs(sites, sites), theta, ())[0]

    def own_values(self, theta: Values) -> Theta:
        return {name: theta[self.prefix + name] for name in self.names}

    def evaluate(self, pairs: MatchedPairs, theta: Values, wanted: Sequence[str]) -> tuple[Array, dict[str, Array]]:
        """The correlation, and its derivatives in those of the `wanted` parameters that are its own."""
        names = [name for name in self.names if self.prefix + name in wanted]
        if names:
            correlation, slopes = self.component.derivatives(pairs, self.own_values(theta), names)
        else:
            correlation = self.component.correlation(pairs, self.own_values(theta))
            slopes = []
        by_name = {self.prefix + name: self._owned(slope, pairs) for name, slope in zip(names, slopes, strict=True)}
        return self._owned(correlation, pairs), by_name

    def _owned(self, values: Array, pairs: MatchedPairs) -> Array:
        """The values as an array that may be overwritten. A user's own component may give any that broadcasts."""
        if self.is_built_in and np.shape(values) == pairs.shape:
            return np.asarray(values, float)
        try:
            return np.array(np.broadcast_to(values, pairs.shape), float, order="C")
        except (TypeError, ValueError):
            raise InputError(
                f"{type(self.component).__name__}.correlation gave the shape {np.shape(values)} for pairs of the shape "
                f"{pairs.shape}. Return one number for each pair, by elementwise arithmetic on what `pairs` gives."
            ) from None


@dataclass(frozen=True)
class Term:
    """A variance times a product of correlations.

    Attributes
    ----------
    label
        Its name in a sum, such as `c1`. A lone term has none.
    variance
        The name of its variance.
    by
        The covariate whose varying slope it is, if any.
    weight
        The mean square of that covariate, or one.
    """

    label: str
    variance: str
    factors: tuple[Factor, ...]
    by: str | None = None
    weight: float = 1.0

    @property
    def names(self) -> list[str]:
        """The names of all its parameters."""
        return [self.variance, *[name for factor in self.factors for name in factor.full_names]]

    @property
    def is_radial(self) -> bool:
        """Whether it depends only on distances in space and time."""
        return self.by is None and all(isinstance(factor.component, Radial) for factor in self.factors)

    def distance(self, theta: Values) -> Distance | None:
        """The scaled distance, if the term is one `Spatial` or `Temporal` correlation and nothing more."""
        factor, *others = self.factors
        component = factor.component
        if others or self.by is not None or type(component) not in (Spatial, Temporal):
            return None
        assert isinstance(component, Radial)
        return Distance(component.function, next(iter(component.columns), None), factor.own_values(theta))

    def without_slope(self) -> "Term":
        """The term of the slope itself, before the covariate multiplies it."""
        return replace(self, by=None, weight=1.0)

    def evaluate(self, pairs: MatchedPairs, theta: Values, wanted: Sequence[str]) -> tuple[Array, dict[str, Array]]:
        """The covariance, and its derivatives in those of the `wanted` parameters that are its own."""
        evaluated = [factor.evaluate(pairs, theta, wanted) for factor in self.factors]
        multipliers = [correlation for correlation, _ in evaluated]
        multipliers += [part for part in (pairs.loadings(self.variance), pairs.linked) if part is not None]
        derivatives = {}
        for k, (_, slopes) in enumerate(evaluated):
            for name, slope in slopes.items():
                for multiplier in (theta[self.variance], *multipliers[:k], *multipliers[k + 1 :]):
                    slope *= multiplier
                derivatives[name] = slope
        product = reduce(np.multiply, multipliers)
        if self.variance not in wanted:
            product *= theta[self.variance]
            return product, derivatives
        derivatives[self.variance] = product
        return theta[self.variance] * product, derivatives


def random_term(name: str) -> Term:
    return Term(name, name, (Factor(SameGroup(name)),))


@dataclass(frozen=True)
class Kernel:
    """A covariance with its parameters.

    Attributes
    ----------
    spatial, random
        The terms that `cov=` gave, and the random effects.
    values
        The parameters, among which the nugget is that of a row of the data: it is never under its floor.
    fresh_nugget
        The nugget of a fresh measurement, which has no floor.
    format_1
        Whether the fit comes from a file of format 1, which leaves ties among neighbours to rounding.
    """

    spatial: tuple[Term, ...]
    random: tuple[Term, ...]
    values: Values
    fresh_nugget: float
    format_1: bool = False

    @property
    def nugget(self) -> float:
        return self.values[NUGGET]

    @property
    def sill(self) -> float:
        """The variance that the spatial terms give an average row."""
        return sum(self.values[term.variance] * term.weight for term in self.spatial)

    @property
    def plain_distance(self) -> Distance | None:
        """The scaled distance, if the spatial part is one `Spatial` correlation and nothing more."""
        term, *others = self.spatial
        distance = term.distance(self.values)
        return None if others or distance is None or distance.column is not None else distance

    @property
    def falls_with_distance(self) -> bool:
        """Whether the rows that covary most with a site are simply the nearest ones."""
        distance = self.plain_distance
        if distance is None or self.random:
            return False
        return not (np.diff(distance.function(np.linspace(0, 20, 200), distance.extra)) > 1e-12).any()

    def only(self, *terms: Term) -> "Kernel":
        """The same kernel with no terms but these."""
        return replace(self, spatial=terms, random=())

    def evaluate(self, pairs: MatchedPairs, wanted: Sequence[str] = ()) -> tuple[Array, dict[str, Array]]:
        """The covariance of some pairs without any nugget, and its derivatives in the `wanted` parameters."""
        first, *others = self.spatial + self.random
        total, derivatives = first.evaluate(pairs, self.values, wanted)
        for term in others:
            covariance, slopes = term.evaluate(pairs, self.values, wanted)
            total += covariance
            for name, slope in slopes.items():
                derivatives[name] = derivatives[name] + slope if name in derivatives else slope
        return total, derivatives

    def between(self, rows: Sites, columns: Sites) -> Array:
        """The covariance of two sets of rows, without any nugget."""
        return self.evaluate(AllPairs(rows, columns))[0]

    def paired(self, first: Sites, second: Sites) -> Array:
        """The covariance of each row of one set with the same row of another, without any nugget."""
        return self.evaluate(MatchedPairs(first, second))[0]

    def derivatives(self, names: Sequence[str], rows: Sites, columns: Sites) -> dict[str, Array]:
        """The derivatives of `between`. The nugget is not among them, even if it is named."""
        return self.evaluate(AllPairs(rows, columns), names)[1]

    def lower(self, sites: Sites, diagonal: Array | float) -> Array:
        """A square array that holds the covariance, plus `diagonal`, in its lower triangle."""
        matrix = np.zeros((len(sites), len(sites)))
        for rows, columns in panels(len(sites)):
            matrix[rows, columns] = self.between(sites.take(rows), sites.take(columns))
        matrix[np.diag_indices(len(sites))] += diagonal
        return matrix
