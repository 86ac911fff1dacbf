"""The field behind robust kriging."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from .base import Affine
from .points import PointField


class RobustField(PointField):
    """Weights come from a working nugget, `noise` above the kernel's. The data's own is `excess` above that."""

    def __init__(self, exact: PointField, noise: float, excess: float) -> None:
        super().__init__(exact.kernel, exact.sites, exact.trend, exact.observed, np.where(exact.observed, noise, 0.0))
        self._noise = noise
        self._excess = excess

    def like(self, exact: PointField) -> PointField:
        return RobustField(exact, self._noise, self._excess)

    def _krige(self, targets: Array) -> Affine:
        rule = super()._krige(targets)
        x = self.trend[self.observed]

        def variance() -> Array:
            # The excess also ties the kriged residual to the estimate of β, which are otherwise uncorrelated.
            weights = self.solve(self._across(targets, self.known).T)
            solved = self.solve(x)
            tied = np.linalg.solve(x.T @ solved, solved.T @ weights)
            return rule.variance() + self._excess * ((weights**2).sum(axis=0) + 2 * (rule.design.T * tied).sum(axis=0))

        return replace(rule, variance=variance, cross=rule.variance)
