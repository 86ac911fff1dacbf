"""The likelihood of points, exactly or in independent blocks, with its gradient and average information."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from ..._typing import Array
from ...covariances.kernel import Kernel
from ...covariances.sites import Sites
from ...fields.gls import Gls, Regression
from ...fields.points import PointField
from ...fields.slopes import dense_slopes
from ...jobs import run_jobs
from ...linalg.blas import one_thread
from ...linalg.clusters import halves
from ...linalg.dense import DenseCholesky
from ...linalg.newton import Score
from ...memory import require_memory
from ...parameters import Parametrisation, Theta
from .objective import Likelihood, Objective

Result = TypeVar("Result")
ROUGH_ABOVE = 600  # sites; beyond this the search starts from a fit to independent blocks
SAMPLE = 4000  # about how many sites those blocks hold


def in_position(
    parametrisation: Parametrisation,
    kernel: Callable[[Theta], Kernel],
    derivatives: Callable[[Theta, list[str]], tuple[Array, Array]],
) -> Score:
    """From a gradient and information in some of a kernel's values to those in the search's position."""

    def score(position: Array) -> tuple[Array, Array]:
        slopes = parametrisation.slopes(position, lambda theta: kernel(theta).values)
        gradient, information = derivatives(parametrisation.theta(position), list(slopes))
        chain = np.array(list(slopes.values())).reshape(len(slopes), len(position))
        return gradient @ chain, chain.T @ information @ chain

    return score


class KernelLikelihood(Likelihood):
    """A likelihood that can differentiate in the kernel's own values."""

    def __init__(self, regression: Regression, reml: bool, kernel: Callable[[Theta], Kernel], sites: Sites) -> None:
        super().__init__(regression, reml)
        self.kernel = kernel
        self.sites = sites

    @abstractmethod
    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        """The gradient of minus the log-likelihood in those of the kernel's values, and the information."""

    def score(self, parametrisation: Parametrisation) -> Score:
        return in_position(parametrisation, self.kernel, self.derivatives)

    def rough(self) -> Objective | None:
        """Some compact blocks of the least-squares residuals, and one that is spread over the whole region."""
        n = len(self.sites)
        if n <= ROUGH_ABOVE:
            return None
        compact = halves(self.sites.spread_out(), 250)
        chosen = [*compact[:: n // SAMPLE + 1], np.concatenate(compact)[:: n // 250]]
        rows = np.concatenate(chosen)
        intercept = np.ones((len(rows), min(self.regression.p, 1)))
        blocks = np.split(np.arange(len(rows)), np.cumsum([len(block) for block in chosen[:-1]]))
        regression = Regression(intercept, self.regression.residuals[rows])
        rough = BlockLikelihood(regression, self.reml, self.kernel, self.sites.take(rows), blocks)
        rough.tolerance = 1e-2
        return rough


class Block(NamedTuple):
    """Some sites, and their rows of `Regression.columns`."""

    sites: Sites
    columns: Array

    def factor(self, kernel: Kernel) -> DenseCholesky:
        return DenseCholesky(kernel.lower(self.sites, self.sites.own_variances(kernel.nugget)))

    def inner_products(self, factor: DenseCholesky) -> tuple[float, Array]:
        """log |Σ|, and the inner products of the columns under Σ⁻¹."""
        white = factor.whiten(self.columns)
        return factor.logdet(), white.T @ white

    def scores(self, kernel: Kernel, names: list[str], beta: Array, factor: DenseCholesky) -> "BlockScores":
        """The block's share of the derivatives. It destroys the factor."""
        design = self.columns[:, :-1]
        solved = factor.solve(np.column_stack([design, self.columns[:, -1] - design @ beta]))
        inverse = factor.inverse(destroy=True)  # its lower triangle
        traces, products, _ = dense_slopes(kernel, self.sites, names, inverse, solved)
        with one_thread():
            u = products[:, :, -1].T
            lower_half = u.T @ (inverse @ u)
            information = lower_half + lower_half.T - u.T @ (np.diag(inverse)[:, None] * u)
            return BlockScores(traces, solved.T @ products, information)


class BlockScores(NamedTuple):
    """With Σₖ the derivative of Σ in parameter k, S = Σ⁻¹[X, r] and uₖ = ΣₖΣ⁻¹r: tr(Σ⁻¹Σₖ), S'ΣₖS and u'Σ⁻¹u."""

    traces: Array
    squares: Array
    information: Array


def _combined(scores: list[BlockScores], gls: Gls, reml: bool) -> tuple[Array, Array]:
    """The gradient and the average information, from the scores of independent blocks."""
    traces, squares, information = (np.sum(values, axis=0) for values in zip(*scores, strict=True))
    gradient = traces - squares[:, -1, -1]
    if reml:
        gradient -= np.einsum("kij,ij->k", squares[:, :-1, :-1], gls.cov)
    with_design = squares[:, :-1, -1]
    return gradient / 2, (information - with_design @ gls.cov @ with_design.T) / 2


class ExactLikelihood(KernelLikelihood):
    """All the sites as one block."""

    def __init__(self, regression: Regression, reml: bool, kernel: Callable[[Theta], Kernel], sites: Sites) -> None:
        super().__init__(regression, reml, kernel, sites)
        self._block = Block(sites, regression.columns)
        self._is_small = len(sites) <= ROUGH_ABOVE
        self._latest: tuple[Theta, Gls, DenseCholesky] | None = None
        self.tolerance = 1e-9 if self._is_small else 1e-5

    def gls(self, theta: Theta) -> Gls:
        if self._latest is None or self._latest[0] != theta:
            self._latest = None  # its memory is needed
            with one_thread(self._is_small):
                factor = self._block.factor(self.kernel(theta))
                self._latest = theta, Gls(self.regression, *self._block.inner_products(factor)), factor
        return self._latest[1]

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        gls = self.gls(theta)
        assert self._latest is not None
        factor = self._latest[2]
        self._latest = None
        with one_thread(self._is_small):
            scores = self._block.scores(self.kernel(theta), names, gls.beta, factor)
        return _combined([scores], gls, self.reml)


class SlopedLikelihood(KernelLikelihood):
    """The likelihood under any field at points that can tell its `slopes`."""

    def __init__(
        self,
        regression: Regression,
        reml: bool,
        kernel: Callable[[Theta], Kernel],
        sites: Sites,
        field: Callable[[Theta], PointField],
    ) -> None:
        super().__init__(regression, reml, kernel, sites)
        self._field = field
        self._latest: tuple[Theta, Gls, PointField] | None = None
        self.tolerance = 1e-9 if regression.n <= 5000 else 1e-3

    def _evaluated(self, theta: Theta) -> tuple[Gls, PointField]:
        if self._latest is None or self._latest[0] != theta:
            field = self._field(theta)
            self._latest = theta, Gls.under(field, self.regression), field
        return self._latest[1:]

    def gls(self, theta: Theta) -> Gls:
        return self._evaluated(theta)[0]

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        gls, field = self._evaluated(theta)
        design = self.regression.basis
        solved = field.solve(np.column_stack([design, self.regression.residuals - design @ gls.beta]))
        traces, products, _ = field.slopes(names, solved)
        u = products[:, :, -1].T
        return _combined([BlockScores(traces, solved.T @ products, u.T @ field.solve(u))], gls, self.reml)


def _inner_products(kernel: Kernel, block: Block) -> tuple[float, Array]:
    return block.inner_products(block.factor(kernel))


def _scores(kernel: Kernel, names: list[str], beta: Array, block: Block) -> BlockScores:
    return block.scores(kernel, names, beta, block.factor(kernel))


def _for_each(work: Callable[[Block], Result], blocks: list[Block]) -> list[Result]:
    with one_thread():
        return [work(block) for block in blocks]


class BlockLikelihood(KernelLikelihood):
    """Blocks of sites that are independent of each other, shared among joblib's workers."""

    def __init__(
        self,
        regression: Regression,
        reml: bool,
        kernel: Callable[[Theta], Kernel],
        sites: Sites,
        blocks: list[Array],
        n_jobs: int | None = 1,
    ) -> None:
        super().__init__(regression, reml, kernel, sites)
        largest = max(map(len, blocks))
        require_memory(2.0 * largest**2, f"A block of {largest:,} sites", "Use smaller blocks, or Vecchia().")
        self._n_jobs = n_jobs
        self._blocks = [Block(sites.take(rows), regression.columns[rows]) for rows in blocks]
        self._latest: tuple[Theta, Gls] | None = None
        self.tolerance = 1e-9 if regression.n <= 5000 else 1e-4

    def rough(self) -> Objective | None:
        return super().rough() if self.regression.n > 2 * SAMPLE else None

    def _each(self, work: Callable[[Block], Result]) -> list[Result]:
        if self._n_jobs == 1:
            return _for_each(work, self._blocks)
        from joblib import effective_n_jobs

        size = int(np.ceil(len(self._blocks) / max(effective_n_jobs(self._n_jobs), 1)))
        jobs = ((work, self._blocks[start : start + size]) for start in range(0, len(self._blocks), size))
        return [result for results in run_jobs(_for_each, jobs, self._n_jobs) for result in results]

    def gls(self, theta: Theta) -> Gls:
        if self._latest is None or self._latest[0] != theta:
            logdets, grams = zip(*self._each(partial(_inner_products, self.kernel(theta))), strict=True)
            self._latest = theta, Gls(self.regression, sum(logdets), np.sum(grams, axis=0))
        return self._latest[1]

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        gls = self.gls(theta)
        return _combined(self._each(partial(_scores, self.kernel(theta), names, gls.beta)), gls, self.reml)
