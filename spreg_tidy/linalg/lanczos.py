"""The symmetric square root of an operator, applied to vectors."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._typing import Array
from ..errors import ConvergenceWarning, warn
from .operators import Map

_MAX_STEPS = 4096


def _recurrence(apply: Map, start: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Lanczos vectors and coefficients, for each column of `start` side by side."""
    previous = np.zeros(start.shape)
    current = start
    beta = np.zeros(start.shape[1])
    while True:
        residual = apply(current) - beta * previous
        alpha = np.einsum("ij,ij->j", residual, current)
        residual -= alpha * current
        beta = np.linalg.norm(residual, axis=0)
        beta[beta <= 1e-14 * alpha] = 0.0  # the column's Krylov space is exhausted
        yield current, alpha, beta
        previous = current
        current = residual / np.where(beta > 0, beta, np.inf)


def _root_weights(alpha: Array, beta: Array) -> Array:
    """The weights on one column's Lanczos vectors: the first column of the root of its tridiagonal matrix."""
    values, vectors = eigh_tridiagonal(alpha, beta[:-1])
    return vectors @ (np.sqrt(np.abs(values)) * vectors[0])


def square_root(apply: Map, v: Array, tolerance: float = 1e-11) -> Array:
    """A^½ v for positive definite A. A first pass finds the coefficients, so no basis is stored."""
    size = np.linalg.norm(v, axis=0)
    start = v / np.where(size > 0, size, 1.0)
    steps = _recurrence(apply, start)
    coefficients: list[tuple[Array, Array]] = []
    while True:
        more = max(16, len(coefficients) // 2)
        coefficients += [(alpha, beta) for _, alpha, beta in islice(steps, more)]
        alphas, betas = np.array(coefficients).transpose(1, 2, 0)
        weights = np.array([_root_weights(alpha, beta) for alpha, beta in zip(alphas, betas, strict=True)]).T
        if (np.abs(weights[-4:]).max(axis=0) <= tolerance * np.abs(weights).max(axis=0)).all():
            break
        if len(coefficients) > _MAX_STEPS:
            warn("The covariance is nearly singular, so leverage and residuals are approximate.", ConvergenceWarning)
            break
    out = np.zeros(v.shape)
    for weight, (vector, _, _) in zip(weights, _recurrence(apply, start), strict=False):
        out += weight * vector
    return out * size
