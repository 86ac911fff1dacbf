"""What points and areas each supply to the models that they share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import InputError
from ...fields.autoregressive import Recipe
from ...fields.base import JointField
from ...fields.kernel import Groups
from ...inputs.groups import Grouping
from ...inputs.table import Rows, Table
from ...linalg.resolvent import Resolvent
from ...predictors.engine import Plan
from ...tidiers.nesting import Component
from ..model import parameter_values
from .likelihood import Gls, Likelihood, Regression
from .space import Axis, Space, Theta


class Domain(ABC):
    """The places of a model, its design, and its covariance as a function of the parameters.

    Attributes
    ----------
    spcov
        The names of the spatial covariance's parameters.
    held
        Those that are not estimated unless the user starts them, with their values.
    """

    features: frozenset[str]
    name: str
    spcov: list[str]
    held: Theta
    recipe: Recipe
    design: Array  # in the recipe's working basis
    names: list[str]
    groups: Groups

    def __init__(self, table: Table, grouping: Grouping) -> None:
        self.table, self.grouping = table, grouping
        self.randcov = [term.name for term in grouping.terms]

    def read_groups(self, batches: list[Rows]) -> Groups:
        return Groups(*self.grouping.read(self.table, batches))

    @abstractmethod
    def hiding(self, table: Table) -> "Domain":
        """The same places for a table with fewer responses."""

    @abstractmethod
    def adopt(self, recipe: Recipe) -> None:
        """Take these columns, in this basis, for the design."""

    @abstractmethod
    def noisy(self, theta: Theta) -> Callable[[Array | None], JointField]:
        """The field, as a function of any further variance on the observed units. Its first nodes are the units."""

    def noisy_for_likelihood(self, theta: Theta) -> Callable[[Array], JointField]:
        """As `noisy`, but only the covariance of the observed units need be right."""
        return self.noisy(theta)

    def field(self, theta: Theta) -> JointField:
        return self.noisy(theta)(None)

    @abstractmethod
    def generalise(self, least: float) -> None:
        """Become the latent part of a generalised model, which may put a floor under the nugget."""

    @abstractmethod
    def prior(self, name: str) -> tuple[float, float, Any]:
        """The bounds and default prior of a spatial parameter that is no variance."""

    def typical(self, name: str) -> float:
        """A variance's size when it adds 1 to a row's."""
        return 1 / self._slope_size(name) if name in self.randcov else 1.0

    @abstractmethod
    def likelihood(self, regression: Regression, reml: bool) -> Likelihood: ...

    @abstractmethod
    def plan(self, results: Any, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan: ...

    @abstractmethod
    def space(self, fixed: Theta, variance: float) -> Space:
        """`variance` is a typical value for the variances' sum."""

    @abstractmethod
    def starts(self, fixed: Theta) -> list[list[Theta]]:
        """Starting values whose variances sum to about 1, as a list for each range along a grid."""

    @abstractmethod
    def facts(self) -> dict[str, str]: ...

    @abstractmethod
    def spillover(self) -> Resolvent:
        """The W that lags covariates."""

    @property
    def likelihood_kind(self) -> Hashable:
        """What approximates the likelihood, if anything."""
        return None

    def restriction(self, method: str) -> float:
        """What turns a log-likelihood for the working columns into that for the user's own."""
        return -self.recipe.basis.log_determinant if method == "reml" else 0.0

    def coefficients(self, gls: Gls, theta: Theta) -> tuple[Array, Array]:
        """β and its covariance."""
        return gls.regression.original(gls.beta, gls.cov)

    def nugget(self, theta: Mapping[str, float]) -> float:
        """The variance that a row of the data shares with no other."""
        return theta["ie"]

    def canonical(self, theta: Theta, fixed: Theta) -> Theta:
        """The estimates as they are reported."""
        return theta

    def floor_matters(self, theta: Theta) -> bool:
        """Whether the nugget is on or under its floor, and that floor is a real part of the variation."""
        return False

    def shared_sites(self, theta: Theta) -> str | None:
        """A warning, if rows share a place and these parameters leave them no way to differ."""
        return None

    def remote(self, theta: Theta) -> bool:
        """Whether the range lies far beyond the data."""
        return False

    def vanishes(self, theta: Theta) -> bool:
        """Whether the spatial part is too weak to matter."""
        return theta["de"] < 1e-4 * theta["ie"]

    @property
    def variances(self) -> list[str]:
        """The parameters that scale with the covariance."""
        return ["de", "ie", *self.randcov]

    def _slope_size(self, name: str) -> float:
        return float(np.mean(self.groups.random[name][1] ** 2)) or 1.0

    def random_axes(self, variance: float) -> dict[str, Axis]:
        return {name: Axis.variance(variance / self._slope_size(name)) for name in self.randcov}

    def random_starts(self) -> Theta:
        return {name: 0.3 / len(self.randcov) / self._slope_size(name) for name in self.randcov}

    def read_values(self, given: Any, argument: str, more: tuple[str, ...] = ()) -> Theta:
        """Check `fixed=` or `start=`. A random intercept may go by its factor's name alone."""
        spelled = {name.replace(" ", ""): name for name in self.randcov}
        if isinstance(given, Mapping | pd.Series):
            given = dict(given)
            keys = {key: str(key).replace(" ", "").removeprefix("(").removesuffix(")") for key in given}
            given = {
                key if key in self.spcov else spelled.get(short, spelled.get(f"1|{short}", key)): given[key]
                for key, short in keys.items()
            }
        values = parameter_values(given, [*self.spcov, *self.randcov, *more], argument)
        for name, value in values.items():
            lower, upper = self.valid(name)
            if not lower <= value <= upper:
                raise InputError(
                    f"{argument} gives {name} = {value:g}. It must lie between {lower:.4g} and {upper:.4g}."
                )
        return values

    def is_positive(self, name: str) -> bool:
        """Whether a parameter's limits belong on the logarithmic scale."""
        return name != "rotate" and self.valid(name)[0] >= 0

    def limits(self, name: str) -> tuple[float, float]:
        """The range in which a parameter is estimated."""
        lower, upper = self.valid(name)
        return round(lower, 100), upper

    def components(self, fixed: Theta) -> dict[str, Component]:
        """The parts of the covariance, less any that `fixed` holds at zero."""
        parts = {"nugget": Component("independent", {"ie": fixed.get("ie")}, None, "ie")}
        values = {name: fixed.get(name) for name in self.spcov if name != "ie"}
        parts["spatial covariance"] = self._spatial_component(values)
        for name in self.randcov:
            parts[f"random effect {name}"] = Component(
                "random", {name: fixed.get(name)}, self.groups.random[name][0], name
            )
        parts = {name: part for name, part in parts.items() if part.values[part.switch or ""] != 0}
        if self.groups.partition is not None and set(parts) != {"nugget"}:
            parts["partition"] = Component("partition", {}, self.groups.partition)
        return parts

    @abstractmethod
    def _spatial_component(self, values: Mapping[str, float | None]) -> Component: ...

    def valid(self, name: str) -> tuple[float, float]:
        """The values that a user may give."""
        return (0.0 if name in self.variances else 1e-300), np.inf
