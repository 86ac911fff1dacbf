"""Coefficients that maximise the Laplace likelihood, as in lme4 and glmmTMB.

The joint mode of the coefficients and the latent values ignores that the likelihood's log-determinant moves with the
coefficients. With few counts per row that biases the intercept towards the middle of the link.

Let K = Σ + diag(N) be the covariance of the working response z, h the latent values' variances given the responses, s
the slope of the curvature 1/N, and S the derivative of their mode in β. The gradient in β is X'K⁻¹(z − Xβ) − S'(h·s)/2.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...errors import SingularError
from ...families import Observations
from ...families.observations import Working
from ...fields.base import JointField
from ...linalg.newton import secant_update
from ...parameters import Theta
from ...specifications.covariance import CovarianceSpecification
from .chord import MANY_ROWS, refined
from .laplace import JointMode, LaplaceObjective, at_mode, joint_laplace, kernel_of
from .laplace_gradient import AtMode, latent_variances, with_true_curvature
from .objective import Objective


@dataclass(frozen=True)
class Evaluation:
    """The Laplace likelihood at some coefficients.

    Attributes
    ----------
    latent
        The mode of the latent values, given the coefficients.
    latent_slopes
        Its derivative in the coefficients.
    information
        X'K⁻¹X, which is close to minus the Hessian.
    field, weighted_residuals
        K and K⁻¹(z − Xβ).
    """

    beta: Array
    latent: Array
    llf: float
    gradient: Array
    latent_slopes: Array
    information: Array
    field: JointField
    weighted_residuals: Array


@dataclass(frozen=True)
class _GivenCovariance:
    """The Laplace likelihood as a function of the coefficients alone."""

    observations: Observations
    x: Array
    field_with: Callable[[Array], JointField]

    def at(self, beta: Array, start: Array) -> Evaluation:
        """`start` is a guess at the latent values."""
        mean = self.x @ beta

        def update(latent: Array) -> tuple[Array, tuple[JointField, Working, Array, Array]]:
            working = self.observations.working(latent)
            field = self.field_with(working.noise)
            weighted_residuals = field.solve(working.values - mean)
            proposed = working.values - working.noise * weighted_residuals
            further = refined(self.observations, working.noise, lambda z: field.solve(z - mean), latent, proposed)
            return further, (field, working, weighted_residuals, proposed)

        field, working, weighted_residuals, latent = at_mode(update, start)
        noise = working.noise
        penalty = field.logdet() - np.log(noise).sum() + weighted_residuals @ (latent - mean)
        solved = field.solve(self.x)
        latent_slopes = with_true_curvature(noise[:, None] * solved, working, field.solve)
        variances = latent_variances(noise, field.precision_diagonal())
        skew = variances * self.observations.curvature_slope(latent) / 2
        return Evaluation(
            beta=beta,
            latent=latent,
            llf=self.observations.log_density(latent) - penalty / 2,
            gradient=self.x.T @ weighted_residuals - latent_slopes.T @ skew,
            latent_slopes=latent_slopes,
            information=self.x.T @ solved,
            field=field,
            weighted_residuals=weighted_residuals,
        )

    def after(self, start: Evaluation, step: Array) -> Evaluation:
        return self.at(start.beta + step, start.latent + start.latent_slopes @ step)


class MarginalLaplace(LaplaceObjective):
    """Minus the Laplace log-likelihood, at the best coefficients for each value of the other parameters."""

    tolerance = 1e-7

    def __init__(self, specification: CovarianceSpecification, observations: Observations, x: Array) -> None:
        super().__init__(observations, x, kernel_of(specification))
        self._specification = specification
        self._joint = joint_laplace(specification, observations, x, reml=False)
        self.is_costly = self._joint.is_costly
        self._is_large = self.is_costly or (self._kernel is not None and len(x) > MANY_ROWS)
        if self.is_costly:
            self.tolerance = self._joint.tolerance
        self._latest: Evaluation | None = None  # each search starts from the last one's end
        self._latest_theta: Theta = {}

    @property
    def final_tolerance(self) -> float:
        """That of `maximum`, for the coefficients that are reported."""
        if self.is_costly:
            return 1e-7
        return 1e-10 if self._is_large else 1e-17

    def _given(self, theta: Theta) -> _GivenCovariance:
        return _GivenCovariance(self._observations.at(theta), self._x, self._specification.fields_for_likelihood(theta))

    def maximum(self, theta: Theta, tolerance: float = 1e-11, mode: JointMode | None = None) -> Evaluation:
        """Quasi-Newton steps in the coefficients, until one promises less than `tolerance`.

        The first search starts from the joint `mode`, which is found here unless it is given.
        """
        likelihood = self._given(theta)
        start = self._latest
        self._latest = None  # a start that fails is not tried again
        if start is None:
            mode = self._joint.mode(theta) if mode is None else mode
            best = likelihood.at(mode.gls.original()[0], mode.latent)
        elif theta == self._latest_theta:
            best = start
        else:
            best = likelihood.at(start.beta, start.latent)
        curvature = best.information
        for _ in range(60):
            step = np.linalg.solve(curvature, best.gradient)
            if step @ best.gradient / 2 < tolerance:
                break
            step /= max(1.0, np.abs(self._x @ step).max() / 3)
            trial = likelihood.after(best, step)
            while trial.llf < best.llf - 1e-7 and np.abs(step).max() > 1e-8:
                step /= 3
                trial = likelihood.after(best, step)
            curvature = secant_update(curvature, step, best.gradient - trial.gradient)
            best = trial
        self._latest = best
        self._latest_theta = dict(theta)
        return best

    def covariance(self, theta: Theta, best: Evaluation) -> Array:
        """That of the coefficients, given the other parameters: the inverse of minus the Hessian, by differences."""
        likelihood = self._given(theta)
        steps = np.linalg.cholesky(np.linalg.inv(best.information)).T  # each is one standard error long
        size = 1e-3

        def slope(step: Array) -> Array:
            above = likelihood.after(best, size * step).gradient
            if self._is_large:  # with so many rows the likelihood is all but quadratic, and one side will do
                return (best.gradient - above) / size
            return (likelihood.after(best, -size * step).gradient - above) / (2 * size)

        curvature = np.reshape([slope(step) for step in steps], steps.shape) @ steps.T
        curvature = (curvature + curvature.T) / 2
        if (np.linalg.eigvalsh(curvature) <= 0).any():
            return np.full(steps.shape, np.nan)
        return steps.T @ np.linalg.solve(curvature, steps)

    def __call__(self, theta: Theta) -> float:
        try:
            return -self.maximum(theta).llf
        except SingularError:
            return np.inf

    def _at_mode(self, theta: Theta) -> AtMode:
        best = self.maximum(theta, 1e-15)
        observations = self._observations.at(theta)
        return AtMode(observations, self._x, best.latent, best.field, best.weighted_residuals, False, False)

    def rough(self) -> Objective:
        return self._joint
