"""The Laplace approximation.

At the mode w of the latent values, the counts act as Gaussian data z = w + g/G with extra noise 1/G,
where g and −G are the log density's derivatives. So each Newton step is a linear model's fit, and so is
every prediction afterwards.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...errors import SingularError
from .domain import Domain
from .families import Poisson
from .likelihood import Gls, Objective, Regression
from .space import Theta


@dataclass(frozen=True)
class Counts:
    """The observed rows' responses, offsets and distribution."""

    y: Array
    offset: Array
    family: Poisson

    def at(self, theta: Theta) -> Poisson:
        return replace(self.family, dispersion=theta.get("dispersion", 1.0))

    def log_density(self, theta: Theta, w: Array) -> float:
        return float(self.at(theta).log_density(self.y, w + self.offset).sum())

    def working(self, theta: Theta, w: Array) -> tuple[Array, Array]:
        """z and its noise variance."""
        gradient, curvature = self.at(theta).derivatives(self.y, w + self.offset)
        noise = 1 / np.maximum(curvature, 1e-12)
        return w + gradient * noise, noise


@dataclass(frozen=True)
class Mode:
    w: Array
    noise: Array
    gls: Gls
    penalty: float  # w'Pw


def no_mode() -> SingularError:
    return SingularError(
        "The latent values have no mode at these parameters. Check that any offset is on the scale of the link, as a "
        "logged exposure is, and that any values in fixed= are plausible."
    )


def newton(step_from: Callable[[Array], Array], w: Array, most: int) -> tuple[Array, bool]:
    """The last point tried, and whether its step had shrunk to rounding."""
    before = np.inf
    for _ in range(most):
        step = step_from(w)
        size = np.abs(step).max()
        if size < 1e-10 or before / 2 < size < 1e-6:
            return w, True
        w, before = w + step * min(1.0, 3 / size), size
    return w, False


class Laplace(Objective):
    """Minus the approximate log-likelihood, restricted or not, with β at its joint mode with the latent values."""

    tolerance = 1e-8
    difference = 1e-3  # the mode is found to 1e-10, which a shorter step would take for curvature

    def __init__(self, domain: Domain, counts: Counts, reml: bool, x: Array | None = None) -> None:
        self.domain, self.counts, self.reml = domain, counts, reml
        self.x = domain.design[domain.table.observed] if x is None else x
        self._w = counts.family.start(counts.y) - counts.offset  # each mode starts from the last

    def mode(self, theta: Theta) -> Mode:
        found: list[Mode] = []
        noisy = self.domain.noisy_for_likelihood(theta)

        def step_from(w: Array) -> Array:
            z, noise = self.counts.working(theta, w)
            field, regression = noisy(noise), Regression(self.x, z)
            solved = field.solve(regression.columns)
            gls = Gls(regression, field.logdet(), regression.columns.T @ solved)
            pull = solved @ np.r_[-gls.beta, 1.0]  # Pw, at the next w
            found[:] = [Mode(z - noise * pull, noise, gls, float(pull @ (z - noise * pull)))]
            return found[0].w - w

        if not newton(step_from, self._w, 100)[1]:
            raise no_mode()
        self._w = found[0].w
        return found[0]

    def llf(self, theta: Theta, mode: Mode) -> float:
        twice = mode.gls.logdet - np.log(mode.noise).sum() + mode.penalty
        if self.reml:
            twice += mode.gls.information_logdet - self.x.shape[1] * np.log(2 * np.pi)
        return self.counts.log_density(theta, mode.w) - float(twice) / 2

    def __call__(self, theta: Theta) -> float:
        try:
            return -self.llf(theta, self.mode(theta))
        except SingularError:
            return np.inf
