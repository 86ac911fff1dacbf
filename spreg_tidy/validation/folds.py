"""Ways to split the observed rows into folds."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from .._typing import Array, Seed
from ..errors import InputError, check_count, count, generator, warn_unused
from ..linalg.clusters import clusters
from ..memory import require_memory
from ..tidiers.protocol import Fit
from .splittable import GivenRows, ObservedRows, Splittable


class Splitter(Protocol):
    """A cross-validator of scikit-learn's kind, which gives the training rows and the test rows of each fold."""

    def split(self, x: Array, y: Array, groups: Array | None, /) -> Iterable[tuple[Array, Array]]: ...


@dataclass(frozen=True)
class Fold:
    """Positions among the observed rows: those to predict, and those whose response is hidden."""

    label: Hashable
    test: Array
    hidden: Array


class _AsSplitter:
    """The methods by which scikit-learn takes our folds as its `cv=`."""

    def _folds(self, x: Any, y: Any, groups: Any) -> list[Fold]:
        folds = cast("SpatialBlocks | Buffered", self)
        coords = folds.coords
        if coords is None and isinstance(folds, Buffered):
            coords = getattr(folds.folds, "coords", None)
        return make_folds(GivenRows(x, y, coords), folds, groups, generator(0))

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Split rows for scikit-learn.

        Parameters
        ----------
        X
            A GeoDataFrame, two columns of coordinates, or any table that has the columns `coords`.
        y, groups
            They serve only a splitter within `Buffered`.

        Returns
        -------
        iterator
            For each fold, the positions of the rows to fit to and of those to predict.
        """
        every = np.arange(len(X))
        return ((np.setdiff1d(every, fold.hidden), fold.test) for fold in self._folds(X, y, groups))

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Count the folds for scikit-learn.

        Parameters
        ----------
        X, y, groups
            As in `split`. Blocks that are clusters need none of them.

        Returns
        -------
        int
            The number of folds that `split` gives.
        """
        if X is None and isinstance(self, SpatialBlocks) and self.size is None:
            return self.k
        return len(self._folds(X, y, groups))


@dataclass(frozen=True)
class SpatialBlocks(_AsSplitter):
    """Folds of nearby rows, which test prediction far from the data. They serve scikit-learn as `cv=` too.

    Parameters
    ----------
    k
        The number of folds.
    size
        Deal squares of this side to the folds at random. By default each fold is one k-means cluster.
    coords
        For scikit-learn: the names or positions of X's coordinates. The default is its geometry.
    seed
        It takes the place of `cross_validate`'s. For scikit-learn the default is 0.
    """

    k: int = 5
    size: float | None = None
    coords: Sequence[str | int] | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        check_count("k", self.k, 2)
        if self.size is not None and not self.size > 0:
            raise InputError(f"SpatialBlocks(size={self.size!r}) is not a length. Pass a positive number.")

    def labels(self, points: Array, rng: np.random.Generator) -> Array:
        """Assign places to folds.

        Parameters
        ----------
        points
            The coordinates, with a row per place.
        rng
            The source of randomness.

        Returns
        -------
        ndarray
            The number of each place's fold.
        """
        if self.size is None:
            return clusters(points, self.k, rng)
        corners = np.floor((points - points.min(axis=0)) / self.size)
        squares = np.unique(corners, axis=0, return_inverse=True)[1].ravel()
        fold_of_square = rng.permutation(squares.max() + 1) % self.k
        return fold_of_square[squares]


@dataclass(frozen=True, eq=False)
class Buffered(_AsSplitter):
    """Other folds, with the responses near each fold's rows hidden as well. They serve scikit-learn too.

    Parameters
    ----------
    radius
        In the units of the coordinates; for longitude and latitude, in metres.
    folds
        Anything that `folds=` takes.
    coords
        For scikit-learn: the names or positions of X's coordinates. The default is its geometry.
    seed
        It takes the place of `cross_validate`'s. For scikit-learn the default is 0.
    """

    radius: float
    folds: "FoldsLike" = "loo"
    coords: Sequence[str | int] | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.radius, int | float | np.number) or not self.radius >= 0:
            raise InputError(f"Buffered(radius={self.radius!r}) is not a distance. Pass a number, 0 or more.")


# What `folds=` takes: "loo" or a column's name, a number of folds, a label per row, or a way of splitting.
FoldsLike: TypeAlias = str | int | ArrayLike | SpatialBlocks | Buffered | Splitter


def is_loo(folds: FoldsLike) -> bool:
    return isinstance(folds, str) and folds.lower() == "loo"


def warn_of_unused_groups(groups: object) -> None:
    if groups is not None:
        warn_unused("groups=", "it serves a scikit-learn splitter. To hold out each group in turn, pass it as folds=")


def folds_unless_closed_form(
    fit: Fit, folds: FoldsLike, groups: object, refit: bool | None, seed: Seed
) -> list[Fold] | None:
    """The folds, or None for leave-one-out without refitting, which needs none."""
    rng = generator(seed)
    if is_loo(folds) and not refit:
        warn_of_unused_groups(groups)
        return None
    return make_folds(ObservedRows(fit), folds, groups, rng)


def _buffered(folds: list[Fold], points: Array, radius: float) -> list[Fold]:
    """The same folds, each of which also hides the rows within `radius` of those that it tests."""
    tree = KDTree(points)
    buffered: list[Fold] = []
    for fold in folds:
        tested = points[fold.test]
        if len(tested) == 1:
            near = np.array(tree.query_ball_point(tested[0], radius), int)
        else:  # all the pairs could be n² many
            near = np.flatnonzero(KDTree(tested).query(points)[0] <= radius)
        hidden = np.union1d(fold.hidden, near)
        if not buffered:
            job = f"Hiding about {len(hidden):,} rows in each of {len(folds):,} folds"
            require_memory(len(folds) * len(hidden), job, "Give Buffered a smaller radius, or fewer folds.")
        buffered.append(Fold(fold.label, fold.test, hidden))
    if all(len(fold.hidden) == len(points) for fold in buffered):
        raise InputError(
            f"Buffered(radius={radius:g}) hides every row in every fold. Pass a smaller radius, in the units of the "
            "coordinates, or in metres for longitude and latitude."
        )
    return buffered


def make_folds(rows: Splittable, folds: FoldsLike, groups: object, rng: np.random.Generator) -> list[Fold]:
    """Split the rows as `folds=` says."""
    n = rows.size
    if isinstance(folds, SpatialBlocks | Buffered) and folds.seed is not None:
        rng = generator(folds.seed)
    if isinstance(folds, Buffered):
        points = rows.points()
        inner = make_folds(rows, folds.folds, groups, rng)
        return _buffered(inner, points, folds.radius)
    if hasattr(folds, "split") and not isinstance(folds, str | SpatialBlocks):
        return list(_from_splitter(rows, cast(Splitter, folds), groups))
    warn_of_unused_groups(groups)
    if is_loo(folds):
        labels = np.arange(n)
    elif isinstance(folds, SpatialBlocks):
        labels = folds.labels(rows.points(), rng)
    elif isinstance(folds, int | np.integer):
        if not 2 <= folds <= n:
            raise InputError(f"folds={folds} cannot split {count(n, 'observed row')}. Pass from 2 to {n}.")
        labels = rng.permutation(n) % folds
    else:
        labels = rows.labels(folds, "folds")
    members = pd.Series(np.arange(n)).groupby(labels).indices
    if len(members) < 2:
        raise InputError("These folds put every row in one fold, so nothing is left to fit. Make two or more.")
    return [Fold(label, test, test) for label, test in members.items()]


def _from_splitter(rows: Splittable, splitter: Splitter, groups: object) -> Iterator[Fold]:
    try:
        labels = None if groups is None else rows.labels(groups, "groups")
        splits = list(splitter.split(*rows.for_splitter(), labels))
    except ValueError as error:
        raise InputError(f"{type(splitter).__name__} cannot split the data: {error} (groups= passes groups).") from None
    for number, (train, test) in enumerate(splits):
        not_trained = np.setdiff1d(np.arange(rows.size), train)
        yield Fold(number, np.sort(test), np.union1d(not_trained, test))
