"""Dense factorisations, and least squares on tall, badly scaled matrices."""

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular

from .._typing import Array
from ..errors import SingularError
from .blas import one_thread


def triangle(x: Array) -> Array:
    """The square R of x = QR: it has the same inner products as x, in few rows."""
    k = x.shape[1]
    step = max(4096, 4 * k)  # blocks that stay in cache are several times faster
    while len(x) > step:
        with one_thread():
            x = np.vstack([np.linalg.qr(x[start : start + step], mode="r") for start in range(0, len(x), step)])
    r = np.linalg.qr(x, mode="r") if x.size else np.zeros((0, k))
    return np.vstack([r, np.zeros((k - len(r), k))])


def independent_columns(x: Array, tolerance: float = 1e-10) -> Array:
    """Mark each column that is no combination of earlier ones, whatever its units."""
    r = triangle(x)
    basis = np.zeros((len(r), 0))
    keep = np.zeros(x.shape[1], bool)
    for j, column in enumerate(r.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        size = np.linalg.norm(rest)
        if size > tolerance * np.linalg.norm(column):
            keep[j] = True
            basis = np.column_stack([basis, rest / size])
    return keep


def triangular_inverse(r: Array) -> Array:
    """The inverse of an upper triangular matrix, which may have no rows."""
    return solve_triangular(r, np.eye(len(r)), check_finite=False) if len(r) else r


def least_squares(x: Array, y: Array) -> Array:
    """The coefficients of one or more responses on independent columns."""
    p = x.shape[1]
    r = triangle(np.column_stack([x, y]))
    coefficients = triangular_inverse(r[:p, :p]) @ r[:p, p:]
    return coefficients[:, 0] if y.ndim == 1 else coefficients


def leverage(x: Array) -> Array:
    """The diagonal of the projection onto the columns of x."""
    return (qr(x, mode="economic")[0] ** 2).sum(axis=1) if x.size else np.zeros(len(x))


def scaled_inverse(a: Array, tolerance: float = 1e-12) -> Array:
    """A generalised inverse of a symmetric matrix whose rows have very different units."""
    if not a.size:
        return a
    scale = np.sqrt(np.abs(np.diag(a)))
    scale = np.where(scale > 0, scale, 1.0)
    outer = np.outer(scale, scale)
    return np.linalg.pinv(a / outer, tolerance, hermitian=True) / outer


def quadratic_rows(rows: Array, a: Array) -> Array:
    """The quadratic form of each row in the matrix `a`."""
    return ((rows @ a) * rows).sum(axis=1)


class DenseCholesky:
    """A = LL' for a dense matrix, of which only the lower triangle is read, and then overwritten."""

    def __init__(self, a: Array) -> None:
        # LAPACK sees the transpose, so it is asked for the upper factor.
        self._upper, failed = lapack.dpotrf(a.T, lower=False, overwrite_a=True, clean=True)
        if failed or not np.isfinite(np.diag(self._upper)).all():
            raise SingularError(
                "The covariance matrix is not positive definite at these parameters. Allow a nugget (ie), "
                "or choose a covariance function that is valid in this many dimensions."
            )

    def logdet(self) -> float:
        return 2.0 * float(np.log(np.diag(self._upper)).sum())

    def whiten(self, b: Array) -> Array:
        """L⁻¹ b, which is white noise if b has covariance A."""
        return solve_triangular(self._upper, b, trans="T", check_finite=False)

    def color(self, z: Array) -> Array:
        """L z, which has covariance A if z is white noise."""
        return self._upper.T @ z

    def solve(self, b: Array) -> Array:
        return solve_triangular(self._upper, self.whiten(b), check_finite=False)

    def inverse(self, destroy: bool = False) -> Array:
        """The lower triangle of A⁻¹, with zeros above it."""
        return lapack.dpotri(self._upper, lower=False, overwrite_c=destroy)[0].T

    def pull_back(self, gradient: Array, z: Array) -> tuple[Array, Array]:
        """A function's gradients in z and in A, from its gradient in Lz."""
        by_z = self._upper @ gradient
        inner = np.tril(np.outer(by_z, z))
        inner[np.diag_indices(len(z))] /= 2
        half = solve_triangular(self._upper, inner, check_finite=False)
        return by_z, solve_triangular(self._upper, half.T, check_finite=False)
