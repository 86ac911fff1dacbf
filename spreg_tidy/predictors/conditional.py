"""Predictors that are conditional expectations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import InputError, count, examples
from ..fields.base import Affine, merge
from ..inputs import frames
from ..linalg.sparse import keep_entries, reciprocal, scale_rows, selector
from .base import Predictor, Task


@dataclass(frozen=True)
class BP(Predictor):
    """The best predictor: the expected value given every observed response (kriging, for points)."""

    name = "BP"
    condset = "XWy"

    def rule(self, task: Task) -> Affine:
        return task.expectation()


@dataclass(frozen=True)
class KP3(Predictor):
    """The expected value given every other response, with each new unit joining alone."""

    name = "KP3"
    condset = "XWy"
    joint = False

    def rule(self, task: Task) -> Affine:
        return task.expectation()


@dataclass(frozen=True)
class KP2(Predictor):
    """The expected value given one number: the neighbours' average response."""

    name = "KP2"
    condset = "XWy"
    joint = False
    needs = "links"

    def rule(self, task: Task) -> Affine:
        average = task.neighbours
        # One call gives cov(average, target) and then var(average), for every target.
        left = sp.vstack([average, average]).tocsr()
        right = sp.vstack([task.own, average]).tocsr()
        covariance, variance = np.split(task.field.covariance(left, right), 2)
        return task.linear(scale_rows(average, covariance * reciprocal(variance)))


@dataclass(frozen=True)
class BPW(Predictor):
    """The expected value given the neighbour averages of all the new units."""

    name = "BPW"
    condset = "XWy"
    needs = "links"

    def rule(self, task: Task) -> Affine:
        field = task.joint
        observed = field.observed[task.targets]
        parts = []
        if observed.any():
            parts.append((np.flatnonzero(observed), KP2().rule(task.take(observed))))
        if not observed.all():
            averages = Task(field, np.flatnonzero(~field.observed), task.labels).neighbours
            with_neighbours = np.flatnonzero(np.diff(averages.indptr))
            rule = field.condition_on(task.targets[~observed], averages[with_neighbours])
            parts.append((np.flatnonzero(~observed), rule))
        return merge(parts, len(observed))


@dataclass(frozen=True, eq=False)
class Conditional(Predictor):
    """The expected value given the units, or the linear combinations, that you name.

    Parameters
    ----------
    on
        Units: a list of labels, or a boolean mask. Combinations: a DataFrame with one row per
        combination and labels for columns, a dict or Series of floats for a single one, or a matrix
        with a column for each unit of the fit.
    """

    on: Any
    name = "Conditional"
    condset = "XWy"

    def __post_init__(self) -> None:
        on = self.on
        if isinstance(on, dict):
            on = pd.Series(on, dtype=float)
        elif isinstance(on, str) or (np.ndim(on) == 0 and not (sp.issparse(on) or isinstance(on, set))):
            on = [on]
        elif isinstance(on, set | tuple | range):
            on = list(on)
        object.__setattr__(self, "on", on.copy())

    def rule(self, task: Task) -> Affine:
        on = self.on
        field = task.joint
        if isinstance(on, pd.Series) and on.dtype.kind == "f":
            on = on.to_frame().T
        if isinstance(on, pd.DataFrame):
            pick = selector(self._nodes(task, on.columns), field.size)
            matrix = sp.csr_array(frames.numbers(on.fillna(0), "on"))
            return self._given_combinations(task, matrix @ pick)
        if sp.issparse(on) or (np.ndim(on) == 2 and not isinstance(on[0], tuple)):
            matrix = sp.csr_array(on if sp.issparse(on) else frames.numbers(on, "on"), dtype=float)
            pick = selector(self._by_position(task, matrix.shape[1]), field.size)
            return self._given_combinations(task, matrix @ pick)
        nodes = self._named_units(task, on)
        self._require_observed(task, nodes)
        return field.observing(np.isin(np.arange(field.size), nodes)).condition(task.targets)

    def _named_units(self, task: Task, on: list | Array | pd.Series) -> Array:
        """The nodes that a list of labels or a boolean mask names."""
        is_mask = len(on) > 0 and np.asarray(on).dtype == bool
        if not is_mask:
            return self._nodes(task, pd.Index(on))
        if isinstance(on, pd.Series):
            return self._nodes(task, on.index[on.to_numpy(bool)])
        return self._by_position(task, len(on))[np.asarray(on)]

    def _given_combinations(self, task: Task, combinations: Sparse) -> Affine:
        """Condition on linear combinations. A target that they involve is cut out, since it may not use its own y."""
        combinations.eliminate_zeros()
        self._require_observed(task, np.unique(combinations.indices))
        involved = np.isin(task.targets, combinations.indices)
        # The targets that are not involved share one rule; each of the others needs its own.
        groups = [np.flatnonzero(~involved), *np.flatnonzero(involved)[:, None]]
        parts = []
        for rows in filter(len, groups):
            others = keep_entries(combinations, combinations.indices != task.targets[rows[0]])
            parts.append((rows, task.joint.condition_on(task.targets[rows], others)))
        return merge(parts, len(involved))

    @staticmethod
    def _nodes(task: Task, labels: pd.Index) -> Array:
        nodes = frames.locate(labels, task.labels)
        if (nodes < 0).any():
            raise InputError(
                f"Conditional(on=) names {count((nodes < 0).sum(), 'label')} that no unit has "
                f"({examples(labels[nodes < 0])}). Use labels of the data's index."
            )
        return nodes

    @staticmethod
    def _by_position(task: Task, size: int) -> Array:
        """The nodes that `size` unlabelled columns stand for: the observed units, or else all the fit's units."""
        observed = np.flatnonzero(task.field.observed)
        if size == len(observed):
            return observed
        if not observed.max(initial=0) < size <= len(task.labels):
            raise InputError(
                f"Conditional(on=) has {count(size, 'column')}, but the fit has "
                f"{count(len(observed), 'observed unit')}. Give one per unit, or use a DataFrame with labels."
            )
        return np.arange(size)

    @staticmethod
    def _require_observed(task: Task, nodes: Array) -> None:
        unknown = nodes[~task.field.observed[nodes]]
        if len(unknown):
            raise InputError(
                f"Conditional(on=) names {count(len(unknown), 'unit')} with no known response "
                f"({examples(task.labels[unknown])}). Leave them out, or give their values in y_obs=."
            )
