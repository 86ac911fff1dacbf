"""One period of a panel, given all the others."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..linalg.full import inner_products
from ..linalg.sparse import grown, identity
from .base import Process
from .sparse import SparseField


class PeriodField(SparseField):
    """The entities, and then the errors in their estimated effects, which are never observed.

    Parameters
    ----------
    designs
        The entities' `trend`, `covariates` and `mean`, estimated effects included.
    effect_precision
        The precision of those errors, times σ²; None where there are no entity effects.
    is_new
        Whether the period is none of the fit's. All such periods have the same errors in their effects.
    """

    process: Process

    def __init__(
        self,
        process: Process,
        sigma2: float,
        designs: tuple[Array, Array, Array],
        effect_precision: Sparse | None,
        observed: Array,
        is_new: bool = False,
    ) -> None:
        self.is_new = is_new
        self._entity_process = process
        self._sigma2 = sigma2
        self._effect_precision = effect_precision
        extra = 0 if effect_precision is None else len(observed)
        self.observed = np.pad(observed, (0, extra))
        self.trend, self.covariates, self._mean = (np.pad(x, ((0, extra), (0, 0))) for x in designs)
        self.links = grown(process.w, self.size)
        weights = (
            None if process.case_weights is None else np.pad(process.case_weights, (0, extra), constant_values=1.0)
        )
        self.process = Process(self.links, grown(process.m, self.size), process.rho, process.lam, weights)

    @property
    def mean(self) -> Array:
        return self._mean

    @property
    def effect_nodes(self) -> slice:
        return slice(self._entity_process.w.shape[0], None)

    def times_effect_precision(self, v: Array) -> Array:
        """The precision of the errors in the effects, times v."""
        return v if self._effect_precision is None else self._effect_precision @ v / self._sigma2

    def with_effects(self, draws: Array, effects: Array) -> Array:
        """Draws of the field, changed into ones that have these errors in their effects."""
        shift = np.zeros(draws.shape)
        shift[self.effect_nodes] = self.times_effect_precision(effects - draws[self.effect_nodes])
        return draws + self.dot(shift)

    @cached_property
    def precision(self) -> Sparse:
        a = self._entity_process.filter()
        if self._effect_precision is None:
            return inner_products(a) / self._sigma2
        error_filter = self._entity_process.error_filter(identity(a.shape[0]))
        innovations = sp.hstack([a, -error_filter], format="csr")
        prior = sp.block_diag([sp.csr_array(a.shape), self._effect_precision])
        return sp.csr_array(inner_products(innovations) + prior) / self._sigma2
