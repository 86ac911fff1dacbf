"""The Jacobian of a panel's likelihood: log |I − ρW| + log |I − λM| over all periods, less the fixed effects' part.

Estimating fixed effects takes tr(PG) out of the expected score of ρ, where P projects on their dummies and
G = W(I − ρW)⁻¹. Left so, ρ would be biased however many entities there are. The integral of that trace is therefore
added to the likelihood. In a balanced panel it is minus the log-determinant of one period, as in Lee and Yu's
likelihood. Otherwise it is a share of the whole log-determinant, and a small remainder.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev
from numpy.polynomial.chebyshev import chebpts2

from ..._typing import Array
from ...linalg.logdet import Curve
from ...specifications.panel_effects import EffectsRegression, PanelEffects, UnitData
from ...specifications.period_graphs import PeriodGraphs, PeriodWeights
from .panel_likelihood import is_regular
from .search import ParameterRange

Jacobian = Callable[[float, float], float]
MANY_UNITS = 5000  # with more, the remainder is interpolated from four values and not from ten


class _Remainder:
    """That remainder, as a polynomial in artanh(ρ / upper) that holds from zero to a little beyond `reach`."""

    def __init__(self, slope: Callable[[float], float], upper: float, reach: float, nodes: int) -> None:
        self._upper = upper
        end = np.arctanh(reach / upper)
        self._end = end if abs(end) > 0.05 else np.copysign(0.05, end)
        self._leeway = 0.02 if nodes < 10 else 0.002
        points = self._end * (1 + chebpts2(nodes)) / 2
        slopes = [slope(upper * np.tanh(point)) * upper / np.cosh(point) ** 2 for point in points]
        self._slope = Chebyshev.fit(points, slopes, nodes - 1)
        self._integral = self._slope.integ()

    def holds_at(self, rho: float) -> bool:
        point = np.arctanh(rho / self._upper)
        return bool(abs(point - self._end) < self._leeway or abs(point) <= abs(self._end) == 0.05)

    def __call__(self, rho: float) -> float:
        point = np.arctanh(rho / self._upper)
        inside = np.clip(point, min(self._end, 0) - 0.1, max(self._end, 0) + 0.1)  # beyond, it goes on straight
        return float(self._integral(inside) - self._integral(0.0) + self._slope(inside) * (point - inside))


class PanelJacobian:
    """Exact values are dear in an unbalanced panel, so there a search begins on a stand-in, and then refines that.

    Attributes
    ----------
    is_exact
        Whether `rough` needs no refining.
    """

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, free: list[str]) -> None:
        self._graphs = graphs
        self._on_effects = EffectsRegression(effects.fixed, graphs.layout, data.observed_weights)
        self._share = self._on_effects.entity_count / graphs.layout.linked.sum()
        self._ranges: dict[str, ParameterRange] = {}
        if not graphs.layout.is_balanced:
            weights = {"rho": graphs.w, "lambda": graphs.m}
            self._ranges = {name: ParameterRange(weights[name].resolvent, False) for name in weights if name in free}
        is_closed_form = is_regular(graphs, effects) or (effects.kind == "time" and graphs.w.sums_to_one)
        self._has_remainder = graphs.has_lag and not effects.is_random and not is_closed_form
        self._remainder: _Remainder | None = None
        self.is_exact = not self._ranges and not self._has_remainder

    def rough(self) -> Jacobian:
        return self._with({name: range_.surrogate for name, range_ in self._ranges.items()}, None)

    def near(self, rho: float, lam: float) -> Jacobian:
        """A function that is exact, with its first two derivatives, near this point."""
        point = {"rho": rho, "lambda": lam}
        curves = {name: range_.corrected_near(point[name]) for name, range_ in self._ranges.items()}
        if self._has_remainder and rho and (self._remainder is None or not self._remainder.holds_at(rho)):
            nodes = 4 if len(self._graphs.layout.linked) > MANY_UNITS else 10
            self._remainder = _Remainder(self._remainder_slope, self._graphs.lattice.w.upper, rho, nodes)
        return self._with(curves, self._remainder)

    def _with(self, curves: dict[str, Curve], remainder: _Remainder | None) -> Jacobian:
        graphs = self._graphs

        def logdet(name: str, weights: PeriodWeights, value: float) -> float:
            if name in curves:
                return float(curves[name](np.array(value)))
            return weights.copies * weights.resolvent.logdet(value) if value else 0.0

        def jacobian(rho: float, lam: float) -> float:
            total = (1 - self._share) * logdet("rho", graphs.w, rho) + logdet("lambda", graphs.m, lam)
            if not rho:
                return total
            total -= self._on_effects.period_count * np.log1p(-rho / graphs.lattice.w.upper)
            return total if remainder is None else total + remainder(rho)

        return jacobian

    def _remainder_slope(self, rho: float) -> float:
        """tr(PG), less the derivative of the closed forms."""
        on_effects = self._on_effects
        w = self._graphs.w
        slope = -on_effects.period_count / (w.entities.upper - rho)
        if on_effects.effects.by_entity:
            slope += (on_effects.shares - self._share) @ w.feedback(rho)
        for columns in on_effects.period_basis():
            spread: Array = w.solve(rho, w.lag(columns))
            slope += np.vdot(on_effects.weights[:, None] * columns, spread)
        return float(slope)
