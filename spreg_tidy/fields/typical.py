"""Targets that have covariates but no place."""

import numpy as np

from .._typing import Array, Sparse
from ..errors import InputError
from .base import Affine, Field, Lazy


class TypicalField(Field):
    """Independent, unobserved nodes, each with the variance that a unit of the fit has on average."""

    def __init__(self, design: Array, variance: Lazy, case_weights: Array) -> None:
        self.case_weights = case_weights
        self.trend = design
        self.covariates = design
        self.observed = np.zeros(len(design), bool)
        self._variance = variance

    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        return left.multiply(left if right is None else right) @ self._variance()

    def condition(self, targets: Array) -> Affine:
        raise InputError("These rows have no place, so there is nothing to condition on. Use predictor='TC'.")
