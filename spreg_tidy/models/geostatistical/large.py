"""Likelihoods for many points: Vecchia's, and that of a local index."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import InputError, check_choice, check_count, warn_unused
from ...fields.blocked import BlockedField
from ...fields.kernel import Kernel, Sites
from ...fields.vecchia import Vecchia, compiled_form, singular, tabulated
from ...inputs.groups import row_labels
from ...inputs.table import Table
from ...linalg.clusters import clusters
from ...linalg.ordering import Ordering
from ...linalg.threads import in_chunks
from .likelihood import Gls, Objective, Regression
from .scoring import KernelLikelihood, sample_likelihood
from .space import Theta

EXACT_UP_TO = 5000  # sites
_CODES = ("de", "nugget", "log_length", "extra", "rotate", "scale")  # as the numba kernel numbers them


class VecchiaLikelihood(KernelLikelihood):
    """One pass over the rows gives the likelihood, its gradient and the Fisher information."""

    def __init__(
        self, regression: Regression, reml: bool, kernel: Callable[[Theta], Kernel], sites: Sites, ordering: Ordering
    ) -> None:
        super().__init__(regression, reml, kernel)
        self._sites, self._ordering, self._columns = sites, ordering, np.ascontiguousarray(regression.columns)
        self._names: list[str] = []
        self._last: tuple[Theta, list[str], list[Array]] | None = None
        self.tolerance = 1e-9 if regression.n <= EXACT_UP_TO else 1e-3

    def rough(self) -> Objective | None:
        return sample_likelihood(self, self._sites)

    def _sums(self, theta: Theta, names: list[str]) -> list[Array]:
        from ...fields import _vecchia

        if self._last is not None and self._last[:2] == (theta, names):
            return self._last[2]
        kernel, ordering, k, q = self.kernel(theta), self._ordering, len(names), self._columns.shape[1]
        form = compiled_form(kernel, self._sites, np.full(len(self._sites), kernel.values["nugget"]))
        by_extra, extra = form[3], kernel.values["extra"]
        if "extra" in names:
            above, below = (tabulated(kernel.function, extra * (1 + h)).pieces for h in (1e-4, -1e-4))
            by_extra = (above - below) / (2e-4 * extra)
        rest = by_extra, float(kernel.values["scale"]), np.array([_CODES.index(name) for name in names], np.int64)

        def work(start: int, stop: int) -> list[Array]:
            sums = [np.zeros(k + 1), np.zeros((k + 1, q, q)), np.zeros((k, k))]
            _vecchia.scores(
                ordering.points[start:stop], ordering.neighbours[start:stop], *form, *rest, self._columns, *sums
            )
            return sums

        logdet, *lower = (
            np.sum(part, axis=0) for part in zip(*in_chunks(work, len(self._sites), "Likelihood"), strict=True)
        )
        if np.isnan(logdet[0]):
            raise singular()
        self._last = theta, names, [logdet, *[a + np.swapaxes(np.tril(a, -1), -1, -2) for a in lower]]
        return self._last[2]

    def gls(self, theta: Theta) -> Gls:
        # Most trial steps are accepted, so the derivatives that were wanted last are taken in the same pass.
        logdet, gram, _ = self._sums(theta, self._names)
        return Gls(self.regression, float(logdet[0]), gram[0])

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        self._names = names
        (logdet, gram, information), gls = self._sums(theta, names), self.gls(theta)
        residual = np.r_[-gls.beta, 1.0]
        restriction = self.reml * np.einsum("kij,ij->k", gram[1:, :-1, :-1], gls.cov)
        return (logdet[1:] + gram[1:] @ residual @ residual + restriction) / 2, information


@dataclass(frozen=True, eq=False)
class LocalIndex:
    """Fit as if blocks of sites were independent, as R's spmodel does. It allows random effects.

    Parameters
    ----------
    index
        `"kmeans"` on the coordinates, `"random"`, or the blocks themselves: a column name or a label per row.
    size, groups
        About how many rows a block has (100 by default), or how many blocks there are.
    variance
        The covariance of β: `"theoretical"` (exact for this estimator, and the default up to 100,000 sites), `"none"`
        (as if the blocks were independent, the default above), `"pooled"` or `"empirical"`.
    n_jobs
        How many workers joblib shares the blocks among.
    seed
        For the k-means or random blocks.
    """

    index: Any = "kmeans"
    size: int | None = None
    groups: int | None = None
    variance: str | None = None
    n_jobs: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.size is not None and self.groups is not None:
            raise InputError("LocalIndex got both size and groups, and each decides the other. Pass one.")
        for name in ("size", "groups"):
            check_count(name, 1 if getattr(self, name) is None else getattr(self, name))
        is_given = not (isinstance(self.index, str) and self.index in ("kmeans", "random"))
        if is_given and (self.size is not None or self.groups is not None):
            warn_unused("LocalIndex's size= or groups=", "index= gives the blocks themselves")
        check_choice("variance", self.variance, (None, "theoretical", "none", "pooled", "empirical"))

    @property
    def label(self) -> str:
        """The approximation's name in a summary."""
        return f"local index, {self.index if isinstance(self.index, str) else 'given'}"

    def blocks(self, table: Table, points: Array) -> list[Array]:
        """Divide the observed rows into blocks. `fit` calls this for you.

        Parameters
        ----------
        table
            The model's data, in which a column given as `index` is looked up.
        points
            The observed rows' coordinates.

        Returns
        -------
        list of ndarray
            The positions of each block's rows.
        """
        n, rng = len(points), np.random.default_rng(self.seed)
        k = min(self.groups or -(-n // (self.size or 100)), n)
        if isinstance(self.index, str) and self.index == "kmeans":
            labels = clusters(points, k, rng)
        elif isinstance(self.index, str) and self.index == "random":
            labels = np.empty(n, int)
            labels[np.lexsort(points.T)] = rng.permutation(n) % k
        else:
            labels = row_labels(table, self.index, "index")
        return list(pd.Series(np.arange(n)).groupby(labels).indices.values())

    def adjusted(self, field: BlockedField, blocks: list[Array], gls: Gls) -> Array:
        """Allow for the correlation between blocks, as `variance` says. `fit` calls this for you.

        Parameters
        ----------
        field
            The fitted distribution.
        blocks
            The positions of each block's rows.
        gls
            The regression that takes the blocks as independent.

        Returns
        -------
        ndarray
            The covariance of the coefficients.
        """
        how, m = self.variance or ("theoretical" if gls.regression.n <= 100_000 else "none"), len(blocks)
        if how == "none" or not gls.regression.p:
            return gls.cov
        columns = gls.regression.columns
        solved = field.solve(columns[:, :-1])
        if how == "theoretical":
            spread = np.zeros((field.size, gls.regression.p))
            spread[field.observed] = solved @ gls.cov
            return spread.T @ field.dot(spread)
        grams = np.array([solved[rows].T @ columns[rows] for rows in blocks])
        if m < 2 or np.linalg.cond(grams[:, :, :-1]).max() > 1e12:
            raise InputError(
                f"variance={how!r} needs two blocks or more, each of which can estimate every coefficient. Use larger "
                "or random blocks, or variance='theoretical'."
            )
        inverses = np.linalg.inv(grams[:, :, :-1])
        gaps = (inverses @ grams[:, :, -1:])[..., 0] - gls.beta
        return inverses.sum(axis=0) / m**2 if how == "pooled" else gaps.T @ gaps / (m * (m - 1))


def choose(approximation: Any, n: int, random: bool) -> Vecchia | LocalIndex | str:
    """What `approximation=` means for n sites: an object, or `"exact"`."""
    if approximation is None:
        return "exact" if n <= EXACT_UP_TO else LocalIndex() if random else Vecchia()
    if not isinstance(approximation, Vecchia | LocalIndex):
        name = approximation.lower() if isinstance(approximation, str) else approximation
        check_choice("approximation", name, ("exact", "vecchia", "local"))
        approximation = {"exact": "exact", "vecchia": Vecchia(), "local": LocalIndex()}[name]
    if random and isinstance(approximation, Vecchia):
        raise InputError(
            "Random effects link far-apart sites, which Vecchia cannot see. Use approximation=LocalIndex()."
        )
    return approximation
