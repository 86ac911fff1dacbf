"""Derivatives of smooth functions of a few variables, by central differences.

statsmodels' `approx_fprime` drops axes of length one, and its `approx_hess` has errors of the second order.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from .._typing import Array


def jacobian(f: Callable[[Array], Array], x: Array, steps: Array) -> Array:
    """Derivatives of a vector function, one column per variable."""
    columns = [(f(x + e) - f(x - e)) / (2 * h) for e, h in zip(np.diag(steps), steps, strict=True)]
    return np.stack(columns, axis=-1) if columns else np.zeros((*np.shape(f(x)), 0))


def gradient_and_hessian(f: Callable[[Array], float], x: Array, steps: Array) -> tuple[Array, Array]:
    """First and second derivatives, with errors of the fourth order along the axes."""
    centre = f(x)
    shifts = np.diag(steps)
    values = np.array([[f(x + k * e) - centre for k in (-2, -1, 1, 2)] for e in shifts]).reshape(-1, 4)
    gradient = values @ [1, -8, 8, -1] / (12 * steps)
    hessian = np.diag(values @ [-1, 16, 16, -1] / (12 * steps**2))
    for i, j in combinations(range(len(x)), 2):
        both = f(x + shifts[i] + shifts[j]) + f(x - shifts[i] - shifts[j]) - 2 * centre
        hessian[i, j] = (both - values[[i, j], 1:3].sum()) / (2 * steps[i] * steps[j])
        hessian[j, i] = hessian[i, j]
    return gradient, hessian
