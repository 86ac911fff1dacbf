"""A table whose one covariate is a learner's cross-fitted prediction from the formula's columns."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from .._typing import Array
from ..errors import DataWarning, InputError, count, warn
from . import frames, precisions
from .learners import UNSEEN, CrossFit, CrossFitted, seeded_copy, weight_argument
from .source import Source
from .table import Rows, Table
from .units import is_reset, same_values

NAMES = ("Intercept", "learner")
SAME_SITE = 1e-7  # as a share of the map's extent; it allows for a round trip through another CRS


def table_for(source: Source, learner: Any) -> Table:
    """The table that a model's `learner=` calls for."""
    if learner is None:
        return Table(source)
    return LearnedTable(source, learner if isinstance(learner, CrossFit) else CrossFit(learner))


class LearnedTable(Table):
    """The rows at one site share a fold, since a repeated measurement would tell the learner the answer.

    Any later row at that site is predicted by the same copy of the learner, whatever its covariates. So a unit of the
    fit is always the same unit, and a scenario changes only what it means to.
    """

    has_learner = True

    def __init__(self, source: Source, plan: CrossFit) -> None:
        super().__init__(source)
        self._plan = replace(plan, regressor=seeded_copy(plan.regressor, plan.seed))

    @property
    def names(self) -> list[str]:
        return list(NAMES)

    @property
    def slices(self) -> dict[str, slice]:
        return {name: slice(column, column + 1) for column, name in enumerate(NAMES)}

    @property
    def feature_names(self) -> list[str]:
        """The names of the columns that the learner gets."""
        return [name for name, is_used in zip(super().names, self._is_feature, strict=True) if is_used]

    # Learning.

    def select(self, missing: str = "keep", geometry: bool = False) -> None:
        super().select(missing, geometry)
        self._is_feature = np.array([name != "Intercept" for name in self.terms.names])
        if not self._is_feature.any():
            raise InputError(f"learner= needs covariates to learn from, and {self.formula!r} has none. Add some.")
        self._features = self.x[:, self._is_feature]
        self._find_sites()
        self._learn()
        self._warn_of_learner()

    def _points(self, rows: Rows) -> Array | None:
        """Where the rows lie, with NaN for any that has no place, or None if none can have one."""
        keys = [key for key in self.declared if key.startswith("coords")]
        if keys:
            return None if rows.absent & set(keys) else np.column_stack([self.numbers(key, rows) for key in keys])
        return None if rows.places is None else rows.places.centres

    def _find_sites(self) -> None:
        """Number the units' sites in an order that does not depend on that of the rows. Without places, each is one."""
        points = self._points(self.units)
        self._tree: KDTree | None = None
        if points is not None and np.isfinite(points).all():
            sites, site = np.unique(points, axis=0, return_inverse=True)
            self._site = site.ravel()
            self._tree = KDTree(sites)
        else:
            self._site = np.argsort(np.argsort(np.array([str(label) for label in self.index]), kind="stable"))

    def _learn(self) -> None:
        plan = self._plan
        seen = np.unique(self._site[self.observed])
        if len(seen) < 2 * plan.folds:
            raise InputError(
                f"The responses are at {count(len(seen), 'site')}, too few for the learner's {plan.folds} folds. Pass "
                "learner=CrossFit(regressor, folds=3), or leave the learner out."
            )
        self._fold_of_site = np.full(self._site.max() + 1, UNSEEN)
        self._fold_of_site[seen] = np.random.default_rng(plan.seed).permutation(len(seen)) % plan.folds
        folds = self._fold_of_site[self._site]
        weights = precisions.case_weights(self, self.units) if precisions.CASE_WEIGHTS in self.declared else None
        self.learned = CrossFitted(plan, self._features, self._targets, weights, folds)
        self.x = _with_intercept(self.learned.predict(self._features, folds))
        self._relation = None
        self._without_folds: Array | None = None

    @property
    def _targets(self) -> Array:
        return self.y - self.numbers("offset", self.units)

    @property
    def learned_share(self) -> float:
        """The share of the responses' variance that the learner alone predicts, out of fold."""
        targets = self._targets[self.observed]
        return float(1 - np.mean((targets - self.x[self.observed, 1]) ** 2) / (targets.var() or np.nan))

    def _warn_of_learner(self) -> None:
        name = type(self._plan.regressor).__name__
        if precisions.CASE_WEIGHTS in self.declared and weight_argument(self._plan.regressor) is None:
            warn(f"{name} takes no sample_weight, so case_weights= concerns only the spatial model on top of it.")
        if self.learned_share <= 0:
            warn(
                f"On rows that it has not seen, {name} predicts no better than their mean (R² = "
                f"{self.learned_share:.2f}), so its coefficient means nothing. Simplify it, or leave learner= out.",
                DataWarning,
            )

    # Other responses, and other rows.

    def hiding(self, units: Array) -> Self:
        """The learner starts afresh, so that it knows nothing of the hidden responses."""
        other = super().hiding(units)
        other._learn()  # noqa: SLF001 (it is of this class)
        return other

    def without_each_fold(self) -> Iterator[tuple[Array, Self]]:
        """For each fold, a mark on its units, and this table with a covariate that owes nothing to their responses."""
        if self._without_folds is None:
            self._without_folds = self.learned.without_each_fold()
        for fold, values in enumerate(self._without_folds):
            other = copy.copy(self)
            other.x = _with_intercept(values)
            yield self.learned.folds == fold, other

    def _with_design(self, rows: Rows) -> Rows:
        features = rows.x[:, self._is_feature]
        return replace(rows, x=_with_intercept(self.learned.predict(features, self._folds_of(rows, features))))

    def _folds_of(self, rows: Rows, features: Array) -> Array:
        """The fold of each row's site, if it is one of the fit's. Without places, labels tell."""
        points = self._points(rows)
        if self._tree is not None and points is not None:
            reach = SAME_SITE * (self._tree.maxes - self._tree.mins).max()
            site = self._tree.query(np.nan_to_num(points, nan=1e150), distance_upper_bound=reach)[1]
            return np.r_[self._fold_of_site, UNSEEN][site]
        if rows.frame.index.equals(self.data.index) and np.array_equal(rows.rows, self.rows):
            return self.learned.folds
        unit = frames.locate(rows.index, self.index)
        if is_reset(rows.frame):  # such labels prove nothing by themselves
            unit = np.where(same_values(features, self._features[unit]), unit, -1)
        return np.r_[self.learned.folds, UNSEEN][unit]


def _with_intercept(values: Array) -> Array:
    return np.column_stack([np.ones(len(values)), values])
