"""One period of a panel, given all the others."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..linalg.sparse import grown
from .base import Process
from .sparse import SparseField


class PeriodField(SparseField):
    """The entities, and then the errors in their estimated effects, which are never observed.

    Parameters
    ----------
    trend, covariates, mean
        The entities' designs, estimated effects included.
    certainty
        The precision of those errors, times σ²; None where there are no entity effects.
    """

    process: Process

    def __init__(
        self,
        process: Process,
        sigma2: float,
        designs: tuple[Array, Array, Array],
        certainty: Sparse | None,
        observed: Array,
    ) -> None:
        self._own, self._sigma2, self._certainty = process, sigma2, certainty
        extra = 0 if certainty is None else len(observed)
        self.observed = np.pad(observed, (0, extra))
        self.trend, self.covariates, self._mean = (np.pad(x, ((0, extra), (0, 0))) for x in designs)
        self.links = grown(process.w, self.size)
        self.process = Process(self.links, grown(process.m, self.size), process.rho, process.lam)

    @property
    def mean(self) -> Array:
        return self._mean

    @cached_property
    def precision(self) -> Sparse:
        a = self._own.filter()
        if self._certainty is None:
            return (a.T @ a).tocsr() / self._sigma2
        both = sp.hstack([a, -self._own.error_filter(sp.eye_array(a.shape[0], format="csr"))], format="csr")
        return sp.csr_array(both.T @ both + sp.block_diag([sp.csr_array(a.shape), self._certainty])) / self._sigma2
