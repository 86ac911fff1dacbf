"""The Laplace approximation.

At the mode w of the latent values, the responses act as Gaussian data z = w + g/G with extra noise 1/G, where g and −G
are the log density's derivatives. So each Newton step is a linear model's fit, and so is every prediction afterwards.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..._typing import Array
from ...covariances.kernel import Kernel
from ...errors import SingularError
from ...families import Observations
from ...fields.base import JointField
from ...fields.gls import Gls, Regression
from ...fields.noisy import NoisyField
from ...linalg.dense import independent_columns
from ...linalg.newton import Score
from ...parameters import Parametrisation, Theta
from ...specifications.approximations import EXACT_COUNTS_UP_TO
from ...specifications.covariance import CovarianceSpecification, LikelihoodFields, Sample
from ...specifications.points import PointSpecification
from .chord import MANY_ROWS, Anchor, followed_mode, refined
from .laplace_gradient import AtMode, LaplaceScores
from .objective import Objective

Detail = TypeVar("Detail")
COSTLY_TOLERANCE = 0.05
ROUGH_TOLERANCE = 0.3


@dataclass(frozen=True)
class JointMode:
    """The mode of the coefficients and the latent values together.

    Attributes
    ----------
    noise, field, gls
        The noise of the working data, their covariance and their regression.
    weighted_residuals
        Pw, where w'Pw is the latent values' squared distance from the design.
    """

    latent: Array
    noise: Array
    field: JointField
    gls: Gls
    weighted_residuals: Array

    @property
    def penalty(self) -> float:
        return float(self.weighted_residuals @ self.latent)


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


class LaplaceObjective(Objective):
    """What both objectives share. For points, whose covariance comes from a `kernel`, they know their gradient."""

    difference = 1e-3  # the mode is found to 1e-10, which a shorter step would take for curvature
    has_exact_hessian = True

    def __init__(self, observations: Observations, x: Array, kernel: Callable[[Theta], Kernel] | None) -> None:
        self._observations = observations
        self._x = x
        self._kernel = kernel
        if kernel is not None and len(x) > MANY_ROWS:  # Newton's last step leaves about the square of this
            self.tolerance = 1e-4 if len(x) <= EXACT_COUNTS_UP_TO else 5e-3

    @abstractmethod
    def _at_mode(self, theta: Theta) -> AtMode: ...

    def _scores(self, axes: Parametrisation) -> LaplaceScores | None:
        if self._kernel is None:
            return None
        return LaplaceScores(
            axes, self._kernel, self._at_mode, [one.name for one in self._observations.family.parameters]
        )

    def first_score(self, parametrisation: Parametrisation) -> Score | None:
        scores = self._scores(parametrisation)
        return None if scores is None else scores.with_information

    def score(self, parametrisation: Parametrisation) -> Score | None:
        scores = self._scores(parametrisation)
        return None if scores is None else scores.with_hessian


class JointLaplace(LaplaceObjective):
    """Minus the approximate log-likelihood, restricted or not, with β at its joint mode with the latent values.

    A `sample` of the rows gives the search its start. It also tells that each value is costly, so the search then ends
    with the first step that is a small part of a standard error. Newton's step leaves an error of only its square.
    Or the start comes from all the rows under `rough_fields`, which are a cruder approximation.
    """

    tolerance = 1e-8

    def __init__(
        self,
        fields: LikelihoodFields,
        observations: Observations,
        x: Array,
        reml: bool,
        sample: Sample | None = None,
        kernel: Callable[[Theta], Kernel] | None = None,
        rough_fields: LikelihoodFields | None = None,
    ) -> None:
        super().__init__(observations, x, kernel)
        self._rough_fields = rough_fields
        self._fields = fields
        self._sample = sample
        self.is_costly = sample is not None
        if self.is_costly:
            self.tolerance = COSTLY_TOLERANCE
        self._reml = reml
        self._start = observations.start  # each mode starts from the last
        self._anchor: Anchor | None = None  # the last mode, where factorisations are costly
        self._latest: tuple[Theta, JointMode] | None = None

    def mode(self, theta: Theta) -> JointMode:
        if self._latest is not None and self._latest[0] == theta:
            return self._latest[1]
        self._latest = None  # its memory is needed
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

            def projected(v: Array) -> Array:
                return field.solve(v) - solved[:, :-1] @ (gls.cov @ (solved[:, :-1].T @ v))

            mode = JointMode(proposed, noise, field, gls, weighted_residuals)
            return refined(observations, noise, projected, latent, proposed), mode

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

    def _at_mode(self, theta: Theta) -> AtMode:
        mode = self.mode(theta)
        observations = self._observations.at(theta)
        return AtMode(observations, self._x, mode.latent, mode.field, mode.weighted_residuals, True, self._reml)

    def rough(self) -> Objective | None:
        if self._rough_fields is not None:
            rough = JointLaplace(self._rough_fields, self._observations, self._x, self._reml, kernel=self._kernel)
            rough.tolerance = ROUGH_TOLERANCE
            return rough
        if self._sample is None:
            return None
        rows = self._sample.rows
        x = self._x[rows]
        return JointLaplace(
            self._sample.fields, self._observations.take(rows), x[:, independent_columns(x)], self._reml
        )


def kernel_of(specification: CovarianceSpecification) -> Callable[[Theta], Kernel] | None:
    return specification.covariance.kernel if isinstance(specification, PointSpecification) else None


def joint_laplace(
    specification: CovarianceSpecification, observations: Observations, x: Array, reml: bool
) -> JointLaplace:
    """The objective for a model, with whatever that has to make the search cheaper."""
    rough = specification.rough() if isinstance(specification, PointSpecification) else None
    return JointLaplace(
        specification.fields_for_likelihood,
        observations,
        x,
        reml,
        sample=specification.sample(),
        kernel=kernel_of(specification),
        rough_fields=None if rough is None else rough.fields_for_likelihood,
    )
