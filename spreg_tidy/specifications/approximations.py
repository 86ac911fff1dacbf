"""The choices for `approximation=`: exact, Vecchia's, or a local index."""

import math
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array
from ..errors import InputError, check_choice, check_count, warn_unused
from ..fields.blocked import BlockedField
from ..fields.chain import Vecchia
from ..fields.gls import Gls
from ..inputs.groups import row_labels
from ..inputs.table import Table
from ..linalg.clusters import clusters

EXACT = "exact"
EXACT_UP_TO = 5000  # sites
EXACT_COUNTS_UP_TO = 2000  # the same for a generalised model


@dataclass(frozen=True, eq=False)
class LocalIndex:
    """Fit as if blocks of sites were independent, as R's spmodel does.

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

    index: str | ArrayLike = "kmeans"
    size: int | None = None
    groups: int | None = None
    variance: str | None = None
    n_jobs: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.size is not None and self.groups is not None:
            raise InputError("LocalIndex got both size and groups, and each decides the other. Pass one.")
        for name, value in (("size", self.size), ("groups", self.groups)):
            if value is not None:
                check_count(name, value)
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
        n = len(points)
        rng = np.random.default_rng(self.seed)
        size = 100 if self.size is None else self.size
        k = min(math.ceil(n / size) if self.groups is None else self.groups, n)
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
        how = self.variance
        if how is None:
            how = "theoretical" if gls.regression.n <= 100_000 else "none"
        m = len(blocks)
        if how == "none" or not gls.regression.p:
            return gls.cov
        columns = gls.regression.columns
        solved = field.solve(columns[:, :-1])
        if how == "theoretical":
            return field.unapproximated_covariance(solved @ gls.cov)
        grams = np.array([solved[rows].T @ columns[rows] for rows in blocks])
        if m < 2 or np.linalg.cond(grams[:, :, :-1]).max() > 1e12:
            raise InputError(
                f"variance={how!r} needs two blocks or more, each of which can estimate every coefficient. Use larger "
                "or random blocks, or variance='theoretical'."
            )
        inverses = np.linalg.inv(grams[:, :, :-1])
        if how == "pooled":
            return inverses.sum(axis=0) / m**2
        departures = (inverses @ grams[:, :, -1:])[..., 0] - gls.beta
        return departures.T @ departures / (m * (m - 1))


Approximation: TypeAlias = Vecchia | LocalIndex | str


def chosen_approximation(approximation: object, sites: int, has_random_effects: bool) -> Approximation:
    """What `approximation=` means for so many sites: an object, or `EXACT`."""
    if approximation is None:
        if sites <= EXACT_UP_TO:
            return EXACT
        return LocalIndex() if has_random_effects else Vecchia()
    if isinstance(approximation, Vecchia | LocalIndex):
        chosen: Approximation = approximation
    else:
        by_name: dict[object, Approximation] = {EXACT: EXACT, "vecchia": Vecchia(), "local": LocalIndex()}
        name = approximation.lower() if isinstance(approximation, str) else approximation
        check_choice("approximation", name, by_name)
        chosen = by_name[name]
    return chosen
