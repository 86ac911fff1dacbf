"""Find the highest mode of the likelihood in ρ and λ, with few factorisations.

A cheap surrogate for each log-determinant finds the modes on a grid. Each mode that could be the
highest is then polished: the surrogate is bent through exact values around it until it stops moving.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._typing import Array
from ...linalg.differences import gradient_and_hessian
from ...linalg.logdet import Curve, corrected, interpolant, logit_grid, series_surrogate
from ...linalg.resolvent import Resolvent
from ...progress import track
from .likelihood import Likelihood

NAMES = ("rho", "lambda")
SMALL = 2000  # up to this many units, exact log-determinants over the whole range cost next to nothing
EDGE = 1e-5  # the search keeps this share of the range clear of each end


@dataclass
class Axis:
    """The range of one spatial parameter, and a surrogate that holds on it."""

    resolvent: Resolvent
    whole: bool  # whether the range reaches the true lower bound, or only −upper
    known: dict[float, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        resolvent = self.resolvent
        self.lower, self.upper = resolvent.lower if self.whole else -resolvent.upper, resolvent.upper
        self.surrogate = (
            interpolant(resolvent.logdet, self.lower, self.upper) if self.whole else series_surrogate(resolvent)
        )


@dataclass(frozen=True)
class Mode:
    point: Array  # ρ and λ
    llf: float
    hessian: Array  # of the concentrated likelihood, in the free parameters
    converged: bool
    on_edge: Array


class Search:
    """The search over those of ρ and λ that `fixed` leaves free."""

    def __init__(self, likelihood: Likelihood, fixed: dict[str, float], whole: bool = False) -> None:
        self.likelihood, self._fixed = likelihood, fixed
        lattice = likelihood.lattice
        resolvents = (lattice.w, lattice.m)
        self.free = [k for k, name in enumerate(NAMES) if name not in fixed]
        self._whole = whole or lattice.w.n <= SMALL
        axes = {id(resolvents[k]): resolvents[k] for k in self.free}  # ρ and λ share one where M is W
        made = {key: Axis(resolvent, self._whole) for key, resolvent in axes.items()}
        self.axes = [made[id(resolvents[k])] for k in self.free]
        self._point = np.array([fixed.get(name, 0.0) for name in NAMES])
        self._constant = sum(r.logdet(float(v)) for r, v in zip(resolvents, self._point, strict=True))
        self.lower, self.upper = (np.array([getattr(a, end) for a in self.axes]) for end in ("lower", "upper"))

    def point(self, x: Array) -> Array:
        point = self._point.copy()
        point[self.free] = x
        return point

    def objective(self, curves: list[Curve]) -> Callable[[Array], float]:
        def f(x: Array) -> float:
            jacobian = sum(float(curve(value)) for curve, value in zip(curves, x, strict=True))
            return self.likelihood(*self.point(x)) + self._constant + jacobian

        return f

    def best(self) -> Mode:
        if not self.free:
            return Mode(self._point, self.objective([])(np.zeros(0)), np.zeros((0, 0)), True, np.zeros(0, bool))
        rough = self.objective([axis.surrogate for axis in self.axes])
        peaks: list[Array] = []
        for start in self._grid_peaks():
            for guess in (start, start[::-1])[: len(start)]:  # the modes of SAC mirror each other
                x = self._climb(rough, np.clip(guess, 0.999 * self.lower, 0.999 * self.upper), 1e-5)[0]
                if all(np.abs((x - other) / self.upper).max() > 5e-3 for other in peaks):
                    peaks.append(x)
        best: Mode | None = None
        for x in sorted(peaks, key=rough, reverse=True):
            doubt = sum(abs(axis.surrogate(v)) * (v / axis.upper) ** 2 for axis, v in zip(self.axes, x, strict=True))
            if best is not None and rough(x) + 1 + (0 if self._whole else 0.25 * doubt) < best.llf:
                continue
            mode = self._polish(x)
            if mode is None:
                return Search(self.likelihood, self._fixed, whole=True).best()
            best = mode if best is None or mode.llf > best.llf else best
        assert best is not None
        return best

    def _grid_peaks(self) -> list[Array]:
        """The highest local maxima of the surrogate likelihood on a grid."""
        size = 41 if not len(self.likelihood.hidden) else 11 if len(self.free) == 2 else 15
        grids, jacobians = [self._point[:1], self._point[1:]], [np.zeros(1), np.zeros(1)]
        for k, axis in zip(self.free, self.axes, strict=True):
            grids[k] = logit_grid(axis.lower, axis.upper, size, reach=6.0 if size > 15 else 4.0)
            jacobians[k] = axis.surrogate(grids[k])
        values = np.array([self.likelihood.along(grids[0], lam) for lam in grids[1]]).T + np.add.outer(*jacobians)
        around = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, constant_values=-np.inf), (3, 3))
        i, j = np.nonzero(values >= around.max(axis=(2, 3)))
        top = np.argsort(-values[i, j])[:4]
        return list(np.c_[grids[0][i[top]], grids[1][j[top]]][:, self.free])

    def _polish(self, x: Array) -> Mode | None:
        """The exact mode near x, or None if it lies so low that the true lower bound is needed."""
        for _ in track(range(40), "Fitting"):
            if not self._whole and (x < -0.85 * self.upper).any():
                return None
            curves = [
                corrected(axis.resolvent, axis.surrogate, float(value), axis.known)
                for axis, value in zip(self.axes, x, strict=True)
            ]
            f, before = self.objective(curves), x
            x, hessian, converged = self._climb(f, x, 1e-9)
            if settled := bool((np.abs(x - before) <= 1e-5 * self._room(x)).all()):
                break
        on_edge = self._room(x) < 3 * EDGE * (self.upper - self.lower)
        return Mode(self.point(x), f(x), hessian, converged and settled, on_edge)

    def _room(self, x: Array) -> Array:
        return np.minimum(x - self.lower, self.upper - x)

    def _climb(self, f: Callable[[Array], float], x: Array, tolerance: float) -> tuple[Array, Array, bool]:
        """Newton's method inside the range, with steps cut back until they rise."""
        clear = EDGE * (self.upper - self.lower)
        low, high = self.lower + clear, self.upper - clear
        for _ in range(100):
            room, height = self._room(x), f(x)
            gradient, hessian = gradient_and_hessian(f, x, 1e-3 * room)
            loose = ~(((x <= low) & (gradient < 0)) | ((x >= high) & (gradient > 0)))
            curvatures, axes = np.linalg.eigh(-(hessian * np.outer(room, room))[np.ix_(loose, loose)])
            step = np.zeros(len(x))
            step[loose] = room[loose] * (
                axes @ (axes.T @ (gradient * room)[loose] / np.maximum(np.abs(curvatures), 1e-6))
            )
            noise = 1e-13 * (abs(height) + self.likelihood.n)
            last = (np.abs(step) <= tolerance * room).all() or gradient @ step < 1e-3 * noise
            for _ in range(30):
                trial = np.clip(
                    x + step, np.maximum(low, x - 0.9 * (x - self.lower)), np.minimum(high, x + 0.9 * (self.upper - x))
                )
                if last or f(trial) >= height - noise:
                    break
                step /= 2
            if last or (np.abs(trial - x) <= tolerance * room).all():
                return trial, hessian, True
            x = trial
        return x, hessian, False
