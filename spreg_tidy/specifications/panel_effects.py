"""The effects of a panel, and least squares on their dummies."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._typing import Array, Sparse
from ..linalg.sparse import batches, reciprocal, scale_rows, selector
from .period_graphs import Layout

EFFECTS = ("individual", "time", "twoways", "random")


class UnitData(NamedTuple):
    """What an estimator needs of each unit. A missing response is NaN."""

    design: Array
    y: Array
    offset: Array
    case_weights: Array

    @property
    def observed(self) -> Array:
        return ~np.isnan(self.y)

    @property
    def observed_weights(self) -> Array:
        """The case weights, with zero for a missing response."""
        return self.case_weights * self.observed


@dataclass(frozen=True)
class PanelEffects:
    """The effects that a model has. `kind` is one of `EFFECTS`, or `"none"`."""

    kind: str

    @property
    def by_entity(self) -> bool:
        """Whether each entity has an effect, fixed or random."""
        return self.kind in ("individual", "twoways", "random")

    @property
    def by_period(self) -> bool:
        """Whether each period has a fixed effect."""
        return self.kind in ("time", "twoways")

    @property
    def is_random(self) -> bool:
        return self.kind == "random"

    @property
    def fixed(self) -> "PanelEffects":
        """Those of the effects that are fixed."""
        return NO_EFFECTS if self.is_random else self


NO_EFFECTS = PanelEffects("none")


class EffectsRegression:
    """Weighted least squares on the dummies D of a panel's effects. Random effects count as the entities' dummies.

    The entities' effects are weighted means. What they leave of the periods' dummies gives one small system. A unit of
    weight zero does not count, but has a residual all the same.

    Attributes
    ----------
    shares
        Each unit's share in its entity's mean.
    """

    def __init__(self, effects: PanelEffects, layout: Layout, weights: Array) -> None:
        self.effects = effects
        self.layout = layout
        self.weights = weights * layout.linked
        entities, periods = layout.shape
        self.entity_totals = np.bincount(layout.entity, self.weights, entities)
        self.shares = self.weights * reciprocal(self.entity_totals)[layout.entity]
        self._to_entity_means = scale_rows(selector(layout.entity, entities), self.shares).T
        self._to_period_totals = scale_rows(selector(layout.period, periods), self.weights).T

    @property
    def entity_count(self) -> int:
        """The number of entity effects that the units tell."""
        return int(np.count_nonzero(self.entity_totals)) if self.effects.by_entity else 0

    @property
    def period_count(self) -> int:
        """The same for the periods, of which one is spare beside the entities' effects."""
        return self.layout.shape[1] - self.effects.by_entity if self.effects.by_period else 0

    @property
    def free_units(self) -> int:
        """The number of units that count, less that of the effects."""
        return int(np.count_nonzero(self.weights)) - self.entity_count - self.period_count

    @cached_property
    def _normal(self) -> Array:
        """The periods' normal equations. Beside entity effects the constant is absorbed twice, so it is added."""
        weights = self.layout.grid(self.weights)
        normal = np.diag(weights.sum(axis=0))
        if not self.effects.by_entity:
            return normal
        return normal - weights.T @ self.layout.grid(self.shares) + weights.sum() / weights.shape[1] ** 2

    def entity_means(self, v: Array) -> Array:
        return self._to_entity_means @ v

    def within_entities(self, v: Array) -> Array:
        """What the entities' effects alone leave."""
        return v - self.entity_means(v)[self.layout.entity] if self.effects.by_entity else v

    def period_coefficients(self, v: Array) -> Array:
        """The periods' effects. They take the constant, so that those of the entities have a weighted mean of zero."""
        coefficients = np.linalg.solve(self._normal, self._to_period_totals @ self.within_entities(v))
        return coefficients + self.weights @ (v - coefficients[self.layout.period]) / self.weights.sum()

    def residuals(self, v: Array) -> Array:
        if self.effects.by_period:
            v = v - self.period_coefficients(v)[self.layout.period]
        return self.within_entities(v)

    @cached_property
    def entity_basis(self) -> Sparse:
        """The entities' dummies times the roots of the weights, scaled to unit length."""
        return scale_rows(selector(self.layout.entity, self.layout.shape[0]), np.sqrt(self.shares))

    def period_basis(self) -> Iterator[Array]:
        """Batches of columns X such that XX'V projects on what the entities' effects leave of the periods' dummies."""
        if not self.effects.by_period:
            return
        values, vectors = np.linalg.eigh(self._normal)
        directions = vectors / np.sqrt(values)
        for part in batches(np.full(len(values), len(self.weights)), 4e6):
            yield self.within_entities(directions[self.layout.period, part])

    @property
    def log_volume(self) -> float:
        """½ log |D'VD| for the fixed effects, whose dummies lack one period's if they have the entities'."""
        total = 0.0
        if self.effects.fixed.by_entity:
            total += np.log(self.entity_totals[self.entity_totals > 0]).sum()
        if self.effects.by_period:
            total += np.linalg.slogdet(self._normal)[1]
        if self.effects.kind == "twoways":  # the constant that was added to the system
            total -= np.log(self.weights.sum())
        return float(total) / 2

    def scaled_residuals(self, scaled: Array) -> Array:
        """Q times columns, where Q projects values that were multiplied by the weights' roots off the effects."""
        roots = np.expand_dims(np.sqrt(self.weights), tuple(range(1, scaled.ndim)))
        return roots * self.residuals(scaled * reciprocal(roots))

    def traces(self, matrices: list[Sparse]) -> tuple[Array, Array]:
        """tr(QA) for each symmetric matrix A, and tr(QAQB) for each pair. They must link only units that count."""
        first = np.array([a.diagonal().sum() for a in matrices])
        second = np.array([[a.multiply(b).sum() for b in matrices] for a in matrices])
        basis = self.entity_basis if self.effects.by_entity else self.entity_basis[:, :0]
        if self.effects.by_entity:
            halves = [a @ basis for a in matrices]
            wholes = [basis.T @ half for half in halves]
            first -= [whole.diagonal().sum() for whole in wholes]
            second -= 2 * np.array([[a.multiply(b).sum() for b in halves] for a in halves])
            second += [[a.multiply(b).sum() for b in wholes] for a in wholes]
        for columns in self.period_basis():
            scaled = np.sqrt(self.weights)[:, None] * columns
            products = [a @ scaled for a in matrices]
            projected = [one - basis @ (basis.T @ one) + self.scaled_residuals(one) for one in products]
            first -= [np.vdot(scaled, one) for one in products]
            second -= [[np.vdot(a, b) for b in projected] for a in products]
        return first, second

    def leverage(self) -> Array:
        """Each unit's share in its own fitted effects."""
        hat = self.shares if self.effects.by_entity else np.zeros(len(self.weights))
        for columns in self.period_basis():
            hat = hat + self.weights * (columns**2).sum(axis=1)
        return hat
