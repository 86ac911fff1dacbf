"""The explorer, from Python."""

from dataclasses import dataclass

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import shapely
from families import FAMILIES
from spreg_tidy.widgets import explore
from spreg_tidy.widgets.canvas import encode
from spreg_tidy.widgets.prediction import LAYERS
from support import close, controls, grid

import spreg_tidy as st
from spreg_tidy import predictors

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


def shown(view, pane=0):
    return np.frombuffer(view.map.panes[pane]["values"], np.float32)


@pytest.fixture
def res(columbus):
    return st.SAC.from_formula("CRIME ~ INC + HOVAL", columbus[:44]).fit()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_every_family_and_layer(columbus, family):
    data = columbus.assign(y=columbus["CRIME"].round())
    res, new = FAMILIES[family]("y ~ INC", data[:44]), data[44:]
    view = explore(res, new, level=0.8)
    for layer in LAYERS:
        view.layer = layer
        scope = {"res": res, "newdata": new}
        exec(view.code, scope)
        plt.close("all")
        column = {"prediction": ".fitted", "standard error": ".se_fit"}.get(layer, layer)
        close(shown(controls(view))[44:], scope["out"][column], 1e-6)
        pd.testing.assert_frame_equal(view.result, scope["out"][list(view.result)])
    controls(view).map.selection = [46]
    view.scenario.select([3])
    assert "Error" not in view.message + view.scenario.message + view.validation.message
    assert view.scenario.effect[3] < 0 and len(view.validation.scores) == 2
    assert view._repr_mimebundle_()["image/png"].startswith("iVBOR")


def test_traits_follow_each_other(columbus, res):
    view, seen = explore({"sac": res, "kriging": st.PointLM.from_formula("CRIME ~ INC", columbus[:44])}), []
    view.observe(lambda change: seen.append(change.new), "predictor")
    ticks = controls(view).map.panes[0]["ticks"][1]
    view.condset = "xw"
    view.predictor = "bpw1"
    assert (view.condset, controls(view).condset.value, view.result.attrs["predictor"]) == ("XWy", "XWy", "KP2")
    controls(view).condset.value = "X"
    close(shown(controls(view)), res.predict(predictor="X"), 1e-6)
    assert controls(view).map.panes[0]["ticks"][1] == ticks
    view.condset = "XWy"
    view.model = "kriging"
    assert seen == ["TC", "KP2", "X", "KP2", "BP"]
    for name, value in (("predictor", "KP2"), ("layer", "nope"), ("level", 95), ("model", "nope")):
        with pytest.raises(st.SpregTidyError):
            setattr(view, name, value)


@pytest.mark.parametrize("name", ["KP2", "KP3", "BP", "BPW", "BPN", "TC"])
@pytest.mark.slow
def test_weights_are_the_derivatives_of_the_prediction(columbus, res, name):
    view = explore(res, columbus[44:], predictor=name)
    for unit in (7, 46):
        controls(view).map.selection = [unit]
        base, *moved = (res.predict(columbus, name, y_obs=pd.Series(y))[unit] for y in np.eye(45, 44, -1))
        close(np.nan_to_num(shown(controls(view)))[:44], np.array(moved) - base, 1e-6)


def test_scenario_and_scores(columbus, res):
    view = explore(res, columbus[44:])
    assert (
        f"{np.sqrt(np.mean((res.predict(columbus[44:], 'KP2') - columbus['CRIME']) ** 2)):#.4g}"
        in controls(view).table.value
    )
    scenario = view.scenario
    scenario.select([10])
    scenario.change.value = 3
    effects = res.impacts(per_unit=True).query("term == 'INC'").loc[10]
    close([np.nansum(shown(scenario, pane)) for pane in (0, 1)], 3 * effects[["direct", "outgoing"]], 1e-6)
    richer = explore(res, columbus[:44].assign(INC=20.0))
    assert richer.predictor == "TC" and not richer.message
    richer.condset = "XWy"
    assert "y_obs" in richer.message


def test_errors_show_as_text_and_work_shows_as_busy(res, monkeypatch):
    monkeypatch.setattr(predictors.registry, "_registered", dict(predictors.registry._registered))  # noqa: SLF001
    view, states = explore(res), []

    @predictors.register
    @dataclass(frozen=True)
    class Broken(predictors.Predictor):
        """Knows <b>nothing</b>."""

        name, condset = "broken", "XW"

        def rule(self, task):
            states.append(controls(view).status.value)
            raise RuntimeError("<script>")

    controls(view).show_scores.value = False
    view.predictor = "broken"
    assert "Working" in states[0] and "broken" in controls(view).predictor.options
    assert "RuntimeError: &lt;script&gt;" in controls(view).status.value and "&lt;b&gt;" in controls(view).knows.value
    assert np.isnan(shown(controls(view))).all()
    controls(view).show_scores.value = True
    view.predictor = predictors.Conditional([1, 2])
    assert not view.message and "Conditional(on=[1, 2])" in view.code


def test_without_geometry(columbus):
    res = st.OLS.from_formula("CRIME ~ INC", pd.DataFrame(columbus).rename(index=lambda k: f"<i>{k}")).fit()
    view = explore(res)
    assert bytes(controls(view).plot.value).startswith(b"\x89PNG") and "&lt;i&gt;0" in controls(view).detail.value
    view.scenario.select([0])
    close(view.scenario.effect.iloc[:2], [view.scenario.change.value * res.params["INC"], 0])


def test_geometry_keeps_its_digits_and_its_aspect():
    far = grid(2).translate(5e6 + 0.123, 4e6)
    sent = encode(far, np.zeros(4))
    close(np.frombuffer(sent["boxes"], np.float32)[:4], [-1, -1, 0, 0], 1e-6)
    across = geopandas.GeoSeries([shapely.Point(179, 59), None, shapely.Point(-179, 61)], crs=4326)
    close(encode(across, np.zeros(3))["extent"], [1, 2])
