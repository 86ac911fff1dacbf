"""Plots draw the right numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from families import FAMILIES
from kinds import fitted
from scipy.special import ndtri
from support import close

import spreg_tidy as st
from spreg_tidy import plots
from spreg_tidy.results.drawing import plot_kinds
from spreg_tidy.validation.result import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def legend_of(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def colour_bar(frame, column, **options):
    return plots.map(frame, column, **options).figure.axes[-1].get_ylabel()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_every_kind_renders_and_overlays(columbus, family):
    odd = r"_$\nope$ <b>"
    data = columbus.assign(y=columbus["CRIME"].round(), **{odd: columbus["INC"]}).rename(index=lambda k: f"${k}^^$")
    res = FAMILIES[family](f"y ~ Q({odd!r})", data)
    for source, kinds in ((res, plot_kinds(res)), (res.cross_validate(3), KINDS)):
        for kind in kinds:
            ax = source.plot(kind)
            if kind != "map":
                assert source.plot(kind, ax=ax, label=odd) is ax
                names = [tick.get_text() for tick in ax.get_yticklabels()] if kind == "trace" else legend_of(ax)
                assert any("nope" in name for name in names)
            ax.figure.canvas.draw()  # fails if a $ is read as mathematics
            plt.close(ax.figure)


def test_drawn_values(columbus):
    res = st.SAR.from_formula("log(HOVAL) ~ INC", columbus).fit()
    cv, out = res.cross_validate(), res.augment()
    held = cv.predictions
    for ax, x, y in (
        (res.plot("residuals", smooth=True), res.fittedvalues, res.resid),
        (res.plot("leverage"), out[".hat"], out[".std_resid"]),
        (res.plot("cooks"), range(49), out[".cooksd"]),
        (res.plot("coefficients"), res.params[1:], [0, 1]),
        (cv.plot("scatter", back_transform=True), held[".lgn_fitted"], columbus["HOVAL"]),
        (cv.plot("tukey_anscombe"), held[".fitted"], held[".resid"] / held[".se_fit"]),
    ):
        close(np.array(ax.lines[0].get_data(), float), [x, y])
    x, y = res.plot("moran").lines[1].get_data()
    close(np.diff(y) / np.diff(x), res.specification_tests()["estimate"][:1])
    x, y = cv.plot("brier").lines[0].get_data()
    assert np.sum(np.diff(x) * y[1:]) == pytest.approx(cv.summary()["crps"].item(), rel=0.15)


def test_residual_map_is_centred_and_marks_missing(columbus):
    res = st.SAR.from_formula("CRIME ~ INC", columbus.assign(CRIME=columbus["CRIME"][2:])).fit()
    grey, coloured = res.plot("map").collections
    assert len(grey.get_paths()) == 2 and coloured.cmap.name == "RdBu_r"
    close(coloured.get_clim(), np.array([-1, 1]) * res.resid.abs().max())
    with pytest.raises(st.SpregTidyError, match="geometry"):
        plots.map(columbus.drop(columns="geometry"), "INC")


def test_colour_bars_name_the_response(columbus):
    res = st.SAR.from_formula("CRIME ~ INC", columbus).fit()
    out = res.augment(predictor="KP2", se_fit=True, interval="prediction", level=0.9, threshold=40)
    totals = res.aggregate(columbus[["INC", "geometry"]], by=columbus.dissolve(), how="sum", predictor="TC")
    change = res.scenario(columbus[:3].assign(INC=30))
    for frame, column, label in (
        (out, ".fitted", "Predicted CRIME"),
        (out[:20], ".se_fit", "Standard error of CRIME"),
        (out, ".lower", "Lower 90% limit of CRIME"),
        (out, ".exceedance", "Probability that CRIME exceeds 40"),
        (out, "INC", "INC"),
        (res.augment_loo(threshold=40), ".exceedance", "Probability that CRIME exceeds 40"),
        (res.augment(), ".resid", "Residual of CRIME"),
        (res.augment(interval="confidence"), ".fitted", "Expected CRIME"),
        (res.augment(out, "TC"), ".fitted_old", "Predicted CRIME"),
        (res.cross_validate().predictions, ".resid", "Held-out error of CRIME"),
        (totals, ".fitted", "Predicted total CRIME"),
        (change, ".change", "Change in CRIME"),
        (change, ".se", "Standard error of the change in CRIME"),
        (columbus.assign(**{".se_fit": 1.0}), ".se_fit", "Standard error of response"),
    ):
        assert colour_bar(frame, column) == label
    assert colour_bar(out, ".fitted", title="In $") == r"In \$"
    assert res.plot("map").figure.axes[-1].get_ylabel() == "Residual of CRIME"
    assert not columbus.attrs and not res.data.attrs


def test_labels_say_which_scale_they_are_on(columbus):
    logged = st.SAR.from_formula("log(HOVAL + 1) ~ INC", columbus).fit()
    out = logged.augment(back_transform=True, threshold=30)
    assert colour_bar(out, ".fitted") == "Predicted log(HOVAL + 1)"
    assert colour_bar(out, ".lgn_fitted") == "Predicted HOVAL"
    assert colour_bar(out, ".exceedance") == "Probability that HOVAL exceeds 30"
    assert logged.cross_validate().plot(back_transform=True).get_ylabel() == "Observed HOVAL"
    counts = fitted("areal counts")
    ax = counts.plot("residuals")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Fitted cases (link scale)", "Deviance residual of cases")
    assert colour_bar(counts.augment(scale="response"), ".fitted") == "Fitted cases"
    assert not counts.plot("qq").collections and counts.plot("qq", band=True).collections


def edges_of_band(ax, x):
    """The lower and upper edges of the band as it is drawn, at these places."""
    (band,) = ax.collections
    outline = band.get_paths()[0].vertices
    half = (len(outline) - 3) // 2
    return np.interp(x, *outline[1 : half + 1].T), np.interp(x, *outline[half + 2 : -1][::-1].T)


@pytest.mark.parametrize("size", [8, 49, 300, 1500])
def test_bands_hold_95_in_100_whole_samples(size):
    samples = np.sort(np.random.default_rng(size).random((4000, size)), axis=1)

    ax = plots.qq(ndtri(samples[0]))
    lower, upper = edges_of_band(ax, ax.lines[0].get_xdata())
    assert 0.94 <= ((lower <= ndtri(samples)) & (ndtri(samples) <= upper)).all(axis=1).mean() <= 0.96

    lower, upper = edges_of_band(plots.pit(samples[0], cumulative=True), samples)
    shares = np.arange(size + 1) / size
    assert 0.94 <= ((lower <= shares[:-1] + 1e-12) & (shares[1:] <= upper + 1e-12)).all(axis=1).mean() <= 0.96

    ax = plots.pit(samples[0])
    lower, upper = edges_of_band(ax, 0.5)
    heights = np.array([np.histogram(one, ax.lines[0].get_xdata(), density=True)[0] for one in samples])
    assert 0.95 <= ((lower - 1e-9 <= heights) & (heights <= upper + 1e-9)).all(axis=1).mean() < 0.995


@pytest.mark.parametrize("draw", [plots.qq, plots.pit, lambda x, **options: plots.pit(x, cumulative=True, **options)])
def test_overlaid_models_share_one_band_and_have_no_fills(draw):
    rng = np.random.default_rng(0)
    ax = plt.gca()
    for name in "abcdef":
        draw(rng.random(60), ax=ax, label=name)
    assert legend_of(ax) == [*"abcdef", "95% simultaneous band"]
    for size in (40, 80):
        draw(rng.random(size), ax=ax)
    assert legend_of(ax)[-1] == "95% simultaneous band for 40 rows"
    assert len(ax.collections) == 1 and not ax.patches
    assert not draw(rng.random(60), band=False).collections


@pytest.mark.parametrize("style", ["row", "spectral", None])
@pytest.mark.parametrize("model", [st.SLX, st.ArealLM])
def test_morans_i_allows_for_the_sum_of_the_weights_and_for_islands(model, style):
    rng = np.random.default_rng(1)
    links = np.triu(rng.random((40, 40)) < 0.12, 1) * 1.0
    links[:4] = 0
    links += links.T
    data = pd.DataFrame({"x": rng.normal(size=40), "y": (np.eye(40) + 0.5 * links) @ rng.normal(size=40)})
    res = model.from_formula("y ~ x", data, links, standardize=style).fit()
    w = links / np.maximum(links.sum(axis=1, keepdims=True), 1) if style == "row" else links
    e = (res.resid - res.resid.mean()).to_numpy()
    (shown,) = legend_of(res.plot("moran"))
    assert shown.startswith(f"Moran's I = {40 / w.sum() * (e @ w @ e) / (e @ e):.3f}")
    assert (", p " in shown) == (model is st.SLX)


def test_morans_i_has_a_p_value_only_where_its_test_is_valid(columbus):
    def shown(model, **options):
        return legend_of(model.from_formula("CRIME ~ INC + HOVAL", columbus, "queen").fit(**options).plot("moran"))[0]

    assert shown(st.OLS) == "Moran's I = 0.222, p = 0.005"
    assert shown(st.OLS, cov_type="robust") == "Moran's I = 0.222"
    assert "p" not in shown(st.SEM) + shown(st.SAR, method="gmm") + legend_of(fitted("fixed panel").plot("moran"))[0]
    assert legend_of(plots.moran([0, 1, 2], [0, 2, 4])) == ["Slope = 2.000"]


def test_calibration_shows_both_distribution_functions(columbus):
    cv = st.SAR.from_formula("CRIME ~ INC", columbus).cross_validate()
    held = cv.predictions
    table = st.validate_predictions(held[".observed"], held[".fitted"], held[".se_fit"], "mc")
    with plt.rc_context({"text.color": "white"}):
        ax = cv.plot("calibration", label="a")
    close([line.get_ydata() for line in ax.lines], table[["fbar", "ghat"]].T)
    assert ax.lines[1].get_color() == "white"
    assert legend_of(cv.plot("calibration", ax=ax, label="b")) == ["a", "b", "Observed"]
    assert legend_of(plots.calibration(table[:9], ax=ax, label="c"))[-1] == "Observed, c"
    close(cv.plot("calibration_difference").lines[0].get_ydata(), table["fbar"] - table["ghat"])


def test_a_trace_has_a_line_for_each_chain_and_parameter():
    res = fitted("bayes lag")
    draws = res.posterior_draws()
    ax = res.plot("trace", parameters="rho")
    close([line.get_ydata() for line in ax.lines], draws["rho"].to_numpy().reshape(2, -1))
    assert ax.get_ylabel() == f"rho\nR-hat {res.summary().tables[0]['R-hat']['rho']:.2f}, ESS {len(draws)}"
    close(plots.trace(draws[::10], "rho").lines[1].get_xdata(), np.arange(1, len(draws) // 2, 10))

    ax = res.plot("trace")
    assert [tick.get_text().split()[0] for tick in ax.get_yticklabels()] == list(draws)
    lanes = np.reshape([line.get_ydata() for line in ax.lines if line.get_gid() is None], (draws.shape[1], -1))
    for lane, height, name in zip(lanes, ax.get_yticks(), draws, strict=True):
        close(np.corrcoef(lane, draws[name])[0, 1], 1)
        assert np.abs(lane - height).max() < 0.5


def test_a_trace_of_many_parameters_shows_the_worst_and_others_are_refused():
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 300))).add_prefix("b")
    draws.attrs["ess"] = dict.fromkeys(draws, 500) | {"b7": 3}
    ax = plots.trace(draws, chains=2)
    assert ax.get_yticklabels()[0].get_text() == "b7\nESS 3" and ax.get_xlabel() == "Draw (8 of 300 parameters)"
    for call, message in (
        (lambda: fitted("lag").plot("trace"), "no posterior draws. Fit with method='bayes'"),
        (lambda: plots.trace(draws, ["rho"]), "'rho', which has no draws"),
        (lambda: plots.trace(draws, chains=3), "3 chains of one length"),
        (lambda: plots.trace(fitted("lag")), "table of draws"),
    ):
        with pytest.raises(st.InputError, match=message):
            call()


def test_the_moran_plot_of_counts_has_their_deviance_residuals():
    res = st.ArealGLM.from_formula("deaths ~ 1", st.datasets.load("tokyo"), cov="leroux", offset="log(expected)").fit()
    residuals = res.residuals("deviance")
    close(res.plot("moran").lines[0].get_xdata(), residuals - residuals.mean())
