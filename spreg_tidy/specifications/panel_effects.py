"""The effects of a panel. Its arrays are entities × periods × columns."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._typing import Array, Sparse

EFFECTS = ("individual", "time", "twoways", "random")


class PanelArrays(NamedTuple):
    """A panel's data. The design is entities × periods × columns, and the others are entities × periods."""

    design: Array
    y: Array
    offset: Array
    case_weights: Array


def in_each_period(a: Sparse, v: Array) -> Array:
    """A matrix over entities, applied in every period."""
    return (a @ v.reshape(len(v), -1)).reshape(v.shape)


@dataclass(frozen=True)
class PanelEffects:
    """The effects that a panel model has. `kind` is one of `EFFECTS`."""

    kind: str

    @property
    def by_entity(self) -> bool:
        """Whether each entity has an effect, fixed or random."""
        return self.kind != "time"

    @property
    def by_period(self) -> bool:
        """Whether each period has a fixed effect."""
        return self.kind in ("time", "twoways")

    def removed(self, v: Array) -> Array:
        """What the effects cannot absorb. Under random effects, the part within entities."""
        v = v - v.mean(axis=1, keepdims=True) if self.by_entity else v
        return v - v.mean(axis=0) if self.by_period else v

    def beyond_fixed(self, v: Array) -> Array:
        """What fixed effects cannot absorb. Random effects leave all of it."""
        return v if self.kind == "random" else self.removed(v)


class EffectsRegression:
    """Weighted least squares on the dummies D of a panel's effects. Random effects count as the entities' dummies.

    The entities' effects are weighted means. What they leave of the periods' dummies gives one small system.
    """

    def __init__(self, effects: PanelEffects, weights: Array) -> None:
        self.effects = effects
        self.weights = weights
        self.entity_totals = weights.sum(axis=1)
        self.shares = weights / self.entity_totals[:, None]  # of each period in its entity's mean
        normal = np.diag(weights.sum(axis=0))
        if effects.by_entity:  # the constant is then absorbed twice, and adding it makes the system regular
            normal = normal - weights.T @ self.shares + weights.sum() / weights.shape[1] ** 2
        self._normal = normal

    def entity_means(self, v: Array) -> Array:
        return np.einsum("it,it...->i...", self.shares, v)

    def _within_entities(self, v: Array) -> Array:
        return v - self.entity_means(v)[:, None] if self.effects.by_entity else v

    def solve_periods(self, totals: Array) -> Array:
        """The periods' coefficients, from each period's weighted total of what the entities' effects leave."""
        return np.linalg.solve(self._normal, totals)

    def period_coefficients(self, v: Array) -> Array:
        """The periods' effects. They take the constant, so that those of the entities have a weighted mean of zero."""
        coefficients = self.solve_periods(np.einsum("it,it...->t...", self.weights, self._within_entities(v)))
        return coefficients + np.einsum("it,it...->...", self.weights, v - coefficients) / self.weights.sum()

    def residuals(self, v: Array) -> Array:
        return self._within_entities(v - self.period_coefficients(v) if self.effects.by_period else v)

    @property
    def log_volume(self) -> float:
        """What the weights add to the log-likelihood: ½ Σ log v, less ½ log |D'VD| / |D'D| for fixed effects."""
        entities, periods = self.weights.shape
        total = np.log(self.weights).sum()
        if self.effects.by_entity:
            total -= np.log(self.entity_totals / (1 if self.effects.kind == "random" else periods)).sum()
        if self.effects.by_period:
            total -= np.linalg.slogdet(self._normal / entities)[1]
        if self.effects.kind == "twoways":  # the constant that was added to the system
            total += np.log(self.weights.mean())
        return float(total) / 2

    def leverage(self) -> Array:
        """Each cell's share in its own fitted effects."""
        hat = self.shares if self.effects.by_entity else np.zeros(self.weights.shape)
        if not self.effects.by_period:
            return hat
        inverse = self.solve_periods(np.eye(len(self._normal)))
        through_entity = hat @ inverse
        spread = np.diag(inverse) - 2 * through_entity + (through_entity * hat).sum(axis=1, keepdims=True)
        return hat + self.weights * spread
