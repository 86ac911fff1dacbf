"""Predictions of linear combinations of targets, such as regional totals, with their exact errors.

With weights a on the targets, and a predictor whose weights on the responses are H, the error is the combination
e = a − H'a of one field's nodes. Its variance is e'Σe. For the best predictor the field has a shorter way.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._typing import Array, Sparse
from ..errors import InputError
from ..fields.base import Affine
from ..fields.panel import PeriodField
from ..fields.points import PointField
from ..fields.vecchia import VecchiaField
from ..linalg.dense import quadratic_rows
from ..linalg.sparse import batches, row_sums
from ..parameters import Values
from ..progress import track
from .base import Predictor, Task
from .conditional import BP, KP3
from .draws import DrawGroup
from .engine import Forecast, Part, Plan, PlugIn, apply, excluded_nugget, gradient, value
from .realisations import fitted_to
from .repeatable import Repeatable
from .variances import nonnegative

BUDGET = 1e7  # dense weights on the nodes that are held at once


class Applied(NamedTuple):
    """A predictor's rule for one part, and the combinations' weights on that part's targets."""

    part: Part
    rule: Affine
    weights: Sparse


class Error(NamedTuple):
    """The variance of each combination's error if β were known, and the design of its bias."""

    variance: Array
    bias: Array


def _only_used(part: Part, weights: Sparse) -> tuple[Part, Sparse]:
    """The part without the targets that no combination involves, and the weights on the others."""
    on_part = weights[:, part.targets].tocsr()
    used = np.unique(on_part.indices)
    return part.take(used), on_part[:, used].tocsr()


def _is_best(predictor: Predictor, task: Task) -> bool:
    """Whether the predictions are the field's own conditional means of unobserved nodes."""
    field = task.field
    if not field.observed.any() or field.observed[task.targets].any():
        return False
    is_exact_kriging = isinstance(field, PointField) and not isinstance(field, VecchiaField)
    return type(predictor) is BP or (type(predictor) is KP3 and is_exact_kriging)


def _node_errors(truth: Task, weights: Sparse, applied: Iterable[Applied]) -> Iterator[tuple[slice, Sparse]]:
    """The combinations e = a − H'a of the nodes of `truth`, in batches of rows."""
    size = truth.field.size
    count = weights.shape[0]
    is_sparse = all(sp.issparse(one.rule.weights) for one in applied)
    for rows in [slice(0, count)] if is_sparse else batches(np.full(count, size), BUDGET):
        errors = weights[rows] @ truth.own
        if is_sparse:
            for one in applied:
                on_data = sp.csr_array(one.weights @ one.rule.weights)
                on_data.resize(count, size)
                errors = errors - on_data
        else:
            dense = errors.toarray().T
            for one in applied:
                dense -= fitted_to(one.rule.weights.T @ one.weights[rows].toarray().T, size)
            errors = sp.csr_array(dense.T)
        yield rows, errors.tocsr()


@dataclass(frozen=True)
class Combinations:
    """Some weighted sums of a plan's targets, under one predictor.

    Attributes
    ----------
    weights
        Combinations × the plan's targets.
    nugget
        False leaves the targets' nuggets out of the errors.
    """

    plan: Plan
    predictor: Predictor
    weights: Sparse
    nugget: bool = True

    def _fields(self) -> Iterator[tuple[Part, Callable[[], Iterable[Part]]]]:
        """Each distribution that holds some of the targets, and the parts in which those are predicted."""
        plan = self.plan
        if not self.weights.nnz:
            return
        if plan.together is None:
            for period in plan.parts_for(self.predictor):
                yield period, lambda period=period: [period]  # type: ignore[misc]
            return
        whole = plan.together()
        is_one_part = self.predictor.joint and "coordinates" not in plan.features
        yield whole, (lambda: [whole]) if is_one_part else (lambda: plan.parts_for(self.predictor))

    def _applied(self, parts: Iterable[Part], task_of: Callable[[Part], Task]) -> Iterator[Applied]:
        for every in parts:
            part, weights = _only_used(every, self.weights)
            if len(part.targets):
                yield Applied(part, apply(self.predictor, task_of(part)), weights)

    def _error(self, truth: Task, weights: Sparse, applied: Iterable[Applied], theta: Values, is_best: bool) -> Error:
        field = truth.joint
        nugget = excluded_nugget(truth, theta, self.nugget)
        bias = np.zeros((weights.shape[0], field.mean.shape[1]))
        if is_best:
            return Error(field.combined_error(truth.targets, weights) - weights.power(2) @ nugget, bias)
        variance = np.zeros(len(bias))
        noise = nugget + truth.own_noise  # what the nodes have, and the targets have not
        for one in applied:
            bias += one.weights @ one.rule.design
        for rows, errors in _node_errors(truth, weights, applied):
            own = weights[rows]
            variance[rows] = field.combined_variance(errors)
            variance[rows] += (own.power(2) - 2 * own.multiply(errors[:, truth.targets])) @ noise
            bias[rows] -= errors @ field.mean
        return Error(variance, bias)

    def _visit(self, task_of: Callable[[Part], Task], theta: Values, visit: Callable[[Applied], None]) -> Error:
        """Show `visit` each part's rule, and give the error of the combinations."""
        errors = []
        periods = []
        for every, parts in self._fields():
            whole, weights = _only_used(every, self.weights)
            if not len(whole.targets):
                continue
            applied = Repeatable(lambda parts=parts: self._applied(parts(), task_of))  # type: ignore[misc]
            leaves_rows_out = False  # as a point model does for its own rows, under a one-at-a-time predictor
            for one in applied:
                visit(one)
                leaves_rows_out |= whole.nodes is not None and one.part.nodes is None
            truth = task_of(whole)
            is_best = _is_best(self.predictor, truth) and not leaves_rows_out
            errors.append(self._error(truth, weights, applied, theta, is_best))
            if self.plan.together is None:
                periods.append((truth, weights, applied))
        if not errors:
            return Error(np.zeros(self.weights.shape[0]), np.zeros((self.weights.shape[0], 0)))
        variance, bias = (np.sum(values, axis=0) for values in zip(*errors, strict=True))
        return Error(variance + _between_periods(periods, len(variance)), bias)

    def forecast(self, plug_in: PlugIn, frame: pd.DataFrame, known: Array) -> Forecast:
        """The predictions at the estimates, plus what is `known` of each combination. `frame` describes those."""
        fitted = known.copy()
        slopes = np.zeros((len(known), len(plug_in.cov)))

        def add(one: Applied) -> None:
            fitted[:] += one.weights @ value(one.rule, plug_in.beta, one.part.y)
            slopes[:] += one.weights @ gradient(self.predictor, one.part, one.rule, plug_in)

        error = self._visit(lambda part: part.task(plug_in.theta), plug_in.theta, add)
        variance = _squared(error, plug_in.beta) + quadratic_rows(slopes, plug_in.cov)
        df = None
        if plug_in.small_sample is not None and self.weights.nnz:
            inflation, df = self._small_sample(plug_in)
            variance += inflation
        se = np.sqrt(nonnegative(variance, lambda: self._size(plug_in.theta)))
        return Forecast(frame, self.predictor, fitted, se, df=None if df is None else np.where(se > 0, df, 1.0))

    def _size(self, theta: Values) -> Array:
        """Roughly the size of the terms whose difference each variance is."""
        whole, _ = next(self._fields())
        task = whole.task(theta).take(np.arange(1))
        return row_sums(abs(self.weights)) ** 2 * task.field.covariance(task.own)

    def _small_sample(self, plug_in: PlugIn) -> tuple[Array, Array]:
        assert plug_in.small_sample is not None and self.plan.together is not None
        whole, weights = _only_used(self.plan.together(), self.weights)

        def combined_rule(task: Task) -> Affine:
            rule = apply(self.predictor, task)
            return replace(
                rule, design=weights @ rule.design, weights=aslinearoperator(weights) @ aslinearoperator(rule.weights)
            )

        def variance_of(task: Task, _: Affine, theta: Values) -> Array:
            applied = Repeatable(lambda: [Applied(whole, apply(self.predictor, task), weights)])
            return _squared(self._error(task, weights, applied, theta, _is_best(self.predictor, task)), plug_in.beta)

        return plug_in.small_sample.prediction(whole.task, combined_rule, variance_of, plug_in.theta, inflate=True)

    def over_posterior(self, groups: list[DrawGroup]) -> tuple[Array, Array]:
        """Draws × combinations of the prediction and of its root mean squared error, given each draw's parameters."""
        shape = (sum(len(group.rows) for group in groups), self.weights.shape[0])
        predicted = np.zeros(shape)
        sd = np.zeros(shape)
        for group in track(groups, "Posterior draws"):

            def add(one: Applied, group: DrawGroup = group) -> None:
                predicted[group.rows] += (one.weights @ value(one.rule, group.beta, group.responses(one.part))).T

            error = self._visit(group.task, group.theta, add)
            bias = (error.bias @ group.beta).T if error.bias.size else 0.0
            variance = nonnegative(error.variance, lambda theta=group.theta: self._size(theta))  # type: ignore[misc]
            sd[group.rows] = np.sqrt(np.outer(group.scale, variance) + bias**2)
        return predicted, sd


def _squared(error: Error, beta: Array) -> Array:
    return error.variance + ((error.bias @ beta) ** 2 if error.bias.size else 0.0)


def check_periods(plan: Plan, predictor: Predictor, weights: Sparse, theta: Values) -> None:
    """Refuse a combination that spans one of a panel's own periods and any other."""
    if plan.together is not None:
        return
    touched = np.zeros(weights.shape[0], int)
    touches_the_fit = np.zeros(weights.shape[0], bool)
    for period in plan.parts_for(predictor):
        is_touched = np.diff(weights[:, period.targets].tocsr().indptr) > 0
        if not is_touched.any():
            continue
        field = period.task(theta).field
        assert isinstance(field, PeriodField)
        touched += is_touched
        if not field.is_new:
            touches_the_fit |= is_touched
    if (touches_the_fit & (touched > 1)).any():
        raise InputError(
            "A group has rows to predict in one of the fit's periods and in another, and the joint error of those is "
            "not known. Add the period to by=. A group may span any number of later periods."
        )


def _between_periods(periods: list[tuple[Task, Sparse, Repeatable[Applied]]], count: int) -> Array:
    """Twice the covariances between the errors of new periods, which share the errors in their entities' effects."""
    shared = [period for period in periods if getattr(period[0].field, "is_new", False)]
    total = np.zeros(count)
    if len(shared) < 2:
        return total
    errors = [sp.vstack([some for _, some in _node_errors(*period)], format="csr") for period in shared]
    for rows in batches(np.full(count, shared[0][0].field.size), BUDGET):
        earlier: Array | float = 0.0
        for (task, _, _), of_period in zip(shared, errors, strict=True):
            field = task.field
            assert isinstance(field, PeriodField)
            with_effects = field.dot(of_period[rows].toarray().T)[field.effect_nodes]
            total[rows] += 2 * (earlier * field.times_effect_precision(with_effects)).sum(axis=0)
            earlier = earlier + with_effects
    return total
