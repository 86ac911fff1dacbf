"""The field behind robust kriging."""

from dataclasses import replace

import numpy as np

from .._typing import Array, Sparse
from .base import Affine
from .points import PointField


class RobustField(PointField):
    """Weights come from a working nugget, `noise` above the kernel's. The data's own is `excess` above that.

    Both are those of a row whose case weight is one.
    """

    def __init__(self, exact: PointField, noise: float, excess: float) -> None:
        noises = np.where(exact.observed, noise * exact.sites.nugget_shares, 0.0)
        super().__init__(exact.kernel, exact.sites, exact.trend, exact.observed, noises)
        self._noise = noise
        self._excess = excess

    def like(self, exact: PointField) -> PointField:
        return RobustField(exact, self._noise, self._excess)

    def _krige(self, targets: Array) -> Affine:
        rule = super()._krige(targets)

        def variance() -> Array:
            return rule.variance() + self._through_excess(self._across(targets, self.known), self.trend[targets])

        return replace(rule, variance=variance, cross=rule.variance)

    def combined_error(self, targets: Array, combinations: Sparse) -> Array:
        variances = super().combined_error(targets, combinations)
        for rows, across in self._combined_across(targets, combinations):
            variances[rows] += self._through_excess(across, combinations[rows] @ self.trend[targets])
        return variances

    def _through_excess(self, across: Array, trend: Array) -> Array:
        """What the excess adds to the squared error of targets with this covariance with the data, and this trend.

        It also ties the kriged residual to the estimate of β, which are otherwise uncorrelated.
        """
        x = self.trend[self.observed]
        weights = self.solve(across.T)
        solved = self.solve(x)
        scaled = self._excess * self.known.nugget_shares[:, None] * weights
        tied = np.linalg.solve(x.T @ solved, solved.T @ scaled)
        return (weights * scaled).sum(axis=0) + 2 * ((trend.T - x.T @ weights) * tied).sum(axis=0)
