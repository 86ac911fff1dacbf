"""The Laplace approximation.

At the mode w of the latent values, the responses act as Gaussian data z = w + g/G with extra noise 1/G, where g and −G
are the log density's derivatives. So each Newton step is a linear model's fit, and so is every prediction afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._typing import Array
from ...errors import SingularError
from ...families import Observations
from ...fields.gls import Gls, Regression
from ...parameters import Theta
from ...specifications.covariance import CovarianceSpecification
from .objective import Objective

Detail = TypeVar("Detail")


@dataclass(frozen=True)
class JointMode:
    """The mode of the coefficients and the latent values together.

    Attributes
    ----------
    noise, gls
        The noise of the working data, and their regression.
    penalty
        w'Pw, the latent values' squared distance from the design.
    """

    latent: Array
    noise: Array
    gls: Gls
    penalty: float


def iterate(update: Callable[[Array], tuple[Array, Detail]], latent: Array, most: int) -> tuple[Detail, Array, bool]:
    """Damped Newton steps. `update` gives the next latent values, and whatever else it found on the way.

    The result is the last such detail, the latent values reached, and whether the steps had shrunk to rounding.
    """
    previous_size = np.inf
    for _ in range(most):
        proposed, detail = update(latent)
        size = np.abs(proposed - latent).max()
        if size < 1e-10 or previous_size / 2 < size < 1e-6:
            return detail, latent, True
        latent = latent + (proposed - latent) * min(1.0, 3 / size)
        previous_size = size
    return detail, latent, False


def at_mode(update: Callable[[Array], tuple[Array, Detail]], start: Array) -> Detail:
    """What `update` finds at the mode of the latent values."""
    detail, _, has_converged = iterate(update, start, 100)
    if not has_converged:
        raise SingularError(
            "The latent values have no mode at these parameters. Check that any offset is on the scale of the link, as "
            "a logged exposure is, and that any values in fixed= are plausible."
        )
    return detail


class JointLaplace(Objective):
    """Minus the approximate log-likelihood, restricted or not, with β at its joint mode with the latent values."""

    tolerance = 1e-8
    difference = 1e-3  # the mode is found to 1e-10, which a shorter step would take for curvature

    def __init__(
        self, specification: CovarianceSpecification, observations: Observations, x: Array, reml: bool
    ) -> None:
        self._specification = specification
        self._observations = observations
        self._x = x
        self._reml = reml
        self._start = observations.start  # each mode starts from the last

    def mode(self, theta: Theta) -> JointMode:
        field_with = self._specification.fields_for_likelihood(theta)
        observations = self._observations.at(theta)

        def update(latent: Array) -> tuple[Array, JointMode]:
            working, noise, _ = observations.working(latent)
            field = field_with(noise)
            regression = Regression(self._x, working)
            solved = field.solve(regression.columns)
            gls = Gls(regression, field.logdet(), regression.columns.T @ solved)
            weighted_residuals = solved @ np.r_[-gls.beta, 1.0]  # this is Pw, at the next w
            proposed = working - noise * weighted_residuals
            return proposed, JointMode(proposed, noise, gls, float(weighted_residuals @ proposed))

        mode = at_mode(update, self._start)
        self._start = mode.latent
        return mode

    def llf(self, theta: Theta, mode: JointMode) -> float:
        deviance = mode.gls.logdet - np.log(mode.noise).sum() + mode.penalty
        if self._reml:
            deviance += mode.gls.information_logdet - self._x.shape[1] * np.log(2 * np.pi)
        return self._observations.at(theta).log_density(mode.latent) - float(deviance) / 2

    def __call__(self, theta: Theta) -> float:
        try:
            return -self.llf(theta, self.mode(theta))
        except SingularError:
            return np.inf
