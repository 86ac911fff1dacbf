"""Fields with a sparse precision matrix."""

import copy
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._typing import Array, Sparse
from ..linalg.full import inner_products, product
from ..linalg.inverse import Inverse
from ..linalg.nullspace import null_space
from ..linalg.operators import operator
from ..linalg.sparse import reciprocal, scale_rows, selector, submatrix
from .base import Affine, JointField

DENSE_COMBINATIONS = 200  # up to this many, conditioning on combinations uses their dense covariance


class SparseField(JointField):
    """A field with precision Q. Unobserved nodes U are integrated out through Q_UU."""

    @property
    @abstractmethod
    def precision(self) -> Sparse:
        """The precision matrix Q of all the nodes."""

    def times_precision(self, v: Array) -> Array:
        return self.precision @ v

    @cached_property
    def potential(self) -> Array:
        """The design, in the coefficients, of the precision times the mean."""
        return self.precision @ self.mean

    @cached_property
    def inverse(self) -> Inverse:
        """The covariance Σ = Q⁻¹, which is never formed."""
        return Inverse(self.precision)

    @cached_property
    def hidden(self) -> Array:
        """The positions U of the unobserved nodes."""
        return np.flatnonzero(~self.observed)

    @cached_property
    def hidden_inverse(self) -> Inverse:
        """The covariance of the unobserved nodes given the observed."""
        return Inverse(submatrix(self.precision, self.hidden) if len(self.hidden) else sp.csr_array((0, 0)))

    def observing(self, observed: Array) -> "SparseField":
        other = copy.copy(self)
        other.observed = observed
        for name in ("hidden", "hidden_inverse"):
            other.__dict__.pop(name, None)
        return other

    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        return self.inverse.sandwich(left, right)

    def combined_variance(self, combinations: Sparse) -> Array:
        return self.inverse.quadratic(combinations)

    def combined_error(self, targets: Array, combinations: Sparse) -> Array:
        on_hidden = selector(np.searchsorted(self.hidden, targets), len(self.hidden))
        return self.hidden_inverse.quadratic(combinations @ on_hidden)

    def dot(self, v: Array) -> Array:
        return self.inverse.factor.solve(v)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.inverse.factor.color(rng.standard_normal((size, self.size)).T)

    def precision_logdet(self) -> float:
        """The log-determinant of Q."""
        return self.inverse.factor.logdet()

    def logdet(self) -> float:
        return self.hidden_inverse.factor.logdet() - self.precision_logdet()

    def hidden_solve(self, v: Array) -> Array:
        """Q_UU⁻¹ v_U on the unobserved nodes, and zero on the observed."""
        out = np.zeros(v.shape)
        if len(self.hidden):
            out[self.hidden] = self.hidden_inverse.factor.solve(v[self.hidden])
        return out

    def fill(self, v: Array) -> Array:
        """A zero-mean vector with its unobserved nodes replaced by their conditional means."""
        v = v.copy()
        v[self.hidden] = 0.0
        return v - self.hidden_solve(self.times_precision(v)) if len(self.hidden) else v

    def fill_transposed(self, v: Array) -> Array:
        """The transpose of the linear map `fill`, applied to v."""
        out = v - self.times_precision(self.hidden_solve(v))
        out[self.hidden] = 0.0
        return out

    def solve(self, v: Array) -> Array:
        whole = np.zeros((self.size, *v.shape[1:]))
        whole[self.observed] = v
        return self.times_precision(self.fill(whole))[self.observed]

    def _left_out_precisions(self, targets: Array) -> Array:
        """That of each of some observed nodes, given the other observed ones."""
        precisions = self.precision.diagonal()[targets]
        if not len(self.hidden):
            return precisions
        return precisions - self.hidden_inverse.sandwich(self.precision[targets][:, self.hidden])

    def condition(self, targets: Array) -> Affine:
        own = selector(targets, self.size)
        seen = self.observed[targets]
        # An observed target is left out of its own prediction. This is zero for the unobserved ones.
        left_out_variance = np.zeros(len(targets))
        if seen.any():
            left_out_variance[seen] = reciprocal(self._left_out_precisions(targets[seen]))
        to_error = scale_rows(own, left_out_variance)

        def from_filled(v: Array) -> Array:
            return v[targets] - to_error @ self.times_precision(v) if seen.any() else v[targets]

        def transposed(v: Array) -> Array:
            return self.fill_transposed(own.T @ v - self.times_precision(to_error.T @ v))

        return Affine(
            design=from_filled(self.hidden_solve(self.potential)) + to_error @ self.potential,
            weights=operator(own.shape, lambda y: from_filled(self.fill(y)), transposed),
            variance=lambda: left_out_variance + self.hidden_inverse.sandwich(own[:, self.hidden]),
        )

    def condition_on(self, targets: Array, combinations: Sparse) -> Affine:
        if combinations.shape[0] <= DENSE_COMBINATIONS:
            return super().condition_on(targets, combinations)
        # Given Cy, y is free only along the null space N of C, where its precision is N'QN.
        null_basis = null_space(combinations)
        projected_precision = (null_basis.T @ self.precision).tocsr()
        inverse = Inverse(projected_precision @ null_basis)
        loadings = null_basis[targets]
        used = selector(np.unique(combinations.indices), self.size)
        on_used = projected_precision @ used.T
        weights = operator(
            (len(targets), used.shape[0]),
            lambda y: -loadings @ inverse.factor.solve(on_used @ y),
            lambda v: -on_used.T @ inverse.factor.solve(loadings.T @ v),
        )
        return Affine(
            design=loadings @ inverse.factor.solve(null_basis.T @ self.potential),
            weights=weights @ aslinearoperator(used),
            variance=lambda: inverse.sandwich(loadings),
        )

    def implicit(self, nodes: Array, equations: Sparse, chosen: Array) -> Affine:
        """Predict `nodes[chosen]` by solving `equations @ (y − μ) = 0` for the values at `nodes`.

        The block K of the equations on `nodes` must be positive definite.
        """
        k = equations[:, nodes]
        factor = Inverse(k).factor
        known = self.only_observed(equations)
        pick = selector(chosen, len(nodes))
        weights = operator(
            (len(chosen), self.size),
            lambda y: -pick @ factor.solve(known @ y),
            lambda v: -known.T @ factor.solve(pick.T @ v),
        )
        joint_size = self.size + len(nodes)
        errors = selector(self.size + chosen, joint_size)

        def joint_covariance() -> tuple[Inverse, float]:
            """The covariance of y and the errors e, with white noise added, and the precision of that noise.

            The errors solve K e = equations (y − μ). With the noise on the right, (y, e) has a sparse precision.
            """
            noise_precision = self.precision.diagonal().mean() / k.diagonal().mean() ** 2
            noise = sp.hstack([-equations, k], format="csr")
            precision = sp.block_diag([self.precision, sp.csr_array(k.shape)]) + noise_precision * inner_products(noise)
            return Inverse(sp.csr_array(precision)), noise_precision

        def variance() -> Array:
            joint, noise_precision = joint_covariance()
            return (
                joint.sandwich(errors) - Inverse(product(k, k)).sandwich(pick) / noise_precision
            )  # less the noise's share

        def cross() -> Array:
            joint, _ = joint_covariance()
            return joint.sandwich(errors, selector(nodes[chosen], joint_size))

        design = pick @ factor.solve(equations @ self.mean)
        return Affine(design, weights, variance, cross=cross)
