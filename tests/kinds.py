"""Every kind of fit, on one made-up map, for the tests that hold for all of them."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy.special import expit

import spreg_tidy as st
from spreg_tidy.covariances import Spatial, Temporal

SIZE = 60
IS_NEW = np.arange(SIZE) % 12 == 5
BAYES = {"draws": 200, "chains": 2, "seed": 0}


@cache
def _areas():
    rng = np.random.default_rng(3)
    square = shapely.box(0, 0, 20_000, 20_000)
    seeds = shapely.multipoints(rng.random((SIZE, 2)) * 20_000)
    shapes = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=square)), square)
    east, north = shapely.get_coordinates(shapely.centroid(shapes)).T
    wave = np.sin(east / 2500) + np.cos(north / 3000)
    data = geopandas.GeoDataFrame(
        {"x": rng.normal(size=SIZE), "z": rng.uniform(-3, 3, SIZE)}, geometry=shapes, crs=32617
    )
    data["y"] = 1 + data["x"] + 0.2 * data["z"] + wave + 0.5 * rng.normal(size=SIZE)
    data["people"] = rng.integers(200, 900, SIZE)
    data["cases"] = rng.poisson(0.02 * data["people"] * np.exp(0.4 * (data["y"] - 1)))
    data["group"] = rng.choice(list("abcdef"), SIZE)
    data["day"] = rng.integers(0, 6, SIZE)
    link = 0.4 * (data["y"] - 1)
    data["amount"] = np.exp(link) * rng.gamma(6, 1 / 6, SIZE)
    data["share"] = rng.beta(10 * expit(link), 10 * expit(-link))
    data["catch"] = rng.gamma(rng.poisson(5 * np.exp(link / 2)), np.exp(link / 2) / 5)
    data["deaths"] = data["cases"].where((data["cases"] > 3) | IS_NEW)
    data["precision"] = rng.lognormal(0, 0.5, SIZE)
    return data.set_geometry(data.translate(500_000, 4_000_000))


def areas():
    return _areas().copy()


def years():
    """The same areas in four years, of which the last is for prediction."""
    rng = np.random.default_rng(4)
    periods = []
    for year in range(4):
        change = rng.normal(size=SIZE)
        period = areas().reset_index(names="area").assign(year=year, z=rng.uniform(-3, 3, SIZE))
        periods.append(period.assign(x=period["x"] + change, y=period["y"] + change + 0.5 * rng.normal(size=SIZE)))
    data = pd.concat(periods, ignore_index=True)
    data["precision"] = rng.lognormal(0, 0.5, len(data))
    return data.assign(cases=rng.poisson(0.02 * data["people"] * np.exp(0.4 * (data["y"] - 1))))


def _gaussian(model, *arguments, fit=None, **options):
    return lambda right, data: model.from_formula(f"y ~ {right}", data, *arguments, **options).fit(**(fit or {}))


def _counts(model, fit=None, response="cases", **options):
    return lambda right, data: model.from_formula(f"{response} ~ {right}", data, **options).fit(**(fit or {}))


def _long_range(data):
    return 0.4 * np.ptp(data.centroid.x)


def _slopes(right, data):
    fixed = {"c1.time_range": 20, "c2.de": 0.05 / data["x"].var(), "c2.range": _long_range(data)}
    return _gaussian(st.PointLM, Spatial() * Temporal("day") + Spatial(by="x"), fixed=fixed)(right, data)


def _nested_counts(right, data):
    options = {
        "cov": Spatial("gaussian") + Spatial(),
        "fixed": {"c2.de": 0.05, "c2.range": _long_range(data), "ie": 0.01},
    }
    return _counts(st.PointGLM, {"approximation": st.Vecchia(10)}, **options, **EXPOSURE)(right, data)


PANEL = {"entity": "area", "time": "year"}
EXPOSURE = {"offset": "log(people)"}
KINDS = {
    "least squares": _gaussian(st.OLS),
    "lag": _gaussian(st.SAR),
    "error": _gaussian(st.SEM),
    "general": _gaussian(st.GNS, st.weights.KNN(4), durbin=["x"]),
    "moments": _gaussian(st.SAC, "rook", fit={"method": "gmm"}),
    "robust moments": _gaussian(st.SDEM, fit={"method": "gmm", "cov_type": "robust"}),
    "bayes lag": _gaussian(st.SAR, fit={"method": "bayes", **BAYES}),
    "fixed panel": _gaussian(st.SDM, **PANEL),
    "random panel": _gaussian(st.SEM, effects="random", **PANEL),
    "dynamic panel": _gaussian(st.SAR, fit={"cov_type": "cluster"}, dynamic=True, **PANEL),
    "points": _gaussian(st.PointLM, random="group"),
    "small sample": _gaussian(st.PointLM, fit={"small_sample": True}),
    "semivariogram": _gaussian(st.PointLM, fit={"method": "sv-wls"}),
    "vecchia": _gaussian(st.PointLM, fit={"approximation": st.Vecchia(10)}),
    "local index": _gaussian(st.PointLM, fit={"approximation": st.LocalIndex("group")}),
    "robust": _gaussian(st.PointLM, fit={"tuning": 2}),
    "slopes": _slopes,
    "areas": _gaussian(st.ArealLM),
    "bayes areas": _gaussian(st.ArealLM, fit={"method": "bayes", **BAYES}),
    "areal counts": _counts(st.ArealGLM, cov="icar", **EXPOSURE),
    "point proportions": _counts(st.PointGLM, family="binomial", trials="people", fixed={"ie": 0.01}),
    "nested counts": _nested_counts,
    "bayes counts": _counts(
        st.ArealGLM, {"method": "bayes", **BAYES, "draws": 60}, cov="none", random="group", **EXPOSURE
    ),
}
WEIGHTS = {"case_weights": "precision"}
SURVEY = {"known_variance": "0.1 / precision"}
IN_TIME = {"area": "area", "time": "year"}
# These run the code of the kinds above on other responses, and so are tested with the slow tests.
MORE_KINDS = {
    "weighted lag": _gaussian(st.SAC, offset="z / 20", **WEIGHTS),
    "weighted panel": _gaussian(st.SAR, offset="z / 20", **WEIGHTS, **PANEL),
    "unbalanced panel": _gaussian(st.SDM, **PANEL),
    "moments panel": _gaussian(st.SAC, fit={"method": "gmm"}, **PANEL),
    "spatial HAC": _gaussian(st.SLX, fit={"cov_type": "hac", "bandwidth": st.weights.KNN(5)}),
    "weighted points": _gaussian(st.PointLM, fit={"approximation": st.Vecchia(10)}, **WEIGHTS, **SURVEY),
    "small areas": _gaussian(st.ArealLM, cov="leroux", **SURVEY),
    "gamma": _counts(st.PointGLM, response="amount", family="gamma"),
    "inverse Gaussian": _counts(st.ArealGLM, response="amount", family="inverse_gaussian", cov="icar"),
    "beta": _counts(st.ArealGLM, response="share", family="beta", cov="icar"),
    "tweedie": _counts(st.ArealGLM, response="catch", family="tweedie", cov="icar"),
    "censored": _counts(st.ArealGLM, response="deaths", censored=3, **EXPOSURE),
    "areas by period": _gaussian(st.ArealLM, area="area", **WEIGHTS),
    "counts by period": _counts(st.ArealGLM, cov="leroux", **IN_TIME, **EXPOSURE),
}
KINDS |= MORE_KINDS


def each(kinds):
    """The kinds as parameters of a test."""
    slow = {*MORE_KINDS, "bayes areas", "bayes counts", "nested counts"}
    return [pytest.param(kind, marks=[pytest.mark.slow] if kind in slow else []) for kind in kinds]


def data_for(kind):
    """All the rows, and a mark on those that are left out of the fit."""
    if kind == "unbalanced panel":
        data = years().query("year > 1 or (area + year) % 7 > 0").reset_index(drop=True)
        return data, (data["year"] == 3).to_numpy()
    if "panel" in kind or "period" in kind:
        return years(), (years()["year"] == 3).to_numpy()
    return areas(), IS_NEW


@cache
def fitted(kind, right="x + z"):
    data, is_new = data_for(kind)
    return KINDS[kind](right, data[~is_new])


def new_rows(kind):
    data, is_new = data_for(kind)
    return data[is_new]
