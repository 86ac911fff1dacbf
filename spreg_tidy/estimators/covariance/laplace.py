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
from ...fields.noisy import NoisyField
from ...linalg.dense import independent_columns
from ...parameters import Theta
from ...specifications.covariance import LikelihoodFields, Sample
from .chord import Anchor, followed_mode
from .objective import Objective

Detail = TypeVar("Detail")
COSTLY_TOLERANCE = 0.05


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
    """Minus the approximate log-likelihood, restricted or not, with β at its joint mode with the latent values.

    A `sample` of the rows gives the search its start. It also tells that each value is costly, so the search then ends
    with the first step that is a small part of a standard error. Newton's step leaves an error of only its square.
    """

    tolerance = 1e-8
    difference = 1e-3  # the mode is found to 1e-10, which a shorter step would take for curvature

    def __init__(
        self, fields: LikelihoodFields, observations: Observations, x: Array, reml: bool, sample: Sample | None = None
    ) -> None:
        self._fields = fields
        self._sample = sample
        self.is_costly = sample is not None
        if self.is_costly:
            self.tolerance = COSTLY_TOLERANCE
        self._observations = observations
        self._x = x
        self._reml = reml
        self._start = observations.start  # each mode starts from the last
        self._anchor: Anchor | None = None  # the last mode, where factorisations are costly
        self._latest: tuple[Theta, JointMode] | None = None

    def mode(self, theta: Theta) -> JointMode:
        if self._anchor is not None and self._latest is not None and self._latest[0] == theta:
            return self._latest[1]
        field_with = self._fields(theta)
        observations = self._observations.at(theta)

        if self._anchor is not None:
            self._start = followed_mode(self._anchor, field_with, observations, self._x)

        def update(latent: Array) -> tuple[Array, JointMode]:
            working, noise, _ = observations.working(latent)
            field = field_with(noise)
            regression = Regression(self._x, working)
            solved = field.solve(regression.columns)
            gls = Gls(regression, field.logdet(), regression.columns.T @ solved)
            weighted_residuals = solved @ np.r_[-gls.beta, 1.0]  # this is Pw, at the next w
            proposed = working - noise * weighted_residuals
            if self._sample is not None and isinstance(field, NoisyField):
                self._anchor = Anchor(field, working, gls.original()[0], proposed)
            return proposed, JointMode(proposed, noise, gls, float(weighted_residuals @ proposed))

        try:
            mode = at_mode(update, self._start)
        except SingularError:
            self._anchor = None
            raise
        self._start = mode.latent
        self._latest = (dict(theta), mode)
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

    def rough(self) -> Objective | None:
        if self._sample is None:
            return None
        rows = self._sample.rows
        x = self._x[rows]
        return JointLaplace(
            self._sample.fields, self._observations.take(rows), x[:, independent_columns(x)], self._reml
        )
