"""Plots draw the right numbers."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from families import FAMILIES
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
                assert len(ax.get_legend().get_texts()) == 1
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
