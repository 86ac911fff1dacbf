"""The time lags of a dynamic panel, y(t) = ρWy(t) + τy(t − 1) + ηWy(t − 1) + …"""

from functools import cached_property

import numpy as np

from .._typing import Array
from ..linalg.spectral_rule import SpectralRule
from ..parameters import Values
from .period_graphs import PeriodGraphs

TIME_LAGS = ("tau", "eta")


class Dynamics:
    """The lagged responses of a balanced panel, and how a shock travels through its periods.

    Attributes
    ----------
    history
        Entities × periods: the responses, beginning with the period before the model's first.
    """

    def __init__(self, graphs: PeriodGraphs, initial: Array, y: Array) -> None:
        self._graphs = graphs
        self._resolvent = graphs.lattice.w
        self.history = np.column_stack([initial, graphs.layout.grid(y)])

    @cached_property
    def columns(self) -> Array:
        """y(t − 1) and Wy(t − 1), for each unit."""
        previous = self._graphs.layout.by_unit(self.history[:, :-1])
        return np.column_stack([previous, self._graphs.w.lag(previous)])

    def carried(self, theta: Values, previous: Array, transpose: bool = False) -> Array:
        """τI + ηW, or its transpose, times the entities' values in the period before."""
        w = self._resolvent.w
        return theta["tau"] * previous + theta["eta"] * ((w.T if transpose else w) @ previous)

    def respond(self, theta: Values, shocks: Array, transpose: bool = False) -> Array:
        """The responses that shocks cause, both as entities × periods × columns. The transpose runs back in time."""
        solve = self._resolvent.solver(theta["rho"])
        responses = np.zeros(shocks.shape)
        previous = np.zeros(shocks[:, 0].shape)
        periods = range(shocks.shape[1])
        for period in reversed(periods) if transpose else periods:
            previous = solve(shocks[:, period] + self.carried(theta, previous, transpose), transpose)
            responses[:, period] = previous
        return responses

    @cached_property
    def spectrum(self) -> SpectralRule:
        return SpectralRule(self._resolvent)

    def largest_root(self, theta: Values) -> tuple[float, Array]:
        """The largest |τ + ηω| / |1 − ρω| over the eigenvalues ω of W, and its derivatives in ρ, τ and η."""
        omega = self.spectrum.outline
        roots = (theta["tau"] + theta["eta"] * omega) / (1 - theta["rho"] * omega)
        k = np.argmax(np.abs(roots))
        slopes = np.array([omega[k] * roots[k], 1, omega[k]]) / (1 - theta["rho"] * omega[k])
        return float(abs(roots[k])), np.real(slopes * np.exp(-1j * np.angle(roots[k])))
