"""The Vecchia field: each row is conditioned on its nearest earlier ones, so the precision is sparse."""

from collections.abc import Callable

import numpy as np

from .._typing import Array, Sparse
from ..covariances.lags import Lags
from ..covariances.nearness import Contour, Nearness
from ..linalg.ordering import Ordering, order_points
from ..linalg.sparse import selector
from .base import Affine, Simulable
from .chain import Chain, Vecchia, draw_by_chain, order_under
from .points import PointField

FEW_TARGETS = 20
EXACT_COMBINATIONS = 10_000  # rows; with more, the covariance of their combinations comes from a chain for each term


class VecchiaField(PointField):
    """Targets come after the data, and lean on earlier targets too, which carries information into wide gaps.

    `ordering` gives that of the observed rows, when it is first needed.
    """

    def __init__(self, exact: PointField, options: Vecchia, ordering: Callable[[], Ordering] | None = None) -> None:
        super().__init__(exact.kernel, exact.sites, exact.trend, exact.observed, exact.noise)
        self.options = options
        self._ordering = ordering

    def like(self, exact: PointField) -> PointField:
        return VecchiaField(exact, self.options)

    @property
    def cost_per_target(self) -> int:
        return 5  # two million targets at a time

    @property
    def _own_variances(self) -> Array:
        """For each observed row, the variance that the chain takes for its own."""
        return self.diagonal[self.observed]

    @property
    def _data_chain(self) -> Chain:
        """The regressions of the observed rows."""

        def make() -> Chain:
            known = self.known
            ordering = order_under(self.kernel, known, self.options) if self._ordering is None else self._ordering()
            return Chain(self.kernel, known, self._own_variances, ordering)

        return self.cached("chain", make)

    @property
    def root(self) -> Sparse:
        """The matrix U for which U'U is the precision of that chain."""
        return self.cached("root", self._data_chain.root)

    def whiten(self, v: Array) -> Array:
        """Each row's standardised innovation, since the symmetric root is out of reach."""
        return self.root @ v

    def solve(self, v: Array) -> Array:
        return self.root.T @ (self.root @ v)

    def logdet(self) -> float:
        return -2 * float(np.log(self.root.diagonal()).sum())

    def precision_diagonal(self) -> Array:
        return np.bincount(self.root.indices, self.root.data**2, len(self.known))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return draw_by_chain(self.kernel, self.sites, self.diagonal, self.options, rng, size)

    @property
    def exact_combinations(self) -> float:  # type: ignore[override]
        return EXACT_COMBINATIONS

    @property
    def _jitter(self) -> float:
        """Targets lean on each other's signal, which screens better than a noisy measurement would."""
        jitter = min(self.kernel.fresh_nugget, 1e-6 * self.kernel.sill)
        return jitter if jitter > 0 else 1e-10 * max(self.kernel.nugget, 1e-4 * self.kernel.sill, 1e-200)

    def _nearness_for(self, targets: Array) -> Nearness:
        """A target that is only a part of the covariance, such as a slope, is near the rows that share that part."""
        terms = [term for term in self.kernel.spatial if self.sites.loading(term.variance)[targets].any()]
        is_whole = all(term in terms for term in self.kernel.spatial if term.by is None)
        if is_whole or not terms:
            return self.nearness
        return Contour.of(Lags(self.kernel.only(*terms), self.known))

    def _near_rows(self, targets: Array, nearness: Nearness) -> Array | None:
        """For a few targets, all the observed rows that could be their neighbours, from a tree that is kept.

        It is None wherever the choice of neighbours might then differ from that among all the rows.
        """
        known = self.known
        m = self.options.for_prediction
        is_plain = nearness is self.nearness and known.groups.partition is None and not self.kernel.format_1
        is_in_one_order = len(targets) == 1 or self.options.ordering == "maxmin"
        if not is_plain or not is_in_one_order or len(targets) > FEW_TARGETS or len(known) < 10 * m:
            return None
        distances, rows = self._tree("covariance").query(nearness.points(self.sites.take(targets), known), m + 1)
        has_ties = (np.diff(distances) <= 1e-12 * distances[:, 1:]).any()
        return None if has_ties else np.unique(rows)

    def _chain_to(self, targets: Array) -> Chain:
        """The regressions of distinct targets, whose points follow the observed ones."""
        known = self.known
        nearness = self._nearness_for(targets)
        near = self._near_rows(targets, nearness)
        rows = np.arange(len(known)) if near is None else near
        sites = self.sites.take(np.r_[np.flatnonzero(self.observed)[rows], targets])
        ordering = order_points(
            nearness.points(sites, known),
            sites.groups.partition,
            np.arange(len(sites)) < len(rows),
            self.options.for_prediction,
            self.options.ordering if self.together else "alone",
            np.random.default_rng(self.options.seed),
        )
        chain = Chain(
            self.kernel, sites, np.r_[self._own_variances[rows], np.full(len(targets), self._jitter)], ordering
        )
        return chain if near is None else chain.among(np.r_[near, len(known) + np.arange(len(targets))])

    def _denoised(self, v: Array, transpose: bool = False) -> Array:
        """The operator that takes the observed values to those on which the targets are regressed."""
        return v

    def _signal_variances(self, chain: Chain, targets: Array) -> Array:
        """Those of the errors of the chain's targets, without their nuggets."""
        return chain.variances()

    def _combined_signal_variances(self, chain: Chain, targets: Array, combinations: Sparse) -> Array:
        """The same for combinations, which have a column for each target."""
        return chain.combined_variances(combinations @ selector(len(self.known) + np.arange(len(targets)), chain.size))

    def _errors_from_data(
        self, targets: Array, rng: np.random.Generator, size: int
    ) -> tuple[Array | float, Array | float]:
        """Draws of the errors in what `_denoised` gives, and in the targets' random effects."""
        return 0.0, 0.0

    def combined_error(self, targets: Array, combinations: Sparse) -> Array:
        nuggets = combinations.power(2) @ (self.diagonal[targets] - self._jitter)
        return self._combined_signal_variances(self._chain_to(targets), targets, combinations) + nuggets

    def _krige(self, targets: Array) -> Affine:
        n = len(self.known)
        distinct, which = np.unique(targets, return_inverse=True)
        chain = self._chain_to(distinct)
        pick = selector(n + which, chain.size)

        def apply(y: Array) -> Array:
            nodes = np.zeros((chain.size, y.shape[1]))
            nodes[:n] = self._denoised(y)
            return chain.propagate(nodes)[n + which]

        def transpose(v: Array) -> Array:
            return self._denoised(chain.propagate(np.ascontiguousarray(pick.T @ v), transpose=True)[:n], transpose=True)

        def variance() -> Array:
            return self._signal_variances(chain, distinct)[which] - self._jitter + self.diagonal[targets]

        def draw_errors(rng: np.random.Generator, size: int) -> Array:
            nodes = np.empty((chain.size, size))
            nodes[:n], of_effects = self._errors_from_data(distinct, rng, size)
            nodes[chain.ordering.points] = np.sqrt(chain.variance)[:, None] * rng.standard_normal((len(distinct), size))
            errors = chain.propagate(nodes)[n:]
            errors += of_effects
            nuggets = np.maximum(self.diagonal[distinct] - self._jitter, 0.0)
            errors += np.sqrt(nuggets)[:, None] * rng.standard_normal(errors.shape)
            return errors[which]

        weights = self._from_observed(len(targets), apply, transpose)
        design = self.trend[targets] - weights @ self.trend
        if not self.together:  # the chain then lacks the targets' correlation with each other
            return Affine(design, weights, variance)
        return Simulable(design, weights, variance, draw_errors=draw_errors)
