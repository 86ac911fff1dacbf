"""Profile-likelihood intervals."""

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

        @cache
        def excess(value: float) -> float:
            return -z if value == self.estimate else float(np.sqrt(2 * max(top - self.llf(value), 0.0)) - z)

        se = self.se if self.se > 0 else (self.upper - self.lower) / 50
        out = []
        for end in (self.lower, self.upper):
            inner = outer = self.estimate
            reach = np.sign(end - inner) * min(1.1 * z * se, abs(end - inner) / 2, 2.0)
            while outer != end and excess(outer) < 0:
                inner, outer, reach = outer, float(np.median([outer, outer + reach, end])), 2 * reach
            out.append(end if excess(outer) < 0 else brentq(excess, inner, outer, xtol=1e-7 * min(se, 1.0)))
        return [self.natural(value) for value in out]
