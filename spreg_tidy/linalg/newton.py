"""Minimise a smooth function of a few bounded variables, in few evaluations.

Of scipy's trust-region methods only `trust-constr` takes bounds, and it never lands on one, as a variance of 0 must.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations, pairwise

import numpy as np

from .._typing import Array
from ..progress import track

Score = Callable[[Array], tuple[Array, Array]]
ITERATIONS = 150


@dataclass(frozen=True)
class Minimum:
    """Where `minimise` stopped. `curvature` is the Hessian, or its stand-in, from before the last step."""

    x: Array
    value: float
    curvature: Array
    converged: bool
    stalled: bool = False  # it stopped because steps failed, as they do at a kink


def numerical_score(f: Callable[[Array], float], lower: Array, upper: Array, h: float) -> Score:
    """The gradient and Hessian by central differences, on a stencil that stays within the bounds."""

    def score(x: Array) -> tuple[Array, Array]:
        centre = np.clip(x, lower + h, upper - h)
        shifts = h * np.eye(len(x))
        middle = f(centre)
        up = np.array([f(centre + shift) - middle for shift in shifts])
        down = np.array([f(centre - shift) - middle for shift in shifts])
        hessian = np.diag(up + down)
        for i, j in combinations(range(len(x)), 2):
            hessian[i, j] = f(centre + shifts[i] + shifts[j]) - middle - up[i] - up[j]
            hessian[j, i] = hessian[i, j]
        gradient = (up - down) / (2 * h) + hessian @ (x - centre) / h**2
        return gradient, hessian / h**2

    return score


class _Quadratic:
    """A quadratic model of a function about a point, made convex by taking its Hessian's eigenvalues as positive."""

    def __init__(self, gradient: Array, hessian: Array) -> None:
        self._gradient = gradient
        eigenvalues, self._vectors = np.linalg.eigh(hessian)
        floor = 1e-11 * np.abs(eigenvalues).max() + 1e-12
        self._roots = np.sqrt(np.maximum(np.abs(eigenvalues), floor))

    def best_step(self, lower: Array, upper: Array) -> Array:
        """The step within these bounds that minimises the model."""
        target = -(self._gradient @ self._vectors) / self._roots
        newton_step = self._vectors @ (target / self._roots)
        if (lower <= newton_step).all() and (newton_step <= upper).all():
            return newton_step
        from scipy.optimize import lsq_linear  # slow to import, and many fits never need it

        return lsq_linear((self._vectors * self._roots).T, target, (lower, upper), method="bvls", tol=1e-15).x

    def decrease(self, step: Array) -> float:
        """How far the model falls over a step."""
        return -self._gradient @ step - 0.5 * ((step @ self._vectors * self._roots) ** 2).sum()


def minimise(
    f: Callable[[Array], float],
    x: Array,
    lower: Array,
    upper: Array,
    score: Score | None = None,
    tolerance: float = 1e-9,
    difference: float = 2e-4,
    *,
    exact_hessian: bool = False,
) -> Minimum:
    """Take Newton steps in a box-shaped trust region, until one predicts a decrease of less than `tolerance`.

    Parameters
    ----------
    f
        The function, which may be infinite. Its variables should vary on a scale of about one.
    score
        Gives the gradient and a stand-in for the Hessian, such as an information matrix, which is corrected along the
        latest step. Without it both come from differences over the step `difference`.
    exact_hessian
        Whether `score` gives the Hessian itself, which needs no correction.
    """
    if score is None:
        score = numerical_score(f, lower, upper, difference)
        exact_hessian = True
    value = f(x)
    curvature = np.zeros((len(x), len(x)))
    if not len(x) or not np.isfinite(value):
        return Minimum(x, value, curvature, converged=bool(np.isfinite(value)))
    radius = 1.5
    previous: tuple[Array, Array] | None = None
    for _ in track(range(ITERATIONS), "Fitting"):
        gradient, curvature = score(x)
        if not np.isfinite(curvature).all():
            break
        hessian = curvature
        if previous is not None and not exact_hessian:
            previous_x, previous_gradient = previous
            hessian = _corrected(curvature, x - previous_x, gradient - previous_gradient)
        model = _Quadratic(gradient, hessian)
        has_shrunk = False
        while True:
            step = model.best_step(np.maximum(lower - x, -radius), np.minimum(upper - x, radius))
            predicted = model.decrease(step)
            trial = np.clip(x + step, lower, upper)
            trial_value = f(trial)
            if predicted < tolerance:
                if trial_value <= value + tolerance:
                    x = trial
                    value = trial_value
                blocked_slope = np.abs(gradient[np.abs(step) >= radius]).max(initial=0.0)
                converged = not has_shrunk or radius > 1e-6 or blocked_slope < 0.05
                return Minimum(x, value, curvature, converged=converged, stalled=radius < 1e-4)
            if trial_value < value:
                break
            radius = np.abs(step).max() / 4
            has_shrunk = True
        achieved = value - trial_value
        radius = _next_radius(radius, np.abs(step).max(), achieved, predicted)
        if achieved > 1.5 * predicted:
            trial, trial_value = _extended(f, x, trial, trial_value, lower, upper)
        previous = (x, gradient)
        x = trial
        value = trial_value
    return Minimum(x, value, curvature, converged=False)


def solve_equations(score: Score, x: Array, lower: Array, upper: Array, tolerance: float = 1e-13) -> Minimum:
    """Solve equations that are nearly the gradient of a function, as a robust estimator's are, within bounds.

    `minimise` judges each step by that function's change, which the trapezoid rule gives from the step's two ends.
    """
    evaluated: dict[bytes, tuple[float, Array, Array]] = {}  # the function, the equations and their slope
    origin = x  # of the step under way
    path: list[tuple[Array, Array]] = []  # the latest origins, with their equations

    def function(point: Array) -> float:
        if point.tobytes() not in evaluated:
            gradient, slope = score(point)
            value, origin_gradient, _ = evaluated.get(origin.tobytes(), (0.0, gradient, slope))
            evaluated[point.tobytes()] = (value + (origin_gradient + gradient) @ (point - origin) / 2, gradient, slope)
        return evaluated[point.tobytes()][0]

    def start_step(point: Array) -> tuple[Array, Array]:
        nonlocal origin
        origin = point
        latest = evaluated[point.tobytes()]
        evaluated.clear()
        evaluated[point.tobytes()] = latest
        _, gradient, slope = latest
        path.append((point, gradient))
        for (before, gradient_before), (after, gradient_after) in pairwise(path[-len(x) - 1 :]):
            slope = _corrected(slope, after - before, gradient_after - gradient_before)
        return gradient, slope

    if not len(x):
        return Minimum(x, 0.0, np.zeros((0, 0)), converged=True)
    return minimise(function, x, lower, upper, start_step, tolerance, exact_hessian=True)


def _next_radius(radius: float, step_length: float, achieved: float, predicted: float) -> float:
    """Shrink the trust region after a step that achieved little of its predicted decrease, or else let it grow."""
    if achieved < 0.25 * predicted:
        return step_length / 2
    return min(max(radius, 2 * step_length), 3.0)


def _extended(
    f: Callable[[Array], float], start: Array, end: Array, value: float, lower: Array, upper: Array
) -> tuple[Array, float]:
    """Go on along a step that gained far more than predicted, as it does on a ridge of overstated curvature."""
    while np.abs(end - start).max() < 1:
        further = np.clip(start + 3 * (end - start), lower, upper)
        further_value = f(further)
        if not further_value < value:
            break
        end = further
        value = further_value
    return end, value


def _corrected(curvature: Array, step: Array, change: Array) -> Array:
    """The curvature with a secant update if the last step was short, when the gradient's change is the better guide."""
    return curvature if np.abs(step).max() > 0.5 else secant_update(curvature, step, change)


def secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update for a `change` in the gradient over a `step`, unless it is far from what was expected."""
    expected_change = curvature @ step
    expected = step @ expected_change
    observed = step @ change
    if not 0.1 * expected < observed < 10 * expected:
        return curvature
    return curvature - np.outer(expected_change, expected_change) / expected + np.outer(change, change) / observed
