"""Covariances built from components, each beside its matrix written out by hand."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import spreg_tidy as st
from spreg_tidy.covariances import Component, Parameter, Spatial, Temporal

XY = {"coords": ["east", "north"]}


@dataclass(frozen=True)
class Seasonal(Component):
    """A user's own component."""

    time: str
    period: float
    uses_coordinates = False

    @property
    def columns(self):
        return [self.time]

    def parameters(self, sites):
        return [Parameter("width", 0.1, 10)]

    def correlation(self, pairs, values):
        first, second = pairs.column(self.time)
        return np.exp(-((np.sin(np.pi * (first - second) / self.period) / values["width"]) ** 2))


def distances(data, rotate=0.0, scale=1.0):
    along = np.cos(rotate) * data["east"] + np.sin(rotate) * data["north"]
    across = (np.cos(rotate) * data["north"] - np.sin(rotate) * data["east"]) / scale
    return cdist(np.c_[along, across], np.c_[along, across])


def lags(data):
    return np.abs(np.subtract.outer(data["day"].to_numpy(), data["day"].to_numpy()))


def _nested(data, v):
    near = np.exp(-((distances(data) / v["c1.range"]) ** 2))
    far = np.exp(-distances(data, v["c2.rotate"], v["c2.scale"]) / v["c2.range"])
    return v["c1.de"] * near + v["c2.de"] * far


def _space_time(data, v):
    return v["de"] * np.exp(-distances(data) / v["range"] - lags(data) / v["time_range"])


def slope_covariance(data, v):
    return v["c2.de"] * np.exp(-distances(data) / v["c2.range"])


def _slope(data, v):
    return v["c1.de"] * np.exp(-distances(data) / v["c1.range"]) + slope_covariance(data, v) * np.outer(
        data["x"], data["x"]
    )


def _shared(data, v):
    space = v["c1.de"] * np.exp(-((distances(data) / v["c1.range"]) ** 2))
    space += v["far.de"] * np.exp(-distances(data) / v["far.range"])
    return space * np.exp(-lags(data) / v["time_range"])


def _own(data, v):
    season = np.exp(-((np.sin(np.pi * lags(data) / 7) / v["width"]) ** 2))
    return v["de"] * np.exp(-distances(data) / v["range"]) * season


@dataclass(frozen=True)
class Case:
    cov: object
    truth: dict
    signal: object

    def matrix(self, data, values):
        return self.signal(data, values) + values["ie"] * np.eye(len(data))

    def sample(self, n, seed=0):
        """Rows whose response is drawn from the matrix, at sites that are each visited three times."""
        rng = np.random.default_rng(seed)
        data = pd.DataFrame(rng.random((n // 3, 2)).repeat(3, axis=0), columns=XY["coords"])
        data = data.assign(x=rng.normal(size=n), day=rng.random(n) * 10)
        error = np.linalg.cholesky(self.matrix(data, self.truth)) @ rng.normal(size=n)
        data["y"] = 2 + data["x"] + error
        return data.assign(cases=rng.poisson(np.exp(1 + data["y"] / 2)))

    def model(self, data, **options):
        return st.PointLM.from_formula("y ~ x", data, self.cov, **XY, **options)


CASES = {
    "nested": Case(
        Spatial("gaussian") + Spatial("exponential", anisotropy=True),
        {"c1.de": 1, "c1.range": 0.06, "c2.de": 2, "c2.range": 0.2, "c2.rotate": 1, "c2.scale": 0.3, "ie": 0.1},
        _nested,
    ),
    "space-time": Case(
        Spatial() * Temporal("day"), {"de": 1.5, "range": 0.25, "time_range": 4, "ie": 0.2}, _space_time
    ),
    "slope": Case(
        Spatial() + Spatial(by="x"), {"c1.de": 1, "c1.range": 0.15, "c2.de": 0.6, "c2.range": 0.3, "ie": 0.2}, _slope
    ),
    "shared time": Case(
        (Spatial("gaussian") + Spatial(name="far")) * Temporal("day"),
        {"c1.de": 1, "c1.range": 0.06, "time_range": 8, "far.de": 2, "far.range": 0.5, "ie": 0.1},
        _shared,
    ),
    "own": Case(Spatial() * Seasonal("day", 7), {"de": 1.5, "range": 0.25, "width": 1.2, "ie": 0.2}, _own),
}
