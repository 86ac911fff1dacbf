"""A few sums that tell whether a rebuilt model has the numbers that the saved one had.

A hash would not do, since another processor rounds a logarithm differently.
"""

from typing import Any

import numpy as np

from .._typing import Array
from ..estimates import Estimates
from ..estimators.base import Estimator
from ..inputs.instruments import Instruments
from ..specifications.base import Specification
from ..specifications.points import PointSpecification

TOLERANCE = 1e-9  # of the sum of the terms' sizes


def instruments_of(estimator: Estimator[Any]) -> Instruments:
    instruments = estimator.options.get("instruments")
    return instruments if isinstance(instruments, Instruments) else Instruments(())


def digest(specification: Specification, estimator: Estimator[Any], estimates: Estimates) -> dict[str, Array]:
    """For each thing that loading computes again: a weighted sum of each column, and the sum of its terms' sizes."""
    parts = specification.table.computed()
    for weights in specification.weights:
        parts[weights.name] = weights.links @ _multipliers(weights.links.shape[1])
    instruments = instruments_of(estimator).columns
    if instruments is not None:
        parts["instruments"] = instruments
    if isinstance(specification, PointSpecification):
        sample = specification.covariance.sample_sites()
        kernel = specification.covariance.kernel(estimates.theta)
        parts["covariance"] = kernel.between(sample, sample).ravel()
    return {name: _sums(values) for name, values in parts.items()}


def _multipliers(size: int) -> Array:
    """Numbers between 1 and 2 that have no pattern."""
    return 1 + (np.arange(size) * 0.6180339887498949) % 1


def _sums(values: Array) -> Array:
    multipliers = _multipliers(len(values))
    columns = values.T if values.ndim == 2 else [values]
    terms = (multipliers * np.nan_to_num(column, neginf=0.0) for column in columns)
    return np.array([(column.sum(), np.abs(column).sum()) for column in terms]).reshape(-1, 2)


def changes(
    specification: Specification, estimator: Estimator[Any], estimates: Estimates, saved: dict[str, Array] | None
) -> list[str]:
    """The names of what differs from the saved fit. Formats 1 and 2 have no digest."""
    if saved is None:
        return []
    found = digest(specification, estimator, estimates)
    return [name for name, sums in saved.items() if name in found and not _agree(found[name], sums)]


def _agree(found: Array, saved: Array) -> bool:
    return found.shape == saved.shape and not (np.abs(found - saved) > TOLERANCE * saved[:, 1:]).any()
