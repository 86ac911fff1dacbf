"""Areas as the domain of a model."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...errors import AmbiguousRowsError, NoPlaceError
from ...fields.areal import ArealField, Areas
from ...fields.autoregressive import Recipe
from ...fields.base import Field, JointField
from ...fields.effects import Autoregression, Effect, spatial_effect
from ...fields.sparse import SparseField
from ...inputs.groups import Grouping
from ...inputs.neighbours import Neighbours
from ...inputs.table import Rows, Table
from ...linalg.resolvent import Resolvent, standardized
from ...linalg.sparse import row_sums
from ...predictors.engine import Plan
from ...predictors.engine import Theta as Values
from ...tidiers.nesting import Component
from ..estimability import estimable_recipe
from ..lags import STYLES, design_names
from ..planning import GraphPlanner
from .domain import Domain
from .likelihood import FieldLikelihood, Likelihood, Regression
from .space import Axis, Space, Theta

CLEAR = 1e-5  # the search keeps this far from the ends of the range


class ArealDomain(Domain):
    features = frozenset({"links"})

    def __init__(
        self, table: Table, grouping: Grouping, weights: Neighbours, cov: str, recipe: Recipe, negative_range: bool
    ) -> None:
        super().__init__(table, grouping)
        self.weights, self.name, self.recipe, self._negative = weights, cov, recipe, negative_range
        self.groups = self.read_groups([table.units])
        self._spatial = self._effect(weights.links, self.groups.partition)
        self._generalised = False
        self._settle()

    def _effect(self, links: Sparse, partition: Array | None) -> Effect | None:
        return spatial_effect(self.name, links, self.recipe.style, partition)

    def generalise(self, least: float) -> None:
        self._generalised = True
        if self.name in ("none", "icar", "esf"):
            self.held = self.held | {"ie": 0.0}

    def nugget(self, theta: Mapping[str, float]) -> float:
        """An effect of less than full rank needs a little nugget beside it."""
        least = 1e-4 * theta["de"] if self._spatial is not None else 1e-9 * self._generalised
        return theta["ie"] if isinstance(self._spatial, Autoregression) else max(theta["ie"], least)

    @property
    def range_bounds(self) -> tuple[float, float]:
        assert isinstance(self._spatial, Autoregression)
        return self._spatial.resolvent.lower if self._negative else 0.0, self._spatial.resolvent.upper

    def is_stationary(self, value: float) -> bool:
        """Whether the weights allow this range."""
        return isinstance(self._spatial, Autoregression) and self._spatial.resolvent.margin(value) > 0

    def prior(self, name: str) -> tuple[float, float, Any]:
        from scipy import stats

        lower, upper = self.range_bounds
        return lower, upper, stats.uniform(lower, upper - lower)

    def _settle(self) -> None:
        table = self.table
        lags = standardized(self.weights.links, self.recipe.style) @ table.x[:, self.recipe.lagged]
        self.adopt(estimable_recipe(self.recipe, table, self.recipe.columns(table.x, lags)))
        self.spcov, self.held = ["de", "ie"], {"none": {"de": 0.0}, "icar": {"ie": 0.0}}.get(self.name, {})
        if isinstance(self._spatial, Autoregression):
            # Only an observed island can tell its variance. Without one, islands take de.
            self.spcov += ["range"] + ["extra"] * bool((self._spatial.islands & table.observed).any())
            self.held = {"ie": 0.0}

    def adopt(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.areas = self.structure(self.table.x, self.weights.links, [self.table.units])
        self.design = self.areas.trend
        self.names = design_names(recipe, self.table)

    def hiding(self, table: Table) -> "ArealDomain":
        other = copy.copy(self)
        other.table = table
        other._settle()
        return other

    def structure(self, x: Array, links: Sparse, rows: list[Rows]) -> Areas:
        own = links is self.weights.links
        groups = self.groups if own else self.read_groups(rows)
        w = standardized(links, self.recipe.style)
        trend = self.recipe.design(x, w @ x[:, self.recipe.lagged])
        spatial = self._spatial if own else self._effect(links, groups.partition)
        return Areas(spatial, w, groups, trend, self.recipe.without_lags(trend))

    def facts(self) -> dict[str, str]:
        return {
            "Covariance": self.name,
            "Weights": STYLES[self.recipe.style],
            "Partition": ":".join(self.grouping.partition),
        }

    def _spatial_component(self, values: Mapping[str, float | None]) -> Component:
        edges = {"de": 0.0} if self._negative else {"de": 0.0, "range": 0.0}
        form = "icar" if self.name == "bym2" else self.name
        # Under row standardisation a CAR's variances differ with the numbers of neighbours, even at a range of zero.
        is_even = self.recipe.style != "row" or not np.ptp(row_sums(self.weights.links))
        independent_at = {"range": 0.0} if form == "sar" or (form == "car" and is_even) else None
        return Component(form, values, self.areas.links, "de", edges, independent_at)

    def limits(self, name: str) -> tuple[float, float]:
        return self.range_bounds if name == "range" else super().limits(name)

    def spillover(self) -> Resolvent:
        return Resolvent(self.areas.links)

    def noisy(self, theta: Theta) -> Callable[[Array | None], SparseField]:
        return ArealField(self.areas, theta | {"ie": self.nugget(theta)}, self.table.observed).with_noise

    def noisy_for_likelihood(self, theta: Theta) -> Callable[[Array], JointField]:
        """With random effects alone, the nugget's floor is so low that its precision would swamp theirs in rounding.

        Moving some of the noise into the nugget avoids that, and leaves their sum as it is.
        """
        if self._spatial is not None:
            return self.noisy(theta)

        def field(noise: Array) -> JointField:
            moved = min(float(noise.min()) / 2, 1.0)
            return self.noisy(theta | {"ie": self.nugget(theta) + moved})(noise - moved)

        return field

    def likelihood(self, regression: Regression, reml: bool) -> Likelihood:
        return FieldLikelihood(regression, reml, self.field)

    def plan(self, results: Any, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        try:
            return ArealPlanner(results).plan(newdata, w, y_obs, units)
        except NoPlaceError as error:
            needs_links = self._spatial is not None or len(self.recipe.lagged) or w is not None or y_obs is not None
            if needs_links or not self.randcov or isinstance(error, AmbiguousRowsError) or units == "same":
                raise
        return ArealPlanner(results, linked=False).plan(newdata, None, None, units)  # new members of the groups

    @property
    def variances(self) -> list[str]:
        return super().variances + ["extra"] * ("extra" in self.spcov)

    def valid(self, name: str) -> tuple[float, float]:
        if name == "range" and isinstance(self._spatial, Autoregression):
            return -np.inf, self._spatial.resolvent.upper * (1 - 1e-9)
        if name == "de" and self._spatial is None:
            return 0.0, 0.0
        return (1e-300, np.inf) if name in ("de", "extra") else super().valid(name)

    def space(self, fixed: Theta, variance: float) -> Space:
        axes = {"de": Axis.variance(variance, 1e-7), "ie": Axis.variance(variance, 0 if self._spatial else 1e-7)}
        if isinstance(self._spatial, Autoregression):
            resolvent = self._spatial.resolvent
            top, bottom = resolvent.upper, resolvent.lower if self._negative and "range" not in fixed else 0.0
            axis = Axis(lambda x: -top * np.expm1(-x), lambda rho: -np.log1p(-rho / top), 0.0, 0.0)
            clear = CLEAR * min(top, 1.0) if top < 0.01 else CLEAR
            axes["range"] = replace(axis, lower=axis.position(bottom + clear), upper=axis.position(top - clear))
            axes["extra"] = Axis.variance(variance, 1e-7)
        axes = {name: axis for name, axis in axes.items() if name in self.spcov} | self.random_axes(variance)
        return Space({name: axis for name, axis in axes.items() if name not in fixed}, fixed)

    def starts(self, fixed: Theta) -> list[list[Theta]]:
        base = self.random_starts()
        if not isinstance(self._spatial, Autoregression):
            return [[base | {"de": 1 - share, "ie": share} for share in ([0.1, 0.5] if self._spatial else [1.0])]]
        ranges = self._spatial.resolvent.upper * np.array([-0.6] * self._negative + [0.1, 0.5, 0.85, 0.98])
        base |= {"extra": 0.5} if "extra" in self.spcov else {}
        shares = [0.0] if "ie" in fixed else [0.05, 0.5]
        return [
            [base | {"de": 1 - s, "ie": s, "range": r} for s in shares]
            for r in ranges[: 1 if "range" in fixed else None]
        ]


class ArealPlanner(GraphPlanner):
    def __init__(self, results: Any, linked: bool = True) -> None:
        self._results, self._domain = results, results.model._domain
        super().__init__(results, [self._domain.weights], linked)

    def structure(self, x: Array, links: list[Sparse], rows: list[Rows]) -> Areas:
        links = links or [sp.csr_array((len(x),) * 2)]
        if links[0] is self._domain.weights.links and np.array_equal(x, self.table.x):
            return self._domain.areas
        return self._domain.structure(x, links[0], rows)

    def field(self, structure: Areas, theta: Values, observed: Array) -> Field:
        field, noise = (
            ArealField(structure, {**theta, "ie": self._domain.nugget(theta)}, observed),
            self._results._noise(theta),
        )
        return field.with_noise(noise)
