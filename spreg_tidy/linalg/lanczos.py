"""The symmetric square root of an operator, applied to vectors."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal

from .._typing import Array
from ..errors import ConvergenceWarning, warn
from .operators import Map

_MOST = 4096


def _recurrence(apply: Map, start: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Lanczos vectors and coefficients, for each column of `start` side by side."""
    before, now, beta = np.zeros(start.shape), start, np.zeros(start.shape[1])
    while True:
        rest = apply(now) - beta * before
        alpha = np.einsum("ij,ij->j", rest, now)
        rest -= alpha * now
        beta = np.linalg.norm(rest, axis=0)
        beta[beta <= 1e-14 * alpha] = 0.0  # the column's Krylov space is exhausted
        yield now, alpha, beta
        before, now = now, rest / np.where(beta > 0, beta, np.inf)


def square_root(apply: Map, v: Array, tolerance: float = 1e-11) -> Array:
    """A^½ v for positive definite A. A first pass finds the coefficients, so no basis is stored."""
    size = np.linalg.norm(v, axis=0)
    start = v / np.where(size > 0, size, 1.0)
    steps = _recurrence(apply, start)
    found: list[tuple[Array, Array]] = []
    while True:
        found += [(alpha, beta) for _, alpha, beta in islice(steps, max(16, len(found) // 2))]
        alphas, betas = np.array(found).transpose(1, 2, 0)
        spectra = [eigh_tridiagonal(alpha, beta[:-1]) for alpha, beta in zip(alphas, betas, strict=True)]
        weights = np.array([vectors @ (np.sqrt(np.abs(values)) * vectors[0]) for values, vectors in spectra]).T
        if (np.abs(weights[-4:]).max(axis=0) <= tolerance * np.abs(weights).max(axis=0)).all():
            break
        if len(found) > _MOST:
            warn("The covariance is nearly singular, so leverage and residuals are approximate.", ConvergenceWarning)
            break
    out = np.zeros(v.shape)
    for weight, (vector, _, _) in zip(weights, _recurrence(apply, start), strict=False):
        out += weight * vector
    return out * size
