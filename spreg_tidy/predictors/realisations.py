"""Draws of the errors of predictions, from draws of the field."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from .._typing import Array
from ..fields.base import Affine, JointField, Simulable
from ..fields.panel import PeriodField
from .base import Task, censored_targets, prior_variance
from .engine import Part, Plan
from .variances import nonnegative


def fitted_to(values: Array, size: int) -> Array:
    """Values at one field's nodes, cut or padded for another's. Both begin with the nodes that hold the data."""
    if len(values) >= size:
        return values[:size]
    return np.pad(values, ((0, size - len(values)), (0, 0)))


class Realisations:
    """Some draws of the errors in all the parts of one plan, at one value of the parameters.

    Parameters
    ----------
    task_of
        Gives a part's task at that value.
    for_totals
        Whether all the errors must be joint and include any bias, even where the predictor takes targets one at a time.
    """

    def __init__(
        self, plan: Plan, task_of: Callable[[Part], Task], rng: np.random.Generator, size: int, for_totals: bool
    ) -> None:
        self._plan = plan
        self._task_of = task_of
        self._rng = rng
        self._size = size
        self._for_totals = for_totals
        self._panel_effects: Array | None = None

    def errors(self, part: Part, task: Task, rule: Affine, scale: Array | float, beta: Array) -> Array:
        """Targets × draws, where the covariance is `scale` times the task's and `beta` is coefficients × draws."""
        is_only_part = len(part.targets) > self._plan.target.max()
        if isinstance(rule, Simulable) and is_only_part:
            return np.sqrt(scale) * rule.draw_errors(self._rng, self._size)
        if self._for_totals:
            return self._errors_for_totals(part, task, rule, scale, beta)
        field = task.field
        errors = np.empty((len(task.targets), self._size))
        independent = field.observed[task.targets] | (not isinstance(field, JointField))
        if isinstance(field, JointField) and not independent.all():
            y = self._draw(field) if part.nodes is None else self._whole[part.nodes]
            errors[:] = y[task.targets] - rule.weights @ y
        if independent.any():
            sd = np.sqrt(nonnegative(rule.variance() - task.own_noise, partial(prior_variance, task)))
            errors[independent] = sd[independent, None] * self._rng.standard_normal((independent.sum(), self._size))
        return np.sqrt(scale) * errors

    def mean_errors(self, task: Task, spills: bool) -> Array | float:
        """The errors of expected values, which only a panel's estimated effects give."""
        field = task.field
        if not isinstance(field, PeriodField) or not field.has_effects:
            return 0.0
        return field.mean_errors(self._draw(field), task.targets, spills)

    def _draw(self, field: JointField) -> Array:
        """Nodes × draws with mean zero. The new periods of a panel share the errors in their effects."""
        draws = field.draw(self._rng, self._size)
        if not isinstance(field, PeriodField) or not field.is_new:
            return draws
        if self._panel_effects is None:
            self._panel_effects = draws[field.effect_nodes]
            return draws
        return field.with_effects(draws, self._panel_effects)

    @cached_property
    def _whole_task(self) -> Task:
        assert self._plan.together is not None
        return self._task_of(self._plan.together())

    @cached_property
    def _whole(self) -> Array:
        return self._draw(self._whole_task.joint)

    def _true_and_observed(self, field: JointField) -> tuple[Array, Array]:
        """Draws of the nodes as targets, and as the data that have any noise too."""
        clean = field.without_noise() if field.noise is not None else field
        true = self._draw(clean)
        if field.noise is None or clean.noise is not None:
            return true, true
        observed = true.copy()
        noisy = np.flatnonzero(field.noise)
        observed[noisy] += np.sqrt(field.noise[noisy, None]) * self._rng.standard_normal((len(noisy), self._size))
        return true, observed

    @cached_property
    def _whole_true_and_observed(self) -> tuple[Array, Array]:
        return self._true_and_observed(self._whole_task.joint)

    @cached_property
    def _bias_signs(self) -> Array:
        """A bias counts as an error of that size, as it does in a standard error."""
        return self._rng.standard_normal(self._size)

    def _errors_for_totals(self, part: Part, task: Task, rule: Affine, scale: Array | float, beta: Array) -> Array:
        if self._plan.together is None:
            field = task.joint
            nodes = task.targets
            true, observed = self._true_and_observed(field)
        else:
            field = self._whole_task.joint
            nodes = np.where(censored_targets(task), task.targets, self._whole_task.targets[part.targets])
            true, observed = self._whole_true_and_observed
        width = rule.weights.shape[1]
        errors = true[nodes] - rule.weights @ fitted_to(observed, width)
        bias = rule.design + rule.weights @ fitted_to(field.mean, width) - field.mean[nodes]
        return np.sqrt(scale) * errors + (bias @ beta) * self._bias_signs
