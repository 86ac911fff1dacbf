"""The whole covariance of a model for points or areas, as a function of its parameters."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ..errors import BoundaryWarning
from ..parameters import NUGGET, Axis, ModelParameter, Theta, Values, Variance
from .nesting import NestedPart
from .sites import Groups

PURE_NUGGET = (
    "The fit is a pure nugget, on the boundary of this model: even the nearest places are all but uncorrelated, so the "
    "spatial parameters mean little. cov='none' says the same more simply."
)


@dataclass(frozen=True)
class Remark:
    """A warning about an estimated covariance, and the parameters whose being on a boundary it explains."""

    message: str
    explains: Collection[str] = ()
    category: type[Warning] = BoundaryWarning


class CovarianceStructure(ABC):
    """Spatial components, a nugget and random effects. It knows their parameters, and nothing of the response.

    Attributes
    ----------
    description
        A short form for the summary.
    spatial
        The parameters that `spcov` lists, the nugget among them.
    random
        The variances of the random effects.
    spatial_variances
        The names of the spatial components' own variances.
    held
        The parameters that are not estimated unless the user starts them, with their values.
    """

    description: str
    spatial: dict[str, ModelParameter]
    spatial_variances: list[str]
    held: Theta

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.random = {
            name: Variance(name, weight=float(np.mean(slopes**2)) or 1.0) for name, (_, slopes) in groups.random.items()
        }

    @property
    def parameters(self) -> dict[str, ModelParameter]:
        return {**self.spatial, **self.random}

    @property
    def variances(self) -> dict[str, Variance]:
        """The parameters that scale with the covariance."""
        return {name: parameter for name, parameter in self.parameters.items() if isinstance(parameter, Variance)}

    def shares(self, theta: Values) -> Theta:
        """What each spatial component, the nugget and each random effect adds to the variance of an average row."""
        variances = self.variances
        return {name: theta[name] * variances[name].weight for name in (*self.spatial_variances, NUGGET, *self.random)}

    def sill(self, theta: Values) -> float:
        """The variance of an average row, without its random effects."""
        return sum(share for name, share in self.shares(theta).items() if name not in self.random)

    @abstractmethod
    def nugget(self, theta: Values) -> float:
        """The variance that a row of the data shares with no other: `ie`, or the floor that keeps Σ invertible."""

    def axes(self, fixed: Values, variance: float) -> dict[str, Axis]:
        """The axes of a search for the free parameters. `variance` is a typical value for the variances' sum."""
        return {name: one.axis(fixed, variance) for name, one in self.parameters.items() if name not in fixed}

    @abstractmethod
    def starts(self, fixed: Values) -> list[list[Theta]]:
        """A grid of starting values whose variances sum to about 1. Each inner list differs only in the nugget."""

    def _random_starts(self) -> Theta:
        return {name: 0.3 / len(self.random) / variance.weight for name, variance in self.random.items()}

    def released_with(self, names: Collection[str]) -> set[str]:
        """The held parameters that are estimated once `names` are."""
        return set(names)

    def without_idle(self, fixed: Theta, given: Collection[str]) -> Theta:
        """`fixed`, and any parameter that it leaves without effect. `given` names those that the user fixed."""
        return fixed

    def canonical(self, theta: Theta, fixed: Collection[str]) -> Theta:
        """The same covariance with its parameters as they are reported."""
        return theta

    def has_interchangeable_terms(self, pinned: Collection[str]) -> bool:
        """Whether `in_order` may change anything."""
        return False

    def in_order(self, theta: Theta, pinned: Collection[str]) -> Theta:
        """The same covariance with any interchangeable terms sorted, unless `pinned` names one of their parameters."""
        return theta

    @abstractmethod
    def remarks(self, theta: Values, free: Collection[str]) -> list[Remark]:
        """Whatever in an estimate needs a look."""

    def unbounded(self, theta: Values, free: Collection[str]) -> set[str]:
        """The estimates on which the data put no limits, whatever the likelihood's curvature says."""
        return set()

    def is_remote(self, name: str, theta: Values) -> bool:
        """Whether the parameter is a range that lies far beyond the data."""
        return False

    def nested_parts(self, fixed: Values) -> dict[str, NestedPart]:
        """The parts that decide what this covariance is nested in, less any that `fixed` holds at zero."""
        parts = {"nugget": NestedPart("independent", {NUGGET: fixed.get(NUGGET)}, switch=NUGGET)}
        parts |= self._spatial_parts(fixed)
        for name, (codes, _) in self.groups.random.items():
            parts[f"random effect {name}"] = NestedPart("random", {name: fixed.get(name)}, codes, switch=name)
        parts = {name: part for name, part in parts.items() if not part.is_switched_off}
        if self.groups.partition is not None and set(parts) != {"nugget"}:
            parts["partition"] = NestedPart("partition", {}, self.groups.partition)
        return parts

    @abstractmethod
    def _spatial_parts(self, fixed: Values) -> Mapping[str, NestedPart]: ...
