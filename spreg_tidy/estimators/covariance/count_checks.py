"""Responses that cannot be fitted as they were given: an offset that was not logged, and separation."""

from dataclasses import replace

import numpy as np

from ..._typing import Array
from ...errors import DataWarning, InputError, examples, warn
from ...families import Poisson
from ...fields.gls import Regression
from ...linalg.basis import is_constant
from ...linalg.dense import least_squares
from ...specifications.covariance import CovarianceSpecification
from ...specifications.estimability import check_response_varies
from .laplace import iterate

WIDEST_OFFSET = 50.0  # as a logarithm, this range would be a factor of 5e21


def check_counts(specification: CovarianceSpecification) -> None:
    """The responses must vary. An offset is added on the scale of the link, so an exposure must be logged first."""
    observations = specification.observations
    check_response_varies(observations.rough_y, specification.table.response_name)
    written = specification.table.offset_text
    offset = observations.offset
    if "log" in written or np.ptp(offset) == 0:
        return
    facts = f"The offset {written!r} runs from {offset.min():.4g} to {offset.max():.4g}"
    family = observations.family
    advice = f"If it is an exposure, write offset='log({written})'."
    if not family.has_exposure:
        advice = "A group's size goes in trials=." if family.has_trials else "Give it as a logit."
    if np.ptp(offset) > WIDEST_OFFSET:
        raise InputError(f"{facts}, and it is added on the scale of the link, where that is absurdly wide. {advice}")
    if not family.has_exposure or offset.min() <= 0:
        return
    y = observations.rough_y if family.is_discrete else observations.y * 5 / observations.y.mean()  # free of units
    as_given, logged, without = (_deviance(y, part) for part in (offset, np.log(offset), 0 * offset))
    if logged < without and as_given > max(2 * logged, logged + 30):
        warn(f"{facts}, and the responses are proportional to it, not to its exponential. {advice}", DataWarning)


def _deviance(y: Array, offset: Array) -> float:
    """The deviance of one Poisson rate for all the rows."""
    offset = offset - offset.max()
    return float(Poisson().deviances(y, offset + np.log(y.sum() / np.exp(offset).sum())).sum())


def refuse_separation(specification: CovarianceSpecification) -> None:
    """Where an ordinary GLM's coefficients run off to infinity, so do these. A bound then acts as a zero does."""
    observations = specification.observations
    if not observations.family.has_mass_at_edge:
        return
    is_censored = observations.is_censored
    observations = replace(
        observations, y=np.where(is_censored, 0.0, observations.y), is_censored=np.zeros_like(is_censored)
    )
    x = specification.observed_design
    basis = Regression(x, observations.y).basis
    steps = []

    def update(latent: Array) -> tuple[Array, None]:
        working, noise, _ = observations.working(latent)
        root = noise**-0.5
        proposed = basis @ np.linalg.lstsq(basis * root[:, None], working * root, rcond=None)[0]
        steps.append(proposed - latent)
        return proposed, None

    _, latent, has_converged = iterate(update, observations.start, 40)
    if has_converged or np.abs(latent + observations.offset).max() <= 20:
        return
    columns = specification.basis.original(x)
    sizes = np.where(is_constant(x), np.abs(columns).max(axis=0), np.ptp(columns, axis=0))
    drift = sizes * np.abs(specification.basis.transform @ least_squares(x, steps[15]))
    drifting = np.array(specification.names)[drift > 0.05 * drift.max()]
    raise InputError(
        f"The data show separation in {examples(drifting)}: some rows' outcomes (all zeros or censored, or all "
        "successes) can be fitted perfectly, so those coefficients have no finite estimate. Merge or drop those "
        "terms, or use method='bayes', whose priors hold them in."
    )
