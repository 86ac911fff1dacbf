"""How a change in one unit's Xβ, or in its WXγ, reaches the expected responses (I − ρW)⁻¹(Xβ + WXγ)."""

import numpy as np

from .._typing import Array
from ..linalg.resolvent import Resolvent


def average_multipliers(resolvent: Resolvent, rho: float, with_slopes: bool) -> Array:
    """The multipliers of β and γ in the average direct, indirect and total effect.

    The result is 2 × 3 × 2: the 3 × 2 multipliers, and then their slopes in ρ, which hold only `with_slopes`.
    """
    n = resolvent.n
    first, second = resolvent.logdet_derivatives(rho) if rho or with_slopes else (0.0, 0.0)
    direct = np.array([[n - rho * first, -first], [-first - rho * second, -second]]) / n
    ones = np.ones(n)
    solve = resolvent.solver(rho)
    received = solve(np.c_[ones, resolvent.w @ ones], False)
    total = np.array([received.mean(axis=0), solve(resolvent.w @ received, False).mean(axis=0)])
    return np.stack([direct, total - direct, total], axis=1)


class UnitMultipliers:
    """The multipliers of β and γ in each unit's effects, at one value of ρ."""

    def __init__(self, resolvent: Resolvent, rho: float) -> None:
        self._resolvent = resolvent
        self._rho = rho
        feedback = resolvent.multiplier_diagonal(rho, np.arange(resolvent.n))
        self._direct = np.c_[1 + rho * feedback, feedback]
        sent = resolvent.solve(rho, np.ones(resolvent.n), transpose=True)
        self._sent = np.c_[sent, resolvent.w.T @ sent]

    def of(self, changes: Array, is_lagged: Array) -> Array:
        """The direct, indirect, total and outgoing effects of `changes`, which are units × columns, per coefficient."""
        direct = self._direct[:, is_lagged.astype(int)] * changes
        total = self._resolvent.solve(self._rho, np.where(is_lagged, self._resolvent.w @ changes, changes))
        outgoing = self._sent[:, is_lagged.astype(int)] * changes - direct
        return np.array([direct, total - direct, total, outgoing])


def interpolation(resolvent: Resolvent, rho: Array) -> tuple[Array, Array]:
    """A few values of ρ, and the weights, draws × values, that take multipliers at those to multipliers at each draw.

    The multipliers are smooth in log(upper − ρ), so a few exact ones give them all.
    """
    from scipy.interpolate import make_interp_spline

    if rho.min() == rho.max():
        return rho[:1], np.ones((len(rho), 1))
    log_distance = np.log(resolvent.upper - rho)
    nodes = np.linspace(log_distance.min(), log_distance.max(), 5 + int(12 * np.ptp(log_distance)))
    spline = make_interp_spline(nodes, np.eye(len(nodes)), k=min(5, len(nodes) - 1))
    return resolvent.upper - np.exp(nodes), spline(log_distance)
