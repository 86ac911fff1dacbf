"""The models on S ∪ {i}, for many new units i at once.

A new unit changes only a few rows of A, and those touch only a *window* of nearby units. The old
model's covariance on the window, updated by the changed rows, is exactly the new model's. The
windows are laid side by side as one block-diagonal field, so predictors need no code of their own
for it.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._typing import Array, Sparse
from ..linalg.additions import Additions
from ..linalg.blocks import Blocks
from ..linalg.inverse import Inverse
from ..linalg.sparse import (
    batches,
    entry_rows,
    keep_entries,
    pattern,
    ranges,
    reciprocal,
    row_sums,
    sandwich,
    scale_rows,
    selector,
    submatrix,
)
from ..progress import track
from .autoregressive import AutoregressiveField, Lattice, out_of_range
from .base import Affine, Field, Process

BUDGET = 1.5e7  # elements of window covariance held at once


def make_windows(lattice: Lattice, x: Array, w: Additions, m: Additions | None) -> Iterator[tuple[slice, "Windows"]]:
    """Windows for the new units with covariates `x`, in batches of bounded memory."""
    recipe, errors = lattice.recipe, m or w
    changed = pattern(w.into) if recipe.lag or len(recipe.lagged) else sp.csr_array(w.into.shape)
    members = changed
    if recipe.error:
        links = pattern(errors.base)
        changed = changed + pattern(errors.into) + changed @ links.T
        members = changed + changed @ links + pattern(errors.out)
    if recipe.lag:
        members = members + members @ pattern(w.base)
    members = members + pattern(w.out)
    for part in track(list(batches((np.diff(members.indptr) + 1.0) ** 2, BUDGET)), "Predicting"):
        yield part, Windows(lattice, x[part], w.take(part), m and m.take(part), members[part], changed[part])


class Windows:
    """The links and designs inside each window, without and with its new unit, which comes last."""

    def __init__(
        self, lattice: Lattice, x: Array, w: Additions, m: Additions | None, members: Sparse, changed: Sparse
    ) -> None:
        self.recipe = recipe = lattice.recipe
        self.n = n = len(lattice.x)
        members = sp.hstack([members, sp.csr_array(np.ones((len(x), 1)))], format="csr")
        members.sort_indices()
        self.owner, self.unit = entry_rows(members), members.indices.astype(np.int64)
        self.size, self.targets, self.old = len(self.unit), members.indptr[1:] - 1, self.unit < n
        self._keys = self.owner * (n + 1) + self.unit
        self.gather = keep_entries(selector(np.minimum(self.unit, n - 1), n), self.old)  # nodes × units
        self.changed = np.r_[self._node(entry_rows(changed), changed.indices), self.targets]

        self.w_old, self.w_new, lag = self._unroll(w)
        self.m_old, self.m_new = (self.w_old, self.w_new) if m is None else self._unroll(m)[:2]
        own = self.gather @ lattice.x
        own[self.targets] = x
        self.z_old = self.gather @ lattice.design
        self.z_new = recipe.design(own, lag(lattice.x[:, recipe.lagged], x[:, recipe.lagged]))

    def _node(self, owner: Array, unit: Array) -> Array:
        """The node that stands for a unit in a window, or −1."""
        keys = owner * (self.n + 1) + unit
        found = np.minimum(np.searchsorted(self._keys, keys), self.size - 1)
        return np.where(self._keys[found] == keys, found, -1)

    def _inside(self, rows: Array, units: Array, values: Array) -> Sparse:
        columns = self._node(self.owner[rows], units)
        kept = columns >= 0
        return sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(self.size,) * 2)

    def _unroll(self, links: Additions) -> tuple[Sparse, Sparse, Callable[[Array, Array], Array]]:
        """Weights between nodes before and after, and a function that lags covariates afresh."""
        base, out, into = links.base, links.out, links.into
        gainers = self._node(entry_rows(into), into.indices)
        gained, gainers = into.data[gainers >= 0], gainers[gainers >= 0]
        edits = [
            (self.targets[entry_rows(out)], out.indices, out.data),
            (gainers, np.full(len(gainers), self.n), gained),
        ]
        if links.displaced is not None:
            edits.append((gainers, links.displaced[self.unit[gainers]], -gained))
        rows, units, values = (np.concatenate(part) for part in zip(*edits, strict=True))

        nodes = np.flatnonzero(self.old)
        lengths = np.diff(base.indptr)[self.unit[nodes]]
        stored = ranges(base.indptr[self.unit[nodes]], lengths)
        before = self._inside(np.repeat(nodes, lengths), base.indices[stored], base.data[stored])
        after = before + self._inside(rows, units, values)
        scale_before = scale_after = np.ones(self.size)
        if self.recipe.style == "row":
            degree = self.gather @ row_sums(base)
            scale_before = reciprocal(degree)
            scale_after = reciprocal(degree + np.bincount(rows, values, self.size))

        def lag(x_old: Array, x_new: Array) -> Array:
            source = np.where(units < self.n, units, self.n + self.owner[rows])
            edit = sp.csr_array((values, (rows, source)), shape=(self.size, self.n + len(x_new)))
            return scale_after[:, None] * ((self.gather @ base) @ x_old + edit @ np.vstack([x_old, x_new]))

        return scale_rows(before, scale_before), scale_rows(after, scale_after), lag


class _Update:
    """The covariance of some nodes once each window's new unit has joined.

    With Σ their covariance before and ΔQ the change in precision, the new covariance is TΣ for
    T = (I + ΣΔQ)⁻¹. Before it joins, a new unit is an island with mean 0 and variance σ².
    """

    def __init__(self, field: "WindowField", nodes: Array, inverse: Inverse, position: Array) -> None:
        windows = field.windows
        self.blocks = blocks = Blocks(np.bincount(windows.owner[nodes]))
        old = windows.old[nodes]
        place = position[np.minimum(windows.unit[nodes], windows.n - 1)]
        shape = (len(windows.targets), inverse.n)
        members = sp.csr_array((np.ones(old.sum()), (windows.owner[nodes][old], place[old])), shape=shape)
        i, j = blocks.pairs()
        both = old[i] & old[j]
        before = np.where(i == j, field.base.sigma2, 0.0)
        if both.any():
            before[both] = inverse.elements(members.T @ members)(place[i[both]], place[j[both]])
        change = blocks.pack(submatrix(field.change[0], nodes))
        self.carry = blocks.apply(lambda s, d: np.linalg.inv(np.eye(s.shape[-1]) + s @ d), before, change)
        self.covariance = blocks.apply(np.matmul, self.carry, before)


class WindowField(Field):
    """The side-by-side windows, each with the distribution it has once its new unit has joined."""

    process: Process

    def __init__(self, windows: Windows, base: AutoregressiveField) -> None:
        self.windows, self.base = windows, base
        self.observed = windows.gather @ base.observed.astype(float) > 0
        self.links = windows.w_new
        self.process = Process(windows.w_new, windows.m_new, base.process.rho, base.process.lam)
        self.trend = windows.z_new
        self.covariates = windows.recipe.without_lags(self.trend)

    @cached_property
    def change(self) -> tuple[Sparse, Array]:
        """How the precision and the design of Qμ change."""
        windows, now = self.windows, self.process
        rows = selector(windows.changed, windows.size)
        before = Process(windows.w_old, windows.m_old, now.rho, now.lam)
        a_new, a_old = now.filter(rows), before.filter(rows)
        b_new, b_old = now.error_filter(rows) @ windows.z_new, before.error_filter(rows) @ windows.z_old
        precision = (a_new.T @ a_new - a_old.T @ a_old).tocsr()
        return precision / self.base.sigma2, (a_new.T @ b_new - a_old.T @ b_old) / self.base.sigma2

    @cached_property
    def _marginal(self) -> _Update:
        return _Update(self, np.arange(self.size), self.base.inverse, np.arange(self.windows.n))

    @cached_property
    def mean(self) -> Array:
        if not self.process.rho:
            return self.trend
        update = self._marginal
        carried = update.blocks.matrix(update.carry) @ (self.windows.gather @ self.base.mean)
        return carried + update.blocks.matrix(update.covariance) @ self.change[1]

    def check(self) -> None:
        """Refuse a new unit whose unstandardised links put ρ or λ out of range.

        The Schur complement 1 − ρ²·out (I − ρW)⁻¹ into is the ratio of the determinants with and
        without the unit. For ρ > 0 it is at least what all the units' links at once would give,
        so one solve clears nearly every case.
        """
        windows, lattice = self.windows, self.base.lattice
        for name, value, resolvent, links in (
            ("rho", self.process.rho, lattice.w, windows.w_new),
            ("lambda", self.process.lam, lattice.m, windows.m_new),
        ):
            out, into = (part[windows.targets] @ windows.gather for part in (links, links.T.tocsr()))
            doubtful = np.arange(out.shape[0] if value else 0)
            if value > 0:
                doubtful = np.flatnonzero(
                    value**2 * (out @ resolvent.solve(value, into.max(axis=0).toarray().ravel())) >= 1
                )
            for part in batches(np.full(len(doubtful), windows.n), 1e7):
                rows = doubtful[part]
                loop = (out[rows].toarray() * resolvent.solve(value, into[rows].T.toarray()).T).sum(axis=1)
                if (value**2 * loop >= 1).any():
                    raise out_of_range(name, value, " once a new unit has joined")

    def on_units(self, weights: Sparse) -> Sparse:
        return weights @ self.windows.gather

    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        update = self._marginal
        right = left if right is None else right
        return sandwich(left, lambda i, j: update.covariance[update.blocks.place(i, j)], right)

    def condition(self, targets: Array) -> Affine:
        base, free = self.base, np.flatnonzero(~self.observed)
        update = _Update(self, free, base.hidden_inverse, np.cumsum(~base.observed) - 1)
        rows = np.searchsorted(free, targets)
        covariance = update.blocks.matrix(update.covariance)[rows]
        design = covariance @ self.change[1][free]
        weights = -self.on_units(self.only_observed(covariance @ self.change[0][free]))
        if len(base.hidden):  # missing responses enter through their conditional means before the change
            before = base.condition(base.hidden)
            carry = (update.blocks.matrix(update.carry)[rows] @ self.windows.gather[free])[:, base.hidden]
            design = design + carry @ before.design
            weights = aslinearoperator(weights) + aslinearoperator(carry) @ before.weights
        return Affine(design, weights, lambda: update.covariance[update.blocks.place(rows, rows)])
