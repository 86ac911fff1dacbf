"""The posterior of a generalised model, over its latent effects and parameters together, by NUTS."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._typing import Array
from ...errors import InputError, SingularError, generator
from ...estimates import Estimates, with_latent_values
from ...linalg.basis import is_constant
from ...linalg.dense import triangle, triangular_inverse
from ...parameters import Theta
from ...specifications.approximations import EXACT, Approximation
from ...specifications.areas import ArealSpecification
from ...specifications.covariance import CovarianceSpecification
from ...specifications.points import PointSpecification
from ..base import Sampler
from ..bayes import nuts
from ..bayes.diagnostics import posterior_estimates
from ..bayes.priors import Priors, read_priors
from .bayes import in_order, sampled, shape_parameters
from .count_checks import check_counts
from .generalised import family_starts
from .latent_effects import ArealLatentEffects, LatentEffects, PointLatentEffects


def _latent_effects(specification: CovarianceSpecification, theta: Theta) -> LatentEffects:
    if isinstance(specification, ArealSpecification):
        return ArealLatentEffects(specification, theta)
    assert isinstance(specification, PointSpecification)
    return PointLatentEffects(specification)


class Density:
    """The log posterior and its gradient, in a vector of coefficients, parameters and latent variables.

    Attributes
    ----------
    chosen
        The priors that the user gave for parameters, by name.
    start
        A plausible vector.
    """

    def __init__(self, specification: CovarianceSpecification, priors: Priors) -> None:
        self._observations = specification.observations
        self._fixed = specification.fixed
        self._x = specification.observed_design
        free = specification.free_names
        prior, self.chosen = read_priors(priors, specification.names, free, specification.basis)
        deviations = np.where(is_constant(self._x), 1000.0, 10.0) / np.sqrt(np.mean(self._x**2, axis=0))
        self._prior = prior.with_default(deviations)
        self.parameters = shape_parameters(specification, self.chosen)
        shapes = [parameter.name for parameter in self.parameters]
        self.parameters += [sampled(specification.parameters[name], self.chosen) for name in free if name not in shapes]
        # The prior's median does for all but the dispersion of a continuous response, which may be of any size.
        offered = {} if self._observations.family.is_discrete else family_starts(specification)[0]
        centres = [
            float(one.position(np.array(offered[one.name]))) if one.name in offered else one.centre
            for one in self.parameters
        ]
        theta = self._theta(np.array(centres))
        self._effects = _latent_effects(specification, theta)

        # In this basis the coefficients are about independent, with unit variance, before the effects are counted.
        working, noise, _ = self._observations.at(theta).working(self._observations.start)
        data_rows = np.c_[self._x, working] / np.sqrt(noise + 0.1)[:, None]
        r = triangle(np.vstack([data_rows, np.c_[self._prior.rows, self._prior.targets]]))
        self._basis = triangular_inverse(r[:-1, :-1])
        self._centre = self._basis @ r[:-1, -1]
        self.start = np.r_[np.zeros(self._x.shape[1]), centres, np.zeros(self._effects.size)]

    def _theta(self, positions: Array) -> Theta:
        pairs = zip(self.parameters, positions, strict=True)
        return self._fixed | {parameter.name: parameter.natural(position)[0] for parameter, position in pairs}

    def _split(self, vector: Array) -> tuple[Array, Array, Array]:
        """β, the parameters' positions on the real line, and the latent variables."""
        p = len(self._centre)
        k = len(self.parameters)
        return self._centre + self._basis @ vector[:p], vector[p : p + k], vector[p + k :]

    def expand(self, vector: Array) -> Array:
        """β, the parameters, and the observed rows' latent values."""
        beta, positions, z = self._split(vector)
        theta = self._theta(positions)
        latent = self._x @ beta + self._effects(theta, z).effects
        return np.r_[beta, [theta[parameter.name] for parameter in self.parameters], latent]

    def __call__(self, vector: Array) -> tuple[float, Array]:
        beta, positions, z = self._split(vector)
        theta = self._theta(positions)
        try:
            realised = self._effects(theta, z)
        except SingularError:
            return -np.inf, 0 * vector
        observations = self._observations.at(theta)
        latent = self._x @ beta + realised.effects
        prior_residuals = self._prior.rows @ beta - self._prior.targets
        log_density = realised.log_prior + observations.log_density(latent) - prior_residuals @ prior_residuals / 2

        in_eta = observations.gradient(latent)
        in_z, by_name = realised.gradients(in_eta)
        by_name |= observations.parameter_scores(latent)
        in_positions = np.empty(len(positions))
        for k, (parameter, position) in enumerate(zip(self.parameters, positions, strict=True)):
            log_prior, prior_slope = parameter.log_prior(position)
            log_density += log_prior
            in_positions[k] = prior_slope + parameter.natural(position)[1] * by_name.get(parameter.name, 0.0)
        in_beta = in_eta @ self._x - prior_residuals @ self._prior.rows
        return float(log_density), np.concatenate([in_beta @ self._basis, in_positions, in_z])


@dataclass(frozen=True)
class LatentPosterior(Sampler[CovarianceSpecification]):
    """The exact posterior, by the no-U-turn sampler."""

    approximation: Approximation | None = None

    def settled(self, specification: CovarianceSpecification) -> Self:
        if self.approximation not in (None, EXACT):
            raise InputError("method='bayes' takes no approximation. Leave it out, or use method='reml'.")
        return super().settled(specification)

    def estimate(self, specification: CovarianceSpecification) -> Estimates:
        check_counts(specification)
        density = Density(specification, self.priors)
        rng = generator(self.seed)
        draws, divergences = nuts.sample(density, density.expand, density.start, self.draws, self.chains, rng)
        n = len(specification.observed_design)
        names = [parameter.name for parameter in density.parameters]
        values = in_order(specification, density.chosen, names, draws[..., :-n].copy())
        estimates = posterior_estimates(values, specification.basis, names, specification.fixed, divergences)
        latent = draws[..., -n:].reshape(-1, n)
        arrays = {"mode": latent.mean(axis=0), "latent": latent[with_latent_values(len(latent))]}
        return replace(estimates, arrays=estimates.arrays | arrays)
