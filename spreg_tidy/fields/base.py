"""A field, and the affine predictions that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from .._typing import Array, Sparse
from ..linalg.dense import scaled_inverse
from ..linalg.full import product, times
from ..linalg.lanczos import square_root
from ..linalg.operators import operator
from ..linalg.sparse import diagonal, identity, keep_entries, scale_rows, selector, submatrix

Lazy = Callable[[], Array]


@dataclass(frozen=True)
class Affine:
    """The prediction `design @ β + weights @ y`, and the moments of its error.

    The moments are functions, since they can cost far more than the prediction.

    Attributes
    ----------
    design
        Targets × coefficients.
    weights
        Targets × units: a sparse matrix or a linear operator, zero on unobserved units.
    variance
        The variance of the error, which is the target minus the prediction.
    bias
        The design whose product with β is the mean of the prediction minus that of the target. None if unbiased.
    cross
        The covariance of the error with the target. None where it equals `variance`, as it does
        for every conditional expectation.
    """

    design: Array
    weights: Sparse | LinearOperator
    variance: Lazy
    bias: Lazy | None = None
    cross: Lazy | None = None

    def squared_error(self, beta: Array) -> Array:
        """The mean squared error at these coefficients."""
        squared_bias = 0.0 if self.bias is None else (self.bias() @ beta) ** 2
        return self.variance() + squared_bias


@dataclass(frozen=True)
class Simulable(Affine):
    """A prediction whose errors can be drawn directly, as targets × draws, without a draw of the whole field."""

    draw_errors: Callable[[np.random.Generator, int], Array] = field(kw_only=True)


def merge(parts: list[tuple[Array, Affine]], size: int) -> Affine:
    """One prediction from several, each for the targets at the given positions."""
    if len(parts) == 1 and np.array_equal(parts[0][0], np.arange(size)):
        return parts[0][1]

    def gather(read: Callable[[Affine], Array]) -> Array:
        """What `read` takes from each part, in the order of the targets."""
        values = np.concatenate([read(part) for _, part in parts])
        return values[np.argsort(np.concatenate([rows for rows, _ in parts]))]

    weights = operator(
        (size, parts[0][1].weights.shape[1]),
        lambda y: gather(lambda part: part.weights @ y),
        lambda v: np.sum([part.weights.T @ v[rows] for rows, part in parts], axis=0),
    )
    return Affine(
        design=gather(lambda part: part.design),
        weights=weights,
        variance=lambda: gather(lambda part: part.variance()),
        bias=lambda: gather(lambda part: part.bias() if part.bias else 0 * part.design),
        cross=lambda: gather(lambda part: part.cross() if part.cross else part.variance()),
    )


@dataclass(frozen=True)
class Process:
    """The autoregression y = ρWy + Zβ + u, with u = λMu + ε.

    With `case_weights` v, εᵢ has the variance σ²/vᵢ. The filters then end with S = diag(√v), which evens that out.
    """

    w: Sparse
    m: Sparse
    rho: float
    lam: float
    case_weights: Array | None = None

    @property
    def scales(self) -> Array:
        """The diagonal of S."""
        return np.ones(self.w.shape[0]) if self.case_weights is None else np.sqrt(self.case_weights)

    def among(self, units: Array) -> "Process":
        """The same equations with every link to another unit cut."""
        weights = None if self.case_weights is None else self.case_weights[units]
        return Process(submatrix(self.w, units), submatrix(self.m, units), self.rho, self.lam, weights)

    def error_filter(self, rows: Sparse) -> Sparse:
        """The product of `rows` and S(I − λM)."""
        if self.case_weights is not None:
            rows = rows @ diagonal(self.scales)
        return rows - self.lam * product(rows, self.m) if self.lam else rows

    def filter(self, rows: Sparse | None = None) -> Sparse:
        """The filter A = S(I − λM)(I − ρW), or the product of `rows` and A."""
        rows = self.error_filter(identity(self.w.shape[0]) if rows is None else rows)
        return rows - self.rho * product(rows, self.w) if self.rho else rows

    def filtered(self, v: Array, transpose: bool = False) -> Array:
        """Av or A'v for a dense v, without forming A."""
        scales = np.expand_dims(self.scales, tuple(range(1, v.ndim)))
        steps = [(self.rho, self.w), (self.lam, self.m)]
        if transpose:
            v = scales * v
        for value, links in reversed(steps) if transpose else steps:
            if value:
                v = v - value * times(links, v, transpose)
        return v if transpose else scales * v


class Field(ABC):
    """A Gaussian vector over nodes, some of them observed, whose mean is linear in β.

    Means are held as designs, nodes × coefficients, so that one pass gives a prediction and its
    derivative in β.

    Attributes
    ----------
    observed
        Marks the nodes whose value is known.
    trend, covariates
        The designs of Xβ + WXγ and of Xβ.
    links
        W, where the places have one.
    process
        The autoregression behind the field, where it has one.
    noise
        For each node, the part of its variance that belongs to the way it was observed, and not to it as a target.
    case_weights
        For each node, what its nugget is divided by, in a model that has both.
    """

    observed: Array
    trend: Array
    covariates: Array
    links: Sparse | None = None
    process: Process | None = None
    noise: Array | None = None
    case_weights: Array | None = None

    @property
    def size(self) -> int:
        return len(self.observed)

    @property
    def cost_per_target(self) -> int:
        """How many numbers a prediction holds for each unobserved target; zero if too few to call for batches."""
        return 0

    @property
    def mean(self) -> Array:
        """The design of the expected value μ."""
        return self.trend

    @abstractmethod
    def covariance(self, left: Sparse, right: Sparse | None = None) -> Array:
        """diag(left Σ right'); `right` defaults to `left`."""

    @abstractmethod
    def condition(self, targets: Array) -> Affine:
        """E[target given every observed node but itself]."""

    def mean_variance(self, targets: Array, spills: bool) -> Array:
        """That of the error in the targets' mean or, unless it `spills`, their trend, if the parameters were known."""
        return np.zeros(len(targets))

    def on_units(self, weights: Sparse) -> Sparse:
        """Turn weights on nodes into weights on the units of y. For most fields they are the same."""
        return weights

    def only_observed(self, weights: Sparse) -> Sparse:
        """The weights without their entries on unobserved nodes."""
        weights = sp.csr_array(weights)
        return keep_entries(weights, self.observed[weights.indices])

    def linear(self, targets: Array, weights: Sparse, design: Array | None) -> Affine:
        """The prediction `design @ β + weights @ y` with sparse weights on any nodes.

        An unobserved node enters at its mean. Without `design`, the prediction is made unbiased.
        """
        used = self.only_observed(weights)
        own = selector(targets, self.size)
        error = own - used

        def unbiased() -> Array:
            return error @ self.mean

        if design is not None and (weights - used).nnz:
            design = design + (weights - used) @ self.mean
        return Affine(
            design=unbiased() if design is None else design,
            weights=self.on_units(used),
            variance=lambda: self.covariance(error),
            bias=None if design is None else lambda: design - unbiased(),
            cross=lambda: self.covariance(error, own),
        )


class JointField(Field):
    """A field that is one joint distribution, and so has a likelihood and can be simulated."""

    @abstractmethod
    def dot(self, v: Array) -> Array:
        """The covariance Σ of all the nodes, times v."""

    @abstractmethod
    def solve(self, v: Array) -> Array:
        """The inverse of the observed nodes' covariance, times v."""

    @abstractmethod
    def logdet(self) -> float:
        """The log-determinant of the observed nodes' covariance."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, size: int) -> Array:
        """Nodes × `size` draws with mean zero."""

    @abstractmethod
    def observing(self, observed: Array) -> "JointField":
        """The same distribution with other nodes observed."""

    @abstractmethod
    def combined_variance(self, combinations: Sparse) -> Array:
        """The variance of each row's combination of the nodes. Unlike `covariance`, it suits long rows."""

    @abstractmethod
    def combined_error(self, targets: Array, combinations: Sparse) -> Array:
        """The same for the errors of `condition(targets)`, with a column for each of those unobserved nodes."""

    def without_noise(self) -> "JointField":
        """The same field if its observed nodes had been seen exactly."""
        return self

    def smooth(self, targets: Array) -> Affine:
        """E[the true value of an observed target given every observed node, itself included].

        It is the node's value less its best-predicted noise. As for any observed target, the variance includes that
        noise.
        """
        own = selector(targets, self.size)
        noise = np.zeros(len(targets)) if self.noise is None else self.noise[targets]
        if not noise.any():
            return Affine(0 * self.mean[targets], own, lambda: noise)
        seen = selector(np.flatnonzero(self.observed), self.size)
        pick = (own @ seen.T).tocsr()
        to_noise = scale_rows(pick, noise)

        def variance() -> Array:
            return 2 * noise - noise**2 * (pick @ self.precision_diagonal())

        weights = operator(
            own.shape,
            lambda y: own @ y - to_noise @ self.solve(seen @ y),
            lambda v: own.T @ v - seen.T @ self.solve(to_noise.T @ v),
        )
        return Affine(to_noise @ self.solve(seen @ self.mean), weights, variance)

    def precision_diagonal(self) -> Array:
        """The diagonal of the observed nodes' precision."""
        return 1 / self.condition(np.flatnonzero(self.observed)).variance()

    def sharpness(self) -> Array:
        """Another name for `precision_diagonal`, which a user's own predictor may call."""
        return self.precision_diagonal()

    def whiten(self, v: Array) -> Array:
        """The symmetric root of the observed nodes' precision, times v."""
        return square_root(self.solve, v)

    def condition_on(self, targets: Array, combinations: Sparse) -> Affine:
        """E[target given `combinations @ y`], by pseudo-inverse. They must not involve the targets."""
        cross_cov = self.dot(combinations.T.toarray())  # of the nodes with the combinations
        gain = cross_cov[targets] @ scaled_inverse(combinations @ cross_cov)
        own = selector(targets, self.size)
        return Affine(
            design=self.mean[targets] - gain @ (combinations @ self.mean),
            weights=aslinearoperator(gain) @ aslinearoperator(combinations),
            variance=lambda: self.covariance(own) - (gain * cross_cov[targets]).sum(axis=1),
        )
