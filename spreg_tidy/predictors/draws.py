"""Predictions as draws: from a posterior, or from the normal approximation to the estimates."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..errors import InputError
from ..fields.base import Affine, JointField
from ..linalg.sparse import reciprocal
from ..progress import track
from .base import Predictor, Task
from .engine import Estimates, Part, Plan, Theta, apply, gradient, value
from .variances import nonnegative, standard_errors


@dataclass(frozen=True)
class Group:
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
    theta: Theta
    scale: Array
    beta: Array
    latent: Array | None = None

    def responses(self, part: Part) -> Array:
        y = np.repeat(part.y[:, None], len(self.rows), axis=1)
        if self.latent is not None:  # the fit's units come first, wherever they are conditioned on
            known = np.flatnonzero(~np.isnan(part.y))
            y[known] = self.latent[known]
        return y


class Realisations:
    """Draws of a plan's field with mean zero. Batches of one distribution share theirs, and so are drawn jointly."""

    def __init__(self, plan: Plan, theta: Theta, rng: np.random.Generator, size: int) -> None:
        self.rng = rng
        self.size = size
        self._plan = plan
        self._theta = theta
        self._whole: Array | None = None

    def of(self, part: Part, field: JointField) -> Array:
        if self._plan.whole is None or part.nodes is None:
            return field.draw(self.rng, self.size)
        if self._whole is None:
            self._whole = self._plan.whole(self._theta).draw(self.rng, self.size)
        return self._whole[part.nodes]


def errors(part: Part, task: Task, rule: Affine, source: Realisations) -> Array:
    """Targets × draws of the error about its mean: joint for unobserved targets of one field."""
    size = source.size
    field, out = task.field, np.empty((len(task.targets), size))
    alone = field.observed[task.targets] | (not isinstance(field, JointField))
    if isinstance(field, JointField) and not alone.all():
        y = source.of(part, field)
        out[:] = y[task.targets] - rule.weights @ y
    if alone.any():
        spread = np.sqrt(nonnegative(rule.variance() - task.own_noise, task._prior_variance))
        out[alone] = spread[alone, None] * source.rng.standard_normal((alone.sum(), size))
    return out


def around_estimates(
    plan: Plan, predictor: Predictor, estimates: Estimates, rng: np.random.Generator, size: int, noise: bool
) -> Array:
    """Draws × rows, with the prediction linearised in the estimates."""
    if np.isnan(estimates.cov).any():
        raise InputError("This fit has no standard errors to draw its parameters from. Fix one with fixed=.")
    spread = standard_errors(estimates.cov)
    values, vectors = np.linalg.eigh(estimates.cov * np.outer(*[reciprocal(spread)] * 2))
    root = spread[:, None] * vectors * np.sqrt(nonnegative(values, lambda: len(values)))
    shifts = root @ rng.standard_normal((len(values), size))
    pieces = [(np.arange(0), np.zeros((0, size)))]
    source = Realisations(plan, estimates.theta, rng, size)
    for part in plan.parts(predictor.joint) if len(plan.target) else ():
        task = part.task(estimates.theta)
        rule = apply(predictor, task)
        found = value(rule, estimates.beta, part.y)[:, None] + gradient(predictor, part, rule, estimates) @ shifts
        pieces.append((part.targets, found + errors(part, task, rule, source) if noise else found))
    return plan.scatter(pieces).T + plan.offsets


def over_groups(part: Part, predictor: Predictor, groups: list[Group]) -> Iterator[tuple[Group, Task, Affine, Array]]:
    """Each group with its task, its rule and the predictions, targets × draws."""
    for group in track(groups, "Posterior draws"):
        task = part.task(group.theta)
        rule = apply(predictor, task)
        yield group, task, rule, value(rule, group.beta, group.responses(part))


def from_posterior(
    plan: Plan,
    predictor: Predictor,
    groups: list[Group],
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
    sources = [Realisations(plan, group.theta, rng, len(group.rows)) for group in groups]
    for part in plan.parts(predictor.joint) if len(plan.target) else ():
        found = np.zeros((len(part.targets), 2, size))
        for source, (group, task, rule, predicted) in zip(sources, over_groups(part, predictor, groups), strict=True):
            found[:, 0, group.rows] = predicted
            if errors_as == "joint":
                found[:, 1, group.rows] = np.sqrt(group.scale) * errors(part, task, rule, source)
            elif errors_as == "marginal":
                bias = 0.0 if rule.bias is None else rule.bias() @ group.beta
                excluded = 0.0 if nugget else group.theta.get("ie", 0.0)
                variance = nonnegative(rule.variance() - excluded, task._prior_variance)
                found[:, 1, group.rows] = np.sqrt(np.outer(variance, group.scale) + bias**2)
        pieces.append((part.targets, found))
    predicted, error = plan.scatter(pieces).transpose(1, 2, 0)
    return predicted + plan.offsets, error
