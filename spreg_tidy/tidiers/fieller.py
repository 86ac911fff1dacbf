"""Fieller's test and limits, for quantities that grow like 1/(upper − ρ) and so have skewed errors."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..predictors.variances import central_quantile


@dataclass(frozen=True)
class Ratio:
    """Estimates that are ratios over one denominator, such as upper − ρ, where upper is the upper bound of ρ.

    An estimate less its true value, times the denominator, is nearly normal. The test and the limits rest on that
    product. The *growth* is the relative error of the denominator, with its sign changed.

    Attributes
    ----------
    se, with_growth
        The estimates' standard errors and their covariances with the growth, by the delta method.
    """

    estimate: Array
    se: Array
    with_growth: Array
    growth_se: float

    @classmethod
    def of(cls, estimate: Array, se: Array, gradients: Array, cov: Array, growth: Array) -> "Ratio":
        """From the derivatives of the estimates and of the growth, in parameters that have the covariance `cov`."""
        return cls(estimate, se, gradients @ (cov @ growth), float(np.sqrt(max(growth @ cov @ growth, 0.0))))

    @property
    def statistic(self) -> Array:
        """The z statistic for the hypothesis that a quantity is zero."""
        variance = self.se**2 - 2 * self.estimate * self.with_growth + (self.estimate * self.growth_se) ** 2
        return self.estimate / np.sqrt(variance)

    def limits(self, level: float, df: Array | None = None) -> Array:
        """The lower and upper limits, as two rows: infinite unless the denominator is significantly positive."""
        z_squared = central_quantile(level, df) ** 2
        g = z_squared * self.growth_se**2  # Fieller's g
        if np.any(g >= 1):
            return np.outer([-np.inf, np.inf], np.ones(len(self.estimate)))
        shift = z_squared * self.with_growth
        half_width = np.sqrt(shift**2 + (1 - g) * z_squared * self.se**2)
        return self.estimate + (shift + np.outer([-1, 1], half_width)) / (1 - g)
