"""Fieller's test and limits, for quantities that grow like 1/(upper − ρ) and so have skewed errors."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..predictors.variances import central_quantile


@dataclass(frozen=True)
class Ratio:
    """Estimates that are ratios over upper − ρ, where upper is the upper bound of ρ.

    An estimate less its true value, times upper − ρ, is nearly normal. The test and the limits rest on that product.

    Attributes
    ----------
    se, with_rho
        Their standard errors and their covariances with the estimate of ρ, by the delta method.
    denominator
        upper − ρ.
    """

    estimate: Array
    se: Array
    with_rho: Array
    rho_se: float
    denominator: float

    @property
    def statistic(self) -> Array:
        """The z statistic for the hypothesis that a quantity is zero."""
        slope = self.estimate / self.denominator
        return self.estimate / np.sqrt(self.se**2 - 2 * slope * self.with_rho + (slope * self.rho_se) ** 2)

    def limits(self, level: float) -> Array:
        """The lower and upper limits, as two rows: infinite unless the denominator is significantly positive."""
        z_squared = central_quantile(level) ** 2
        g = z_squared * (self.rho_se / self.denominator) ** 2  # Fieller's g
        if g >= 1:
            return np.outer([-np.inf, np.inf], np.ones(len(self.estimate)))
        shift = z_squared * self.with_rho / self.denominator
        half_width = np.sqrt(shift**2 + (1 - g) * z_squared * self.se**2)
        return self.estimate + (shift + np.outer([-1, 1], half_width)) / (1 - g)
