"""The independent parts of an areal model, each with a sparse precision."""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from .._typing import Array, Sparse
from ..errors import InputError
from ..linalg.inverse import Inverse
from ..linalg.operators import operator
from ..linalg.resolvent import Resolvent, standardized
from ..linalg.sparse import diagonal, entry_rows, identity, pattern, row_sums, same_matrix, scale_rows, selector
from ..linalg.spectrum import spanning_forest
from ..memory import require_memory
from .autoregressive import out_of_range

Theta = Mapping[str, float]
MOST_EIGENVECTORS = 200


class Effect(ABC):
    """The part `loadings @ u`, where u has the precision Σ cₖ termsₖ."""

    loadings: Sparse
    terms: list[Sparse]

    @abstractmethod
    def coefficients(self, theta: Theta) -> list[float]: ...

    @abstractmethod
    def logdet(self, theta: Theta) -> float:
        """Of u's precision."""

    @abstractmethod
    def variance_names(self, theta: Theta) -> Array:
        """For each element of u, the parameter that scales its variance."""


class Scaled(Effect):
    """A fixed precision over one variance. With the identity, it is the nugget or a random effect."""

    def __init__(self, name: str, loadings: Sparse, precision: Sparse | None = None, logdet: float = 0.0) -> None:
        self.name, self.loadings, self._logdet = name, loadings, logdet
        self.terms = [identity(loadings.shape[1]) if precision is None else precision]

    def coefficients(self, theta: Theta) -> list[float]:
        return [1 / theta[self.name]]

    def logdet(self, theta: Theta) -> float:
        return self._logdet - self.loadings.shape[1] * np.log(theta[self.name])

    def variance_names(self, theta: Theta) -> Array:
        return np.full(self.loadings.shape[1], self.name, dtype=object)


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
        if self._copies > 1:
            require_memory(
                6.0 * self._copies * sum(term.nnz for term in terms),
                f"A copy of the spatial effect for each of the partition's {self._copies:,} levels",
                "Pass a column with few levels as partition=. For an effect of each group, use random=.",
            )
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

    def variance_names(self, theta: Theta) -> Array:
        return np.tile(np.where(self.islands & ("extra" in theta), "extra", "de"), self._copies).astype(object)


def intrinsic(links: Sparse, style: str | None, cov: str) -> Scaled:
    """The intrinsic CAR as BYM2 scales it: on each component it sums to zero, and its variances have geometric mean de.

    Islands are independent with variance de. The effect is written in differences along a spanning
    forest, which sum to zero by themselves.
    """
    links, n = symmetric_links(links, style, cov), links.shape[0]
    parent, islands = spanning_forest(links), find_islands(links)
    nodes = np.flatnonzero((parent != np.arange(n)) | islands)
    basis = (selector(nodes, n) - scale_rows(selector(parent[nodes], n), 1.0 * ~islands[nodes])).T.tocsr()
    inverse = Inverse((basis.T @ (diagonal(row_sums(links) + islands) - links) @ basis).tocsr())
    component = csgraph.connected_components(links, directed=False)[1]
    level = np.bincount(component, np.log(inverse.sandwich(basis))) / np.bincount(component)
    return Scaled("de", scale_rows(basis, np.exp(-level[component] / 2)), inverse.matrix, inverse.factor.logdet())


def eigenvector_filter(links: Sparse) -> Scaled:
    """Moran eigenvectors with over a quarter of the largest eigenvalue, as random effects of mean variance de.

    A coefficient's variance is proportional to its eigenvalue, so smoother patterns are shrunk less.
    """
    c, n = (links + links.T) / 2, links.shape[0]

    def centred(v: Array) -> Array:
        lagged = c @ (v - v.mean(axis=0))
        return lagged - lagged.mean(axis=0)

    if n <= 4 * MOST_EIGENVECTORS:  # the eigenvectors kept are a good part of an n × n array themselves
        values, vectors = np.linalg.eigh(centred(np.eye(n)))
    else:
        start = np.random.default_rng(0).standard_normal(n)
        values, vectors = eigsh(operator((n, n), centred, centred), MOST_EIGENVECTORS, which="LA", v0=start)
    if values.max() <= 1e-10:
        raise InputError("These weights have no pattern of positive autocorrelation to filter. Use cov='none'.")
    kept = np.flatnonzero(values > 0.25 * values.max())[-MOST_EIGENVECTORS:]
    return Scaled("de", sp.csr_array(vectors[:, kept] * np.sqrt(n * values[kept] / values[kept].sum())))


def spatial_effect(cov: str, links: Sparse, style: str | None, partition: Array | None) -> Effect | None:
    if cov in ("car", "sar"):
        return Autoregression(cov, links, style, partition)
    if cov != "none" and partition is not None:
        raise InputError(f"cov={cov!r} takes no partition. Use cov='car', or cut the links between the levels.")
    return None if cov == "none" else eigenvector_filter(links) if cov == "esf" else intrinsic(links, style, cov)
