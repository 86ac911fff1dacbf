"""What an estimator returns."""

from dataclasses import dataclass, field

import numpy as np

from .. import errors
from .._typing import Array


@dataclass(frozen=True)
class Fit:
    """Plain numbers from which, with the model, results are built.

    Attributes
    ----------
    beta
        The coefficients.
    theta
        Every other parameter, fixed ones included.
    free
        The names in `theta` that were estimated.
    cov
        The covariance of β followed by the parameters in `covered`.
    notes
        Warnings, repeated in the summary.
    facts
        How the fit was made, for the summary.
    arrays
        Whatever else the estimator found.
    """

    method: str
    beta: Array
    theta: dict[str, float]
    free: tuple[str, ...]
    cov: Array
    covered: tuple[str, ...] = ()
    llf: float = np.nan
    converged: bool = True
    notes: tuple[str, ...] = ()
    facts: dict[str, str] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)

    def covariance(self, names: list[str]) -> Array:
        """The covariance of β and some other parameters, with zeros for those that are not covered."""
        p = len(self.beta)
        rows = [*range(p), *[p + self.covered.index(name) if name in self.covered else -1 for name in names]]
        return np.pad(self.cov, (0, 1))[np.ix_(rows, rows)]


class Notes(list[str]):
    """Warnings that are given now and kept for the summary."""

    def warn(self, message: str, category: type[Warning]) -> None:
        errors.warn(message, category)
        self.append(message)

    def boundary(self, values: dict[str, float]) -> None:
        if values:
            self.warn(
                f"On the boundary of the range searched: {', '.join(f'{k} = {v:.5g}' for k, v in values.items())}. "
                "The fit stands, but has no reliable standard error there. Try a simpler model, or fixed=.",
                errors.BoundaryWarning,
            )

    def convergence(self, converged: bool, cov: Array | None = None) -> None:
        if not converged:
            self.warn("The search did not converge. Try a simpler model, or other starts.", errors.ConvergenceWarning)
        if cov is not None and np.isnan(cov).any():
            self.warn(
                "The likelihood is flat at the estimates, so there are no standard errors: the data cannot tell "
                "the spatial parameters apart. Fix one with fixed=, or add covariates.",
                errors.ConvergenceWarning,
            )
