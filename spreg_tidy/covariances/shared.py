"""An areal effect that rows share: all those of one area, or of one area in one period."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..linalg.sparse import diagonal, identity, selector
from ..memory import require_memory
from ..parameters import Axis, ModelParameter, Values
from .effects import Effect

PHI = "phi"
LEAST_NUGGET = 1e-6  # as a share of de; rows that had the very same value would have no joint precision


@dataclass(frozen=True)
class Persistence(ModelParameter):
    """The correlation between one period's effects and the next's."""

    lower: float = -1 + 1e-9
    upper: float = 1 - 1e-9
    starts: tuple[float, ...] = (0.6,)

    def axis(self, fixed: Values, variance: float) -> Axis:
        return Axis(np.tanh, np.arctanh, -6.0, 6.0)


def _time_terms(periods: int) -> list[Sparse]:
    """The AR(1) precision at a variance of one is (first − φ·second + φ²·third)/(1 − φ²)."""
    adjacent = sp.diags_array([np.ones(periods - 1)] * 2, offsets=[-1, 1], format="csr")
    return [identity(periods), adjacent, diagonal(np.r_[0.0, np.ones(periods - 2), 0.0])]


def time_coefficients(phi: float) -> Array:
    return np.array([1.0, -phi, phi**2]) / (1 - phi**2)


class SharedEffect(Effect):
    """An effect on areas, read at each row's `area`.

    With a `period` for each row, counted from zero, the precision is that of a stationary AR(1) ⊗ the areal one. Each
    period then has the areal effect's own distribution, and periods k apart have the correlation φᵏ.

    Attributes
    ----------
    cells
        Each row's area and period as one number.
    """

    def __init__(self, areal: Effect, area: Array, period: Array | None) -> None:
        self.areal = areal
        self._area = area
        self.periods = 1 if period is None else int(period.max()) + 1
        areas = areal.loadings.shape[0]
        self.cells = area if period is None else period * areas + area
        self.terms = areal.terms
        if self.periods > 1:
            require_memory(
                40.0 * self.periods * sum(term.nnz for term in areal.terms),
                f"An effect for {areas:,} areas in {self.periods:,} periods",
                "Check that time= counts periods, as years do, and use longer ones.",
            )
            self.terms = [sp.kron(time, term, "csr") for time in _time_terms(self.periods) for term in areal.terms]
            for term in self.terms:
                term.eliminate_zeros()
            self.groups = np.tile(np.arange(areal.loadings.shape[1]), self.periods)
        self.loadings = selector(self.cells, areas * self.periods) @ sp.kron(
            identity(self.periods), areal.loadings, "csr"
        )
        is_repeated = len(np.unique(self.cells)) < len(self.cells)
        self.least_nugget = max(areal.least_nugget, LEAST_NUGGET if is_repeated else 0.0)

    def parameters(self, observed: Array, negative_range: bool) -> list[ModelParameter]:
        has_response = np.bincount(self._area[observed], minlength=self.areal.loadings.shape[0]) > 0
        parameters = self.areal.parameters(has_response, negative_range)
        return parameters if self.periods == 1 else [*parameters, Persistence(PHI)]

    def coefficients(self, theta: Values) -> list[float]:
        areal = self.areal.coefficients(theta)
        return areal if self.periods == 1 else np.kron(time_coefficients(theta[PHI]), areal).tolist()

    def time_logdet(self, phi: float) -> float:
        """What the correlation over time adds to the log-determinant."""
        return -self.areal.loadings.shape[1] * (self.periods - 1) * float(np.log1p(-(phi**2)))

    def time_logdet_slope(self, phi: float) -> float:
        return self.areal.loadings.shape[1] * (self.periods - 1) * 2 * phi / (1 - phi**2)

    def logdet(self, theta: Values) -> float:
        return self.periods * self.areal.logdet(theta) + self.time_logdet(theta.get(PHI, 0.0))

    def variance_names(self, theta: Values) -> Array:
        return np.tile(self.areal.variance_names(theta), self.periods)
