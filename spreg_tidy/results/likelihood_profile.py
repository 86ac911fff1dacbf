"""One parameter's profile likelihood, and the limits that it gives."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..tidiers.tables import normal_quantile


@dataclass(frozen=True)
class Profile:
    """One parameter's profile, on a scale where it is roughly quadratic.

    Attributes
    ----------
    llf
        The highest log-likelihood with the parameter held at a value on that scale.
    estimate, se, lower, upper
        On that scale: the estimate, a guess at its standard error, and how far to search.
    natural
        Back to the parameter's own scale. It takes the ends of the search to the ends of the range.
    """

    llf: Callable[[float], float]
    estimate: float
    se: float
    lower: float
    upper: float
    natural: Callable[[float], float] = float

    def limits(self, top: float, level: float) -> list[float]:
        """Where the profile falls half a χ² quantile below `top`, or the ends of the range."""
        from scipy.optimize import brentq

        z = normal_quantile(level)
        se = self.se if self.se > 0 else (self.upper - self.lower) / 50

        @cache
        def excess(value: float) -> float:
            """How far the root of the likelihood-ratio statistic lies above its critical value."""
            if value == self.estimate:
                return -z
            return float(np.sqrt(2 * max(top - self.llf(value), 0.0)) - z)

        def limit(end: float) -> float:
            inner = self.estimate
            outer = self.estimate
            step = np.sign(end - inner) * min(1.1 * z * se, abs(end - inner) / 2, 2.0)
            while outer != end and excess(outer) < 0:
                inner = outer
                outer = float(np.median([outer, outer + step, end]))  # a step, but not beyond the end
                step *= 2
            return end if excess(outer) < 0 else brentq(excess, inner, outer, xtol=1e-7 * min(se, 1.0))

        return [self.natural(limit(end)) for end in (self.lower, self.upper)]
