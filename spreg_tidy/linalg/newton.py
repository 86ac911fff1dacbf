"""Minimise a smooth function of a few bounded variables, in few evaluations."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .._typing import Array
from ..progress import track

Score = Callable[[Array], tuple[Array, Array]]
ITERATIONS = 150


@dataclass(frozen=True)
class Minimum:
    x: Array
    value: float
    curvature: Array
    converged: bool
    stalled: bool = False  # it stopped because steps failed, as they do at a kink


def numerical_score(f: Callable[[Array], float], lower: Array, upper: Array, h: float) -> Score:
    """The gradient and Hessian by central differences, on a stencil that stays within the bounds."""

    def score(x: Array) -> tuple[Array, Array]:
        centre, shifts = np.clip(x, lower + h, upper - h), h * np.eye(len(x))
        middle = f(centre)
        up, down = (np.array([f(centre + sign * e) - middle for e in shifts]) for sign in (1, -1))
        hessian = np.diag(up + down)
        for i, j in combinations(range(len(x)), 2):
            hessian[i, j] = hessian[j, i] = f(centre + shifts[i] + shifts[j]) - middle - up[i] - up[j]
        return (up - down) / (2 * h) + hessian @ (x - centre) / h**2, hessian / h**2

    return score


def minimise(
    f: Callable[[Array], float],
    x: Array,
    lower: Array,
    upper: Array,
    score: Score | None = None,
    tolerance: float = 1e-9,
    difference: float = 2e-4,
) -> Minimum:
    """Newton steps in a box-shaped trust region, until one promises less than `tolerance`.

    `score` gives the gradient and a stand-in for the Hessian, such as an information matrix, which
    is corrected along the latest step. Without it both come from differences over the
    step `difference`. `f` may be infinite.
    """
    from scipy.optimize import lsq_linear

    value, radius, last = f(x), 1.5, None
    curvature = np.zeros((len(x),) * 2)
    if not len(x) or not np.isfinite(value):
        return Minimum(x, value, curvature, bool(np.isfinite(value)))
    for _ in track(range(ITERATIONS), "Fitting"):
        gradient, curvature = (score or numerical_score(f, lower, upper, difference))(x)
        if not np.isfinite(curvature).all():
            break
        model = curvature if score is None or last is None else _corrected(curvature, x - last[0], gradient - last[1])
        values, vectors = np.linalg.eigh(model)
        roots = np.sqrt(np.maximum(np.abs(values), 1e-11 * np.abs(values).max() + 1e-12))
        first = True
        while True:
            box = np.maximum(lower - x, -radius), np.minimum(upper - x, radius)
            step = lsq_linear((vectors * roots).T, -(gradient @ vectors) / roots, box, "bvls", 1e-15).x
            promise = -gradient @ step - 0.5 * ((step @ vectors * roots) ** 2).sum()
            trial = np.clip(x + step, lower, upper)
            trial_value = f(trial)
            if promise < tolerance:
                better = trial_value <= value + tolerance
                settled = first or radius > 1e-6 or np.abs(gradient * (np.abs(step) >= radius)).max() < 0.05
                return Minimum(
                    trial if better else x, trial_value if better else value, curvature, settled, radius < 1e-4
                )
            if trial_value < value:
                break
            radius, first = np.abs(step).max() / 4, False
        if value - trial_value < 0.25 * promise:
            radius = np.abs(step).max() / 2
        else:
            radius = min(max(radius, 2 * np.abs(step).max()), 3.0)
        if value - trial_value > 1.5 * promise:
            trial, trial_value = _extended(f, x, trial, trial_value, lower, upper)
        last, x, value = (x, gradient), trial, trial_value
    return Minimum(x, value, curvature, False)


def _extended(
    f: Callable[[Array], float], start: Array, end: Array, value: float, lower: Array, upper: Array
) -> tuple[Array, float]:
    """Go on along a step that gained far more than it promised, as it does on a ridge of overstated curvature."""
    while np.abs(end - start).max() < 1:
        further = np.clip(start + 3 * (end - start), lower, upper)
        further_value = f(further)
        if not further_value < value:
            break
        end = further
        value = further_value
    return end, value


def _corrected(curvature: Array, step: Array, change: Array) -> Array:
    """Along a short last step, the gradient's change is the better guide."""
    return curvature if np.abs(step).max() > 0.5 else secant_update(curvature, step, change)


def secant_update(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update for a `change` in the gradient over a `step`, unless it is far from what was expected."""
    along = curvature @ step
    if not 0.1 * (step @ along) < step @ change < 10 * (step @ along):
        return curvature
    return curvature - np.outer(along, along) / (step @ along) + np.outer(change, change) / (step @ change)
