"""The semivariogram of a point model's least-squares residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._typing import Array, Seed
from ...covariances.nearness import Ellipse
from ...covariances.sites import Sites
from ...errors import InputError, check_count, generator, warn_unused
from ...parameters import Values
from ...specifications.points import PointSpecification
from .precise_rows import residuals_of
from .semivariogram import Classes, Directions, TimeLags, empirical

TIME_LAGS = 4  # how many there are by default, beside the bins of distance


def points_for_distances(specification: PointSpecification, sites: Sites, ellipse: Ellipse | None) -> Array:
    """The coordinates with an ellipse undone, or zeros if the covariance lies in time alone."""
    expression = specification.expression
    if expression.times and not expression.uses_coordinates:
        return np.zeros((len(sites), 1))
    return sites.coordinates if ellipse is None else ellipse.rounded(sites.coordinates)


def time_lags_of(
    specification: PointSpecification, lags: Sequence[float] | None, bins: int, finely: bool = False
) -> TimeLags | None:
    """The classes of lag in the time of the first `Temporal` component, if there is one.

    By default they are few enough to plot beside the distances or, if they are taken `finely`, as many as the bins.
    """
    expression = specification.expression
    if not expression.times:
        if lags is not None:
            raise InputError("time_lags= needs a Temporal component in cov=, to say which column is the time.")
        return None
    column = expression.times[0]
    extent = specification.observed_sites.column_extents[column]
    check_count("bins", bins)
    count = bins + 1 if finely or not expression.uses_coordinates else TIME_LAGS
    return TimeLags.read(column, extent, None if lags is None else specification.time_lags(lags), count, finely)


@dataclass(frozen=True)
class SemivariogramOptions:
    """The arguments of `semivariogram`."""

    bins: int = 15
    cutoff: float | None = None
    robust: bool = False
    max_sites: int = 10_000
    seed: Seed = 0
    directions: int | Sequence[float] | None = None
    tolerance: float | None = None
    time_lags: Sequence[float] | None = None

    def is_one_curve(self, specification: PointSpecification, theta: Values) -> bool:
        """Whether the model's semivariogram for these classes is one curve in the distance."""
        has_more_classes = self.directions is not None or bool(specification.expression.times)
        return specification.covariance.lags(theta).is_radial and not has_more_classes

    def table(self, specification: PointSpecification, response: Array, theta: Values | None = None) -> pd.DataFrame:
        """The semivariogram of a response's residuals. With `theta` it has the model's own beside it, as `.fitted`."""
        check_count("max_sites", self.max_sites, 2)
        residuals = residuals_of(
            specification.observed_design, response[specification.table.observed], specification.observed_sites
        )
        rows = np.sort(generator(self.seed).permutation(len(residuals.values))[: self.max_sites])
        sites = specification.observed_sites.take(rows)
        time_lags = time_lags_of(specification, self.time_lags, self.bins)

        # Where the model is one curve in the distance, its anisotropy is undone and that curve is read at each bin.
        lags = None if theta is None else specification.covariance.lags(theta)
        is_one_curve = theta is not None and self.is_one_curve(specification, theta)
        ellipse = Ellipse(*lags.ellipses[0]) if lags is not None and is_one_curve else None
        points = points_for_distances(specification, sites, ellipse)
        classes = Classes(self.bins, self.cutoff, self._directions(points.shape[1]), time_lags)
        model = None if lags is None or is_one_curve else lags.kernel
        table, nuggets = empirical(points, sites, residuals.take(rows), classes, self.robust, model)
        if lags is not None and is_one_curve:
            distances = table["dist"].fillna(table["upper"]).to_numpy()
            table[".fitted"] = nuggets.at(lags.kernel.fresh_nugget) + lags.radial_semivariance(distances)
        return table

    def _directions(self, dimensions: int) -> Directions | None:
        if self.directions is not None:
            return Directions.read(self.directions, self.tolerance, dimensions)
        if self.tolerance is not None:
            warn_unused("tolerance=", "it concerns directions=")
        return None
