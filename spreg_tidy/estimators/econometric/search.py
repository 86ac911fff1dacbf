"""Find the highest mode of the likelihood in ρ and λ, with few factorisations.

A cheap surrogate for each log-determinant finds the modes on a grid. Each mode that could be the
highest is then polished: the surrogate is bent through exact values around it until it stops moving.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..._typing import Array
from ...linalg.differences import gradient_and_hessian
from ...linalg.logdet import Curve, corrected, interpolant, logit_grid, series_surrogate
from ...linalg.newton import minimise
from ...linalg.resolvent import Resolvent
from ...progress import silenced, track
from .likelihood import ConcentratedLikelihood

NAMES = ("rho", "lambda")
CORRECTIONS = 20  # of the surrogate, after which the search does without it
EDGE = 1e-5  # the search keeps this share of the range clear of each end


class ParameterRange:
    """The range of one spatial parameter, and a surrogate for its log-determinant that holds on that range.

    Parameters
    ----------
    whole
        Whether the range reaches the true lower bound, or only −upper.
    """

    def __init__(self, resolvent: Resolvent, whole: bool) -> None:
        self._resolvent = resolvent
        self._exact_logdets: dict[float, float] = {}
        self.upper = resolvent.upper
        if whole:
            self.lower = resolvent.lower
            self.surrogate = interpolant(resolvent.logdet, self.lower, self.upper)
        else:
            self.lower = -resolvent.upper
            self.surrogate = series_surrogate(resolvent)

    def exact(self, value: Array) -> Array:
        """The log-determinant itself."""
        rho = float(value)
        if rho not in self._exact_logdets:
            self._exact_logdets[rho] = self._resolvent.logdet(rho)
        return np.array(self._exact_logdets[rho])

    def corrected_near(self, value: float) -> Curve:
        """The surrogate, bent through exact log-determinants around `value`."""
        return corrected(self._resolvent, self.surrogate, value, self._exact_logdets)


@dataclass(frozen=True)
class LikelihoodMode:
    """A local maximum of the concentrated likelihood."""

    point: Array  # ρ and λ
    llf: float
    hessian: Array  # in the free parameters
    converged: bool
    on_edge: Array  # marks the free parameters that lie at an end of their range


class AutoregressionSearch:
    """The search over those of ρ and λ that `fixed` leaves free. Throughout, `x` holds the free ones.

    Attributes
    ----------
    free
        Their positions in `NAMES`.
    """

    def __init__(self, likelihood: ConcentratedLikelihood, fixed: dict[str, float], whole: bool = False) -> None:
        lattice = likelihood.lattice
        self.likelihood = likelihood
        self.free = [k for k, name in enumerate(NAMES) if name not in fixed]
        self._fixed = fixed
        resolvents = [(lattice.w, lattice.m)[k] for k in self.free]
        prefer_whole = [resolvent.prepare_logdets() for resolvent in resolvents]
        self._whole = whole or any(prefer_whole)
        # ρ and λ share one range where M is W.
        ranges = {resolvent: ParameterRange(resolvent, self._whole) for resolvent in dict.fromkeys(resolvents)}
        self._ranges = [ranges[resolvent] for resolvent in resolvents]
        self.lower = np.array([range_.lower for range_ in self._ranges])
        self.upper = np.array([range_.upper for range_ in self._ranges])
        self._fixed_point = np.array([fixed.get(name, 0.0) for name in NAMES])
        rho, lam = map(float, self._fixed_point)
        self._fixed_logdet = lattice.w.logdet(rho) + lattice.m.logdet(lam)

    def point(self, x: Array) -> Array:
        """ρ and λ, from the free ones among them."""
        point = self._fixed_point.copy()
        point[self.free] = x
        return point

    def objective(self, logdets: list[Curve]) -> Callable[[Array], float]:
        """The concentrated log-likelihood, with these stand-ins for the free parameters' log-determinants."""

        @cache  # the optimiser and its differences ask for the same points
        def llf(*x: float) -> float:
            jacobian = sum(float(logdet(value)) for logdet, value in zip(logdets, np.array(x), strict=True))
            return self.likelihood(*self.point(np.array(x))) + self._fixed_logdet + jacobian

        return lambda x: llf(*x)

    def best(self) -> LikelihoodMode:
        """The highest mode of the exact likelihood."""
        if not self.free:
            llf = self.objective([])(np.zeros(0))
            return LikelihoodMode(
                self._fixed_point, llf, hessian=np.zeros((0, 0)), converged=True, on_edge=np.zeros(0, bool)
            )
        rough = self.objective([range_.surrogate for range_ in self._ranges])
        best: LikelihoodMode | None = None
        for x in sorted(self._surrogate_peaks(rough), key=rough, reverse=True):
            if best is not None and rough(x) + self._surrogate_error(x) < best.llf:
                continue
            mode = self._polish(x)
            if mode is None:
                return AutoregressionSearch(self.likelihood, self._fixed, whole=True).best()
            if best is None or mode.llf > best.llf:
                best = mode
        assert best is not None
        return best

    def _surrogate_error(self, x: Array) -> float:
        """A generous allowance for how far the exact log-likelihood may lie above the surrogate one."""
        if self._whole:
            return 1.0
        pairs = zip(self._ranges, x, strict=True)
        return 1 + 0.25 * sum(abs(range_.surrogate(value)) * (value / range_.upper) ** 2 for range_, value in pairs)

    def _surrogate_peaks(self, rough: Callable[[Array], float]) -> list[Array]:
        """The distinct local maxima of the surrogate likelihood `rough`."""
        peaks: list[Array] = []
        for grid_peak in self._grid_peaks():
            starts = [grid_peak]
            if len(self.free) == 2:  # the modes of SAC mirror each other
                starts.append(grid_peak[::-1])
            for start in starts:
                x, _ = self._maximise(rough, np.clip(start, 0.999 * self.lower, 0.999 * self.upper), 1e-10)
                if all(np.abs((x - other) / self.upper).max() > 5e-3 for other in peaks):
                    peaks.append(x)
        return peaks

    def _grid(self, range_: ParameterRange) -> Array:
        """Trial values of a parameter. They are few where responses are missing, as each costs a factorisation."""
        if not len(self.likelihood.hidden):
            return logit_grid(range_.lower, range_.upper, 41, logit_limit=6.0)
        size = 11 if len(self.free) == 2 else 15
        return logit_grid(range_.lower, range_.upper, size, logit_limit=4.0)

    def _grid_peaks(self) -> list[Array]:
        """The highest local maxima of the surrogate likelihood on a grid."""
        grids = [self._fixed_point[:1], self._fixed_point[1:]]
        logdets = [np.zeros(1), np.zeros(1)]
        for k, range_ in zip(self.free, self._ranges, strict=True):
            grids[k] = self._grid(range_)
            logdets[k] = range_.surrogate(grids[k])
        rhos, lams = grids
        values = np.array([self.likelihood.along(rhos, lam) for lam in lams]).T + np.add.outer(*logdets)
        padded = np.pad(values, 1, constant_values=-np.inf)
        highest_nearby = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).max(axis=(2, 3))
        i, j = np.nonzero(values >= highest_nearby)
        top = np.argsort(-values[i, j])[:4]
        return list(np.c_[rhos[i[top]], lams[j[top]]][:, self.free])

    def _polish(self, x: Array) -> LikelihoodMode | None:
        """The exact mode near x, or None if it lies so low that the true lower bound is needed."""
        start = x
        for turn in track(range(CORRECTIONS + 2), "Fitting"):
            if not self._whole and (x < -0.85 * self.upper).any():
                return None
            if turn < CORRECTIONS:
                logdets = [range_.corrected_near(float(value)) for range_, value in zip(self._ranges, x, strict=True)]
                llf = self.objective(logdets)
            elif turn == CORRECTIONS:  # the corrections lead to and fro, so every step must pay for exact values
                llf = self.objective([range_.exact for range_ in self._ranges])
                x = start
            previous = x
            x, converged = self._maximise(llf, x, 1e-13)
            settled = bool((np.abs(x - previous) <= 1e-5 * self._distance_to_bounds(x)).all())
            if settled:
                break
        _, hessian = self._derivatives(llf, x)
        on_edge = self._distance_to_bounds(x) < 3 * EDGE * (self.upper - self.lower)
        return LikelihoodMode(self.point(x), llf(x), hessian, converged=converged and settled, on_edge=on_edge)

    def _distance_to_bounds(self, x: Array) -> Array:
        return np.minimum(x - self.lower, self.upper - x)

    def _derivatives(self, llf: Callable[[Array], float], x: Array) -> tuple[Array, Array]:
        """The gradient and Hessian, on steps that shrink towards the bounds, where the log-determinants diverge."""
        return gradient_and_hessian(llf, x, 1e-3 * self._distance_to_bounds(x))

    def _maximise(self, llf: Callable[[Array], float], start: Array, relative_tolerance: float) -> tuple[Array, bool]:
        """The local maximum uphill of `start`, and whether the optimiser converged.

        The optimiser works in units of the upper bounds, so that the scale of the weights does not matter.
        """
        unit = self.upper
        clearance = EDGE * (self.upper - self.lower)

        def score(scaled: Array) -> tuple[Array, Array]:
            gradient, hessian = self._derivatives(llf, scaled * unit)
            return -gradient * unit, -hessian * np.outer(unit, unit)

        with silenced():
            minimum = minimise(
                lambda scaled: -llf(scaled * unit),
                start / unit,
                lower=(self.lower + clearance) / unit,
                upper=(self.upper - clearance) / unit,
                score=score,
                tolerance=relative_tolerance * (abs(llf(start)) + self.likelihood.n),
                exact_hessian=True,
            )
        return minimum.x * unit, minimum.converged
