"""What shows, stores and refuses a covariance that is built from components."""

import pickle
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from components import CASES, XY, Seasonal, distances, lags  # noqa: F401  (a trusted load looks for Seasonal here)
from support import close

import spreg_tidy as st
from spreg_tidy.covariances import Component, Parameter, Spatial, Temporal

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.BoundaryWarning")


def at_truth(name, n=90):
    case = CASES[name]
    data = case.sample(n)
    return data, case.model(data, fixed=case.truth).fit()


def halved_squares(data):
    residuals = data["y"] - np.polyval(np.polyfit(data["x"], data["y"], 1), data["x"])
    return np.subtract.outer(residuals.to_numpy(), residuals.to_numpy()) ** 2 / 2


def model_semivariances(name, data):
    sigma = CASES[name].matrix(data, CASES[name].truth)
    return np.add.outer(np.diag(sigma), np.diag(sigma)) / 2 - sigma


def check_bin(row, members, data, name):
    members = np.triu(members & (distances(data) <= row["upper"]), 1)
    if row["upper"] > 0:
        members &= distances(data) > row["lower"]
    assert row["np"] == members.sum()
    close(
        row[["gamma", ".fitted"]],
        [halved_squares(data)[members].mean(), model_semivariances(name, data)[members].mean()],
    )


@pytest.mark.parametrize("name", ["nested", "slope"])
@pytest.mark.parametrize(
    ("options", "tolerance"), [({"directions": 3}, np.pi / 6), ({"directions": [1, 2.5]}, np.pi / 8)]
)
def test_directional_semivariograms_match_their_pairs(name, options, tolerance):
    data, res = at_truth(name)
    east, north = (np.subtract.outer(data[axis].to_numpy(), data[axis].to_numpy()) for axis in XY["coords"])
    table = res.semivariogram(4, **options)
    for _, row in table[table["np"] > 0].iterrows():
        is_along = np.abs(np.cos(np.arctan2(north, east) - row["direction"])) > np.cos(tolerance)
        check_bin(row, is_along, data, name)
    close(res.model.semivariogram(4, **options), table.drop(columns=".fitted"))


def test_a_semivariogram_by_time_lag_matches_its_pairs():
    data, res = at_truth("space-time")
    table = res.semivariogram(3, time_lags=[0, 2, 4])
    assert (table["upper"] == 0).sum() == 3  # the pairs at one site
    for _, row in table.iterrows():
        check_bin(row, np.abs(lags(data) - row["time_lag"]) < 1, data, "space-time")


def test_curves_follow_the_formula():
    h = np.array([0.03, 0.2])
    curve = at_truth("nested")[1].covariance_curve(h, direction=1 + np.pi / 2)
    close(curve[["c1.covariance", "c2.covariance"]].T, [np.exp(-((h / 0.06) ** 2)), 2 * np.exp(-h / 0.06)])
    close(curve["gamma"], 3.1 - curve["covariance"])
    curve = at_truth("space-time")[1].covariance_curve(h, time_lags=[0, 2])
    close(curve["covariance"], 1.5 * np.exp(-curve["dist"] / 0.25 - curve["time_lag"] / 4))


def test_effective_ranges_follow_the_formula():
    twenty = np.log(20)
    table = at_truth("nested")[1].effective_range().set_index("term")
    close(table.loc["c1", ["effective_range", "across"]], [0.06 * np.sqrt(twenty)] * 2)
    close(table.loc["c2", ["effective_range", "across"]], [0.2 * twenty, 0.06 * twenty])
    close(table["effective_range"]["total"], 0.2 * np.log(40 / 3))
    table = at_truth("space-time")[1].effective_range(0.5).set_index("along")
    close(table["effective_range"][["space", "day"]], np.log(2) * np.array([0.25, 4]))
    assert at_truth("own")[1].effective_range()["effective_range"].iloc[-1] == np.inf


def test_plots_draw_the_tables():
    res = at_truth("nested")[1]
    table = res.semivariogram(5, directions=2)
    drawn = np.concatenate([line.get_ydata() for line in res.plot("variogram", bins=5, directions=2).lines])
    assert np.isin(table[".fitted"].dropna(), drawn).all()
    res = at_truth("slope")[1]
    close(np.sort(res.plot("slope").collections[0].get_array()), np.sort(res.coefficients()["estimate"]))
    plt.close("all")


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("approximation", ["exact", st.Vecchia(8)])
def test_saving(name, approximation, tmp_path):
    case = CASES[name]
    data = case.sample(60)
    held = {key: value for key, value in case.truth.items() if key != "ie"}
    res = case.model(data[:50], fixed=held).fit(approximation=approximation)
    res.save(tmp_path / "fit.spreg")
    if name == "own":
        with pytest.raises(st.SpregTidyError, match="Seasonal.*trusted=True"):
            st.load(tmp_path / "fit.spreg")
    for copy in (st.load(tmp_path / "fit.spreg", trusted=name == "own"), pickle.loads(pickle.dumps(res))):
        close(copy.augment(data[50:], se_fit=True), res.augment(data[50:], se_fit=True), 1e-11)
        assert str(copy.summary()) == str(res.summary())


@dataclass(frozen=True)
class Faulty(Component):
    fault: str

    def parameters(self, sites):
        return [Parameter("de" if self.fault == "name" else "size", 0.1, np.inf if self.fault == "bound" else 1)]

    def correlation(self, pairs, values):
        if self.fault == "column":
            return pairs.column("day")[0]
        if self.fault == "batch":
            return np.exp(-pairs.distances() / pairs.distances().max())
        if self.fault == "shape":
            return np.ones(3)
        return 1.0 * (pairs.distances() < 0.4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Spatial() + "gaussian", "Spatial"),
        (lambda: 2 * Spatial(), "Spatial"),
        (lambda: Spatial, "the class Spatial"),
        (lambda: Spatial(by=3), "Pass text"),
        (lambda: Spatial() + Spatial("none"), "correlates nothing"),
        (lambda: Spatial(name="a") + Spatial(name="a"), "name= of its own"),
        (lambda: Spatial(by="x") * Temporal("day", by="day"), "one of them"),
        (lambda: Spatial() * Temporal("week"), "week"),
        (lambda: Spatial() * Temporal("label"), "numbers or dates"),
        (lambda: Spatial() * Temporal("one"), "the same one"),
        (lambda: Spatial(by="one"), "no slope"),
        (lambda: Spatial(by="log(y ** 2)"), "uses the response"),
        (lambda: Spatial(by="C(label)"), "one number for each row"),
        (lambda: Faulty("batch"), "come in batches"),
        (lambda: Faulty("name"), "not de, ie"),
        (lambda: Faulty("bound"), "finite"),
        (lambda: Faulty("column"), "Add it there"),
        (lambda: Faulty("shape"), "one number for each pair"),
        (lambda: Faulty("indefinite"), "not positive semidefinite"),
    ],
)
def test_refusals(make, message):
    data = CASES["slope"].sample(60).assign(label=list("ab") * 30, one=1.0)
    with pytest.raises(st.SpregTidyError, match=message):
        st.PointLM.from_formula("y ~ x", data, make(), **XY).fit()


def test_a_slope_without_its_mean_is_named():
    data = CASES["slope"].sample(30)
    with pytest.warns(st.SpregTidyWarning, match=r"y ~ 1 \+ x"):
        st.PointLM.from_formula("y ~ 1", data, CASES["slope"].cov, **XY)


def test_a_row_without_its_time_is_not_predicted():
    data, res = at_truth("space-time")
    new = data[:3].assign(day=[11, np.nan, 12])
    close(res.predict(new), np.insert(res.predict(new.dropna()).to_numpy(), 1, np.nan))


def test_time_lags_are_exact_on_even_steps_and_may_be_durations():
    case = CASES["space-time"]
    data = case.sample(90).assign(day=np.arange(90) % 11)
    res = case.model(data.assign(day=pd.to_datetime(data["day"], unit="D")), fixed=case.truth).fit()
    table = res.semivariogram(3, time_lags=pd.to_timedelta([0, 7], unit="D"))
    for _, row in table.iterrows():
        check_bin(row, lags(data) == row["time_lag"], data, "space-time")
    close(res.covariance_curve([0], time_lags=np.array([24], "timedelta64[h]"))["covariance"], [1.5 * np.exp(-1 / 4)])
    with pytest.raises(st.InputError, match="holds durations"):
        at_truth("space-time")[1].covariance_curve(time_lags=[pd.Timedelta(days=1)])


def test_a_slope_over_time_is_drawn_as_a_line():
    data = CASES["space-time"].sample(60)
    res = st.PointLM.from_formula("y ~ x", data, Temporal("day", by="x"), fixed={"de": 1, "time_range": 3}).fit()
    close(res.plot("slope").lines[0].get_ydata(), res.coefficients()["estimate"].iloc[np.argsort(data["day"])])
    plt.close("all")


def test_a_slope_that_the_formula_lacks_varies_about_zero():
    case = CASES["slope"]
    data = case.sample(60)
    with pytest.warns(st.SpregTidyWarning, match=r"y ~ x \+ I\(x > 0\)"):
        res = st.PointLM.from_formula("y ~ x", data, Spatial() + Spatial(by="x > 0"), fixed=case.truth, **XY).fit()
    close(res.coefficients()["estimate"] * (data["x"] > 0), res.components()["c2.de"])
