"""A table whose one covariate is a learner's cross-fitted prediction from the formula's columns."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._typing import Array
from ..errors import DataWarning, InputError, count, warn
from . import precisions
from .learner_groups import LearnerGroups
from .learners import UNSEEN, CrossFit, CrossFitted, seeded_copy, weight_argument
from .source import Source
from .table import Rows, Table

NAMES = ("Intercept", "learner")


def table_for(source: Source, learner: Any) -> Table:
    """The table that a model's `learner=` calls for."""
    if learner is None:
        return Table(source)
    return LearnedTable(source, learner if isinstance(learner, CrossFit) else CrossFit(learner))


class LearnedTable(Table):
    """The rows of one group, such as a site, share a fold.

    Any later row of that group is predicted by the same copy of the learner, whatever its covariates. So a unit of the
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
        self.groups = LearnerGroups(self, self._features, self.feature_names, self._plan.folds, self._plan.groups)
        self._learn()
        self._warn_of_learner()

    def _learn(self) -> None:
        plan = self._plan
        group = self.groups.of_units
        seen = np.unique(group[self.observed])
        if len(seen) < plan.folds * (2 if plan.groups is None else 1):
            raise InputError(
                f"The responses come from {count(len(seen), 'group')} of rows, too few for the "
                f"learner's {plan.folds} folds. Pass learner=CrossFit(regressor, folds=3), or leave the learner out."
            )
        fold_of_group = np.full(group.max() + 1, UNSEEN)
        fold_of_group[seen] = np.random.default_rng(plan.seed).permutation(len(seen)) % plan.folds
        folds = fold_of_group[group]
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
        folds = np.r_[self.learned.folds, UNSEEN][self.groups.unit_alike(self, rows, features)]
        return replace(rows, x=_with_intercept(self.learned.predict(features, folds)))


def _with_intercept(values: Array) -> Array:
    return np.column_stack([np.ones(len(values)), values])
