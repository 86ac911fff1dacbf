"""Predictions as draws: from a posterior, or from the normal approximation to the estimates."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._typing import Array
from ..errors import InputError
from ..fields.base import Affine, JointField
from ..linalg.sparse import batches, reciprocal
from ..parameters import Values
from ..progress import track
from .base import Predictor, Task, prior_variance
from .engine import Part, Plan, PlugIn, apply, excluded_nugget, gradient, spills, value
from .realisations import Realisations
from .repeatable import Repeatable
from .variances import nonnegative, standard_errors

DRAW_BUDGET = 2e7  # values drawn at once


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

    def within(self, block: slice) -> "DrawGroup":
        """Those of the draws that lie in a block, with their positions there."""
        kept = (self.rows >= block.start) & (self.rows < block.stop)
        latent = None if self.latent is None else self.latent[:, kept]
        return DrawGroup(self.rows[kept] - block.start, self.theta, self.scale[kept], self.beta[:, kept], latent)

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


def _parameter_deviations(cov: Array, rng: np.random.Generator, size: int) -> Array:
    """Parameters × draws from N(0, cov). The root is taken of the correlations, so that units do not matter."""
    se = standard_errors(cov)
    inverse_se = reciprocal(se)
    eigenvalues, eigenvectors = np.linalg.eigh(cov * np.outer(inverse_se, inverse_se))
    root = se[:, None] * eigenvectors * np.sqrt(nonnegative(eigenvalues, lambda: len(eigenvalues)))
    return root @ rng.standard_normal((len(eigenvalues), size))


def in_blocks(size: int, rows: int) -> list[slice]:
    """Split so many draws into blocks that each hold a bounded number of values."""
    return list(batches(np.full(size, max(rows, 1)), DRAW_BUDGET))


def around_estimates(
    plan: Plan, predictor: Predictor, plug_in: PlugIn, rng: np.random.Generator, size: int, errors_as: str | None
) -> Iterator[tuple[slice, Array]]:
    """Blocks of draws × rows, with the prediction linear in the estimates. `errors_as` is as in `from_posterior`."""
    if np.isnan(plug_in.cov).any():
        raise InputError("This fit has no standard errors to draw its parameters from. Fix one with fixed=.")
    deviations = _parameter_deviations(plug_in.cov, rng, size)

    def prepare(part: Part) -> tuple[Part, Task, Affine, Array, Array]:
        task = part.task(plug_in.theta)
        rule = apply(predictor, task)
        return part, task, rule, value(rule, plug_in.beta, part.y), gradient(predictor, part, rule, plug_in)

    prepared = Repeatable(lambda: map(prepare, plan.parts_for(predictor)))
    for block in track(in_blocks(size, len(plan.rows.frame)), "Drawing"):
        count = block.stop - block.start
        pieces = [(np.arange(0), np.zeros((0, count)))]
        source = Realisations(plan, lambda part: part.task(plug_in.theta), rng, count, errors_as == "total")
        for part, task, rule, predicted, slopes in prepared:
            draws = predicted[:, None] + slopes @ deviations[:, block]
            if errors_as is not None:
                draws += source.errors(part, task, rule, 1.0, plug_in.beta[:, None])
            else:
                draws += source.mean_errors(task, spills(predictor))
            pieces.append((part.targets, draws))
        yield block, plan.scatter(pieces).T + plan.offsets


def posterior_in_blocks(
    plan: Plan, predictor: Predictor, groups: list[DrawGroup], rng: np.random.Generator, errors_as: str | None
) -> Iterator[tuple[slice, Array]]:
    """The same from a posterior."""
    size = sum(len(group.rows) for group in groups)
    for block in in_blocks(size, 2 * len(plan.rows.frame)):
        within = [some for group in groups if len((some := group.within(block)).rows)]
        predicted, error = from_posterior(plan, predictor, within, rng, errors_as)
        yield block, predicted + error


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
    variance = rule.variance() - task.own_noise - excluded_nugget(task, group.theta, nugget)
    variance = nonnegative(variance, partial(prior_variance, task))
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

    `errors_as` is None, `"marginal"` (right row by row, bias included, and cheap), `"joint"` (for the targets that the
    predictor takes jointly) or `"total"` (for all the targets, bias included).
    Without `nugget`, marginal errors are those of the signal.
    """
    size = sum(len(group.rows) for group in groups)
    pieces = [(np.arange(0), np.zeros((0, 2, size)))]
    sources = [Realisations(plan, group.task, rng, len(group.rows), errors_as == "total") for group in groups]
    for part in plan.parts_for(predictor):
        piece = np.zeros((len(part.targets), 2, size))  # the predictions, then their errors
        for source, (group, task, rule, predicted) in zip(sources, _over_groups(part, predictor, groups), strict=True):
            piece[:, 0, group.rows] = predicted
            if errors_as in ("joint", "total"):
                piece[:, 1, group.rows] = source.errors(part, task, rule, group.scale, group.beta)
            elif errors_as == "marginal":
                piece[:, 1, group.rows] = _root_mean_squared_error(group, task, rule, nugget)
        pieces.append((part.targets, piece))
    predicted, error = plan.scatter(pieces).transpose(1, 2, 0)
    return predicted + plan.offsets, error
