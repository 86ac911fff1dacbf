"""One period of a panel given all the others, or the future of a dynamic panel given its past."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..linalg.full import inner_products
from ..linalg.sparse import grown, selector
from .base import Affine, Process
from .sparse import SparseField


class PeriodField(SparseField):
    """The rows, and then the errors in what the other periods tell of the effects, which are never observed.

    Parameters
    ----------
    designs
        The rows' `trend`, `covariates` and `mean`, estimated effects included.
    effects
        The precision of those errors times σ², and the position of each row's effect among them. It is None where
        there are no entity effects.
    is_new
        Whether the period is none of the fit's. All such periods have the same errors in their effects.
    carry
        For several periods of a dynamic panel: the weights of each row on those of the period before.
    """

    process: Process

    def __init__(
        self,
        process: Process,
        sigma2: float,
        designs: tuple[Array, Array, Array],
        effects: tuple[Sparse, Array] | None,
        observed: Array,
        is_new: bool = False,
        carry: Sparse | None = None,
    ) -> None:
        self.is_new = is_new
        self._row_process = process
        self._sigma2 = sigma2
        self._effects = effects
        self._carry = carry
        extra = 0 if effects is None else effects[0].shape[0]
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
        return slice(self._row_process.w.shape[0], None)

    def times_effect_precision(self, v: Array) -> Array:
        """The precision of the errors in the effects, times v."""
        return v if self._effects is None else self._effects[0] @ v / self._sigma2

    def with_effects(self, draws: Array, effects: Array) -> Array:
        """Draws of the field, changed into ones that have these errors in their effects."""
        shift = np.zeros(draws.shape)
        shift[self.effect_nodes] = self.times_effect_precision(effects - draws[self.effect_nodes])
        return draws + self.dot(shift)

    @cached_property
    def _with_known_effects(self) -> "PeriodField":
        rows = slice(self.effect_nodes.start)
        designs = (self.trend[rows], self.covariates[rows], self.mean[rows])
        return PeriodField(
            self._row_process, self._sigma2, designs, None, self.observed[rows], self.is_new, self._carry
        )

    def mean_variance(self, targets: Array, spills: bool) -> Array:
        """The mean holds the estimated effects."""
        if self._effects is None:
            return np.zeros(len(targets))
        if not spills:
            return self.covariance(selector(self.effect_nodes.start + self._effects[1][targets], self.size))
        known = self._with_known_effects
        return self.covariance(selector(targets, self.size)) - known.covariance(selector(targets, known.size))

    def mean_errors(self, draws: Array, targets: Array, spills: bool) -> Array:
        """Draws of that error, from draws of the field."""
        assert self._effects is not None
        effects = draws[self.effect_nodes]
        if not spills:
            return effects[self._effects[1][targets]]
        return self.with_effects(np.zeros(draws.shape), effects)[targets]

    @property
    def has_effects(self) -> bool:
        return self._effects is not None

    @cached_property
    def precision(self) -> Sparse:
        process = self._row_process
        a = process.filter()
        error_filter = process.error_filter(sp.eye_array(a.shape[0], format="csr"))
        if self._carry is not None:
            a = a - error_filter @ self._carry
        if self._effects is None:
            return inner_products(a) / self._sigma2
        effect_precision, positions = self._effects
        innovations = sp.hstack([a, -error_filter @ selector(positions, effect_precision.shape[0])], format="csr")
        prior = sp.block_diag([sp.csr_array(a.shape), effect_precision])
        return sp.csr_array(inner_products(innovations) + prior) / self._sigma2

    def condition(self, targets: Array) -> Affine:
        if self.observed.any():
            return super().condition(targets)
        return self.linear(targets, sp.csr_array((len(targets), self.size)), None)  # the mean needs no factorisation
