"""Fields over areas: a sum of independent effects, each with a sparse precision.

The sum's own precision is dense, but that of the sum together with all its effects but one is sparse. Those effects are
extra nodes that are never observed.
"""

import itertools
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..covariances.effects import Effect, Scaled
from ..covariances.sites import Groups
from ..errors import SingularError
from ..linalg.cholesky import Cholesky
from ..linalg.inverse import Inverse
from ..linalg.sparse import diagonal, grown, identity, selector, submatrix
from ..parameters import NUGGET, Values
from .noisy import NoisyField
from .sparse import SparseField


class JointPrecision:
    """The terms of the nodes' precision for one list of effects. The sum takes the place of the first effect."""

    def __init__(self, effects: list[Effect]) -> None:
        self.effects = effects
        first, *others = effects
        n, size = first.loadings.shape
        unseen = np.setdiff1d(np.arange(size), first.loadings.indices)  # its elements that load on no unit
        starts = np.cumsum([n + len(unseen), *[effect.loadings.shape[1] for effect in others]])
        self.size = int(starts[-1])

        # Each effect is a linear function of the nodes. The first is what the others leave of the sum.
        readers = [selector(np.arange(start, stop), self.size) for start, stop in itertools.pairwise(starts)]
        remainder = selector(np.arange(n), self.size)
        for effect, reader in zip(others, readers, strict=True):
            remainder = remainder - effect.loadings @ reader
        of_unseen = selector(unseen, size).T @ selector(n + np.arange(len(unseen)), self.size)
        readers.insert(0, first.loadings.T @ remainder + of_unseen)
        self.terms = [
            (reader.T @ term @ reader).tocsr()
            for effect, reader in zip(effects, readers, strict=True)
            for term in effect.terms
        ]
        self._groups: Array | None = None
        for effect, reader in zip(effects, readers, strict=True):
            if effect.groups is not None:  # the node that holds an element is the first one that is read for it
                self._groups = len(effect.groups) + np.arange(self.size)
                read = reader.tocsr().sorted_indices()
                self._groups[read.indices[read.indptr[:-1]]] = effect.groups
        self._factors: dict[bytes, Cholesky] = {}

    def factor(self, hidden: Array) -> Cholesky:
        """One symbolic analysis of the unobserved block serves every value of the parameters."""
        key = hidden.tobytes()
        if key not in self._factors:
            self._factors = dict(list(self._factors.items())[-1:])  # the latest two are kept
            groups = None if self._groups is None else self._groups[hidden]
            self._factors[key] = Cholesky(*[submatrix(term, hidden) for term in self.terms], groups=groups)
        return self._factors[key]


class Areas:
    """Units with their links, groups and design: all of an areal model but y and the parameters.

    Attributes
    ----------
    case_weights
        What each unit's nugget is divided by.
    known_variance
        The variance of each unit's sampling error, which only a response has.
    """

    def __init__(
        self,
        spatial: Effect | None,
        links: Sparse,
        groups: Groups,
        trend: Array,
        covariates: Array,
        case_weights: Array,
        known_variance: Array,
    ) -> None:
        self.spatial = spatial
        self.links = links
        self.groups = groups
        self.trend = trend
        self.covariates = covariates
        self.case_weights = case_weights
        self.known_variance = known_variance
        self._nugget_weight = float(np.mean(1 / case_weights))
        self._independent = [Scaled(NUGGET, identity(len(trend)), diagonal(case_weights), np.log(case_weights).sum())]
        self._independent += [Scaled(name, groups.design(name)) for name in groups.random]
        self._precisions: dict[tuple[int, ...], JointPrecision] = {}

    def effects(self, theta: Values) -> list[Effect]:
        """The effects that have any variance. The sum replaces the first, which must be the larger for accuracy."""
        independent: list[Effect] = [effect for effect in self._independent if theta[effect.name] > 0]
        is_full_rank = self.spatial is not None and not self.spatial.least_nugget
        if self.spatial is not None and is_full_rank and theta["de"] > theta[NUGGET] * self._nugget_weight:
            return [self.spatial, *independent]
        if not theta[NUGGET] > 0:
            raise SingularError("Without an autoregression the model needs a nugget. Give ie a positive value.")
        return independent if self.spatial is None else [*independent, self.spatial]

    def joint_precision(self, theta: Values) -> JointPrecision:
        effects = self.effects(theta)
        key = tuple(map(id, effects))
        if key not in self._precisions:
            self._precisions[key] = JointPrecision(effects)
        return self._precisions[key]

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_precisions": {}}


class ArealField(SparseField):
    """The units, followed by the nodes of their effects."""

    def __init__(self, areas: Areas, theta: Values, observed: Array) -> None:
        self._theta = theta
        self._joint = areas.joint_precision(theta)
        self._coefficients = [c for effect in self._joint.effects for c in effect.coefficients(theta)]
        extra = (0, self._joint.size - len(observed))
        self.observed = np.pad(observed, extra)
        self.trend = np.pad(areas.trend, (extra, (0, 0)))
        self.covariates = np.pad(areas.covariates, (extra, (0, 0)))
        self.case_weights = np.pad(areas.case_weights, extra, constant_values=1.0)
        self.links = grown(areas.links, self.size)

    @cached_property
    def precision(self) -> Sparse:
        first, *others = (c * term for c, term in zip(self._coefficients, self._joint.terms, strict=True))
        return sum(others, first)

    def times_precision(self, v: Array) -> Array:
        """For one product, adding up the terms would cost more than it saves."""
        return np.sum([c * (term @ v) for c, term in zip(self._coefficients, self._joint.terms, strict=True)], axis=0)

    @cached_property
    def hidden_inverse(self) -> Inverse:
        if not len(self.hidden):
            return Inverse(sp.csr_array((0, 0)))
        factor = self._joint.factor(self.hidden).at(*self._coefficients)
        return Inverse(submatrix(self.precision, self.hidden), factor)

    def precision_logdet(self) -> float:
        return sum(effect.logdet(self._theta) for effect in self._joint.effects)

    def with_noise(self, noise: Array | None) -> SparseField:
        """The same field with more variance on each observed unit."""
        if noise is None or not self.observed.any():
            return self
        return NoisyField(self, noise, lambda: self._joint.factor(np.arange(self.size)).at(*self._coefficients))
