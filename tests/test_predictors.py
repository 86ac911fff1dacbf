"""Every predictor and its error against the dense oracle."""

from dataclasses import dataclass, replace

import geopandas
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from oracle import Dense
from support import close, labelled, random_links, sac_data

import spreg_tidy as st
from spreg_tidy import predictors
from spreg_tidy.inputs.geometry import Places
from spreg_tidy.weights import KNN, DistanceBand

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
N, FIT = 22, 17


def problem(seed, model="GNS", kind="one-way", style="row", two=False, missing=0, fixed=True):
    rng = np.random.default_rng(seed)
    w = random_links(rng, N, kind)
    cls = getattr(st, model)
    m = random_links(rng, N, "binary") if two and model in ("SEM", "SAC", "SDEM", "GNS") else None
    data = sac_data(rng, w, intercept=20)
    data.loc[rng.choice(FIT, missing, replace=False), "y"] = np.nan
    values = {}
    for name, on, links in (
        ("rho", model in ("SAR", "SAC", "SDM", "GNS"), w),
        ("lambda", model in ("SEM", "SAC", "SDEM", "GNS"), w if m is None else m),
    ):
        if on and fixed:
            values[name] = rng.uniform(-0.8, 0.8) / (np.abs(np.linalg.eigvals(links)).max() if style is None else 1)
    options = {"standardize": style, "fixed": values, "w_error": None if m is None else labelled(m)}
    res = cls.from_formula("y ~ x1 + x2", data[:FIT], labelled(w), **options).fit()
    y = data["y"].where(data.index < FIT).to_numpy()
    return res, data, y, Dense.like(res, w, m, data, style)


def plug_in(res, newdata, predictor, **options):
    out = st.augment(res, newdata, predictor, se_fit=True, parameter_uncertainty=False, **options)
    return out[[".fitted", ".se_fit"]].to_numpy().T


@pytest.mark.parametrize(
    "both_paths", ["solves", pytest.param("large-data paths", marks=pytest.mark.slow)], indirect=True
)
@given(
    seed=hs.integers(0, 10**6),
    model=hs.sampled_from(["GNS", "SAC", "SAR", "SDM", "SEM", "SDEM", "SLX", "OLS"]),
    kind=hs.sampled_from(["binary", "weighted", "one-way"]),
    style=hs.sampled_from(["row", "row", None, "spectral"]),
    two=hs.booleans(),
    missing=hs.sampled_from([0, 3]),
)
def test_every_predictor_matches_the_oracle(both_paths, seed, model, kind, style, two, missing):
    res, data, y, dense = problem(seed, model, kind, style, two, missing)
    for name in oracle.NAMES:
        close(plug_in(res, data, name), dense.predict(name, y, FIT, range(N)))


@pytest.mark.parametrize("style", ["row", None, "spectral"])
@pytest.mark.parametrize("missing", [0, 3])
@pytest.mark.slow
def test_two_weight_matrices_and_one_way_links(both_paths, style, missing):
    res, data, y, dense = problem(1, "GNS", "one-way", style, True, missing)
    for name in oracle.NAMES:
        close(plug_in(res, data, name), dense.predict(name, y, FIT, range(N)))


@pytest.mark.parametrize("name", oracle.NAMES)
def test_data_and_order_and_company_do_not_matter(name):
    res, data, *_ = problem(2, missing=2)
    pd.testing.assert_series_equal(res.predict(data[:FIT], name), res.predict(predictor=name))
    batch = res.predict(data[FIT:], name)
    close(res.predict(data[FIT:][::-1].drop(columns="y"), name)[::-1], batch, 1e-11)
    close(res.predict(pd.concat([data[FIT:]] * 2), name), np.tile(batch, 2), 1e-11)
    assert res.predict(data[:0], name).empty
    if name in oracle.ALONE:
        close([res.predict(data.loc[[i]], name).item() for i in batch.index], batch, 1e-11)


@pytest.mark.parametrize("name", ["TC", "KP1", "KP2", "KP3", "KP4", "BP", "BPN"])
def test_delta_method(name):
    res, data, y, dense = problem(3, "SAC", "binary", fixed=False)
    theta, targets = res.params.to_numpy(), [0, 1, *range(FIT, N)]

    def at(t):
        return replace(dense, beta=t[:-2], rho=t[-2], lam=t[-1]).predict(name, y, FIT, targets)

    slopes = np.array([(at(theta + e)[0] - at(theta - e)[0]) / 2e-6 for e in 1e-6 * np.eye(len(theta))])
    share = np.einsum("it,ij,jt->t", slopes, res.cov_params(), slopes)
    close(st.augment(res, data.loc[targets], name, se_fit=True)[".se_fit"], np.sqrt(at(theta)[1] ** 2 + share), 1e-6)
    if name == "TC":
        out = st.augment(res, data.loc[targets], interval="confidence", level=0.9)
        close(out[".fitted"], at(theta)[0])
        close(out[".upper"] - out[".fitted"], 1.6448536269514722 * np.sqrt(share), 1e-6)


def test_conditional_on_units_and_combinations(both_paths):
    res, data, y, dense = problem(4)
    eye, rng = np.eye(N), np.random.default_rng(0)
    totals = rng.random((2, FIT)) * (rng.random((2, FIT)) < 0.5)
    totals = np.vstack([totals, totals.sum(axis=0)])  # a redundant row does no harm
    units, padded = [1, 5, 9], np.pad(totals, ((0, 0), (0, N - FIT)))
    forms = [(units, eye[units]), (pd.Series(data.index.isin(units)), eye[units]), (totals, padded)]
    forms += [(pd.DataFrame(totals).iloc[:, ::-1], padded), ({1: 1, 5: 2}, [eye[1] + 2 * eye[5]])]
    for on, rows in forms:
        expected = []
        for i in range(N):
            size = FIT if i < FIT else N
            model = dense.on(list(range(size)))
            expected.append(model.score(i, model.given(i, (np.array(rows) * (1 - eye[i]))[:, :size]), y[:size]))
        close(plug_in(res, data, predictors.Conditional(on=on)), np.array(expected).T)
    with pytest.raises(st.SpregTidyError, match="no unit has.*99"):
        res.predict(data, predictors.Conditional(on=[1, 99]))
    with pytest.raises(st.SpregTidyError, match="no known response"):
        res.predict(data[FIT:], predictors.Conditional(on=[FIT]))


@pytest.mark.parametrize("rule", [KNN(3), DistanceBand(1.5)], ids=str)
@pytest.mark.parametrize("ties", [False, True])
def test_new_points_are_linked_by_the_rule(rule, ties):
    rng = np.random.default_rng(5)
    xy = rng.integers(0, 5, (N, 2)) if ties else 5 * rng.random((N, 2))
    data = geopandas.GeoDataFrame(sac_data(rng, np.zeros((N, N))), geometry=geopandas.points_from_xy(*xy.T))
    res = st.GNS.from_formula("y ~ x1 + x2", data[:FIT], rule, fixed={"rho": 0.5, "lambda": 0.3}).fit()
    y = data["y"].where(data.index < FIT).to_numpy()

    def dense(units, name):
        links = rule.links(Places.of(data.iloc[units]), np.arange(len(units))).toarray()
        return Dense.like(res, links, None, data.iloc[units]).predict(name, y[units], FIT, range(FIT, len(units)))

    for name in oracle.NAMES:
        groups = [[i] for i in range(FIT, N)] if name in oracle.ALONE else [list(range(FIT, N))]
        close(plug_in(res, data[FIT:], name), np.hstack([dense([*range(FIT), *new], name) for new in groups]))


def test_scenario():
    res, data, y, dense = problem(6)
    changed = data[:FIT].copy()
    changed.loc[3, "x1"] += 2
    model = Dense.like(res, dense.w_links[:FIT, :FIT], None, changed)
    out = st.augment(res, changed)
    assert out.attrs["predictor"] == "TC"
    close(out[".fitted"], model.mu)
    close(res.predict(changed.loc[[3, 8]], units="same"), model.mu[[3, 8]])
    close(plug_in(res, changed, "KP2", y_obs=y[:FIT] + 1), model.predict("KP2", y[:FIT] + 1, FIT, range(FIT)))
    with pytest.raises(st.SpregTidyError, match="y_obs"):
        res.predict(changed, "KP2")
    with pytest.raises(st.SpregTidyError, match="units='new'"):
        res.predict(changed.loc[[3, 8]])


def test_another_region():
    res, *_ = problem(7)
    rng = np.random.default_rng(8)
    links = random_links(rng, 12, "weighted")
    region = sac_data(rng, links).set_axis(list("abcdefghijkl"))
    model, y = Dense.like(res, links, None, region), region["y"].where(region.index > "c")
    for w in (labelled(links, region.index), links):
        close(res.predict(region, w=w), model.mu)
        for name in oracle.NAMES:
            close(plug_in(res, region, name, w=w, y_obs=y[::-1]), model.predict(name, y.to_numpy(), 12, range(12)))
    with pytest.raises(st.SpregTidyError, match="another region"):
        res.predict(region, "BP", w=links)


def test_power_series():
    res, _data, _, dense = problem(9, "SDM")
    model = dense.on(list(range(FIT)))
    with pytest.warns(st.SpregTidyWarning, match="power_order"):
        short = res.predict(predictor=predictors.TC(power_order=2))
    close(short, sum(np.linalg.matrix_power(model.rho * model.w, k) for k in range(3)) @ model.trend)
    close(res.predict(predictor=predictors.TC(power_order=150)), model.mu)


def test_names():
    res, *_ = problem(10)
    aliases = {"xw": "TC", "XWy": "BP", "blup": "BP", "TC1": "KP1", "ts1": "KP4", "BPW1": "KP2", "bp1": "KP3"}
    for alias, name in aliases.items():
        assert st.augment(res, predictor=alias).attrs["predictor"] == name
    assert set(predictors.available(res)) >= set(oracle.NAMES)
    with pytest.raises(st.SpregTidyError, match="KP2"):
        res.predict(predictor="KP9")


def test_registered_predictor_gets_exact_errors(monkeypatch):
    monkeypatch.setattr(predictors.registry, "_registered", dict(predictors.registry._registered))  # noqa: SLF001

    @predictors.register
    @dataclass(frozen=True)
    class Average(predictors.Predictor):
        name, condset, joint, needs = "average", "XWy", False, "links"

        def rule(self, task):
            return task.linear(task.neighbours, design=0 * task.field.trend[task.targets])

    res, data, y, dense = problem(11)
    units = [*range(FIT), N - 1]
    model = dense.on(units)
    close(plug_in(res, data[-1:], "AVERAGE").ravel(), model.score(FIT, (0, model.w[FIT]), y[units]))
    assert "average" in predictors.available(res)
    with pytest.raises(st.SpregTidyError, match="built-in"):
        predictors.register(predictors.KP2)


def test_unlinked_and_twin_new_units():
    rng = np.random.default_rng(12)
    links = np.pad(random_links(rng, FIT, "binary"), (0, 3))
    links[FIT + 1 :, :2] = links[:2, FIT + 1 :] = 1
    data = sac_data(rng, links)
    res = st.SAC.from_formula("y ~ x1 + x2", data[:FIT], labelled(links)).fit()
    y = data["y"].where(data.index < FIT).to_numpy()
    for name in oracle.NAMES:
        out = plug_in(res, data[FIT:], name)
        close(out, Dense.like(res, links, None, data).predict(name, y, FIT, range(FIT, FIT + 3)))
        close(out[1, 0], np.sqrt(res.scale))


def test_new_unit_that_puts_rho_out_of_range():
    links = np.eye(13, k=1) + np.eye(13, k=-1)
    links[12, :12] = links[:12, 12] = 1
    data = sac_data(np.random.default_rng(0), links)
    res = st.SAR.from_formula("y ~ x1", data[:12], labelled(links), standardize=None, fixed={"rho": 0.4}).fit()
    for name in ("BP", "KP2"):
        with pytest.raises(st.SpregTidyError, match="outside the valid range"):
            res.predict(data[12:], name)
