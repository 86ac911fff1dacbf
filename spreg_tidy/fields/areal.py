"""Fields over areas: a sum of independent parts, each with a sparse precision.

The sum's own precision is dense, but that of the sum together with all its parts but one is sparse.
Those parts are extra nodes that are never observed.
"""

import itertools
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import SingularError
from ..linalg.cholesky import Cholesky
from ..linalg.inverse import Inverse
from ..linalg.sparse import grown, identity, selector, submatrix
from .effects import Autoregression, Effect, Scaled, Theta
from .kernel import Groups
from .noisy import NoisyField
from .sparse import SparseField


class Layout:
    """The joint precision's terms for one choice of parts. The first part gives way to the sum."""

    def __init__(self, effects: list[Effect]) -> None:
        self.effects = effects
        first, *others = effects
        n, size = first.loadings.shape
        spare = np.setdiff1d(np.arange(size), first.loadings.indices)  # its nodes that no unit shows
        starts = np.cumsum([n + len(spare), *[effect.loadings.shape[1] for effect in others]])
        self.size = int(starts[-1])
        reads = [selector(np.arange(a, b), self.size) for a, b in itertools.pairwise(starts)]
        rest = selector(np.arange(n), self.size)
        for effect, read in zip(others, reads, strict=True):
            rest = rest - effect.loadings @ read
        own = first.loadings.T @ rest + selector(spare, size).T @ selector(n + np.arange(len(spare)), self.size)
        self.terms = [
            (read.T @ term @ read).tocsr()
            for effect, read in zip(effects, [own, *reads], strict=True)
            for term in effect.terms
        ]
        self._factors: dict[bytes, Cholesky] = {}

    def factor(self, hidden: Array) -> Cholesky:
        """One symbolic analysis of the unobserved block serves every value of the parameters."""
        key = hidden.tobytes()
        if key not in self._factors:
            self._factors = dict(list(self._factors.items())[-1:])  # the latest two are kept
            self._factors[key] = Cholesky(*[submatrix(term, hidden) for term in self.terms])
        return self._factors[key]


class Areas:
    """Units with their links, groups and design: all of an areal model but y and the parameters."""

    def __init__(self, spatial: Effect | None, links: Sparse, groups: Groups, trend: Array, covariates: Array) -> None:
        self.spatial, self.links, self.groups, self.trend, self.covariates = spatial, links, groups, trend, covariates
        self._parts = {"ie": Scaled("ie", identity(len(trend)))}
        self._parts |= {name: Scaled(name, groups.loadings(name)) for name in groups.random}
        self._layouts: dict[tuple[int, ...], Layout] = {}

    def effects(self, theta: Theta) -> list[Effect]:
        """The parts that have any variance. The first is to give way: the larger one, or digits would cancel."""
        effects: list[Effect] = [part for name, part in self._parts.items() if theta[name] > 0]
        leads = isinstance(self.spatial, Autoregression) and theta["de"] > theta["ie"]
        if not (leads or theta["ie"] > 0):
            raise SingularError("Without an autoregression the model needs a nugget. Give ie a positive value.")
        return effects if self.spatial is None else [self.spatial, *effects] if leads else [*effects, self.spatial]

    def layout(self, theta: Theta) -> Layout:
        effects = self.effects(theta)
        key = tuple(map(id, effects))
        if key not in self._layouts:
            self._layouts[key] = Layout(effects)
        return self._layouts[key]

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_layouts": {}}


class ArealField(SparseField):
    """The units, followed by the nodes of their parts."""

    def __init__(self, areas: Areas, theta: Theta, observed: Array) -> None:
        self.theta, self._layout, self._areas = theta, areas.layout(theta), areas
        self.units, self._extra = len(observed), self._layout.size - len(observed)
        self._coefficients = [c for effect in self._layout.effects for c in effect.coefficients(theta)]
        self.observed = np.pad(observed, (0, self._extra))
        self.trend, self.covariates = (np.pad(x, ((0, self._extra), (0, 0))) for x in (areas.trend, areas.covariates))
        self.links = grown(areas.links, self.size)

    @cached_property
    def precision(self) -> Sparse:
        first, *others = (c * term for c, term in zip(self._coefficients, self._layout.terms, strict=True))
        return sum(others, first)

    @cached_property
    def hidden_inverse(self) -> Inverse:
        if not len(self.hidden):
            return Inverse(sp.csr_array((0, 0)))
        factor = self._layout.factor(self.hidden).at(*self._coefficients)
        return Inverse(submatrix(self.precision, self.hidden), factor)

    def precision_logdet(self) -> float:
        return sum(effect.logdet(self.theta) for effect in self._layout.effects)

    def with_noise(self, noise: Array | None) -> SparseField:
        """With more variance on each observed unit."""
        if noise is None or not self.observed.any():
            return self
        return NoisyField(self, noise, lambda: self._layout.factor(np.arange(self.size)).at(*self._coefficients))
