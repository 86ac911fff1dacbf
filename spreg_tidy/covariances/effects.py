"""The components of an areal model: independent effects, each with a sparse precision."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import eigsh

from .._typing import Array, Sparse
from ..errors import InputError
from ..linalg.cholesky import Cholesky
from ..linalg.inverse import Inverse
from ..linalg.operators import operator
from ..linalg.resolvent import Resolvent, out_of_range, standardized
from ..linalg.sparse import (
    diagonal,
    entry_rows,
    identity,
    pattern,
    row_sums,
    same_matrix,
    scale_rows,
    selector,
    with_data,
)
from ..linalg.spectrum import spanning_forest
from ..memory import require_memory
from ..parameters import TINY, Axis, ModelParameter, Values, Variance

MOST_EIGENVECTORS = 200
LEAST_OF_ISLANDS = 1e-5  # an island that is fitted more closely would drown the other rows in rounding
LEAST_VARIANCE = 1e-7  # as a share of the data's; a sparse precision cannot hold a variance of zero
CLEARANCE = 1e-5  # the search keeps this far from the ends of an autocorrelation's range


@dataclass(frozen=True)
class Dependence(ModelParameter):
    """A `range` whose effects build up as it nears its upper bound, which is one unless a subclass says otherwise."""

    @property
    def estimation_bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def axis(self, fixed: Values, variance: float) -> Axis:
        """The position is minus the logarithm of the distance to the upper bound."""
        bottom, top = self.estimation_bounds
        clearance = CLEARANCE * top if top < 0.01 else CLEARANCE
        axis = Axis(lambda x: -top * np.expm1(-x), lambda rho: -np.log1p(-rho / top), 0.0, 0.0)
        return replace(axis, lower=axis.position(bottom + clearance), upper=axis.position(top - clearance))

    def start_values(self, fixed: Values) -> Sequence[float]:
        bottom, top = self.estimation_bounds
        shares = [0.1, 0.5, 0.85, 0.98]
        if bottom < 0:
            shares.insert(0, -0.6)
        return [top * share for share in shares]


@dataclass(frozen=True)
class Autocorrelation(Dependence):
    """The parameter ρ of an autoregression, which the eigenvalues of the weights bound."""

    resolvent: Resolvent = field(kw_only=True)
    may_be_negative: bool = field(kw_only=True)

    @property
    def estimation_bounds(self) -> tuple[float, float]:
        return (self.resolvent.lower if self.may_be_negative else 0.0), self.resolvent.upper


class Effect(ABC):
    """The component `loadings @ u`, where u has the precision Σ cₖ termsₖ.

    Attributes
    ----------
    least_nugget
        The nugget that must stand beside it, as a share of `de`. It is zero if each row has an element of its own.
    groups
        For an effect over periods, a number for each element of u that is the same in every period.
    """

    loadings: Sparse
    terms: list[Sparse]
    least_nugget = 0.0
    groups: Array | None = None

    @abstractmethod
    def parameters(self, observed: Array, negative_range: bool) -> list[ModelParameter]:
        """Its parameters when these areas have a response. Its variance comes first."""

    @abstractmethod
    def coefficients(self, theta: Values) -> list[float]:
        """The multiples cₖ of the terms."""

    @abstractmethod
    def logdet(self, theta: Values) -> float:
        """The log-determinant of u's precision."""

    @abstractmethod
    def variance_names(self, theta: Values) -> Array:
        """For each element of u, the parameter that scales its variance."""


class Scaled(Effect):
    """A fixed precision over one variance. With the identity, it is the nugget or a random effect."""

    least_nugget = 1e-4

    def __init__(self, name: str, loadings: Sparse, precision: Sparse | None = None, logdet: float = 0.0) -> None:
        self.name = name
        self.loadings = loadings
        self.terms = [identity(loadings.shape[1]) if precision is None else precision]
        self._logdet = logdet

    def parameters(self, observed: Array, negative_range: bool) -> list[ModelParameter]:
        return [Variance(self.name, lower=TINY, least=LEAST_VARIANCE)]

    def coefficients(self, theta: Values) -> list[float]:
        return [1 / theta[self.name]]

    def logdet(self, theta: Values) -> float:
        return self._logdet - self.loadings.shape[1] * np.log(theta[self.name])

    def variance_names(self, theta: Values) -> Array:
        return np.full(self.loadings.shape[1], self.name, dtype=object)


def symmetric_links(links: Sparse, style: str | None, cov: str) -> Sparse:
    """The links, which a conditional autoregression needs symmetric. 0/1 links may have come standardised."""
    if same_matrix(links, links.T.tocsr()):
        return links
    ones = pattern(links)
    first_of_row = links.data[links.indptr[entry_rows(links)]]
    is_even_in_rows = np.allclose(links.data, first_of_row, rtol=1e-9, atol=0)
    if style == "row" and is_even_in_rows and same_matrix(ones, ones.T.tocsr()):
        return ones
    raise InputError(
        f"cov={cov!r} needs symmetric weights, and some of these differ in the two directions, as those of k "
        "nearest neighbours do. Symmetrise them (w.maximum(w.T) for a sparse matrix, w.symmetrize() for a "
        "libpysal W), or use cov='sar'."
    )


def find_islands(links: Sparse) -> Array:
    return row_sums(links) + row_sums(links.T.tocsr()) == 0


def _weighted(term: Sparse, weights: Array) -> Sparse:
    """V^½ term V^½."""
    roots = np.sqrt(weights)
    return with_data(term, term.data * roots[entry_rows(term)] * roots[term.indices])


class Autoregression(Effect):
    """CAR, with precision (D − ρA)/de, or SAR, with (I − ρW)(I − ρW)'/de. Islands have variance `extra`.

    Under a partition each level sees its own independent copy of the whole effect. With the case weights V, the
    precisions are V^½(D − ρA)V^½/de and (I − ρW)V(I − ρW)'/de.
    """

    def __init__(self, cov: str, links: Sparse, style: str | None, partition: Array | None, weights: Array) -> None:
        n = links.shape[0]
        self._variance_shares = 1 / weights
        self._is_simultaneous = cov == "sar"
        if not self._is_simultaneous:
            links = symmetric_links(links, style, cov)
        w = standardized(links, style)
        self.islands = find_islands(links)
        self.resolvent = Resolvent(w)
        degree = (~self.islands).astype(float)
        if self._is_simultaneous:
            weighted = w @ diagonal(weights)
            lagged = [weighted + weighted.T, weighted @ w.T]
        elif style == "row":
            degree = row_sums(links)
            lagged = [_weighted(links, weights)]
        else:
            lagged = [_weighted(w, weights)]
        self._log_degree = np.log(degree[~self.islands]).sum() + np.log(weights).sum()
        terms = [diagonal(self.islands * weights), diagonal(degree * weights), *lagged]

        level = np.zeros(n, int) if partition is None else np.unique(partition, return_inverse=True)[1]
        self._copies = level.max() + 1
        if self._copies > 1:
            require_memory(
                6.0 * self._copies * sum(term.nnz for term in terms),
                f"A copy of the spatial effect for each of the partition's {self._copies:,} levels",
                "Pass a column with few levels as partition=. For an effect of each group, use random=.",
            )
        self.terms = [sp.csr_array(sp.block_diag([term] * self._copies)) for term in terms]
        self.loadings = selector(level * n + np.arange(n), self._copies * n)

    def parameters(self, observed: Array, negative_range: bool) -> list[ModelParameter]:
        top = self.resolvent.upper * (1 - 1e-9)
        weight = float(self._variance_shares[observed].mean())
        parameters: list[ModelParameter] = [
            Variance("de", lower=TINY, weight=weight, least=LEAST_VARIANCE),
            Autocorrelation("range", -np.inf, top, resolvent=self.resolvent, may_be_negative=negative_range),
        ]
        if (self.islands & observed).any():  # only an observed island can tell its variance; otherwise they take de
            parameters.append(Variance("extra", lower=TINY, weight=weight, least=LEAST_OF_ISLANDS))
        return parameters

    def coefficients(self, theta: Values) -> list[float]:
        variance = theta["de"]
        rho = theta["range"]
        if self.resolvent.margin(rho) <= 0:
            raise out_of_range("range", rho, f" ({self.resolvent.lower:.4g} to {self.resolvent.upper:.4g})")
        coefficients = [1 / theta.get("extra", variance), 1 / variance, -rho / variance]
        if self._is_simultaneous:
            coefficients.append(rho**2 / variance)
        return coefficients

    def logdet(self, theta: Values) -> float:
        variances = [theta["de"], theta.get("extra", theta["de"])]
        log_variances = np.log(variances) @ [(~self.islands).sum(), self.islands.sum()]
        log_filter = self.resolvent.logdet(theta["range"])
        if self._is_simultaneous:
            log_filter *= 2
        return self._copies * (self._log_degree + log_filter - log_variances)

    def variance_names(self, theta: Values) -> Array:
        of_islands = "extra" if "extra" in theta else "de"
        return np.tile(np.where(self.islands, of_islands, "de"), self._copies).astype(object)


class Leroux(Effect):
    """The precision (ρ(D − C) + (1 − ρ)I)/de, which runs from independent areas at ρ = 0 to the intrinsic CAR at 1."""

    def __init__(self, links: Sparse, style: str | None, weights: Array) -> None:
        links = symmetric_links(links, style, "leroux")
        laplacian = (diagonal(row_sums(links)) - links).tocsr()
        self.terms = [diagonal(weights), _weighted(laplacian, weights)]
        self.loadings = identity(len(weights))
        self._variance_shares = 1 / weights
        self._factor = Cholesky(*self.terms)
        self._logdets: dict[float, float] = {}

    def parameters(self, observed: Array, negative_range: bool) -> list[ModelParameter]:
        weight = float(self._variance_shares[observed].mean())
        return [Variance("de", lower=TINY, weight=weight, least=LEAST_VARIANCE), Dependence("range", 0.0, 1 - 1e-9)]

    def coefficients(self, theta: Values) -> list[float]:
        return [(1 - theta["range"]) / theta["de"], theta["range"] / theta["de"]]

    def logdet(self, theta: Values) -> float:
        rho = theta["range"]
        if rho not in self._logdets:
            self._logdets[rho] = self._factor.at(1 - rho, rho).logdet()
        return self._logdets[rho] - self.loadings.shape[1] * np.log(theta["de"])

    def variance_names(self, theta: Values) -> Array:
        return np.full(self.loadings.shape[1], "de", dtype=object)


def intrinsic(links: Sparse, style: str | None, cov: str) -> Scaled:
    """The intrinsic CAR as BYM2 scales it: on each connected part it sums to zero, with geometric mean variance de.

    Islands are independent with variance de. The effect is written in differences along a spanning forest, which sum to
    zero by themselves.
    """
    links = symmetric_links(links, style, cov)
    n = links.shape[0]
    parent = spanning_forest(links)
    islands = find_islands(links)
    nodes = np.flatnonzero((parent != np.arange(n)) | islands)
    parents = scale_rows(selector(parent[nodes], n), (~islands[nodes]).astype(float))
    basis = (selector(nodes, n) - parents).T.tocsr()
    laplacian = diagonal(row_sums(links) + islands) - links
    inverse = Inverse((basis.T @ laplacian @ basis).tocsr())
    part = csgraph.connected_components(links, directed=False)[1]
    mean_log_variance = np.bincount(part, np.log(inverse.sandwich(basis))) / np.bincount(part)
    loadings = scale_rows(basis, np.exp(-mean_log_variance[part] / 2))
    return Scaled("de", loadings, inverse.matrix, inverse.factor.logdet())


def eigenvector_filter(links: Sparse) -> Scaled:
    """Moran eigenvectors with over a quarter of the largest eigenvalue, as random effects of mean variance de.

    A coefficient's variance is proportional to its eigenvalue, so smoother patterns are shrunk less.
    """
    symmetric = (links + links.T) / 2
    n = links.shape[0]

    def centred(v: Array) -> Array:
        lagged = symmetric @ (v - v.mean(axis=0))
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


def spatial_effect(
    cov: str, links: Sparse, style: str | None, partition: Array | None, weights: Array | None = None
) -> Effect | None:
    """The effect that `cov=` names, on these links. Any case `weights` divide the variances of its innovations."""
    if weights is None:
        weights = np.ones(links.shape[0])
    if cov == "none":
        return None
    if cov in ("car", "sar"):
        return Autoregression(cov, links, style, partition, weights)
    if partition is not None:
        raise InputError(f"cov={cov!r} takes no partition. Use cov='car', or cut the links between the levels.")
    if cov == "leroux":
        return Leroux(links, style, weights)
    if cov == "esf":
        return eigenvector_filter(links)
    return intrinsic(links, style, cov)
