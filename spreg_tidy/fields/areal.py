"""Fields over areas: a sum of independent parts, each with a sparse precision.

The sum's own precision is dense, but that of the sum together with all its parts but one is sparse.
Those parts are extra nodes that are never observed.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..errors import InputError, SingularError
from ..linalg.cholesky import Cholesky
from ..linalg.inverse import Inverse
from ..linalg.resolvent import Resolvent, standardized
from ..linalg.sparse import diagonal, entry_rows, identity, pattern, row_sums, same_matrix, selector, submatrix
from .autoregressive import out_of_range
from .kernel import Groups
from .sparse import SparseField

Theta = Mapping[str, float]


class Effect(ABC):
    """The part `loadings @ u`, where u has the precision Σ cₖ termsₖ."""

    loadings: Sparse
    terms: list[Sparse]

    @abstractmethod
    def coefficients(self, theta: Theta) -> list[float]: ...

    @abstractmethod
    def logdet(self, theta: Theta) -> float:
        """Of u's precision."""


class Independent(Effect):
    """Independent levels with one variance: the nugget, or a random effect."""

    def __init__(self, name: str, loadings: Sparse) -> None:
        self.name, self.loadings, self.terms = name, loadings, [identity(loadings.shape[1])]

    def coefficients(self, theta: Theta) -> list[float]:
        return [1 / theta[self.name]]

    def logdet(self, theta: Theta) -> float:
        return -self.loadings.shape[1] * np.log(theta[self.name])


def symmetric_links(links: Sparse, style: str | None, cov: str) -> Sparse:
    """The links, which a conditional autoregression needs symmetric. 0/1 links may have come standardised."""
    if same_matrix(links, links.T.tocsr()):
        return links
    ones = pattern(links)
    level = np.allclose(links.data, links.data[links.indptr[entry_rows(links)]], rtol=1e-9, atol=0)
    if style == "row" and level and same_matrix(ones, ones.T.tocsr()):
        return ones
    raise InputError(
        f"cov={cov!r} needs symmetric weights, and some of these differ in the two directions, as those of k "
        "nearest neighbours do. Symmetrise them (w.maximum(w.T) for a sparse matrix, w.symmetrize() for a "
        "libpysal W), or use cov='sar'."
    )


def find_islands(links: Sparse) -> Array:
    return row_sums(links) + row_sums(links.T.tocsr()) == 0


class Autoregression(Effect):
    """CAR, with precision (D − ρA)/de, or SAR, with (I − ρW)(I − ρW)'/de. Islands have variance `extra`.

    Under a partition each level sees its own independent copy of the whole effect.
    """

    def __init__(self, cov: str, links: Sparse, style: str | None, partition: Array | None) -> None:
        n, self._sar = links.shape[0], cov == "sar"
        links = links if self._sar else symmetric_links(links, style, cov)
        self.islands, w = find_islands(links), standardized(links, style)
        self.resolvent = Resolvent(w)
        degree = row_sums(links) if style == "row" and not self._sar else 1.0 * ~self.islands
        self._log_degree = np.log(degree[~self.islands]).sum()
        terms = [diagonal(self.islands), diagonal(degree)]
        terms += [w + w.T, w @ w.T] if self._sar else [links if style == "row" else w]
        copy = np.zeros(n, int) if partition is None else np.unique(partition, return_inverse=True)[1]
        self._copies = copy.max() + 1
        self.terms = [sp.csr_array(sp.block_diag([term] * self._copies)) for term in terms]
        self.loadings = selector(copy * n + np.arange(n), self._copies * n)

    def coefficients(self, theta: Theta) -> list[float]:
        de, rho = theta["de"], theta["range"]
        if self.resolvent.margin(rho) <= 0:
            raise out_of_range("range", rho, f" ({self.resolvent.lower:.4g} to {self.resolvent.upper:.4g})")
        return [1 / theta.get("extra", de), 1 / de, -rho / de] + [rho**2 / de] * self._sar

    def logdet(self, theta: Theta) -> float:
        variances = np.log([theta["de"], theta.get("extra", theta["de"])]) @ [(~self.islands).sum(), self.islands.sum()]
        return self._copies * (self._log_degree + (1 + self._sar) * self.resolvent.logdet(theta["range"]) - variances)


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
            self._factors = {key: Cholesky(*[submatrix(term, hidden) for term in self.terms])}
        return self._factors[key]


class Areas:
    """Units with their links, groups and design: all of an areal model but y and the parameters."""

    def __init__(self, spatial: Effect | None, links: Sparse, groups: Groups, trend: Array, covariates: Array) -> None:
        self.spatial, self.links, self.groups, self.trend, self.covariates = spatial, links, groups, trend, covariates
        self._parts = {"ie": Independent("ie", identity(len(trend)))}
        self._parts |= {name: Independent(name, groups.loadings(name)) for name in groups.random}
        self._layouts: dict[tuple[int, ...], Layout] = {}

    def layout(self, theta: Theta) -> Layout:
        effects: list[Effect] = [part for name, part in self._parts.items() if theta[name] > 0]
        if self.spatial is not None:  # the part with the larger variance gives way, or digits would cancel
            effects.insert(0 if theta["de"] > theta["ie"] else len(effects), self.spatial)
        elif not theta["ie"] > 0:
            raise SingularError("Without a spatial effect the model needs a nugget. Give ie a positive value.")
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
        w, shape = areas.links, (self.size, self.size)
        self.links = sp.csr_array((w.data, w.indices, np.pad(w.indptr, (0, self._extra), "edge")), shape=shape)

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
