"""Whether Laplace's approximation is good enough for a continuous response.

It takes each row's log density for a parabola in the latent value. Quadrature over one row at a time tells by how much
that misstates the likelihood. The slope of that error moves the maximum. A large error is a danger too: it vanishes
with the variances, and so has pushed the estimates along the ridge where they trade off against the dispersion.
"""

import numpy as np
from scipy.special import logsumexp

from ..._typing import Array
from ...errors import SingularError, SpregTidyWarning
from ...estimates import Notes
from ...linalg.sparse import batches
from ...parameters import Parametrisation, Theta
from ...specifications.covariance import CovarianceSpecification
from .laplace import JointLaplace
from .laplace_gradient import latent_variances
from .search import Optimum

NODES = np.linspace(-12, 12, 73)[:, None]  # in standard deviations of a latent value
TOLERATED_SHIFT = 1.0  # standard errors
TOLERATED_ERROR = 2.0  # in the log-likelihood
TOLERATED_PER_ROW = 0.005


def _correction(specification: CovarianceSpecification, joint: JointLaplace, theta: Theta) -> float:
    """Roughly the exact log-likelihood less the approximate one."""
    mode = joint.mode(theta)
    observations = specification.observations.at(theta)
    noise = mode.noise
    deviations = np.sqrt(np.maximum(latent_variances(noise, mode.field.precision_diagonal()), 0.0))
    total = 0.0
    for part in batches(np.full(len(noise), len(NODES)), 2e6):
        rows = observations.take(np.arange(part.start, part.stop))
        latent = mode.latent[part]
        steps = NODES * deviations[part]
        parabola = rows.log_densities(latent) + rows.gradient(latent) * steps - steps**2 / (2 * noise[part])
        excess = rows.log_densities(latent + steps) - parabola
        total += float((logsumexp(excess - NODES**2 / 2, axis=0) - logsumexp(-(NODES**2) / 2)).sum())
    return total


def _shift(
    specification: CovarianceSpecification, joint: JointLaplace, axes: Parametrisation, optimum: Optimum
) -> float:
    """About how many standard errors the exact likelihood's maximum lies from the estimates."""
    variances, directions = np.linalg.eigh(optimum.position_cov)
    inside = axes.inside(optimum.position)

    def correction(step: Array) -> float:
        position = optimum.position.copy()
        position[inside] += step
        return _correction(specification, joint, axes.theta(np.clip(position, axes.lower, axes.upper)))

    # Where a direction is all but unknown, a step of one is as far as the comparison means anything.
    steps = (directions * np.sqrt(np.clip(variances, 0.0, 1.0))).T
    return float(np.linalg.norm([(correction(step / 4) - correction(-step / 4)) * 2 for step in steps]))


def note_inaccuracy(
    notes: Notes, specification: CovarianceSpecification, joint: JointLaplace, axes: Parametrisation, optimum: Optimum
) -> None:
    try:
        shift = _shift(specification, joint, axes, optimum)
        error = abs(_correction(specification, joint, optimum.theta))
    except SingularError:
        return
    if shift > TOLERATED_SHIFT or error > max(TOLERATED_ERROR, TOLERATED_PER_ROW * len(specification.observed_design)):
        notes.warn(
            "Laplace's approximation is poor for responses this skewed: it misstates the log-likelihood by about "
            f"{error:.1f}. The variances, the dispersion and the intercept may be off by more than their errors. "
            "fit('bayes') is exact; a smoother cov=, or another family, may help too.",
            SpregTidyWarning,
        )
