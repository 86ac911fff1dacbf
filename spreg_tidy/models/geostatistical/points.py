"""Points as the domain of a model."""

import copy
import hashlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from ..._typing import Array, Seed
from ...errors import InputError, check_count, count, examples, generator
from ...fields.autoregressive import Recipe
from ...fields.blocked import BlockedField
from ...fields.covariance import INDEPENDENT, Covariance
from ...fields.kernel import Kernel, Sites
from ...fields.points import APPROXIMATE, PointField
from ...fields.vecchia import Vecchia, VecchiaField
from ...inputs.coordinates import Coordinates
from ...inputs.groups import Grouping
from ...inputs.table import Rows, Table
from ...linalg.resolvent import Resolvent
from ...linalg.sparse import selector
from ...memory import require_memory
from ...predictors.engine import Plan
from ...tidiers.nesting import Component
from ..estimability import estimable_recipe
from ..lags import design_names
from . import large
from .domain import Domain
from .likelihood import Gls, Likelihood, Regression
from .point_plan import plan_points
from .scoring import BlockLikelihood, ExactLikelihood
from .semivariogram import empirical
from .space import Axis, Space, Theta

FLOOR = 1e-4  # the nugget is at least this share of de, which keeps Σ invertible


class PointDomain(Domain):
    features = frozenset({"coordinates"})

    def __init__(
        self, table: Table, grouping: Grouping, coordinates: Coordinates, function: Covariance, anisotropy: bool
    ) -> None:
        super().__init__(table, grouping)
        self.coordinates, self.function, self.name = coordinates, function, function.name
        if coordinates.dimensions > function.dimensions:
            raise InputError(
                f"The {function.name} covariance is valid for at most {function.dimensions} of the data's "
                f"{coordinates.dimensions} coordinates. Pass fewer, as in coords=['x'], or choose another cov."
            )
        if anisotropy and (coordinates.dimensions < 2 or function in INDEPENDENT):
            raise InputError("Anisotropy needs two coordinates and a spatial covariance. Pass anisotropy=False.")
        self.spatial = function not in INDEPENDENT
        self.spcov = ["de", "ie"] + (["range"] + ["extra"] * bool(function.extra) + ["rotate", "scale"]) * self.spatial
        self.held = {"de": 0.0} if not self.spatial else {} if anisotropy else {"rotate": 0.0, "scale": 1.0}
        self.least_nugget = 0.0
        self.approximation: Any = "exact"
        self.ellipse: Theta = {}
        self._layouts: dict[Any, Any] = {}
        self.sites = self.read_sites([table.units])
        self.groups = self.sites.groups
        self._settle(Recipe(False, False, None, np.arange(table.x.shape[1]), np.arange(0)))

    def _settle(self, recipe: Recipe) -> None:
        self.adopt(estimable_recipe(recipe, self.table, self.table.x[:, recipe.plain]))

    def adopt(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.design = self.design_of(self.table.x)
        self.names = design_names(recipe, self.table)

    def design_of(self, x: Array) -> Array:
        """The working design for rows of the formula's columns."""
        return self.recipe.design(x, x[:, :0])

    def hiding(self, table: Table) -> "PointDomain":
        other = copy.copy(self)
        other.table, other._layouts = table, {}
        other.__dict__.pop("extent", None)
        other._settle(self.recipe)
        return other

    def read_sites(self, rows: list[Rows]) -> Sites:
        return Sites(np.vstack([self.coordinates.read(self.table, part) for part in rows]), self.read_groups(rows))

    @property
    def known(self) -> Sites:
        return self.sites.take(self.table.observed)

    def facts(self) -> dict[str, str]:
        distances = "chords on the globe, m" if self.coordinates.geographic else ""
        facts = {"Covariance": self.name, "Approximation": getattr(self.approximation, "label", "")}
        return facts | {"Distances": distances, "Partition": ":".join(self.grouping.partition)}

    @property
    def likelihood_kind(self) -> Hashable:
        if isinstance(self.approximation, large.LocalIndex):
            return hashlib.sha1(np.concatenate([np.r_[rows, -1] for rows in self._layout()]).tobytes()).hexdigest()
        return getattr(self.approximation, "label", None)

    def _spatial_component(self, values: Mapping[str, float | None]) -> Component:
        edges = {"de": 0.0} | ({"extra": 2.0} if self.name == "pexponential" else {})
        return Component(self.name, values, self.sites.coordinates, "de", edges)

    def spillover(self) -> Resolvent:
        return Resolvent(sp.csr_array((len(self.sites),) * 2))

    # The covariance.

    def _floor(self, theta: Mapping[str, float]) -> float:
        return max(FLOOR * theta["de"], self.least_nugget)

    def nugget(self, theta: Mapping[str, float]) -> float:
        return max(theta["ie"], self._floor(theta))

    def kernel(self, theta: Mapping[str, float]) -> Kernel:
        extra = theta.get("extra", 0.0)
        values = {"de": theta["de"], "nugget": self.nugget(theta), "extra": extra}
        values["log_length"] = np.log(theta.get("range", 1.0)) / self.function.power(extra)
        values |= {"rotate": theta.get("rotate", 0.0), "scale": theta.get("scale", 1.0)}
        values |= {name: theta[name] for name in self.randcov}
        return Kernel(self.function, values, theta["ie"], self.table.format_1)

    def approximated(self, approximation: Any, ellipse: Mapping[str, float]) -> "PointDomain":
        """The same domain under an approximation. Vecchia's neighbours are the nearest under `ellipse`."""
        other = copy.copy(self)
        other.approximation = large.choose(approximation, int(self.table.observed.sum()), bool(self.randcov))
        other.ellipse = {"rotate": ellipse.get("rotate", 0.0), "scale": ellipse.get("scale", 1.0)}
        return other

    def _layout(self) -> Any:
        """The ordering or the blocks. The latest is kept, for the results of the fit that made it."""
        how, known = self.approximation, self.known
        key = (how, *self.ellipse.values())
        layout = self._layouts.get(key)  # another thread may replace it at any moment
        if layout is None:
            if isinstance(how, Vecchia):
                points = self._ellipse_kernel(self.ellipse).for_neighbours(known.coordinates, known.coordinates)
                layout = how.order(points, known.groups.partition)
            else:
                layout = how.blocks(self.table, known.coordinates)
            self._layouts.clear()
            self._layouts[key] = layout
        return layout

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_layouts": {}}

    def __copy__(self) -> "PointDomain":
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__)
        return other

    def noisy(self, theta: Theta) -> Callable[[Array | None], PointField]:
        kernel, seen = self.kernel(theta), self.table.observed

        def field(noise: Array | None) -> PointField:
            noise = None if noise is None else selector(np.flatnonzero(seen), len(seen)).T @ noise
            exact = PointField(kernel, self.sites, self.design, seen, noise)
            if isinstance(self.approximation, Vecchia):
                return VecchiaField(exact, self.approximation, self._layout)
            return exact if self.approximation == "exact" else BlockedField(exact, self._layout())

        return field

    def generalise(self, least: float) -> None:
        self.least_nugget = least if self.spatial or self.table.format_1 else 1e-9
        if self.name == "none":
            self.held = {"de": 0.0, "ie": 0.0}

    def prior(self, name: str) -> tuple[float, float, Any]:
        from scipy import stats

        if name == "range":  # log-uniform, from the spacing of the sites to their extent
            power = self.function.power(1.0)
            low, high = sorted([(self.extent[0] / 2) ** power, self.extent[1] ** power])
            return 0.0, np.inf, stats.loguniform(low, high)
        lower, upper = self.valid(name)
        return lower, upper, stats.loguniform(lower, upper) if name == "extra" else stats.uniform(lower, upper - lower)

    def likelihood(self, regression: Regression, reml: bool) -> Likelihood:
        how, common = self.approximation, (regression, reml, self.kernel, self.known)
        if how == "exact":
            require_memory(2.0 * regression.n**2, f"An exact fit to {regression.n:,} sites", APPROXIMATE)
            return ExactLikelihood(*common)
        if isinstance(how, Vecchia):
            require_memory(5.0 * regression.n * min(how.neighbors, regression.n), f"{how}", "Use fewer neighbors.")
            return large.VecchiaLikelihood(*common, self._layout())
        return BlockLikelihood(*common, self._layout(), how.n_jobs)

    def coefficients(self, gls: Gls, theta: Theta) -> tuple[Array, Array]:
        how = self.approximation
        cov = (
            how.adjusted(cast(BlockedField, self.field(theta)), self._layout(), gls)
            if isinstance(how, large.LocalIndex)
            else gls.cov
        )
        return gls.regression.original(gls.beta, cov)

    # The search.

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The median distance to the nearest other site, and twice the greatest from the centre."""
        points = np.unique(self.known.coordinates, axis=0)
        if len(points) < 2:
            raise InputError("All the rows lie at one site, so no range can be estimated. Use cov='none'.")
        nearest = KDTree(points).query(points[:: len(points) // 5000 + 1], [2])[0]
        return float(np.median(nearest)), 2 * float(np.linalg.norm(points - points.mean(axis=0), axis=1).max())

    def valid(self, name: str) -> tuple[float, float]:
        if name == "extra" and self.function.extra:
            return self.function.extra[0], self.function.extra[2]
        if name == "de" and not self.spatial:
            return 0.0, 0.0
        return {"rotate": (0.0, np.pi + 1e-4), "scale": (1e-6, 1.0)}.get(name, super().valid(name))

    def space(self, fixed: Theta, variance: float, floored: bool = True) -> Space:
        axes = {"de": Axis.variance(variance), "ie": Axis.variance(variance)}
        as_ratio = floored and not {"de", "ie"} & set(fixed)
        if as_ratio:  # de's axis is de / ie, so that a pure nugget and the floor are its two ends
            ratio = Axis.variance(10.0)
            axes["de"] = replace(ratio, upper=ratio.position(1 / FLOOR), at_upper="ie")
            axes["ie"] = Axis.logarithmic(self.least_nugget or 1e-10 * variance, 1e6 * variance)
        elif floored and "de" in fixed:  # below the floor the likelihood is flat
            axes["ie"] = Axis.variance(variance, self._floor(fixed) / variance)
        if self.spatial:
            if "range" not in fixed:  # its axis is a distance, whatever power of one `range` is
                axes["range"] = Axis.logarithmic(self.extent[0] / 100, self.extent[1] * 1e4)
            if self.function.extra:
                axes["extra"] = Axis.logarithmic(*self.valid("extra"))
            axes["rotate"] = Axis(float, float, -2 * np.pi, 3 * np.pi)
            # With all three free, a scale above 1 is the same ellipse turned a quarter: see `canonical`.
            axes["scale"] = Axis.logarithmic(1e-3, 1.0 if {"range", "rotate"} & set(fixed) else 1e3)
        axes = {name: axis for name, axis in (axes | self.random_axes(variance)).items() if name not in fixed}

        def convert(theta: Theta, sign: int) -> Theta:
            if "range" in axes:
                theta["range"] **= self.function.power(theta.get("extra", 0.0)) ** sign
            if as_ratio:
                theta["ie"] = max(theta["ie"], self._floor(theta)) if sign < 0 else theta["ie"]
                theta["de"] *= (theta["ie"] or variance) ** sign
            return theta

        return Space(axes, fixed, lambda theta: convert(theta, 1), lambda theta: convert(theta, -1))

    def starts(self, fixed: Theta) -> list[list[Theta]]:
        base = self.random_starts()
        if not self.spatial:
            return [[base | {"de": 0.0, "ie": 1.0}]]
        extra = fixed.get("extra", self.function.extra[1] if self.function.extra else 0.0)
        base |= {"extra": extra} if self.function.extra else {}
        ranges = np.array([fixed.get("range", 0.0)])
        if "range" not in fixed:
            t = np.geomspace(0.01, 100, 200)
            half = t[np.argmax(np.r_[self.function(t[:-1], extra) < 0.5, True])]  # where half the correlation is gone
            lengths = np.geomspace(self.extent[0] / 2, self.extent[1] / 2, 24 if self.function.rugged else 6)
            ranges = (lengths / half) ** self.function.power(extra)
        ellipses = [(0.0, 1.0)]
        if "rotate" not in fixed or "scale" not in fixed:
            ellipses = [(angle, 0.5) for angle in np.pi * (np.arange(4) + 0.5) / 4]
        shares = [0.3] if "ie" in fixed else [0.1, 0.5]
        return [
            [base | {"de": 1 - s, "ie": s, "range": r, "rotate": angle, "scale": scale} for s in shares]
            for angle, scale in ellipses
            for r in ranges
        ]

    def canonical(self, theta: Theta, fixed: Theta) -> Theta:
        theta = dict(theta)
        if "ie" not in fixed and theta["ie"] <= self._floor(theta) * (1 + 1e-9):
            theta["ie"] = self._floor(theta) if self.floor_matters(theta) else 0.0
        if theta.get("scale", 1.0) > 1:
            theta["range"] *= theta["scale"] ** self.function.power(theta.get("extra", 0.0))
            theta["rotate"], theta["scale"] = theta["rotate"] + np.pi / 2, 1 / theta["scale"]
        if self.spatial and "rotate" not in fixed:
            theta["rotate"] %= np.pi
        return theta

    def floor_matters(self, theta: Theta) -> bool:
        """With a very long range de is huge, and the floor under the nugget is then a real part of the variation."""
        if not self.spatial or theta["ie"] > self._floor(theta) * (1 + 1e-9) or len(self.known) < 2:
            return False
        if not np.ptp(self.known.coordinates, axis=0).any():
            return False
        kernel = self.kernel(theta)
        near = kernel.correlation(np.array([self.extent[0] / np.exp(kernel.values["log_length"])]))[0]
        return bool(theta["de"] * FLOOR >= self.least_nugget and 1 - near < 50 * FLOOR)

    def shared_sites(self, theta: Theta) -> str | None:
        if not self.spatial or self.least_nugget or theta["ie"] >= self._floor(theta):
            return None
        known = self.known
        extent = np.ptp(known.coordinates, axis=0).max() or 1.0
        keys = [*np.round(known.coordinates.T / (1e-7 * extent)), *[codes for codes, _ in known.groups.random.values()]]
        keys += [] if known.groups.partition is None else [known.groups.partition]
        shared = pd.DataFrame(np.column_stack(keys)).duplicated(keep=False).to_numpy()
        if not shared.any():
            return None
        labels = self.table.index[self.table.observed][shared]
        return (
            f"{count(len(labels), 'row')} lie at duplicate sites ({examples(labels, 6)}), and without a nugget rows at "
            "the same site must have the same error, which distorts every estimate. If they are separate measurements, "
            "let ie be estimated; if they are copies, keep one of each."
        )

    def remote(self, theta: Theta) -> bool:
        return self.kernel(theta).values["log_length"] > np.log(50 * self.extent[1])

    def vanishes(self, theta: Theta) -> bool:
        kernel = self.kernel(theta)
        near = kernel.correlation(np.array([self.extent[0] / np.exp(kernel.values["log_length"])]))[0]
        return abs(near) * theta["de"] < 2e-3 * (theta["de"] + theta["ie"])

    def isotropic(self, coordinates: Array, theta: Mapping[str, float]) -> Array:
        """Coordinates in which every distance counts as it does along the long axis."""
        return self._ellipse_kernel(theta).stretch(coordinates)

    def _ellipse_kernel(self, theta: Mapping[str, float]) -> Kernel:
        values = {"log_length": 0.0, "rotate": theta.get("rotate", 0.0), "scale": theta.get("scale", 1.0)}
        return Kernel(self.function, values, format_1=self.table.format_1)

    def semivariogram(
        self, y: Array, theta: Theta, bins: int, cutoff: float | None, robust: bool, max_sites: int, seed: Seed
    ) -> pd.DataFrame:
        check_count("max_sites", max_sites, 2)
        e = Regression(self.design[self.table.observed], y[self.table.observed]).residuals
        rows = np.sort(generator(seed).permutation(len(e))[:max_sites])
        sites = self.known.take(rows)
        return empirical(
            self.isotropic(sites.coordinates, theta), e[rows], sites.groups.partition, bins, cutoff, robust
        )

    def plan(self, results: Any, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        return plan_points(self, results, newdata, w, y_obs, units)
