"""Coefficients that maximise the Laplace likelihood, as in lme4 and glmmTMB.

The joint mode of the coefficients and the latent values ignores that the likelihood's log-determinant moves with the
coefficients. With few counts per row that biases the intercept towards the middle of the link.

With K = Σ + diag(N) the covariance of the working response z, and h the latent values' variances given the counts, the
gradient in β is X'K⁻¹(z − h·s/2 − Xβ), where s is the slope of the logarithm of the curvature 1/N.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...errors import SingularError
from ...fields.base import JointField
from ...linalg.newton import secant_update
from .domain import Domain
from .laplace import Counts, Laplace, Mode, newton, no_mode
from .likelihood import Objective
from .space import Theta


@dataclass(frozen=True)
class Evaluation:
    """The Laplace likelihood at some coefficients.

    Attributes
    ----------
    w
        The mode of the latent values, given the coefficients.
    response
        Its derivative in the coefficients.
    information
        X'K⁻¹X, which is close to minus the Hessian.
    """

    beta: Array
    w: Array
    llf: float
    gradient: Array
    response: Array
    information: Array


class MarginalLikelihood(Objective):
    """Minus the Laplace log-likelihood, at the best coefficients for each value of the other parameters."""

    tolerance = 1e-7
    difference = Laplace.difference

    def __init__(self, domain: Domain, counts: Counts, x: Array | None = None) -> None:
        self._domain = domain
        self._counts = counts
        self._joint = Laplace(domain, counts, False, x)
        self._x = self._joint.x
        self._last: Evaluation | None = None  # each search starts from the last one's end

    def _evaluate(self, theta: Theta, noisy: Callable[[Array], JointField], beta: Array, w: Array) -> Evaluation:
        mean = self._x @ beta
        latest: list = []

        def step_from(w: Array) -> Array:
            z, noise = self._counts.working(theta, w)
            field = noisy(noise)
            scores = field.solve(z - mean)
            latest[:] = field, noise, scores, z - noise * scores
            return latest[-1] - w

        if not newton(step_from, w, 100)[1]:
            raise no_mode()
        field, noise, scores, w = latest
        penalty = field.logdet() - np.log(noise).sum() + scores @ (w - mean)
        variance = noise * (1 - noise * field.sharpness())
        skew = variance * self._counts.at(theta).log_curvature_slope(w + self._counts.offset) / 2
        solved = field.solve(self._x)
        llf = self._counts.log_density(theta, w) - penalty / 2
        return Evaluation(
            beta, w, llf, self._x.T @ scores - solved.T @ skew, noise[:, None] * solved, self._x.T @ solved
        )

    def _moved(self, theta: Theta, noisy: Callable[[Array], JointField], start: Evaluation, step: Array) -> Evaluation:
        return self._evaluate(theta, noisy, start.beta + step, start.w + start.response @ step)

    def maximum(self, theta: Theta, tolerance: float = 1e-11, mode: Mode | None = None) -> Evaluation:
        """Quasi-Newton steps in the coefficients, until one promises less than `tolerance`.

        The first search starts from the joint `mode`, which is found here unless it is given.
        """
        noisy = self._domain.noisy_for_likelihood(theta)
        if self._last is None:
            mode = mode or self._joint.mode(theta)
            best = self._evaluate(theta, noisy, mode.gls.regression.original(mode.gls.beta, mode.gls.cov)[0], mode.w)
        else:
            start, self._last = self._last, None  # a start that fails is not tried again
            best = self._evaluate(theta, noisy, start.beta, start.w)
        curvature = best.information
        for _ in range(60):
            step = np.linalg.solve(curvature, best.gradient)
            promise = step @ best.gradient / 2
            if promise < tolerance:
                break
            step /= max(1.0, np.abs(self._x @ step).max() / 3)
            trial = self._moved(theta, noisy, best, step)
            while trial.llf < best.llf - 1e-7 and np.abs(step).max() > 1e-8:
                step /= 3
                trial = self._moved(theta, noisy, best, step)
            curvature = secant_update(curvature, step, best.gradient - trial.gradient)
            best = trial
        self._last = best
        return best

    def covariance(self, theta: Theta, best: Evaluation) -> Array:
        """Of the coefficients, given the other parameters: the inverse of minus the Hessian, by differences."""
        noisy = self._domain.noisy_for_likelihood(theta)
        steps = np.linalg.cholesky(np.linalg.inv(best.information)).T  # each is one standard error long
        size = 1e-3
        changes = [
            self._moved(theta, noisy, best, -size * step).gradient
            - self._moved(theta, noisy, best, size * step).gradient
            for step in steps
        ]
        curvature = np.reshape(changes, steps.shape) @ steps.T / (2 * size)
        curvature = (curvature + curvature.T) / 2
        if (np.linalg.eigvalsh(curvature) <= 0).any():
            return np.full(steps.shape, np.nan)
        return steps.T @ np.linalg.solve(curvature, steps)

    def __call__(self, theta: Theta) -> float:
        try:
            return -self.maximum(theta).llf
        except SingularError:
            return np.inf

    def rough(self) -> Objective:
        return self._joint
