"""Vecchia's approximation where the chain is not seen directly, because of noise or of random effects.

Counts are very noisy observations, and a random effect links rows that are far apart. Conditioning each row on a few
near ones would lose most of what they tell. So only the spatial part is approximated, and the rest is added exactly.

Both cases are y = Hv + e, where the *hidden* values v have a precision P'P and We is white noise:

- Under a family, v holds the chain's values and the random effects, H = [I Z], and W is diagonal.
- In a linear model, v holds the random effects alone, H = Z, and W is the chain's root.

With F = WH, the precision of v given y is the sparse matrix A = P'P + F'F, and K⁻¹ = W'(I − FA⁻¹F')W.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..covariances.kernel import Kernel
from ..covariances.sites import Sites
from ..linalg.cholesky import Cholesky, Term
from ..linalg.inverse import FEW, Inverse, SelectedInverse
from ..linalg.lanczos import square_root
from ..linalg.ordering import Ordering
from ..linalg.sparse import diagonal, grown, identity, pattern, row_sums, scale_rows, selector, with_pattern
from ..parameters import NUGGET
from .base import Affine
from .chain import Chain, Vecchia, root_slopes
from .points import PointField
from .regressions import Regressor
from .slopes import Slopes
from .vecchia import VecchiaField

# Near neighbours screen off the others best without a nugget. This share of it keeps repeated sites apart.
NUGGET_IN_CHAIN = 0.01
LEAST_VARIANCE = 1e-9  # of a random effect, as a share of the other variances, so that it has a precision


class _Effects(NamedTuple):
    """The random effects of some rows: their design Z, and for each of its columns the variance and the term."""

    design: Sparse
    variances: Array
    terms: Array

    @classmethod
    def of(cls, kernel: Kernel, sites: Sites) -> "_Effects":
        names = list(sites.groups.random)
        designs = [scale_rows(sites.groups.design(name), sites.loading(name)) for name in names]
        least = LEAST_VARIANCE * (kernel.sill + kernel.nugget)
        variances = [
            max(kernel.values[name], least / (np.mean(one.data**2) or 1.0))
            for name, one in zip(names, designs, strict=True)
        ]
        levels = [design.shape[1] for design in designs]
        design = sp.hstack([sp.csr_array((len(sites), 0)), *designs], format="csr")
        return cls(design, np.repeat(variances, levels), np.repeat(np.array(names, object), levels))


class _Equations(NamedTuple):
    """The matrices P, H and W."""

    prior_root: Sparse
    loadings: Sparse
    whitening: Sparse

    @property
    def whitened_loadings(self) -> Sparse:
        """F."""
        return self.whitening @ self.loadings

    def precision(self) -> Sparse:
        """A."""
        rows = sp.vstack([self.prior_root, self.whitened_loadings], format="csr")
        return (rows.T @ rows).tocsr()

    def whitened_pattern(self) -> Sparse:
        """Wherever F may have an entry, whatever the parameters."""
        return pattern(self.whitening) @ pattern(self.loadings)

    def analysis(self) -> Cholesky:
        """A factorisation with the pattern of A, whatever the parameters."""
        rows = sp.vstack([pattern(self.prior_root), self.whitened_pattern()], format="csr")
        return Cholesky(rows.T @ rows)


class LatentVecchiaField(VecchiaField):
    """A chain for the spatial terms, with the random effects and any noise of a family on top of it.

    Parameters
    ----------
    nugget_in_chain
        Under a family, the share of the nugget that the chain has. The rest joins the noise. Otherwise it is None.
    kept
        Calls the function that it is given, or returns what that gave for another field of the same ordering.
    """

    def __init__(
        self,
        exact: PointField,
        options: Vecchia,
        nugget_in_chain: float | None,
        ordering: Callable[[], Ordering] | None = None,
        kept: Callable[[Callable[[], Cholesky]], Cholesky] | None = None,
    ) -> None:
        super().__init__(exact, options, ordering)
        self._nugget_in_chain = nugget_in_chain
        self._kept = kept
        self._for_any_noise: dict[str, Term] = {}

    def like(self, exact: PointField) -> PointField:
        return LatentVecchiaField(exact, self.options, self._nugget_in_chain)

    def with_noise(self, noise: Array | None) -> PointField:
        if noise is None:
            return self
        other = copy.copy(self)
        other.noise = self.on_all_rows(noise)
        vars(other).pop("diagonal", None)
        shared = {"known": self.known, "chain": self._data_chain, "root": self.root, "effects": self._effects}
        vars(other).update(_shared=shared)
        return other

    def for_any_noise(self) -> Callable[[Array], PointField]:
        return self.with_noise

    @property
    def cost_per_target(self) -> int:
        return 500 if self._hides_chain else 1000  # the targets join a sparse factorisation

    # The equations.

    @property
    def _hides_chain(self) -> bool:
        return self._nugget_in_chain is not None

    @property
    def _own_variances(self) -> Array:
        if self._nugget_in_chain is None:
            return super()._own_variances
        return np.full(len(self.known), self._nugget_in_chain * self.kernel.nugget)

    @property
    def _outer_noise(self) -> Array:
        """The variance that each observed row has on its own, outside the chain."""
        if self._nugget_in_chain is None:
            return np.zeros(len(self.known))
        noise = np.zeros(len(self.known)) if self.noise is None else self.noise[self.observed]
        return np.maximum(noise + (1 - self._nugget_in_chain) * self.kernel.nugget, 1e-8 * self.kernel.nugget)

    @property
    def _effects(self) -> _Effects:
        return self.cached("effects", lambda: _Effects.of(self.kernel, self.known))

    def _equations_with(self, design: Sparse, variances: Array) -> _Equations:
        """`design` is Z for the observed rows, which may have columns for levels that none of them has."""
        effects_root = diagonal(variances**-0.5)
        if not self._hides_chain:
            return _Equations(effects_root, design, self.root)
        whitening = diagonal(self._outer_noise**-0.5)
        if not len(variances):
            return _Equations(self.root, identity(len(self.known)), whitening)
        prior_root = sp.block_diag([self.root, effects_root], format="csr")
        return _Equations(prior_root, sp.hstack([identity(len(self.known)), design], format="csr"), whitening)

    @property
    def _equations(self) -> _Equations:
        return self.cached("equations", lambda: self._equations_with(self._effects.design, self._effects.variances))

    @property
    def _posterior(self) -> Cholesky:
        """The factor of A."""

        def make() -> Cholesky:
            equations = self._equations
            analysis = equations.analysis() if self._kept is None else self._kept(equations.analysis)
            if "prior" not in self._for_any_noise:
                self._for_any_noise["prior"] = analysis.term(equations.prior_root.T @ equations.prior_root)
            whitened = equations.whitened_loadings
            return analysis.summing(self._for_any_noise["prior"], analysis.term(whitened.T @ whitened))

        return self.cached("posterior", make)

    # The observed rows.

    def solve(self, v: Array) -> Array:
        _, loadings, whitening = self._equations
        hidden = self._posterior.solve(loadings.T @ (whitening.T @ (whitening @ v)))
        return whitening.T @ (whitening @ (v - loadings @ hidden))

    def whiten(self, v: Array) -> Array:
        """Under a family it is the symmetric root. In a linear model that of what the chain's innovations leave."""
        if self._hides_chain:
            return square_root(self.solve, v)
        whitened = self._equations.whitened_loadings
        return square_root(lambda u: u - whitened @ self._posterior.solve(whitened.T @ u), self.root @ v)

    def logdet(self) -> float:
        prior_root, _, whitening = self._equations
        roots = np.r_[prior_root.diagonal(), whitening.diagonal()]
        return self._posterior.logdet() - 2 * float(np.log(roots).sum())

    def _diagonal_from(self, inverse: SelectedInverse) -> Array:
        """That of K⁻¹ under a family."""
        loadings = self._equations.loadings
        hidden_variances = row_sums(inverse.on_pattern(loadings).multiply(loadings))
        return (self._outer_noise - hidden_variances) / self._outer_noise**2

    def precision_diagonal(self) -> Array:
        if self._hides_chain:
            return self._diagonal_from(SelectedInverse(self._posterior))
        equations = self._equations
        inverse = Inverse(equations.precision(), self._posterior)
        return super().precision_diagonal() - inverse.quadratic((self.root.T @ equations.whitened_loadings).tocsr())

    def slopes(self, names: list[str], vectors: Array) -> Slopes:
        inverse = SelectedInverse(self._posterior)
        effects = self._effects
        found = self._chain_slopes([name for name in names if name not in self.known.groups.random], inverse, vectors)
        positions = self._posterior.n - len(effects.variances) + np.arange(len(effects.variances))
        level_traces = (1 - inverse(positions, positions) / effects.variances) / effects.variances
        for name in self.known.groups.random:
            is_own = effects.terms == name
            design = effects.design[:, is_own]
            found[name] = (level_traces[is_own].sum(), design @ (design.T @ vectors))

        precision_diagonal = self._diagonal_from(inverse) if self._hides_chain else None
        if NUGGET in names and self._nugget_in_chain is not None and precision_diagonal is not None:
            trace, product = found[NUGGET]
            share = self._nugget_in_chain
            found[NUGGET] = (
                share * trace + (1 - share) * precision_diagonal.sum(),
                share * product + (1 - share) * vectors,
            )
        traces = np.array([found[name][0] for name in names])
        products = np.array([found[name][1] for name in names]).reshape(len(names), *vectors.shape)
        return Slopes(traces, products, precision_diagonal)

    def _chain_slopes(
        self, names: list[str], inverse: SelectedInverse, vectors: Array
    ) -> dict[str, tuple[float, Array]]:
        """The trace and the product for each parameter of the chain, whose covariance is (U'U)⁻¹."""
        chain = self._data_chain
        equations = self._equations
        root = self.root
        # The rows of P or of F that U makes, times A⁻¹.
        if self._hides_chain:
            through_inverse = inverse.on_pattern(root)
        else:
            through_inverse = inverse.on_pattern(
                with_pattern(equations.whitened_loadings, equations.whitened_pattern())
            )
        half_way = chain.solve_root(vectors, transpose=True)
        covariances = chain.solve_root(half_way)
        found = {}
        regressor = Regressor(self.kernel, self.known, self._own_variances, names)
        for name, slope in root_slopes(regressor, chain.ordering).items():
            if self._hides_chain:  # the two have one pattern
                through_posterior = through_inverse.data @ slope.data
            else:
                through_posterior = through_inverse.multiply(slope @ equations.loadings).sum()
            trace = 2 * (through_posterior - (slope.diagonal() / root.diagonal()).sum())
            product = -chain.solve_root(chain.solve_root(slope.T @ half_way, transpose=True) + slope @ covariances)
            found[name] = (trace, product)
        return found

    # Prediction.

    @property
    def _jitter(self) -> float:
        """The targets' precision is factored here, which a smaller variance would make too ill-conditioned."""
        return max(super()._jitter, 1e-9 * (self.kernel.sill + self.kernel.nugget))

    def _beside_chain(self, v: Array) -> Array:
        """The covariance of the noise and the random effects, times v."""
        design, variances, _ = self._effects
        return self._outer_noise[:, None] * v + design @ (variances[:, None] * (design.T @ v))

    def _denoised(self, v: Array, transpose: bool = False) -> Array:
        return v - self.solve(self._beside_chain(v)) if transpose else v - self._beside_chain(self.solve(v))

    def _effects_with(self, targets: Array) -> tuple[Sparse, Sparse, Array]:
        """Z for the observed rows and for the targets, with the levels of both, and those levels' variances."""
        n = len(self.known)
        design, variances, _ = _Effects.of(self.kernel, self.sites.take(np.r_[np.flatnonzero(self.observed), targets]))
        return design[:n], design[n:], variances

    def _krige(self, targets: Array) -> Affine:
        rule = super()._krige(targets)
        if not self.kernel.random:
            return rule
        of_data, of_targets, variances = self._effects_with(targets)
        scaled = of_targets @ diagonal(variances)
        effects = self._from_observed(
            len(targets),
            lambda y: scaled @ (of_data.T @ self.solve(y)),
            lambda v: self.solve(of_data @ (scaled.T @ v)),
        )
        return replace(rule, design=rule.design - effects @ self.trend, weights=rule.weights + effects)

    def _hidden_errors(self, targets: Array) -> tuple[_Equations, Sparse, Sparse]:
        """The equations with the targets' levels, and the maps from v to the chain's data and the targets' effects."""
        n = len(self.known)
        of_data, of_targets, variances = self._effects_with(targets)
        equations = self._equations_with(of_data, variances)
        if not self._hides_chain:  # the chain's values are the responses less the effects
            return equations, -of_data, of_targets
        to_effects = sp.hstack([sp.csr_array((len(targets), n)), of_targets], format="csr")
        return equations, selector(np.arange(n), n + len(variances)), to_effects

    def _joint_errors(self, chain: Chain, targets: Array) -> tuple[Inverse, Sparse]:
        """The covariance, given the data, of v and the chain's targets; and the map from those to the whole targets."""
        equations, to_data, to_effects = self._hidden_errors(targets)
        root = chain.root() @ sp.block_diag([to_data, identity(len(targets))], format="csr")
        precision = grown(equations.precision(), root.shape[1]) + root.T @ root
        return Inverse(precision.tocsr()), sp.hstack([to_effects, identity(len(targets))], format="csr")

    def _signal_variances(self, chain: Chain, targets: Array) -> Array:
        if len(targets) <= FEW and not self.kernel.random:  # the factor of A serves as it is
            n = len(self.known)
            picked = selector(n + np.arange(len(targets)), chain.size).T.toarray(order="C")
            on_data = chain.propagate(picked, transpose=True)[:n]
            return chain.variances() + (on_data * self._posterior.solve(on_data)).sum(axis=0)
        inverse, to_targets = self._joint_errors(chain, targets)
        return inverse.sandwich(to_targets)

    def _combined_signal_variances(self, chain: Chain, targets: Array, combinations: Sparse) -> Array:
        inverse, to_targets = self._joint_errors(chain, targets)
        return inverse.quadratic(combinations @ to_targets)

    def _errors_from_data(self, targets: Array, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
        equations, to_data, to_effects = self._hidden_errors(targets)
        factor = Cholesky(equations.precision()) if self.kernel.random else self._posterior
        hidden = factor.color(rng.standard_normal((size, factor.n)).T)
        return to_data @ hidden, to_effects @ hidden
