"""Sparse least squares on a panel's effects and on its missing responses.

With S the roots of the case weights, B = I − λM and A = I − ρW, the innovations are SB(Ay − Zβ − Dγ). They are linear
in the effects γ and in the missing responses, whose columns together make the sparse matrix F. Random effects have a
penalty of one over their variance ratio.
"""

from collections import defaultdict
from functools import cached_property
from itertools import product as pairs
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..linalg.cholesky import Cholesky
from ..linalg.full import product
from ..linalg.sparse import identity, scale_rows, selector
from .panel_effects import PanelEffects, UnitData
from .period_graphs import PeriodGraphs

LEAST_RATIO = 1e-14  # stands in for zero, at which the penalty would be infinite
Powers = tuple[int, int]  # of −ρ and of −λ


class Absorbed(NamedTuple):
    """A regression on F. The `penalised` rows are the random effects times the root of their penalty."""

    coefficients: Array
    residuals: Array
    penalised: Array

    @property
    def whitened(self) -> Array:
        """Rows whose inner products are those of generalised least squares."""
        return np.concatenate([self.residuals, self.penalised])


class EffectsSystem:
    """F for one panel and one pattern of missing responses.

    Attributes
    ----------
    entities, periods, missing
        The columns of each kind. Beside the entities' effects, the first period has none.
    hidden
        The units whose response is missing.
    """

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData) -> None:
        self.graphs = graphs
        self.effects = effects
        self.scales = np.sqrt(data.case_weights)
        self.hidden = np.flatnonzero(~data.observed)
        layout = graphs.layout
        size = len(data.y)
        nothing = sp.csr_array((size, 0))
        by_entity = selector(layout.entity, layout.shape[0]) if effects.by_entity else nothing
        by_period = selector(layout.period, layout.shape[1])[:, int(effects.by_entity) :]
        if not effects.by_period:
            by_period = nothing
        self.dummies = scale_rows(sp.hstack([by_entity, by_period], format="csr"), layout.linked)
        self.entities = slice(0, by_entity.shape[1])
        self.periods = slice(self.entities.stop, self.dummies.shape[1])
        self.missing = slice(self.periods.stop, self.periods.stop + len(self.hidden))
        self._is_idle = layout.present.sum(axis=1)[self.entities] == 0  # an entity without units has an empty column

        on_missing = selector(self.hidden, size).T.tocsr()
        pieces = {(0, 0): sp.hstack([self.dummies, on_missing], format="csr")}
        if graphs.has_lag and len(self.hidden):
            pieces[1, 0] = sp.hstack([sp.csr_array(self.dummies.shape), graphs.w.matrix @ on_missing], format="csr")
        if graphs.has_error and self.missing.stop:
            pieces |= {(power, 1): product(graphs.m.matrix, piece) for (power, _), piece in pieces.items()}
        self._pieces = {powers: scale_rows(piece, self.scales) for powers, piece in pieces.items()}

    @cached_property
    def _normal(self) -> tuple[list[Powers], Cholesky]:
        """F'F as a polynomial: the powers of its terms, and their common factorisation."""
        terms: dict[Powers, list[Sparse]] = defaultdict(list)
        for (first, left), (second, right) in pairs(self._pieces.items(), repeat=2):
            terms[first[0] + second[0], first[1] + second[1]].append(product(left.T, right))
        sums = [sum(parts[1:], parts[0]) for parts in terms.values()]
        return list(terms), Cholesky(*sums, identity(self.missing.stop))

    @property
    def depends_on_rho(self) -> bool:
        """F involves ρ only through missing responses."""
        return (1, 0) in self._pieces

    def _weighted_pieces(self, rho: float, lam: float) -> list[tuple[float, Sparse]]:
        weighted = [((-rho) ** a * (-lam) ** b, piece) for (a, b), piece in self._pieces.items()]
        return [(weight, piece) for weight, piece in weighted if weight]

    def matrix(self, rho: float, lam: float) -> Sparse:
        """F itself."""
        first, *others = (weight * piece for weight, piece in self._weighted_pieces(rho, lam))
        return sp.csr_array(sum(others, first))

    def penalties(self, ratio: float) -> Array:
        """What is added to the diagonal of F'F."""
        penalties = np.zeros(self.missing.stop)
        penalties[self.entities] = 1 / max(ratio, LEAST_RATIO) if self.effects.is_random else self._is_idle
        return penalties

    def factor(self, rho: float, lam: float, ratio: float) -> Cholesky:
        """That of F'F and the penalties."""
        powers, factor = self._normal
        return factor.at(*[(-rho) ** a * (-lam) ** b for a, b in powers], 0.0).shifted(self.penalties(ratio))

    def filtered(self, values: Array, lam: float) -> Array:
        """SB times the values."""
        return np.expand_dims(self.scales, tuple(range(1, values.ndim))) * self.graphs.error_filtered(values, lam)

    def regress(
        self, filtered: Array, rho: float, lam: float, ratio: float, factor: Cholesky | None = None
    ) -> Absorbed:
        """Regress columns that have been `filtered` on F."""
        if not self.missing.stop:
            return Absorbed(filtered[:0], filtered, filtered[:0])
        pieces = self._weighted_pieces(rho, lam)
        factor = factor or self.factor(rho, lam, ratio)
        coefficients = factor.solve(np.sum([weight * (piece.T @ filtered) for weight, piece in pieces], axis=0))
        residuals = filtered.copy()
        for weight, piece in pieces:
            residuals -= piece @ (weight * coefficients)
        if not self.effects.is_random:
            return Absorbed(coefficients, residuals, filtered[:0])
        return Absorbed(coefficients, residuals, coefficients[self.entities] / np.sqrt(max(ratio, LEAST_RATIO)))


def roughly_filled(y: Array) -> Array:
    """y with its mean for the missing responses. Any value would do, and a plausible one costs no digits."""
    return np.where(np.isnan(y), np.nanmean(y), y)
