"""Predictions as draws: from a posterior, or from the normal approximation to the estimates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._typing import Array
from ..errors import InputError
from ..fields.base import Affine, JointField
from ..linalg.sparse import reciprocal
from ..parameters import Values
from ..progress import track
from .base import Predictor, Task, prior_variance
from .engine import Part, Plan, PlugIn, apply, excluded_nugget, gradient, value
from .variances import nonnegative, standard_errors


@dataclass(frozen=True)
class DrawGroup:
    """Draws that share their spatial parameters, and so their field.

    Attributes
    ----------
    rows
        Their positions among all the draws.
    theta, scale
        A draw's covariance is its scale times that of `theta`.
    beta
        Coefficients × draws.
    latent
        In a generalised model, the fit's units' latent values: units × draws.
    """

    rows: Array
    theta: Values
    scale: Array
    beta: Array
    latent: Array | None = None

    def task(self, part: Part) -> Task:
        """The part's task at these parameters. A draw's latent values are known exactly, and so carry no noise."""
        task = part.task(self.theta)
        if self.latent is None or not isinstance(task.field, JointField):
            return task
        return replace(task, field=task.field.without_noise())

    def responses(self, part: Part) -> Array:
        """Units × draws of the values that the part's predictions condition on."""
        y = np.repeat(part.y[:, None], len(self.rows), axis=1)
        if self.latent is not None:  # the fit's units come first, wherever they are conditioned on
            known = np.flatnonzero(~np.isnan(part.y))
            y[known] = self.latent[known]
        return y


class Realisations:
    """Draws of a plan's field with mean zero. Batches of one distribution share theirs, and so are drawn jointly."""

    def __init__(self, plan: Plan, theta: Values, rng: np.random.Generator, size: int, has_noise: bool = True) -> None:
        self._has_noise = has_noise
        self.rng = rng
        self.size = size
        self._plan = plan
        self._theta = theta
        self._whole: Array | None = None

    def of(self, part: Part, field: JointField) -> Array:
        """Nodes × draws of one part's field."""
        if self._plan.whole is None or part.nodes is None:
            return field.draw(self.rng, self.size)
        if self._whole is None:
            whole = self._plan.whole(self._theta)
            self._whole = (whole if self._has_noise else whole.without_noise()).draw(self.rng, self.size)
        return self._whole[part.nodes]


def _error_draws(part: Part, task: Task, rule: Affine, source: Realisations) -> Array:
    """Targets × draws of the error about its mean: joint for unobserved targets of one field."""
    field = task.field
    errors = np.empty((len(task.targets), source.size))
    independent = field.observed[task.targets] | (not isinstance(field, JointField))
    if isinstance(field, JointField) and not independent.all():
        y = source.of(part, field)
        errors[:] = y[task.targets] - rule.weights @ y
    if independent.any():
        sd = np.sqrt(nonnegative(rule.variance() - task.own_noise, partial(prior_variance, task)))
        errors[independent] = sd[independent, None] * source.rng.standard_normal((independent.sum(), source.size))
    return errors


def _parameter_deviations(cov: Array, rng: np.random.Generator, size: int) -> Array:
    """Parameters × draws from N(0, cov). The root is taken of the correlations, so that units do not matter."""
    se = standard_errors(cov)
    inverse_se = reciprocal(se)
    eigenvalues, eigenvectors = np.linalg.eigh(cov * np.outer(inverse_se, inverse_se))
    root = se[:, None] * eigenvectors * np.sqrt(nonnegative(eigenvalues, lambda: len(eigenvalues)))
    return root @ rng.standard_normal((len(eigenvalues), size))


def around_estimates(
    plan: Plan, predictor: Predictor, plug_in: PlugIn, rng: np.random.Generator, size: int, noise: bool
) -> Array:
    """Draws × rows, with the prediction linearised in the estimates. `noise` adds the prediction error."""
    if np.isnan(plug_in.cov).any():
        raise InputError("This fit has no standard errors to draw its parameters from. Fix one with fixed=.")
    deviations = _parameter_deviations(plug_in.cov, rng, size)
    pieces = [(np.arange(0), np.zeros((0, size)))]
    source = Realisations(plan, plug_in.theta, rng, size)
    for part in plan.parts_for(predictor):
        task = part.task(plug_in.theta)
        rule = apply(predictor, task)
        predicted = value(rule, plug_in.beta, part.y)
        draws = predicted[:, None] + gradient(predictor, part, rule, plug_in) @ deviations
        if noise:
            draws = draws + _error_draws(part, task, rule, source)
        pieces.append((part.targets, draws))
    return plan.scatter(pieces).T + plan.offsets


def _over_groups(
    part: Part, predictor: Predictor, groups: list[DrawGroup]
) -> Iterator[tuple[DrawGroup, Task, Affine, Array]]:
    """Each group with its task, its rule and the predictions, targets × draws."""
    for group in track(groups, "Posterior draws"):
        task = group.task(part)
        rule = apply(predictor, task)
        yield group, task, rule, value(rule, group.beta, group.responses(part))


def _root_mean_squared_error(group: DrawGroup, task: Task, rule: Affine, nugget: bool) -> Array:
    """Targets × draws of the prediction's root mean squared error, given each draw's parameters."""
    bias = 0.0 if rule.bias is None else rule.bias() @ group.beta
    variance = nonnegative(rule.variance() - excluded_nugget(group.theta, nugget), partial(prior_variance, task))
    return np.sqrt(np.outer(variance, group.scale) + bias**2)


def from_posterior(
    plan: Plan,
    predictor: Predictor,
    groups: list[DrawGroup],
    rng: np.random.Generator,
    errors_as: str | None,
    nugget: bool = True,
) -> tuple[Array, Array]:
    """The predictions and their errors, each draws × rows.

    `errors_as` is `"joint"`, `"marginal"` (right row by row, bias included, and cheaper) or None.
    Without `nugget`, marginal errors are those of the signal.
    """
    size = sum(len(group.rows) for group in groups)
    pieces = [(np.arange(0), np.zeros((0, 2, size)))]
    sources = [Realisations(plan, group.theta, rng, len(group.rows), group.latent is None) for group in groups]
    for part in plan.parts_for(predictor):
        piece = np.zeros((len(part.targets), 2, size))  # the predictions, then their errors
        for source, (group, task, rule, predicted) in zip(sources, _over_groups(part, predictor, groups), strict=True):
            piece[:, 0, group.rows] = predicted
            if errors_as == "joint":
                piece[:, 1, group.rows] = np.sqrt(group.scale) * _error_draws(part, task, rule, source)
            elif errors_as == "marginal":
                piece[:, 1, group.rows] = _root_mean_squared_error(group, task, rule, nugget)
        pieces.append((part.targets, piece))
    predicted, error = plan.scatter(pieces).transpose(1, 2, 0)
    return predicted + plan.offsets, error
