"""The approximations for many points."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as hs
from scipy.spatial.distance import cdist
from support import cases, close, inner_fit, need, reference_data
from test_geostatistical import TRUTH, XY, sites

import spreg_tidy as st
from spreg_tidy.linalg.ordering import order_points
from spreg_tidy.predictors import Local
from spreg_tidy.progress import track

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")
BOTH = [".fitted", ".se_fit"]


@given(hs.integers(0, 10**6), hs.integers(2, 400), hs.integers(1, 3), hs.booleans())
def test_ordering_is_maxmin_and_neighbours_are_nearest(seed, n, dimensions, some_given):
    rng = np.random.default_rng(seed)
    points, given = rng.random((n, dimensions)).round(2), (np.arange(n) < n // 3) & some_given
    ordering, apart = order_points(points, None, given, 5, "maxmin", rng), cdist(points, points)
    before = list(np.flatnonzero(given))
    for row in ordering.sequence:
        i, near = ordering.points[row], ordering.neighbours[row]
        if before:
            close(apart[i, before].min(), apart[:, before].min(axis=1).max())
        assert set(near[near >= 0]) <= set(before)
        close(apart[i, near[near >= 0]], np.sort(apart[i, before])[:5])
        before.append(i)
    assert sorted(before) == list(range(n))


@pytest.mark.parametrize(
    ("options", "method", "ordering"),
    [
        ({}, "reml", "maxmin"),
        ({"cov": "matern"}, "ml", "random"),
        ({"anisotropy": True}, "reml", "maxmin"),
        ({"partition": "part", "cov": "gaussian"}, "ml", "maxmin"),
    ],
)
def test_vecchia_with_every_neighbour_is_exact(options, method, ordering):
    data = sites(110, 3)
    model = st.PointLM.from_formula("y ~ x", data[:90], **XY, **options)
    exact, res = model.fit(method), model.fit(method, approximation=st.Vecchia(90, ordering))
    close([res.llf], [exact.llf], 1e-8)
    close([*res.params, *res.bse, *res.spcov], [*exact.params, *exact.bse, *exact.spcov], 1e-4)
    for name in ("BP", "KP3"):
        close(res.augment(data, name, se_fit=True)[BOTH], exact.augment(data, name, se_fit=True)[BOTH], 1e-4)
    close(res.prediction_weights(100, data), exact.prediction_weights(100, data), 1e-4)
    close([res.loocv(), res.deviance], [exact.loocv(), exact.deviance], 1e-4)
    assert "Vecchia" in str(res.summary()) and "Approximation" not in str(exact.summary())
    with pytest.warns(st.SpregTidyWarning, match="approximation"):
        st.glances(a=res, b=exact)


@pytest.mark.slow
def test_default_vecchia_is_close_and_fills_a_gap(monkeypatch):
    data = sites(3000, 1, TRUTH | {"ie": 0.05})
    gap = np.hypot(data["east"] - 0.5, data["north"] - 0.5) < 0.25
    model = st.PointLM.from_formula("y ~ x", data[~gap], **XY)
    exact = model.fit()
    monkeypatch.setattr("spreg_tidy.specifications.approximations.EXACT_UP_TO", 100)
    res = model.fit()
    close(res.spcov / exact.spcov.replace(0, 1), np.sign(exact.spcov), 0.1)
    best, joint, alone = (r.augment(data[gap], p, se_fit=True) for r, p in ((exact, "BP"), (res, "BP"), (res, "KP3")))
    assert joint[".fitted"].sub(best[".fitted"]).std() < alone[".fitted"].sub(best[".fitted"]).std() / 2
    close(joint[".se_fit"], best[".se_fit"], 0.02)
    close(res.predict(data[gap][::-1])[::-1], joint[".fitted"])
    monkeypatch.setattr("spreg_tidy.fields.chain.EXACT_VARIANCES", 0)
    close(res.augment(data[gap], se_fit=True)[".se_fit"] / joint[".se_fit"], np.ones(gap.sum()), 0.005)
    assert abs(st.augment(res)[".std_resid"].std() - 1) < 0.02
    assert 0.93 < res.cross_validate(3).summary()["coverage"].item() < 0.97


def test_large_simulation_has_the_model_covariance(monkeypatch):
    data, truth = sites(60), TRUTH | {"g": 0.5}
    options = {"random": "g", "partition": "part", **XY}
    sigma = st.PointLM.from_formula("y ~ 1", data, fixed=truth, **options).fit().covmatrix()
    monkeypatch.setattr("spreg_tidy.specifications.approximations.EXACT_UP_TO", 10)
    monkeypatch.setattr("spreg_tidy.fields.points.EXACT_DRAWS", 10)
    draws = st.PointLM.simulate_from(data, truth, size=40_000, seed=0, **options)
    close(draws @ draws.T / 40_000, sigma, 0.04)


@pytest.mark.parametrize("case", cases("geostatistical.json", lambda case: "local_fit" in case["expected"]))
def test_spmodel_local(case):
    expected = need(case)["expected"]["local_fit"] | case["by_formula"]["local_fit"]
    model = st.PointLM.from_formula(case["formula"], reference_data(case["data"]), **case["options"])
    for variance in ("none", "pooled", "theoretical"):
        res = model.fit(approximation=st.LocalIndex("soil", variance=variance))
        close([res.llf, *res.params], [expected["loglik"], *expected["params"].values()])
        close(res.bse, list(expected[f"bse_{variance}"].values()))
    expected = case["expected"]["local_predict"]
    out = model.augment(reference_data(case["newdata"])[:10], Local(20, "distance"), se_fit=True)
    close(out[BOTH].T, [expected["fitted"], expected["se_fit"]])


@pytest.mark.slow
def test_local_index_is_a_partition_of_the_likelihood(monkeypatch):
    data = sites(200, truth=TRUTH | {"g": 0.5}, random="g")
    model = st.PointLM.from_formula("y ~ x", data, random="g", **XY)
    res = model.fit(approximation=st.LocalIndex(data["part"], variance="empirical"))
    twin = st.PointLM.from_formula("y ~ x", data, random="g", partition="part", **XY).fit()
    close(
        [res.llf, *res.params, *res.spcov, *res.augment()[".hat"]],
        [twin.llf, *twin.params, *twin.spcov, *twin.augment()[".hat"]],
        1e-5,
    )
    own = [
        st.PointLM.from_formula("y ~ x", part, random="g", fixed=inner_fit(res).estimates.theta, **XY).fit().params
        for _, part in data.groupby("part")
    ]
    close(res.bse, np.sqrt(((np.array(own) - res.params.to_numpy()) ** 2).sum(axis=0) / 2))
    for index in ("kmeans", "random"):
        one, two = (model.fit(approximation=st.LocalIndex(index, groups=4, n_jobs=n)) for n in (1, 2))
        assert len(inner_fit(one).points.blocks()) == 4
        close(one.params, two.params, 0)
    monkeypatch.setattr("spreg_tidy.fields.blocked.EXACT_KRIGING", 10)
    close(res.predict(data[:5]), res.predict(data[:5], "Local"))


@pytest.mark.parametrize(
    "options", [{"fixed": TRUTH | {"rotate": 1, "scale": 0.3}}, {"fixed": TRUTH | {"g": 1}, "random": "g"}]
)
def test_local_predictor_keeps_the_largest_covariances(options):
    data = sites()
    res = st.PointLM.from_formula("y ~ x", data.assign(y=data["y"][1:]), **XY, **options).fit()
    sigma = st.PointLM.from_formula("y ~ x", data, **XY, **options).fit().covmatrix()
    named = st.predictors.Conditional(sigma[0][1:].nlargest(7).index)
    close(res.augment(data[:1], Local(7), se_fit=True)[BOTH], res.augment(data[:1], named, se_fit=True)[BOTH])
    close(res.cross_validate(predictor=Local(500)).predictions[BOTH], res.cross_validate().predictions[BOTH])


@pytest.mark.slow
def test_an_interrupt_leaves_the_model_usable(monkeypatch):
    model = st.PointLM.from_formula("y ~ x", sites(), **XY)
    expected = st.PointLM.from_formula("y ~ x", sites(), **XY).fit(approximation="vecchia").params

    def interrupt(*arguments):
        raise KeyboardInterrupt

    for kernel in ("linalg._tree.maxmin", "fields._vecchia.regress_radial"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(f"spreg_tidy.{kernel}", interrupt)
            model.fit(approximation="vecchia")
    pd.testing.assert_series_equal(model.fit(approximation="vecchia").params, expected, check_exact=True)


def test_long_work_shows_a_bar_in_a_terminal(monkeypatch, capsys):
    monkeypatch.setattr("spreg_tidy.progress.DELAY", 0)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    st.PointLM.from_formula("y ~ x", sites(), **XY).cross_validate(3)
    assert "Cross-validating:  33%" in capsys.readouterr().err


def test_a_log_gets_a_plain_line_now_and_then(monkeypatch, capsys):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("spreg_tidy.progress.time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr("spreg_tidy.progress._last_line", -30.0)
    for _ in track(range(1000), "Working"):
        clock.now += 0.125
    assert capsys.readouterr().err.splitlines() == [f"Working: {k} of 1,000" for k in (25, 265, 505, 745, 985)]


@pytest.mark.parametrize("predictor", ["BP", "KP3", st.predictors.Local(6), st.predictors.Local(6, "distance")])
def test_ties_on_a_grid_are_not_left_to_rounding(predictor):
    rng = np.random.default_rng(0)
    cells = pd.DataFrame(0.3 * np.indices((12, 12)).reshape(2, -1).T, columns=XY["coords"])
    cells["y"] = rng.standard_normal(144)
    fixed = {"de": 1, "ie": 0.1, "range": 1, "rotate": 0.7, "scale": 0.5}
    answers = []
    for origin in (0.0, 0.1, 1234.567):
        moved = cells.assign(**{name: cells[name] + origin for name in XY["coords"]})
        train = moved[moved.index % 7 > 0].sample(frac=1, random_state=rng)
        res = st.PointLM.from_formula("y ~ 1", train, fixed=fixed, **XY).fit(approximation=st.Vecchia(3))
        answers.append([res.llf, *res.predict(moved[::7], predictor)])
    close(answers[1], answers[0])
    close(answers[2], answers[0])
