"""Which rows count as near each other under a covariance, for the approximations that keep only near ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..linalg.ties import fused_product, without_ties
from .kernel import Kernel
from .lags import DIRECTIONS, Lags
from .radial import CIRCLE, untilting
from .sites import Extent, Sites


class Nearness(ABC):
    """A map to coordinates in which the rows that covary most are the nearest."""

    @abstractmethod
    def points(self, sites: Sites, reference: Sites) -> Array:
        """Those coordinates. Ties in distance are broken by position within the `reference` rows."""


@dataclass(frozen=True)
class Ellipse(Nearness):
    """Nearness under one spatial correlation: the distance once its anisotropy is undone.

    Attributes
    ----------
    log_length, format_1
        A fit from a file of format 1 leaves ties to rounding, so its points must be scaled just as they were then.
    """

    rotate: float = 0.0
    scale: float = 1.0
    log_length: float = 0.0
    format_1: bool = False

    def points(self, sites: Sites, reference: Sites) -> Array:
        coordinates = sites.coordinates if self.format_1 else without_ties(sites.coordinates, reference.corners)
        return self.rounded(coordinates * np.exp(-self.log_length))

    def rounded(self, coordinates: Array) -> Array:
        """Coordinates in which every distance counts as it does along the long axis."""
        if self.scale == 1:
            return coordinates
        matrix = untilting({"rotate": self.rotate, "scale": self.scale})
        plane = coordinates[:, :2]
        # Files of format 1 were written by processors that fuse multiplication and addition.
        return np.column_stack([fused_product(plane, matrix) if self.format_1 else plane @ matrix, coordinates[:, 2:]])


@dataclass(frozen=True, eq=False)
class Contour(Nearness):
    """Nearness under any covariance: one contour of its semivariogram, close to the origin, becomes a sphere.

    Attributes
    ----------
    matrix
        It multiplies the coordinates, followed by the columns.
    """

    matrix: Array

    def points(self, sites: Sites, reference: Sites) -> Array:
        inputs = [without_ties(sites.coordinates, reference.corners)]
        for name, values in sites.columns.items():
            inputs.append(without_ties(values[:, None], reference.columns[name][:, None]))
        return np.hstack(inputs) @ self.matrix

    @classmethod
    def by_extent(cls, sites: Sites) -> "Contour":
        """A first guess, under which the data reach as far in each column as they do in space."""
        spans = [np.ptp(sites.coordinates, axis=0).max()] * sites.coordinates.shape[1]
        spans += [np.ptp(values) for values in sites.columns.values()]
        return cls(np.diag([1 / span if span else 1.0 for span in spans]))

    @classmethod
    def of(cls, lags: Lags) -> "Contour":
        """The contour is the one that lies about three sites away, or else where half the covariance is gone."""
        sites = lags.sites
        dimensions = sites.coordinates.shape[1]
        has_space = not sites.extent.is_single_point
        level = lags.kernel.sill / 2
        if has_space:
            nearby = np.mean([lags.semivariance(np.array([3 * sites.extent.spacing]), angle) for angle in DIRECTIONS])
            level = min(level, float(nearby)) if nearby > 0 else level

        matrix = np.eye(dimensions + len(sites.columns))
        if has_space:
            radii = [_radius(lambda h, a=angle: lags.semivariance(h, a), level, sites.extent) for angle in DIRECTIONS]
            matrix[:dimensions, :dimensions] /= np.mean(radii)
            if dimensions > 1:
                matrix[:2, :2] = _to_circle(np.array(radii))
        for position, (name, extent) in enumerate(sites.column_extents.items(), dimensions):
            if not extent.is_single_point:
                matrix[position] /= _radius(lambda h, n=name: lags.semivariance_along(n, h), level, extent)
        return cls(matrix)


def nearness_under(kernel: Kernel, sites: Sites) -> Nearness:
    """What counts as near among these sites."""
    distance = kernel.plain_distance
    if distance is None:
        return Contour.of(Lags(kernel.only(*kernel.spatial), sites))
    shape = {**CIRCLE, **distance.values}
    return Ellipse(shape["rotate"], shape["scale"], distance.log_length, kernel.format_1)


def _radius(semivariance: Callable[..., Array], level: float, extent: Extent) -> float:
    """The lag at which a semivariance first reaches `level`, or would if it went on rising beyond the data."""
    lags = np.r_[0.0, np.geomspace(extent.spacing / 100, extent.diameter, 200)]
    rising = np.maximum.accumulate(np.r_[0.0, semivariance(lags[1:])])
    if not level > 0:
        return extent.diameter
    if rising[-1] < level:
        return extent.diameter * level / max(rising[-1], 1e-3 * level)
    first = int(np.argmax(rising >= level))
    return float(np.interp(level, rising[first - 1 : first + 1], lags[first - 1 : first + 1]))


def _to_circle(radii: Array) -> Array:
    """The matrix that takes the ellipse through these radii, one in each of `DIRECTIONS`, to the unit circle."""
    cos = np.cos(DIRECTIONS)
    sin = np.sin(DIRECTIONS)
    xx, xy, yy = np.linalg.lstsq(np.column_stack([cos**2, 2 * cos * sin, sin**2]), radii**-2.0, rcond=None)[0]
    values, vectors = np.linalg.eigh([[xx, xy], [xy, yy]])
    return (vectors * np.sqrt(np.maximum(values, 1e-6 * values.max()))) @ vectors.T
