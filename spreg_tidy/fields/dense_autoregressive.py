"""The field of the general spatial econometric model, for weights that link much of the graph."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._typing import Array, Sparse
from ..linalg.full import dense_rows, from_dense, strips
from ..linalg.inverse import Inverse
from ..linalg.sparse import selector
from ..memory import require_memory
from ..progress import track
from .autoregressive import AutoregressiveField, Lattice
from .base import Affine, JointField


def autoregressive_field(
    lattice: Lattice, rho: float, lam: float, sigma2: float, observed: Array
) -> AutoregressiveField:
    """The field with the arithmetic that suits the lattice's weights."""
    kind = DenseAutoregressiveField if lattice.is_dense else AutoregressiveField
    return kind(lattice, rho, lam, sigma2, observed)


def _column_products(lattice: Lattice, has_both: bool) -> Array:
    """Terms × terms × units: the inner products, under the case weights, of the columns of I, W, M and perhaps MW."""
    n = lattice.w.n
    size = 4 if has_both else 3
    if has_both:
        require_memory(1.2 * n**2, f"A model with both ρ and λ on dense weights among {n:,} units", "Use SAR or SEM.")
    whole_w = lattice.w.w.toarray() if has_both else None
    products = np.zeros((size, size, n))
    for rows in strips(n, n):
        w = dense_rows(lattice.w.w, rows)
        m = w if lattice.m is lattice.w else dense_rows(lattice.m.w, rows)
        terms = [w, m] if whole_w is None else [w, m, m @ whole_w]
        weights = lattice.values.case_weights[rows]
        products[0, 0, rows] = weights
        for j, term in enumerate(terms, 1):
            products[0, j, rows] = products[j, 0, rows] = weights * np.diag(term[:, rows])
            for k, other in enumerate(terms[:j], 1):
                products[j, k] += np.einsum("i,ij,ij->j", weights, term, other)
                products[k, j] = products[j, k]
    return products


class DenseAutoregressiveField(AutoregressiveField):
    """It applies the filter A and its inverse, and never forms A or the precision, which would be as full as W."""

    def times_precision(self, v: Array) -> Array:
        return self.process.filtered(self.process.filtered(v), transpose=True) / self.sigma2

    def _columns_at_hidden(self, apply: Callable[[Array], Array], rows: Array) -> Array:
        """Some rows of a matrix's columns at the unobserved nodes. `apply` multiplies by that matrix."""
        require_memory(len(rows) * len(self.hidden), "Dense weights with so many missing responses", "Drop some.")
        block = np.empty((len(rows), len(self.hidden)))
        for part in strips(len(self.hidden), self.size):
            block[:, part] = apply(selector(self.hidden[part], self.size).T.toarray())[rows]
        return block

    @cached_property
    def hidden_inverse(self) -> Inverse:
        return Inverse(from_dense(self._columns_at_hidden(self.times_precision, self.hidden)))

    def _through_hidden(self, apply: Callable[[Array], Array], rows: Array) -> Array:
        """The variance, given the observed nodes, of those rows' combinations of the unobserved ones."""
        block = self._columns_at_hidden(apply, rows)
        return np.einsum("ij,ji->i", block, self.hidden_inverse.factor.solve(block.T))

    def absorbed_shares(self) -> Array:
        return self._through_hidden(self.process.filtered, np.flatnonzero(self.observed)) / self.sigma2

    def _left_out_precisions(self, targets: Array) -> Array:
        rho = self.process.rho
        lam = self.process.lam
        has_both = bool(rho and lam)
        key = f"column products, {has_both}"
        if key not in self.lattice.kept:
            self.lattice.kept[key] = _column_products(self.lattice, has_both)
        products = self.lattice.kept[key]
        multiples = np.array([1.0, -rho, -lam, rho * lam])[: len(products)]
        precisions = np.einsum("j,k,jki->i", multiples, multiples, products[:, :, targets]) / self.sigma2
        return precisions - self._through_hidden(self.times_precision, targets)

    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        solve_lag = self.lattice.w.solver(self.process.rho)
        solve_error = self.lattice.m.solver(self.process.lam)

        def on_innovations(combinations: Sparse, rows: slice) -> Array:
            return self._unscaled(solve_error(solve_lag(dense_rows(combinations, rows).T, True), True))

        covariances = np.empty(left.shape[0])
        for rows in track(list(strips(left.shape[0], self.size)), "Covariances"):
            of_left = on_innovations(left.tocsr(), rows)
            of_right = of_left if right is None else on_innovations(right.tocsr(), rows)
            covariances[rows] = self.sigma2 * np.einsum("ij,ij->j", of_left, of_right)
        return covariances

    def combined_variance(self, combinations: Sparse) -> Array:
        return self.covariance(combinations)

    def condition_on(self, targets: Array, combinations: Sparse) -> Affine:
        return JointField.condition_on(self, targets, combinations)
