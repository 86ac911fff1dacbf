"""A covariance as a function of the lag between two rows, for its curves, its effective range and its neighbours."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from .kernel import Kernel
from .radial import Distance, Radial, Spatial
from .sites import Sites

DIRECTIONS = np.pi * np.arange(12) / 12  # enough to tell the shape of a contour


@dataclass(frozen=True)
class Lags:
    """The spatial terms of a kernel, seen from a typical row of `sites`.

    That row lies at the centre, has each column's median, and has the root mean square of each covariate whose slope
    varies. Only a component that is not stationary depends on where it is seen from.
    """

    kernel: Kernel
    sites: Sites

    def _shifted(self, vectors: Array, lags: Mapping[str, Array | float]) -> Sites:
        size = len(vectors)
        columns = {
            name: np.median(values) + np.broadcast_to(lags.get(name, 0.0), size)
            for name, values in self.sites.columns.items()
        }
        loadings = {term.variance: np.full(size, np.sqrt(term.weight)) for term in self.kernel.spatial if term.by}
        return Sites(vectors, columns=columns, loadings=loadings)

    def _pair(self, distances: Array, direction: float, lags: Mapping[str, Array | float]) -> tuple[Sites, Sites]:
        dimensions = self.sites.coordinates.shape[1]
        heading = np.array([np.cos(direction), np.sin(direction), 0.0]) if dimensions > 1 else np.ones(1)
        vectors = distances[:, None] * heading[:dimensions]
        return self._shifted(0 * vectors, {}), self._shifted(vectors, lags)

    @property
    def _spatial(self) -> Kernel:
        return self.kernel.only(*self.kernel.spatial)

    def covariance(self, distances: Array, direction: float, lags: Mapping[str, Array | float] | None = None) -> Array:
        """At some distances in one direction, with the `lags` in any columns. It leaves out the nugget."""
        return self._spatial.paired(*self._pair(distances, direction, lags or {}))

    def semivariance(
        self, distances: Array, direction: float, lags: Mapping[str, Array | float] | None = None
    ) -> Array:
        """Half the variance of the difference at those lags. It leaves out the nugget."""
        here, there = self._pair(distances, direction, lags or {})
        kernel = self._spatial
        if all(term.is_radial for term in kernel.spatial):
            return kernel.sill - kernel.paired(here, there)
        return (kernel.paired(here, here) + kernel.paired(there, there)) / 2 - kernel.paired(here, there)

    def semivariance_along(self, column: str, lags: Array) -> Array:
        """The semivariance of two rows at one site that differ in one column."""
        return self.semivariance(np.zeros(len(lags)), 0.0, {column: lags})

    @property
    def is_radial(self) -> bool:
        """Whether it depends only on the lag in time and on one distance, which all its ellipses share."""
        return all(term.is_radial for term in self.kernel.spatial) and len(self.ellipses) <= 1

    def radial_semivariance(self, distances: Array, time_lags: Array | None = None) -> Array:
        """A faster `semivariance` along the long axis, for a covariance that `is_radial`."""
        total = np.full(len(distances), float(self.kernel.sill))
        for term in self.kernel.spatial:
            covariance: Array | float = self.kernel.values[term.variance]
            for factor in term.factors:
                assert isinstance(factor.component, Radial)
                lags = distances if factor.component.uses_coordinates else time_lags
                if lags is not None:
                    distance = Distance(factor.component.function, None, factor.own_values(self.kernel.values))
                    covariance = covariance * distance.function(lags * np.exp(-distance.log_length), distance.extra)
            total -= covariance
        return total

    @property
    def ellipses(self) -> list[tuple[float, float]]:
        """The distinct angles and axis ratios of the `Spatial` components. A circle has (0, 1)."""
        shapes = []
        for term in self.kernel.spatial:
            for factor in term.factors:
                if isinstance(factor.component, Spatial):
                    values = factor.own_values(self.kernel.values)
                    scale = values.get("scale", 1.0)
                    shapes.append((0.0, 1.0) if scale == 1 else (values["rotate"], scale))
        return list(dict.fromkeys(shapes))

    @property
    def long_axis(self) -> float:
        """The direction of the first ellipse that is no circle, or east."""
        return next((angle for angle, scale in self.ellipses if scale != 1), 0.0)

    def nearest_steps(self) -> list[tuple[Array, dict[str, float]]]:
        """The typical lag to the nearest other row, in space and in each column, as a distance and column lags."""
        steps: list[tuple[Array, dict[str, float]]] = []
        uses_space = any(factor.component.uses_coordinates for term in self.kernel.spatial for factor in term.factors)
        if uses_space and not self.sites.extent.is_single_point:
            steps.append((np.array([self.sites.extent.spacing]), {}))
        for name in self.columns:
            if not self.sites.column_extents[name].is_single_point:
                steps.append((np.zeros(1), {name: self.sites.column_extents[name].spacing}))
        return steps

    @property
    def columns(self) -> list[str]:
        """The columns on which these terms depend."""
        factors = [factor for term in self.kernel.spatial for factor in term.factors]
        return [name for name in self.sites.columns if any(name in factor.component.columns for factor in factors)]


def effective_range(correlation: Callable[[Array], Array], threshold: float, scale: float) -> float:
    """The lag beyond which a correlation stays under `threshold` in size. `scale` is any typical lag."""
    from scipy.optimize import brentq

    lags = np.r_[0.0, scale * np.geomspace(1e-8, 1e8, 40_001)]
    is_above = np.abs(correlation(lags)) >= threshold
    if is_above[-2500:].any():  # it still does in the last tenfold of the lags
        return np.inf
    last = np.flatnonzero(is_above).max(initial=-1)
    if last <= 0:
        return 0.0
    return brentq(
        lambda lag: abs(correlation(np.array([lag]))[0]) - threshold,
        lags[last],
        lags[last + 1],
        xtol=1e-13 * lags[last],
    )
