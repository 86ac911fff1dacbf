"""What an estimator returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from . import errors
from ._typing import Array
from .linalg.basis import Basis

KEPT_LATENT = 1000  # the most draws of a generalised model's latent values that a fit keeps


@dataclass(frozen=True)
class Estimates:
    """Plain numbers from which, with the model, results are built.

    Attributes
    ----------
    beta
        The coefficients of the design in its working basis. `reported` converts them.
    theta
        Every other parameter, fixed ones included.
    free
        The names in `theta` that were estimated.
    cov
        The covariance of β − `drift`·ρ, followed by the parameters in `covered`.
    notes
        Warnings, repeated in the summary.
    facts
        How the fit was made, for the summary.
    arrays
        Whatever else the estimator found.
    drift
        How β moves with ρ merely because Wy resembles the design; None for not at all. A response with a large mean
        ties the intercept so tightly to ρ that their own covariance would lose a prediction's variance in rounding.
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
    drift: Array | None = None

    @property
    def clusters(self) -> float:
        """The number of clusters on which the covariance rests, or NaN."""
        return float(self.arrays.get("clusters", np.nan))

    def to_reported(self, basis: Basis, names: Sequence[str]) -> Array:
        """The matrix that takes changes in the variables of `covariance(names)` to those in the reported ones."""
        p = len(self.beta)
        matrix = np.eye(p + len(names))
        matrix[:p, :p] = basis.transform
        if self.drift is not None and "rho" in names:
            matrix[:p, p + list(names).index("rho")] = basis.transform @ self.drift
        return matrix

    def reported(self, basis: Basis) -> "Estimates":
        """The same estimates with the coefficients of the user's own columns."""
        matrix = self.to_reported(basis, self.covered)
        return replace(self, beta=basis.transform @ self.beta, cov=matrix @ self.cov @ matrix.T, drift=None)

    def covariance(self, names: list[str]) -> Array:
        """The covariance of β (less its drift) and some other parameters, with zeros for those that are not covered."""
        p = len(self.beta)
        zeros = -1  # the row and column that are added to hold them
        rows = [*range(p), *[p + self.covered.index(name) if name in self.covered else zeros for name in names]]
        return np.pad(self.cov, (0, 1))[np.ix_(rows, rows)]


def reported_draws(draws: Array, basis: Basis) -> Array:
    """Draws that begin with working coefficients, with the reported ones in their place."""
    p = len(basis.transform)
    return np.concatenate([draws[..., :p] @ basis.transform.T, draws[..., p:]], axis=-1)


def with_latent_values(draws: int) -> Array:
    """Which of so many draws keep their latent values."""
    return np.arange(0, draws, math.ceil(draws / KEPT_LATENT))


class Notes(list[str]):
    """Warnings that are given now and kept for the summary."""

    def warn(self, message: str, category: type[Warning]) -> None:
        errors.warn(message, category)
        self.append(message)

    def boundary(self, values: dict[str, float]) -> None:
        """Warn of the parameters that are on a boundary, if there are any."""
        if values:
            self.warn(
                f"On the boundary of the range searched: {', '.join(f'{k} = {v:.5g}' for k, v in values.items())}. "
                "The fit stands, but has no reliable standard error there. Try a simpler model, or fixed=.",
                errors.BoundaryWarning,
            )

    def convergence(self, converged: bool, cov: Array | None = None) -> None:
        """Warn of a search that did not converge, or of a covariance of the estimates that could not be found."""
        if not converged:
            self.warn(
                "The search did not converge. Try a simpler model, or hold a parameter with fixed=.",
                errors.ConvergenceWarning,
            )
        if cov is not None and np.isnan(cov).any():
            self.warn(
                "The likelihood is flat at the estimates, so there are no standard errors: the data cannot tell "
                "the spatial parameters apart. Fix one with fixed=, or add covariates.",
                errors.ConvergenceWarning,
            )
