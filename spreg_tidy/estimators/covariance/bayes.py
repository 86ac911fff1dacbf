"""The posterior of a linear model for points or areas."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ..._typing import Array
from ...errors import InputError, SingularError, generator
from ...estimates import Estimates, Notes
from ...parameters import Distribution, ModelParameter, Theta
from ...specifications.approximations import EXACT, Approximation, chosen_approximation
from ...specifications.covariance import CovarianceSpecification
from ...specifications.points import PointSpecification
from ..base import Sampler
from ..bayes.collapsed import Collapsed, ConditionalRegression
from ..bayes.priors import SampledParameter, read_priors
from .gaussian import likelihood_of, regression_of

NO_APPROXIMATION = "method='bayes' takes no approximation. Over 5,000 sites, pass approximation='exact'."


def sampled(parameter: ModelParameter, chosen: Mapping[str, Distribution]) -> SampledParameter:
    """A parameter under the prior that was `chosen` for it, or else under its default one."""
    prior = chosen[parameter.name] if parameter.name in chosen else parameter.default_prior()
    return SampledParameter(parameter.name, *parameter.estimation_bounds, prior)


def shape_parameters(
    specification: CovarianceSpecification, chosen: Mapping[str, Distribution]
) -> list[SampledParameter]:
    """The free parameters of the covariance that are not variances."""
    covariance = specification.covariance
    names = [
        name for name in covariance.spatial if name not in specification.fixed and name not in covariance.variances
    ]
    return [sampled(covariance.spatial[name], chosen) for name in names]


def in_order(
    specification: CovarianceSpecification, chosen: Mapping[str, Distribution], names: list[str], draws: Array
) -> Array:
    """Draws that end with the parameters `names`, with any interchangeable terms sorted in each.

    Otherwise the terms would trade places between draws, and the mean of each would describe neither.
    """
    pinned = {*specification.fixed, *chosen}
    if not specification.covariance.has_interchangeable_terms(pinned):
        return draws
    ordered = draws.copy()
    for row in ordered.reshape(-1, draws.shape[-1])[:, -len(names) :]:
        theta = specification.covariance.in_order(specification.fixed | dict(zip(names, row, strict=True)), pinned)
        row[:] = [theta[name] for name in names]
    return ordered


@dataclass(frozen=True)
class GaussianPosterior(Sampler[CovarianceSpecification]):
    """One variance sets the scale, and the others go as ratios to it, unless one has a prior or a value of its own."""

    approximation: Approximation | None = None

    def settled(self, specification: CovarianceSpecification) -> Self:
        if isinstance(specification, PointSpecification):
            has_random_effects = bool(specification.covariance.random)
            if chosen_approximation(self.approximation, len(specification.observed_sites), has_random_effects) != EXACT:
                raise InputError(NO_APPROXIMATION)
        return super().settled(specification)

    def estimate(self, specification: CovarianceSpecification) -> Estimates:
        from scipy import stats

        fixed = specification.fixed
        regression = regression_of(specification)
        likelihood = likelihood_of(specification, regression, reml=True)
        free = specification.free_names
        coefficient_prior, chosen = read_priors(self.priors, specification.names, free, specification.basis)
        parameters = shape_parameters(specification, chosen)

        all_variances = specification.covariance.variances
        variances = [variance for name, variance in all_variances.items() if name in free]
        has_own_size = any(name in chosen or fixed.get(name) for name in all_variances)
        are_ratios = bool(variances) and not has_own_size and specification.noise is None
        for variance in variances[1:] if are_ratios else variances:
            if are_ratios:  # under this prior, a ratio r has r/(1 + r) uniform
                prior = stats.betaprime(1, 1, scale=variances[0].weight / variance.weight)
            else:
                prior = chosen.get(variance.name, variance.default_prior(regression.variance))
            parameters.append(SampledParameter(variance.name, 0.0, np.inf, prior))
        unit_scale = {variances[0].name: 1.0} if are_ratios else {}

        def given(values: Theta) -> ConditionalRegression | None:
            try:
                gls = likelihood.gls(fixed | unit_scale | values)
            except SingularError:
                return None
            root = regression.to_original @ np.linalg.cholesky(gls.cov)
            log_volume = -0.5 * (gls.logdet + gls.information_logdet)
            return ConditionalRegression(log_volume, gls.original()[0], root, gls.deviance)

        posterior = Collapsed(
            parameters=parameters,
            given=given,
            n=regression.n,
            prior=coefficient_prior,
            scaled=[variance.name for variance in variances] if are_ratios else [],
            scale_prior=None,
            typical_scale=regression.variance / variances[0].weight if variances else 1.0,
            relabel=partial(in_order, specification, chosen),
        )
        estimates = posterior.sample(fixed, self.draws, self.chains, generator(self.seed), nodes=(200, 36))
        notes = Notes(estimates.notes)
        for remark in specification.data_remarks(estimates.theta):
            notes.warn(remark.message, remark.category)
        return replace(estimates, notes=tuple(notes))
