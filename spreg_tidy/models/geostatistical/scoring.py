"""The likelihood of points, with its exact gradient and average information."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ...fields.kernel import Kernel, Sites, panels
from ...linalg.clusters import halves
from ...linalg.dense import DenseCholesky
from ...linalg.threads import one_thread
from .likelihood import Gls, Likelihood, Regression
from .space import Space, Theta

ROUGH_ABOVE = 600  # sites; beyond this the search starts from a fit to independent blocks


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


class BlockLikelihood(KernelLikelihood):
    """Blocks of sites that are independent of each other. One block is the exact likelihood."""

    def __init__(
        self, regression: Regression, reml: bool, kernel: Callable[[Theta], Kernel], sites: Sites, blocks: list[Array]
    ) -> None:
        super().__init__(regression, reml, kernel)
        self._sites = sites
        self._blocks = [(sites.take(rows), regression.columns[rows]) for rows in blocks]
        self._largest = max(map(len, blocks))
        self._last: tuple[Theta, Gls, list[DenseCholesky]] | None = None
        self.tolerance = 1e-9 if self._largest <= ROUGH_ABOVE else 1e-5

    def rough(self) -> "BlockLikelihood | None":
        if self._largest <= ROUGH_ABOVE:
            return None
        rough = BlockLikelihood(
            self.regression, self.reml, self.kernel, self._sites, halves(self._sites.coordinates, 260)
        )
        rough.tolerance = 1e-2
        return rough

    def gls(self, theta: Theta) -> Gls:
        if self._last is None or self._last[0] != theta:
            kernel, self._last = self.kernel(theta), None
            with one_thread(self._largest <= ROUGH_ABOVE):
                factors = [DenseCholesky(kernel.lower(sites, kernel.values["nugget"])) for sites, _ in self._blocks]
                white = np.vstack([f.whiten(columns) for f, (_, columns) in zip(factors, self._blocks, strict=True)])
            self._last = theta, Gls(self.regression, sum(f.logdet() for f in factors), white.T @ white), factors
        return self._last[1]

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        gls, kernel = self.gls(theta), self.kernel(theta)
        assert self._last is not None
        factors, self._last = self._last[2], None  # inverting destroys them
        with one_thread(self._largest <= ROUGH_ABOVE):
            parts = [block_score(kernel, names, gls, f, *block) for f, block in zip(factors, self._blocks, strict=True)]
        return combine_scores(parts, gls, self.reml)


def block_score(
    kernel: Kernel, names: list[str], gls: Gls, factor: DenseCholesky, sites: Sites, columns: Array
) -> tuple[Array, Array, Array]:
    """With S = Σ⁻¹[X, r] and uₖ = ΣₖΣ⁻¹r: tr(Σ⁻¹Σₖ), S'ΣₖS and u'Σ⁻¹u."""
    solved = factor.solve(np.column_stack([columns[:, :-1], columns[:, -1] - columns[:, :-1] @ gls.beta]))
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
