"""Fields with a sparse precision matrix."""

import copy
from abc import abstractmethod
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from .._typing import Array, Sparse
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
        """Q."""

    @cached_property
    def potential(self) -> Array:
        """The design of Qμ."""
        return self.precision @ self.mean

    @cached_property
    def inverse(self) -> Inverse:
        """Σ."""
        return Inverse(self.precision)

    @cached_property
    def hidden(self) -> Array:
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

    def dot(self, v: Array) -> Array:
        return self.inverse.factor.solve(v)

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return self.inverse.factor.color(rng.standard_normal((size, self.size)).T)

    def precision_logdet(self) -> float:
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
        return v - self.hidden_solve(self.precision @ v) if len(self.hidden) else v

    def fill_transposed(self, v: Array) -> Array:
        out = v - self.precision @ self.hidden_solve(v)
        out[self.hidden] = 0.0
        return out

    def solve(self, v: Array) -> Array:
        whole = np.zeros((self.size, *v.shape[1:]))
        whole[self.observed] = v
        return (self.precision @ self.fill(whole))[self.observed]

    def condition(self, targets: Array) -> Affine:
        own, seen = selector(targets, self.size), self.observed[targets]
        rows = scale_rows(own, seen) @ self.precision
        sharpness = self.precision.diagonal()[targets] * seen  # of an observed target given the others
        if len(self.hidden):
            sharpness -= self.hidden_inverse.sandwich(rows[:, self.hidden])
        left_out = reciprocal(sharpness)
        read = own - scale_rows(rows, left_out)

        def variance() -> Array:
            return left_out + self.hidden_inverse.sandwich(own[:, self.hidden])

        return Affine(
            read @ self.hidden_solve(self.potential) + left_out[:, None] * self.potential[targets],
            operator(read.shape, lambda y: read @ self.fill(y), lambda v: self.fill_transposed(read.T @ v)),
            variance,
        )

    def condition_on(self, targets: Array, combinations: Sparse) -> Affine:
        if combinations.shape[0] <= DENSE_COMBINATIONS:
            return super().condition_on(targets, combinations)
        # Given Cy, y is free only along the null space N of C, where its precision is N'QN.
        free = null_space(combinations)
        pull = (free.T @ self.precision).tocsr()
        inverse = Inverse(pull @ free)
        reach, used = free[targets], selector(np.unique(combinations.indices), self.size)
        pull_used = pull @ used.T
        weights = operator(
            (len(targets), used.shape[0]),
            lambda y: -reach @ inverse.factor.solve(pull_used @ y),
            lambda v: -pull_used.T @ inverse.factor.solve(reach.T @ v),
        )
        return Affine(
            reach @ inverse.factor.solve(free.T @ self.potential),
            weights @ aslinearoperator(used),
            lambda: inverse.sandwich(reach),
        )

    def implicit(self, nodes: Array, equations: Sparse, chosen: Array) -> Affine:
        """Predict `nodes[chosen]` by solving `equations @ (y − μ) = 0` for the values at `nodes`.

        The block K of the equations on `nodes` must be positive definite.
        """
        square = Inverse(equations[:, nodes])
        known, pick = self.only_observed(equations), selector(chosen, len(nodes))
        weights = operator(
            (len(chosen), self.size),
            lambda y: -pick @ square.factor.solve(known @ y),
            lambda v: -known.T @ square.factor.solve(pick.T @ v),
        )

        def moments(with_target: bool) -> Array:
            # The error e solves K e = equations (y − μ). With white noise added on the right,
            # (y, e) has a sparse precision, and the noise's share K⁻² is taken off again.
            k, sharp = square.matrix, self.precision.diagonal().mean() / square.matrix.diagonal().mean() ** 2
            both = sp.hstack([-equations, k], format="csr")
            joint = sp.block_diag([self.precision, sp.csr_array(k.shape)]) + sharp * (both.T @ both)
            inverse, error = Inverse(sp.csr_array(joint)), selector(self.size + chosen, both.shape[1])
            if with_target:
                return inverse.sandwich(error, selector(nodes[chosen], both.shape[1]))
            return inverse.sandwich(error) - Inverse(k @ k).sandwich(pick) / sharp

        design = pick @ square.factor.solve(equations @ self.mean)
        return Affine(design, weights, lambda: moments(False), cross=lambda: moments(True))
