"""Generalised least squares, and the ML and REML likelihoods that it gives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from .._typing import Array
from ..linalg.dense import triangular_inverse
from .base import JointField


class Regression:
    """y on X, restated as least-squares residuals on an orthonormal basis, so that no units matter.

    Attributes
    ----------
    columns
        The basis, followed by the residuals.
    variance
        The residuals' unbiased variance.
    """

    def __init__(self, x: Array, y: Array) -> None:
        self.n, self.p = x.shape
        self._triangle: Array
        basis, self._triangle = qr(x, mode="economic") if self.p else (x, np.zeros((0, 0)))
        self._least_squares = basis.T @ y
        self.residuals = y - basis @ self._least_squares
        self.variance = float(self.residuals @ self.residuals / (self.n - self.p))
        self.columns = np.column_stack([basis, self.residuals])
        self.log_jacobian = 2 * float(np.log(np.abs(np.diag(self._triangle))).sum())

    @property
    def basis(self) -> Array:
        return self.columns[:, :-1]

    @cached_property
    def to_original(self) -> Array:
        """The matrix that takes coefficients of the basis to those of X."""
        return triangular_inverse(self._triangle)

    def original(self, beta: Array, cov: Array) -> tuple[Array, Array]:
        """The coefficients of y on X and their covariance, from those of the residuals on the basis."""
        back = self.to_original
        return back @ (self._least_squares + beta), back @ cov @ back.T


@dataclass(frozen=True)
class Gls:
    """The fit under one covariance, from log |Σ| and the inner products of `Regression.columns` under Σ⁻¹."""

    regression: Regression
    logdet: float
    gram: Array

    @classmethod
    def under(cls, field: JointField, regression: Regression) -> "Gls":
        return cls(regression, field.logdet(), regression.columns.T @ field.solve(regression.columns))

    @cached_property
    def cov(self) -> Array:
        return np.linalg.inv(self.gram[:-1, :-1])

    @cached_property
    def beta(self) -> Array:
        return self.cov @ self.gram[:-1, -1]

    def original(self) -> tuple[Array, Array]:
        """The coefficients of X, and their covariance."""
        return self.regression.original(self.beta, self.cov)

    @property
    def deviance(self) -> float:
        return float(self.gram[-1, -1] - self.beta @ self.gram[:-1, -1])

    @property
    def information_logdet(self) -> float:
        """The log-determinant of X'Σ⁻¹X, which REML adds."""
        return float(np.linalg.slogdet(self.gram[:-1, :-1])[1]) + self.regression.log_jacobian

    def _degrees_of_freedom(self, reml: bool) -> int:
        return self.regression.n - self.regression.p if reml else self.regression.n

    def best_scale(self, reml: bool) -> float:
        """The multiple of Σ that has the highest likelihood."""
        return max(self.deviance, 1e-300) / self._degrees_of_freedom(reml)

    def llf(self, reml: bool, scale: float = 1.0) -> float:
        """The log-likelihood under `scale` times Σ."""
        restriction = self.information_logdet if reml else 0.0
        constant = self._degrees_of_freedom(reml) * float(np.log(2 * np.pi * scale))
        return -0.5 * (self.logdet + restriction + self.deviance / scale + constant)
