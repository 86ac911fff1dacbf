"""Predictors that read the model's own equation at the target."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Sparse
from ..fields.base import Affine, merge
from ..fields.sparse import SparseField
from ..linalg.full import product
from ..linalg.sparse import diagonal, entry_rows, keep_entries, pattern, row_sums, scale_rows, selector
from .base import Predictor, Task


def _solved_for_target(task: Task, equations: Sparse) -> tuple[Sparse, Array]:
    """Weights from solving `equations @ y = 0` for each target, and the scale that this took."""
    scale = 1 / row_sums(equations.multiply(task.own).tocsr())
    equations = scale_rows(equations.tocsr(), -scale)
    return keep_entries(equations, equations.indices != task.targets[entry_rows(equations)]), scale


@dataclass(frozen=True)
class KP4(Predictor):
    """The trend plus ρ times the neighbours' average response."""

    name = "KP4"
    condset = "XWy"
    joint = False
    needs = "autoregression"

    def rule(self, task: Task) -> Affine:
        weights = task.process.rho * task.process.w[task.targets]
        return task.linear(weights, task.field.trend[task.targets])


@dataclass(frozen=True)
class KP5(Predictor):
    """The trend plus λ times the neighbours' average departure from their trend."""

    name = "KP5"
    condset = "XWy"
    joint = False
    needs = "autoregression"

    def rule(self, task: Task) -> Affine:
        weights = task.process.lam * task.process.m[task.targets]
        return task.linear(weights, (task.own - weights) @ task.field.trend)


@dataclass(frozen=True)
class TS(Predictor):
    """The response that makes the unit's own innovation zero, given its neighbours' responses."""

    name = "TS"
    condset = "XWy"
    joint = False
    needs = "autoregression"

    def rule(self, task: Task) -> Affine:
        weights, scale = _solved_for_target(task, task.process.filter(task.own))
        return task.linear(weights, scale[:, None] * (task.process.error_filter(task.own) @ task.field.trend))


@dataclass(frozen=True)
class BPN1(Predictor):
    """The best predictor on a graph cut down to one unit and its observed neighbours."""

    name = "BPN1"
    condset = "XWy"
    joint = False
    needs = "autoregression"

    def rule(self, task: Task) -> Affine:
        process = task.process
        rows = task.own
        inside = rows + pattern(task.neighbours)
        # The target's row of A'A, with every factor of A cut down to the target's own neighbourhood.
        factors = [
            (process.rho, process.w.T),
            (process.lam, process.m.T),
            (process.lam, process.m),
            (process.rho, process.w),
        ]
        for step, (parameter, links) in enumerate(factors):
            if step == 2 and process.case_weights is not None:  # they stand between the two halves
                rows = rows @ diagonal(process.case_weights)
            if parameter:
                rows = rows - parameter * product(rows, links).multiply(inside)
        weights, _ = _solved_for_target(task, rows)
        return task.linear(weights)


@dataclass(frozen=True)
class BPN(Predictor):
    """The best predictor on a graph cut down to the new units and their observed neighbours."""

    name = "BPN"
    condset = "XWy"
    needs = "autoregression"

    def rule(self, task: Task) -> Affine:
        field = task.field
        process = task.process
        assert isinstance(field, SparseField)
        observed = field.observed[task.targets]
        parts = []
        if observed.any():
            parts.append((np.flatnonzero(observed), BPN1().rule(task.take(observed))))
        if not observed.all():
            inside = np.union1d(field.hidden, process.w[field.hidden].indices)
            a = process.among(inside).filter()
            rows = product(a.T.tocsr()[np.searchsorted(inside, field.hidden)], a)
            equations = rows @ selector(inside, field.size)
            chosen = np.searchsorted(field.hidden, task.targets[~observed])
            parts.append((np.flatnonzero(~observed), field.implicit(field.hidden, equations, chosen)))
        return merge(parts, len(observed))
