"""The models on S ∪ {i}, for many new units i at once.

A new unit changes only a few rows of A, and those touch only a *window* of nearby units. The old
model's covariance on the window, updated by the changed rows, is exactly the new model's. The
windows are laid side by side as one block-diagonal field, so predictors need no code of their own
for it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._typing import Array, Sparse
from ..linalg.additions import Additions
from ..linalg.blocks import Blocks
from ..linalg.inverse import Inverse
from ..linalg.resolvent import Resolvent, out_of_range
from ..linalg.sparse import (
    batches,
    entry_rows,
    keep_entries,
    pattern,
    ranges,
    reciprocal,
    sandwich,
    scale_rows,
    selector,
    submatrix,
)
from ..progress import track
from .autoregressive import AutoregressiveField, Lattice
from .base import Affine, Field, Process
from .unit_values import UnitValues

BUDGET = 1.5e7  # elements of window covariance held at once


def make_windows(
    lattice: Lattice, values: UnitValues, w: Additions, m: Additions | None
) -> Iterator[tuple[slice, "Windows"]]:
    """Windows for the new units with these values, in batches of bounded memory."""
    form = lattice.form
    error_links = w if m is None else m
    # For each new unit: the old units whose rows of A or Z it changes, and all those that these rows touch.
    changed = pattern(w.into) if form.lag or len(form.lagged) else sp.csr_array(w.into.shape)
    members = changed
    if form.error:
        changed = changed + pattern(error_links.into) + pattern(changed @ lattice.m.reversed_links)
        members = changed + pattern(changed @ error_links.base) + pattern(error_links.out)
    if form.lag:
        members = members + pattern(members @ w.base)
    members = members + pattern(w.out)
    sizes = np.diff(members.indptr) + 1.0
    for part in track(list(batches(sizes**2, BUDGET)), "Predicting"):
        m_part = None if m is None else m.take(part)
        yield (
            part,
            Windows(lattice, values.take(part), w.take(part), m_part, members=members[part], changed=changed[part]),
        )


class Windows:
    """The links and designs inside each window, without and with its new unit, which comes last.

    Attributes
    ----------
    window, unit
        For each node, its window and the old unit that it stands for. A new unit has the number `n`.
    targets
        The nodes of the new units. `old` marks all the others.
    changed
        The nodes whose rows of A or Z change when the new unit joins.
    gather
        Nodes × old units: copies each unit's value to its nodes.
    """

    def __init__(
        self, lattice: Lattice, values: UnitValues, w: Additions, m: Additions | None, members: Sparse, changed: Sparse
    ) -> None:
        form = lattice.form
        n = len(lattice.x)
        x = values.x
        self.form = form
        self.n = n
        members = sp.hstack([members, sp.csr_array(np.ones((len(x), 1)))], format="csr")
        members.sort_indices()
        self.window = entry_rows(members)
        self.unit = members.indices.astype(np.int64)
        self.size = len(self.unit)
        self.targets = members.indptr[1:] - 1
        self.old = self.unit < n
        self._keys = self.window * (n + 1) + self.unit
        self.gather = keep_entries(selector(np.minimum(self.unit, n - 1), n), self.old)
        self.changed = np.r_[self._node(entry_rows(changed), changed.indices), self.targets]

        self.w_old, self.w_new, lag = self._node_weights(w)
        if m is None:
            self.m_old = self.w_old
            self.m_new = self.w_new
        else:
            self.m_old, self.m_new, _ = self._node_weights(m)
        of_old = lattice.values.take(self.unit[self.old])
        own = of_old.join(values).take(np.where(self.old, np.cumsum(self.old) - 1, len(of_old) + self.window))
        self.case_weights = own.case_weights
        self.z_old = form.with_offset(self.gathered(lattice.design), self.gathered(lattice.offset))
        lags = lag(lattice.x, x)[:, form.lagged] if len(form.lagged) else own.x[:, :0]
        self.z_new = form.with_offset(form.design(own.x, lags), own.offset)

    def gathered(self, values: Array) -> Array:
        """The old units' values at their nodes, with zeros for the new units."""
        at_nodes = values[np.minimum(self.unit, self.n - 1)]
        at_nodes[self.targets] = 0
        return at_nodes

    def _node(self, window: Array, unit: Array) -> Array:
        """The node that stands for a unit in a window, or −1."""
        keys = window * (self.n + 1) + unit
        nodes = np.minimum(np.searchsorted(self._keys, keys), self.size - 1)
        return np.where(self._keys[nodes] == keys, nodes, -1)

    def _inside(self, rows: Array, units: Array, values: Array) -> Sparse:
        """Links from the nodes `rows` to `units` as nodes × nodes, less those that leave their window."""
        columns = self._node(self.window[rows], units)
        kept = columns >= 0
        return sp.csr_array((values[kept], (rows[kept], columns[kept])), shape=(self.size, self.size))

    def _link_changes(self, links: Additions) -> tuple[Array, Array, Array]:
        """Each change that the new units make to the raw links: its node, the unit linked to, and its amount."""
        gainers = self._node(entry_rows(links.into), links.into.indices)
        gained = links.into.data[gainers >= 0]
        gainers = gainers[gainers >= 0]
        edits = [
            (self.targets[entry_rows(links.out)], links.out.indices, links.out.data),
            (gainers, np.full(len(gainers), self.n), gained),
        ]
        if links.displaced is not None:
            edits.append((gainers, links.displaced[self.unit[gainers]], -gained))
        rows, units, values = (np.concatenate(part) for part in zip(*edits, strict=True))
        return rows, units, values

    def _node_weights(self, links: Additions) -> tuple[Sparse, Sparse, Callable[[Array, Array], Array]]:
        """Weights between nodes before and after the new units join, and a function that lags covariates afresh."""
        base = links.base
        rows, units, values = self._link_changes(links)

        nodes = np.flatnonzero(self.old)
        lengths = base.indptr[self.unit[nodes] + 1] - base.indptr[self.unit[nodes]]
        stored = ranges(base.indptr[self.unit[nodes]], lengths)
        old_rows = np.repeat(nodes, lengths)
        before = self._inside(old_rows, base.indices[stored], base.data[stored])
        after = before + self._inside(rows, units, values)
        scale_before = np.ones(self.size)
        scale_after = np.ones(self.size)
        if self.form.style == "row":
            degree = np.bincount(old_rows, base.data[stored], self.size)
            scale_before = reciprocal(degree)
            scale_after = reciprocal(degree + np.bincount(rows, values, self.size))

        def lag(x_old: Array, x_new: Array) -> Array:
            totals = np.zeros((self.size, x_old.shape[1]))
            totals[nodes] = base[self.unit[nodes]] @ x_old
            linked = np.where((units < self.n)[:, None], x_old[np.minimum(units, self.n - 1)], x_new[self.window[rows]])
            np.add.at(totals, rows, values[:, None] * linked)
            return scale_after[:, None] * totals

        return scale_rows(before, scale_before), scale_rows(after, scale_after), lag


class _Update:
    """The covariance of some nodes once each window's new unit has joined.

    With Σ their covariance before and ΔQ the change in precision, the new covariance is TΣ for
    T = (I + ΣΔQ)⁻¹. Before it joins, a new unit is an island with mean 0 and variance σ²/v.

    Parameters
    ----------
    inverse, place
        The old units' covariance, and each node's row in it.

    Attributes
    ----------
    transfer, covariance
        T and TΣ, in the stored form of `blocks`.
    """

    def __init__(self, field: "WindowField", nodes: Array, inverse: Inverse, place: Array) -> None:
        windows = field.windows
        blocks = Blocks(np.bincount(windows.window[nodes]))
        self.blocks = blocks
        old = windows.old[nodes]
        starts = np.searchsorted(windows.window[nodes][old], np.arange(len(windows.targets) + 1))
        members = sp.csr_array((np.ones(old.sum()), place[old], starts), shape=(len(windows.targets), inverse.n))
        before = np.zeros(blocks.size)
        new = np.flatnonzero(~old)
        before[blocks.place(new, new)] = field.base.sigma2 / windows.case_weights[nodes[new]]
        if old.any():  # each window's new unit comes last
            rows = np.flatnonzero(old)
            lengths = np.diff(starts)[windows.window[nodes[rows]]]
            before[ranges(blocks.row_starts[rows], lengths)] = inverse.blocks(members, field.base.is_kept)
        change = blocks.pack(submatrix(field.change.precision, nodes))
        self.transfer = blocks.apply(lambda s, d: np.linalg.inv(np.eye(s.shape[-1]) + s @ d), before, change)
        self.covariance = blocks.apply(np.matmul, self.transfer, before)


class _Change(NamedTuple):
    """What the new units add to the precision Q and to the design of Qμ."""

    precision: Sparse
    potential: Array


class WindowField(Field):
    """The side-by-side windows, each with the distribution it has once its new unit has joined."""

    process: Process

    def __init__(self, windows: Windows, base: AutoregressiveField) -> None:
        self.windows = windows
        self.base = base
        self.observed = windows.gathered(base.observed)
        self.links = windows.w_new
        self.process = Process(windows.w_new, windows.m_new, base.process.rho, base.process.lam, windows.case_weights)
        self.trend = windows.z_new
        self.covariates = windows.form.without_lags(self.trend)

    @cached_property
    def change(self) -> _Change:
        windows = self.windows
        rows = selector(windows.changed, windows.size)
        after = self.process
        before = replace(after, w=windows.w_old, m=windows.m_old)
        a_new = after.filter(rows)
        a_old = before.filter(rows)
        filtered_z_new = after.error_filter(rows) @ windows.z_new
        filtered_z_old = before.error_filter(rows) @ windows.z_old
        precision = (a_new.T @ a_new - a_old.T @ a_old).tocsr()
        potential = a_new.T @ filtered_z_new - a_old.T @ filtered_z_old
        return _Change(precision / self.base.sigma2, potential / self.base.sigma2)

    @cached_property
    def _marginal(self) -> _Update:
        """The covariance of all the nodes, given no responses."""
        return _Update(self, np.arange(self.size), self.base.inverse, self.windows.unit)

    @cached_property
    def mean(self) -> Array:
        if not self.process.rho:
            return self.trend
        update = self._marginal
        transferred = update.blocks.matrix(update.transfer) @ self.windows.gathered(self.base.mean)
        return transferred + update.blocks.matrix(update.covariance) @ self.change.potential

    def check(self) -> None:
        """Refuse a new unit whose unstandardised links put ρ or λ out of range."""
        self._check_parameter("rho", self.process.rho, self.base.lattice.w, self.windows.w_new)
        self._check_parameter("lambda", self.process.lam, self.base.lattice.m, self.windows.m_new)

    def _check_parameter(self, name: str, value: float, resolvent: Resolvent, links: Sparse) -> None:
        """Refuse a value of ρ or λ that is out of range once some new unit has joined.

        The Schur complement 1 − ρ²·out (I − ρW)⁻¹ into is the ratio of the determinants with and
        without the unit. For ρ > 0 it is at least what all the units' links at once would give,
        so one solve clears nearly every case.
        """
        if not value:
            return
        windows = self.windows
        out = links[windows.targets] @ windows.gather
        into = links.T.tocsr()[windows.targets] @ windows.gather
        doubtful = np.arange(out.shape[0])
        if value > 0:
            feedback_bound = out @ resolvent.solve(value, into.max(axis=0).toarray().ravel())
            doubtful = np.flatnonzero(value**2 * feedback_bound >= 1)
        for part in batches(np.full(len(doubtful), windows.n), 1e7):
            rows = doubtful[part]
            feedback = (out[rows].toarray() * resolvent.solve(value, into[rows].T.toarray()).T).sum(axis=1)
            if (value**2 * feedback >= 1).any():
                raise out_of_range(name, value, " once a new unit has joined")

    def on_units(self, weights: Sparse) -> Sparse:
        return weights @ self.windows.gather

    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        update = self._marginal
        right = left if right is None else right
        return sandwich(left, lambda i, j: update.covariance[update.blocks.place(i, j)], right)

    def condition(self, targets: Array) -> Affine:
        base = self.base
        hidden = np.flatnonzero(~self.observed)
        update = _Update(self, hidden, base.hidden_inverse, np.searchsorted(base.hidden, self.windows.unit[hidden]))
        rows = np.searchsorted(hidden, targets)
        covariance = update.blocks.matrix(update.covariance)[rows]
        design = covariance @ self.change.potential[hidden]
        weights = -self.on_units(self.only_observed(covariance @ self.change.precision[hidden]))
        if len(base.hidden):  # missing responses enter through their conditional means before the change
            before = base.condition(base.hidden)
            transfer = (update.blocks.matrix(update.transfer)[rows] @ self.windows.gather[hidden])[:, base.hidden]
            design = design + transfer @ before.design
            weights = aslinearoperator(weights) + aslinearoperator(transfer) @ before.weights
        return Affine(design, weights, variance=lambda: update.covariance[update.blocks.place(rows, rows)])
