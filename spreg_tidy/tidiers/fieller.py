"""Fieller's test and limits, for quantities that grow like 1/(upper − ρ) and so have skewed errors."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..predictors.variances import central_quantile


@dataclass(frozen=True)
class Ratio:
    """Some such quantities. Each one less a value, times upper − ρ, is nearly normal, and is tested against zero.

    Attributes
    ----------
    se, with_rho
        Their standard errors and their covariances with the estimate of ρ, by the delta method.
    room
        upper − ρ.
    """

    estimate: Array
    se: Array
    with_rho: Array
    rho_se: float
    room: float

    @property
    def statistic(self) -> Array:
        """z for the value zero."""
        slope = self.estimate / self.room
        return self.estimate / np.sqrt(self.se**2 - 2 * slope * self.with_rho + (slope * self.rho_se) ** 2)

    def limits(self, level: float) -> Array:
        """The lower and the upper limits, as two rows. They are infinite unless `room` is significantly above zero."""
        square = central_quantile(level) ** 2
        shrink = 1 - square * (self.rho_se / self.room) ** 2
        if shrink <= 0:
            return np.outer([-np.inf, np.inf], np.ones(len(self.estimate)))
        lean = square * self.with_rho / self.room
        return self.estimate + (lean + np.outer([-1, 1], np.sqrt(lean**2 + shrink * square * self.se**2))) / shrink
