"""Counts that cannot be fitted as they were given: an offset that was not logged, and separation."""

import numpy as np

from ..._typing import Array
from ...errors import DataWarning, InputError, examples, warn
from ...linalg.basis import Basis, is_constant
from ...linalg.dense import least_squares
from .families import Poisson
from .laplace import Counts, newton
from .likelihood import Regression

WIDEST_OFFSET = 50.0  # as a logarithm, this range would be a factor of 5e21


def check_offset(counts: Counts, written: str, is_exposure: bool) -> None:
    """An offset is added on the scale of the link, so an exposure must be logged first."""
    offset = counts.offset
    if "log" in written or np.ptp(offset) == 0:
        return
    facts = f"The offset {written!r} runs from {offset.min():.4g} to {offset.max():.4g}"
    advice = (
        f"If it is an exposure, write offset='log({written})'." if is_exposure else "A group's size goes in trials=."
    )
    if np.ptp(offset) > WIDEST_OFFSET:
        raise InputError(f"{facts}, and it is added on the scale of the link, where that is absurdly wide. {advice}")
    if not is_exposure or offset.min() <= 0:
        return
    as_given, logged, without = (_deviance(counts.y, part) for part in (offset, np.log(offset), 0 * offset))
    if logged < without and as_given > max(2 * logged, logged + 30):
        warn(f"{facts}, and the counts are proportional to it, not to its exponential. {advice}", DataWarning)


def _deviance(y: Array, offset: Array) -> float:
    """Of one Poisson rate for all the rows."""
    offset = offset - offset.max()
    return float(Poisson().deviances(y, offset + np.log(y.sum() / np.exp(offset).sum())).sum())


def refuse_separation(counts: Counts, x: Array, names: list[str], working: Basis) -> None:
    """Where an ordinary GLM's coefficients run off to infinity, so do these."""
    basis, steps = Regression(x, counts.y).columns[:, :-1], []

    def step_from(w: Array) -> Array:
        z, noise = counts.working({}, w)
        root = noise**-0.5
        steps.append(basis @ np.linalg.lstsq(basis * root[:, None], z * root, rcond=None)[0] - w)
        return steps[-1]

    w, settled = newton(step_from, counts.family.start(counts.y) - counts.offset, 40)
    if not settled and np.abs(w + counts.offset).max() > 20:
        columns = working.original(x)
        sizes = np.where(is_constant(x), np.abs(columns).max(axis=0), np.ptp(columns, axis=0))
        drift = sizes * np.abs(working.transform @ least_squares(x, steps[15]))
        raise InputError(
            f"The data show separation in {examples(np.array(names)[drift > 0.05 * drift.max()])}: some rows' outcomes "
            "(all zeros, or all successes) can be fitted perfectly, so those coefficients have no finite estimate. "
            "Merge or drop those terms, or use method='bayes', whose priors hold them in."
        )
