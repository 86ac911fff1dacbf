"""The likelihood of points, with its exact gradient and average information."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._typing import Array
from ...fields.kernel import Kernel, Sites, panels
from ...jobs import run_jobs
from ...linalg.blas import one_thread
from ...linalg.clusters import halves
from ...linalg.dense import DenseCholesky
from ...memory import require_memory
from .likelihood import Gls, Likelihood, Objective, Regression
from .space import Space, Theta

ROUGH_ABOVE = 600  # sites; beyond this the search starts from a fit to independent blocks
SAMPLE = 4000  # about how many sites those blocks hold


class KernelLikelihood(Likelihood):
    """A likelihood that can differentiate in the kernel's own values."""

    def __init__(self, regression: Regression, reml: bool, kernel: Callable[[Theta], Kernel]) -> None:
        super().__init__(regression, reml)
        self.kernel = kernel

    @abstractmethod
    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        """The gradient of minus the log-likelihood in those of the kernel's values, and the information."""

    def score(self, space: Space) -> Callable[[Array], tuple[Array, Array]]:
        def score(x: Array) -> tuple[Array, Array]:
            slopes = space.slopes(x, lambda theta: self.kernel(theta).values)
            gradient, information = self.derivatives(space.theta(x), list(slopes))
            chain = np.array(list(slopes.values())).reshape(len(slopes), len(x))
            return gradient @ chain, chain.T @ information @ chain

        return score


class ExactLikelihood(KernelLikelihood):
    def __init__(self, regression: Regression, reml: bool, kernel: Callable[[Theta], Kernel], sites: Sites) -> None:
        super().__init__(regression, reml, kernel)
        self._sites, self._small = sites, len(sites) <= ROUGH_ABOVE
        self._last: tuple[Theta, Gls, DenseCholesky] | None = None
        self.tolerance = 1e-9 if self._small else 1e-5

    def rough(self) -> Objective | None:
        return sample_likelihood(self, self._sites)

    def gls(self, theta: Theta) -> Gls:
        if self._last is None or self._last[0] != theta:
            self._last = None
            with one_thread(self._small):
                factor, logdet, gram = block_gram(self.kernel(theta), self._sites, self.regression.columns)
            self._last = theta, Gls(self.regression, logdet, gram), factor
        return self._last[1]

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        gls = self.gls(theta)
        assert self._last is not None
        factor, self._last = self._last[2], None  # inverting destroys it
        with one_thread(self._small):
            part = block_score(self.kernel(theta), names, gls.beta, factor, self._sites, self.regression.columns)
        return combine_scores([part], gls, self.reml)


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
        super().__init__(regression, reml, kernel)
        largest = max(map(len, blocks))
        require_memory(2.0 * largest**2, f"A block of {largest:,} sites", "Use smaller blocks, or Vecchia().")
        self._sites, self._n_jobs = sites, n_jobs
        self._blocks = [(sites.take(rows), regression.columns[rows]) for rows in blocks]
        self._last: tuple[Theta, Gls] | None = None
        self.tolerance = 1e-9 if regression.n <= 5000 else 1e-4

    def rough(self) -> Objective | None:
        return sample_likelihood(self, self._sites) if self.regression.n > 2 * SAMPLE else None

    def _each(self, *arguments: Any) -> list[Any]:
        if self._n_jobs == 1:
            return _each_block(self._blocks, *arguments)
        from joblib import effective_n_jobs

        size = -(-len(self._blocks) // max(effective_n_jobs(self._n_jobs), 1))
        jobs = ((self._blocks[k : k + size], *arguments) for k in range(0, len(self._blocks), size))
        return [part for parts in run_jobs(_each_block, jobs, self._n_jobs) for part in parts]

    def gls(self, theta: Theta) -> Gls:
        if self._last is None or self._last[0] != theta:
            logdets, grams = zip(*self._each(self.kernel(theta)), strict=True)
            self._last = theta, Gls(self.regression, sum(logdets), np.sum(grams, axis=0))
        return self._last[1]

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        gls = self.gls(theta)
        return combine_scores(self._each(self.kernel(theta), names, gls.beta), gls, self.reml)


def sample_likelihood(full: KernelLikelihood, sites: Sites) -> BlockLikelihood | None:
    """A cheap stand-in: some compact blocks, and one spread over the whole region, of least-squares residuals."""
    if len(sites) <= ROUGH_ABOVE:
        return None
    blocks = halves(sites.coordinates, 250)
    blocks = [*blocks[:: len(sites) // SAMPLE + 1], np.concatenate(blocks)[:: len(sites) // 250]]
    rows = np.concatenate(blocks)
    regression = Regression(np.ones((len(rows), min(full.regression.p, 1))), full.regression.residuals[rows])
    blocks = np.split(np.arange(len(rows)), np.cumsum([len(block) for block in blocks[:-1]]))
    rough = BlockLikelihood(regression, full.reml, full.kernel, sites.take(rows), blocks)
    rough.tolerance = 1e-2
    return rough


def _each_block(blocks: list[tuple[Sites, Array]], kernel: Kernel, *score: Any) -> list[Any]:
    """Each block's log-determinant and inner products or, given the names and β, its score."""
    out: list[Any] = []
    with one_thread():
        for sites, columns in blocks:
            factor, *sums = block_gram(kernel, sites, columns)
            out.append(block_score(kernel, score[0], score[1], factor, sites, columns) if score else sums)
    return out


def block_gram(kernel: Kernel, sites: Sites, columns: Array) -> tuple[DenseCholesky, float, Array]:
    factor = DenseCholesky(kernel.lower(sites, kernel.values["nugget"]))
    white = factor.whiten(columns)
    return factor, factor.logdet(), white.T @ white


def block_score(
    kernel: Kernel, names: list[str], beta: Array, factor: DenseCholesky, sites: Sites, columns: Array
) -> tuple[Array, Array, Array]:
    """With S = Σ⁻¹[X, r] and uₖ = ΣₖΣ⁻¹r: tr(Σ⁻¹Σₖ), S'ΣₖS and u'Σ⁻¹u."""
    solved = factor.solve(np.column_stack([columns[:, :-1], columns[:, -1] - columns[:, :-1] @ beta]))
    inverse = factor.inverse(destroy=True)
    traces, moved = np.zeros(len(names)), np.zeros((len(names), *solved.shape))
    with one_thread():
        others = [name for name in names if name != "nugget"]
        if "nugget" in names:
            traces[names.index("nugget")], moved[names.index("nugget")] = np.trace(inverse), solved
        for rows, left in panels(len(sites)):
            changes = kernel.derivatives(others, sites.take(rows), sites.take(left))
            for k, change in zip(map(names.index, others), changes, strict=True):
                traces[k] += 2 * np.einsum("ij,ij->", change, inverse[rows, left])
                traces[k] -= np.diag(change[:, rows]) @ np.diag(inverse[rows, rows])
                moved[k, rows] += change @ solved[left]
                moved[k, : rows.start] += change[:, : rows.start].T @ solved[rows]
        u = moved[:, :, -1].T
        half = u.T @ (inverse @ u)
        return traces, solved.T @ moved, half + half.T - u.T @ (np.diag(inverse)[:, None] * u)


def combine_scores(parts: list[tuple[Array, Array, Array]], gls: Gls, reml: bool) -> tuple[Array, Array]:
    traces, squares, information = (np.sum(values, axis=0) for values in zip(*parts, strict=True))
    gradient = traces - squares[:, -1, -1] - reml * np.einsum("kij,ij->k", squares[:, :-1, :-1], gls.cov)
    across = squares[:, :-1, -1]
    return gradient / 2, (information - across @ gls.cov @ across.T) / 2
