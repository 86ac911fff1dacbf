"""Allowing for an estimated covariance, in tests and in predictions.

J is the information on the covariance parameters θ under REML. A variance v(θ) has Satterthwaite's 2v²/(v′ J⁻¹ v′)
degrees of freedom. A prediction's squared error gains 2 tr(J⁻¹ cov(∂ŷ/∂θ)): once for the noise that the estimate of θ
adds (Kackar and Harville), and once for the bias of the plug-in variance (Harville and Jeske; Prasad and Rao).
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..fields.base import Affine, JointField
from ..linalg.dense import DenseCholesky, quadratic_rows, scaled_inverse
from ..linalg.sparse import selector
from .base import Task

FEWEST = 3.0  # degrees of freedom for a prediction; with fewer, Satterthwaite's approximation has broken down
Theta = Mapping[str, float]


def observed_covariance(field: JointField) -> Array:
    """That of the observed nodes, as a dense matrix."""
    pick = selector(np.flatnonzero(field.observed), field.size)
    return pick @ field.dot(pick.T.toarray())


@dataclass(frozen=True)
class Shift:
    """Two values of θ that differ in one parameter, by `width`, and the covariance of β at each."""

    ends: tuple[Theta, Theta]
    width: float
    covs: tuple[Array, Array]


@dataclass(frozen=True)
class SmallSample:
    """The adjustment for one fit.

    Attributes
    ----------
    cov
        Of the coefficients, in the working basis.
    shifts
        One for each estimated covariance parameter.
    parameter_cov
        J⁻¹.
    """

    cov: Array
    shifts: list[Shift]
    parameter_cov: Array

    def _satterthwaite(self, variance: Array, slopes: list[Array]) -> Array:
        spread = quadratic_rows(np.reshape(slopes, (len(slopes), len(variance))).T, self.parameter_cov)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(variance > 0, np.minimum(2 * variance**2 / spread, 1e10), np.nan)

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """For the t test of each row's combination of the coefficients."""
        slopes = [quadratic_rows(contrasts, shift.covs[1] - shift.covs[0]) / shift.width for shift in self.shifts]
        return self._satterthwaite(quadratic_rows(contrasts, self.cov), slopes)

    def joint_degrees_of_freedom(self, contrasts: Array) -> float:
        """For the denominator of their F test, which matches the mean of a sum of squared t (Fai and Cornelius)."""
        directions = np.linalg.qr(contrasts.T)[0].T
        each = self.degrees_of_freedom(np.linalg.eigh(directions @ self.cov @ directions.T)[1].T @ directions)
        if len(each) == 1 or each.min() <= 2:
            return float(each.min() if len(each) == 1 else 2.0)
        mean = (each / (each - 2)).sum()
        return float(2 * mean / max(mean - len(each), 1e-10))

    def prediction(
        self,
        task_at: Callable[[Theta], Task],
        rule_for: Callable[[Task], Affine],
        variance_of: Callable[[Task, Affine, Theta], Array],
        estimates: Theta,
        gains: bool,
    ) -> tuple[Array, Array]:
        """What each target's squared error gains, and its degrees of freedom.

        `variance_of` gives the squared error with everything known, to which the coefficients' share is added here.
        Without `gains`, as for an expected value, the gain is zero.
        """
        task = task_at(estimates)
        field = task.field
        is_joint = gains and isinstance(field, JointField) and field.observed.any()
        root = DenseCholesky(observed_covariance(task.joint)).color(np.eye(field.observed.sum())) if is_joint else None
        slopes = []
        moves = []
        for shift in self.shifts:
            errors = []
            values = []
            for theta, cov in zip(shift.ends, shift.covs, strict=True):
                moved = task_at(theta)
                rule = rule_for(moved)
                errors.append(variance_of(moved, rule, theta) + quadratic_rows(rule.design, cov))
                values.append(np.zeros((len(task.targets), 0)) if root is None else _predictions(moved, rule, root))
            slopes.append((errors[1] - errors[0]) / shift.width)
            moves.append((values[1] - values[0]) / shift.width)
        rule = rule_for(task)
        variance = variance_of(task, rule, estimates) + quadratic_rows(rule.design, self.cov)
        gain = np.zeros(len(task.targets))
        for j, move in enumerate(moves):
            for k, other in enumerate(moves):
                gain += 2 * self.parameter_cov[j, k] * np.einsum("ij,ij->i", move, other)
        return gain, np.maximum(self._satterthwaite(variance, slopes), FEWEST)


def _predictions(task: Task, rule: Affine, responses: Array) -> Array:
    """For each column of responses at the observed nodes, with β estimated from them."""
    field = task.joint
    design = field.mean[field.observed]
    solved = field.solve(design)
    nodes = np.zeros((field.size, responses.shape[1]))
    nodes[field.observed] = responses
    return rule.design @ scaled_inverse(design.T @ solved) @ (solved.T @ responses) + rule.weights @ nodes
