"""Allowing for an estimated covariance, in tests and in predictions.

J is the information on the covariance parameters θ under REML. A variance v(θ) has Satterthwaite's 2v²/(v′ J⁻¹ v′)
degrees of freedom. A prediction's squared error gains 2 tr(J⁻¹ cov(∂ŷ/∂θ)): once for the noise that the estimate of θ
adds (Kackar and Harville), and once for the bias of the plug-in variance (Harville and Jeske; Prasad and Rao).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..fields.base import Affine, JointField
from ..linalg.dense import DenseCholesky, quadratic_rows, scaled_inverse
from ..linalg.sparse import selector
from ..parameters import Values
from .base import Task

MIN_DF = 3.0  # for a prediction; with fewer degrees of freedom, Satterthwaite's approximation has broken down


def observed_covariance(field: JointField) -> Array:
    """The covariance of the observed nodes, as a dense matrix."""
    pick = selector(np.flatnonzero(field.observed), field.size)
    return pick @ field.dot(pick.T.toarray())


@dataclass(frozen=True)
class Shift:
    """Two values of θ that differ in one parameter, by `width`, and the covariance of β at each."""

    ends: tuple[Values, Values]
    width: float
    covs: tuple[Array, Array]


@dataclass(frozen=True)
class SmallSample:
    """The adjustment for one fit.

    Attributes
    ----------
    cov
        The covariance of the coefficients, in the working basis.
    shifts
        One for each estimated covariance parameter.
    parameter_cov
        J⁻¹.
    """

    cov: Array
    shifts: list[Shift]
    parameter_cov: Array

    def _satterthwaite(self, variance: Array, slopes: list[Array]) -> Array:
        """The degrees of freedom of estimated variances, given their derivatives in each covariance parameter."""
        gradients = np.reshape(slopes, (len(slopes), len(variance))).T
        sampling_variance = quadratic_rows(gradients, self.parameter_cov)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(variance > 0, np.minimum(2 * variance**2 / sampling_variance, 1e10), np.nan)

    def degrees_of_freedom(self, contrasts: Array) -> Array:
        """The degrees of freedom for the t test of each row's combination of the coefficients."""
        slopes = [quadratic_rows(contrasts, shift.covs[1] - shift.covs[0]) / shift.width for shift in self.shifts]
        return self._satterthwaite(quadratic_rows(contrasts, self.cov), slopes)

    def joint_degrees_of_freedom(self, contrasts: Array) -> float:
        """The denominator degrees of freedom for the F test of all the rows' combinations together.

        They match the mean of a sum of independent squared t statistics (Fai and Cornelius).
        """
        orthonormal = np.linalg.qr(contrasts.T)[0].T
        eigenvectors = np.linalg.eigh(orthonormal @ self.cov @ orthonormal.T)[1]
        df = self.degrees_of_freedom(eigenvectors.T @ orthonormal)
        if len(df) == 1:
            return float(df[0])
        if df.min() <= 2:
            return 2.0
        mean = (df / (df - 2)).sum()
        return float(2 * mean / max(mean - len(df), 1e-10))

    def prediction(
        self,
        task_at: Callable[[Values], Task],
        rule_for: Callable[[Task], Affine],
        variance_of: Callable[[Task, Affine, Values], Array],
        estimates: Values,
        inflate: bool,
    ) -> tuple[Array, Array]:
        """What each target's squared error gains, and its degrees of freedom.

        `variance_of` gives the squared error with everything known, to which the coefficients' share is added here.
        Without `inflate`, as for an expected value, the gain is zero.
        """
        task = task_at(estimates)
        field = task.field
        root = None
        if inflate and isinstance(field, JointField) and field.observed.any():
            root = DenseCholesky(observed_covariance(field)).color(np.eye(field.observed.sum()))
        variance_slopes = []
        prediction_slopes = []
        for shift in self.shifts:
            variances = []
            predictions = []
            for theta, cov in zip(shift.ends, shift.covs, strict=True):
                shifted = task_at(theta)
                rule = rule_for(shifted)
                variances.append(variance_of(shifted, rule, theta) + quadratic_rows(rule.design, cov))
                if root is None:
                    predictions.append(np.zeros((len(rule.design), 0)))
                else:
                    predictions.append(_predictions(shifted, rule, root))
            variance_slopes.append((variances[1] - variances[0]) / shift.width)
            prediction_slopes.append((predictions[1] - predictions[0]) / shift.width)
        rule = rule_for(task)
        variance = variance_of(task, rule, estimates) + quadratic_rows(rule.design, self.cov)
        gain = np.zeros(len(variance))
        for j, slope_j in enumerate(prediction_slopes):
            for k, slope_k in enumerate(prediction_slopes):
                gain += 2 * self.parameter_cov[j, k] * np.einsum("ij,ij->i", slope_j, slope_k)
        return gain, np.maximum(self._satterthwaite(variance, variance_slopes), MIN_DF)


def _predictions(task: Task, rule: Affine, responses: Array) -> Array:
    """The predictions from each column of responses at the observed nodes, with β estimated from them."""
    field = task.joint
    design = field.mean[field.observed]
    solved = field.solve(design)
    nodes = np.zeros((field.size, responses.shape[1]))
    nodes[field.observed] = responses
    return rule.design @ scaled_inverse(design.T @ solved) @ (solved.T @ responses) + rule.weights @ nodes
