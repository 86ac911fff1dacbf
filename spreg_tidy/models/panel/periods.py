"""The fields of a panel's periods, each with the entity effects that the other periods tell."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...errors import InputError
from ...fields.autoregressive import Lattice
from ...fields.base import Process
from ...fields.panel import PeriodField
from ...linalg.inverse import Inverse
from ...linalg.sparse import identity, selector
from .likelihood import Effects, times


class Periods:
    """A panel at one value of its parameters.

    The effects are linear in β, so they are held as designs with one more column, whose coefficient is 1.
    """

    def __init__(self, lattice: Lattice, design: Array, y: Array, effects: Effects, theta: Mapping[str, float]) -> None:
        lattice.check(theta["rho"], theta["lambda"])
        self._lattice, self._design, self._y, self._effects, self._theta = lattice, design, y, effects, theta
        self.process = Process(lattice.w.w, lattice.m.w, theta["rho"], theta["lambda"])
        self._b = self.process.error_filter(identity(len(y)))
        self._by_entity = effects.by_entity and (effects.kind != "random" or theta["ratio"] > 0)
        self._prior = 1 / theta["ratio"] if self._by_entity and effects.kind == "random" else 0.0
        self._certainties: dict[int, Inverse] = {}

    def _certainty(self, periods: int) -> Inverse:
        """The effects' precision from so many periods, times σ²."""
        if periods not in self._certainties:
            self._certainties[periods] = Inverse(
                (periods * (self._b.T @ self._b) + self._prior * identity(len(self._y))).tocsr()
            )
        return self._certainties[periods]

    @cached_property
    def gaps(self) -> Array:
        """(I − ρW)y − Zβ as entities × periods × columns, with missing responses at their best predictions."""
        y, (n, periods) = self._y, self._y.shape
        lag: Sparse = identity(n) - self.process.rho * self.process.w
        gaps = np.concatenate([-self._design, (lag @ np.nan_to_num(y))[..., None]], axis=2)
        hidden = np.flatnonzero(np.isnan(y))
        if not len(hidden):
            return gaps
        # One sparse least-squares problem, over the missing responses and the effects.
        moves = sp.kron(lag, identity(periods), format="csr") @ selector(hidden, y.size).T
        blocks, prior = [moves], [np.zeros(len(hidden))]
        if self._by_entity:
            blocks, prior = [*blocks, sp.kron(identity(n), np.ones((periods, 1)))], [*prior, np.full(n, self._prior)]
        if self._effects.by_period:  # beside entity effects, the first period's is zero
            dummies = sp.kron(np.ones((n, 1)), identity(periods), format="csr")[:, int(self._by_entity) :]
            blocks, prior = [*blocks, dummies], [*prior, np.zeros(dummies.shape[1])]
        whiten, flat = sp.kron(self._b, identity(periods), format="csr"), gaps.reshape(y.size, -1)
        system = whiten @ sp.hstack(blocks, format="csr")
        normal = Inverse(sp.csr_array(system.T @ system + sp.diags_array(np.concatenate(prior))))
        return (flat - moves @ normal.factor.solve(system.T @ (whiten @ flat))[: len(hidden)]).reshape(gaps.shape)

    @cached_property
    def period_effects(self) -> Array:
        """Periods × columns."""
        weights = self._b.T @ (self._b @ np.ones(len(self._y)))
        return np.tensordot(weights / weights.sum(), self.gaps, 1) if self._effects.by_period else 0 * self.gaps[0]

    @cached_property
    def _total(self) -> Array:
        return self.gaps.sum(axis=1) - self.period_effects.sum(axis=0)

    def entity_effects(self, without: int = -1) -> tuple[Array, Sparse | None]:
        """Entities × columns from every period but one, and their precision."""
        if not self._by_entity:
            return 0 * self._total, None
        total = self._total - (self.gaps[:, without] - self.period_effects[without] if without >= 0 else 0.0)
        certainty = self._certainty(self._y.shape[1] - (without >= 0))
        if not self._prior:
            return total / (self._y.shape[1] - (without >= 0)), certainty.matrix
        return certainty.factor.solve(self._b.T @ (self._b @ total)), certainty.matrix

    def field(self, period: int, design: Array, y: Array) -> PeriodField:
        """`period` is −1 for a new one."""
        effects, certainty = self.entity_effects(period)
        own, seen = np.pad(design, ((0, 0), (0, 1))), ~np.isnan(y)
        plain = np.pad(self._lattice.recipe.without_lags(design), ((0, 0), (0, 1)))

        def build(effects: Array) -> PeriodField:
            designs = own + effects, plain + effects, self._lattice.w.solve(self.process.rho, own + effects)
            return PeriodField(self.process, self._theta["sigma2"], designs, certainty, seen)

        if not self._effects.by_period:
            return build(effects)
        if period >= 0:
            return build(effects + self.period_effects[period])
        if not seen.any():
            raise InputError(
                "A new period's own effect is unknown. Pass some responses in y_obs=, or use effects='individual'."
            )
        field = build(effects)
        gaps, pull = -field.mean[field.observed], field.solve(np.ones(seen.sum()))
        gaps[:, -1] += y[seen]
        return build(effects + (1 - self.process.rho) * (pull @ gaps) / pull.sum())

    def innovations(self, beta: Array) -> Array:
        """Entities × periods."""
        return times(self._b, (self.gaps - self.period_effects - self.entity_effects()[0][:, None]) @ beta)
