"""Generalised least squares, and the ML and REML likelihoods that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr

from ..._typing import Array
from ...errors import SingularError
from ...fields.base import JointField
from ...linalg.dense import triangular_inverse
from .space import Space, Theta


class Regression:
    """y on X, restated as least-squares residuals on an orthonormal basis, so that no units matter."""

    def __init__(self, x: Array, y: Array) -> None:
        self.n, self.p = x.shape
        self._r: Array
        basis, self._r = qr(x, mode="economic") if self.p else (x, np.zeros((0, 0)))
        self._least_squares = basis.T @ y
        self.residuals = y - basis @ self._least_squares
        self.variance = float(self.residuals @ self.residuals / (self.n - self.p))
        self.columns = np.column_stack([basis, self.residuals])
        self.log_jacobian = 2 * float(np.log(np.abs(np.diag(self._r))).sum())

    def original(self, beta: Array, cov: Array, both_sides: bool = True) -> tuple[Array, Array]:
        """Coefficients and their covariance, or else its root, from the basis back to X."""
        back = triangular_inverse(self._r)
        return back @ (self._least_squares + beta), back @ cov @ back.T if both_sides else back @ cov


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

    @property
    def deviance(self) -> float:
        return float(self.gram[-1, -1] - self.beta @ self.gram[:-1, -1])

    @property
    def information_logdet(self) -> float:
        """log |X'Σ⁻¹X|."""
        return float(np.linalg.slogdet(self.gram[:-1, :-1])[1]) + self.regression.log_jacobian

    def best_scale(self, reml: bool) -> float:
        """The multiple of Σ that has the highest likelihood."""
        return max(self.deviance, 1e-300) / (self.regression.n - reml * self.regression.p)

    def llf(self, reml: bool, scale: float = 1.0) -> float:
        """Under `scale` times Σ."""
        df = self.regression.n - reml * self.regression.p
        restriction = self.information_logdet if reml else 0.0
        return -0.5 * (self.logdet + restriction + self.deviance / scale + df * float(np.log(2 * np.pi * scale)))


class Objective(ABC):
    """A function of the covariance parameters to minimise."""

    tolerance = 1e-9
    difference = 2e-4  # the step for numerical derivatives

    @abstractmethod
    def __call__(self, theta: Theta) -> float: ...

    def rescaled(self, theta: Theta) -> tuple[float, float] | None:
        """The lowest value over multiples of the covariance, and that multiple, where it has a closed form."""
        return None

    def score(self, space: Space) -> Callable[[Array], tuple[Array, Array]] | None:
        """The gradient and information in the space's variables, where differences are not the best way."""
        return None

    def rough(self) -> "Objective | None":
        """A much cheaper objective whose minimum is a good start."""
        return None


class Likelihood(Objective):
    """Minus the Gaussian log-likelihood."""

    def __init__(self, regression: Regression, reml: bool) -> None:
        self.regression, self.reml = regression, reml

    @abstractmethod
    def gls(self, theta: Theta) -> Gls: ...

    def __call__(self, theta: Theta) -> float:
        try:
            return -self.gls(theta).llf(self.reml)
        except SingularError:
            return np.inf

    def rescaled(self, theta: Theta) -> tuple[float, float]:
        try:
            gls = self.gls(theta)
        except SingularError:
            return np.inf, 1.0
        return -gls.llf(self.reml, gls.best_scale(self.reml)), gls.best_scale(self.reml)


class FieldLikelihood(Likelihood):
    """For any field."""

    def __init__(self, regression: Regression, reml: bool, field: Callable[[Theta], JointField]) -> None:
        super().__init__(regression, reml)
        self._field = field

    def gls(self, theta: Theta) -> Gls:
        return Gls.under(self._field(theta), self.regression)
