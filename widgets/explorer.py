"""The explorer: its state, as traits, and its three tabs."""

import base64
from collections.abc import Mapping
from typing import Any

import ipywidgets as ipw
import pandas as pd
import traitlets

from spreg_tidy import SpregTidyError, predictors

from .chrome import STYLE, View, png
from .prediction import DEFAULTS, LAYERS, PredictionView
from .scenario import ScenarioView
from .scene import Scene, counts
from .validation import ValidationView

_STATE = ("model", "condset", "predictor", "layer", "level", "other", "side_by_side", "period")
_CODE = {
    "prediction": '".fitted"',
    "standard error": '".se_fit"',
    "interval width": 'out[".upper"] - out[".lower"]',
    "residual": '{rows}["response"] - out[".fitted"]',
    "observed": '{rows}["response"]',
    "difference": 'out[".fitted"] - {other}',
}


class ExplorerError(SpregTidyError, traitlets.TraitError, ValueError):
    """The explorer was given something that it cannot show."""


class Explorer(ipw.VBox):
    """What `explore` returns. Its traits can be set and observed from Python.

    Parameters
    ----------
    res, newdata
        As in `explore`.
    **state
        Starting values for the attributes below.

    Attributes
    ----------
    condset, predictor, model
        `"X"`, `"XW"` or `"XWy"`; a predictor's name; a model's name. Each follows the others.
    layer
        `"prediction"`, `"standard error"`, `"interval width"`, `"residual"`, `"observed"` or `"difference"`.
    level
        Of the intervals.
    other, side_by_side
        The (model, predictor) behind the difference, and whether it gets a second map.
    period
        For a panel: the period on the map.
    """

    model = traitlets.Unicode()
    condset = traitlets.Unicode("XWy")
    predictor: Any = traitlets.Any("BP")
    layer = traitlets.Unicode("prediction")
    level = traitlets.Float(0.95)
    other: Any = traitlets.Any()
    side_by_side = traitlets.Bool(False)
    period: Any = traitlets.Any()

    def __init__(self, res: Any, newdata: Any = None, **state: Any) -> None:
        super().__init__()
        self._from_dict = isinstance(res, Mapping)
        given = {str(name): one for name, one in res.items()} if self._from_dict else {"model": res}
        if not given:
            raise ExplorerError("explore() got no models. Pass results, or a dict of them by name.")
        if unknown := set(state) - set(_STATE):
            raise ExplorerError(f"explore() has no option {unknown.pop()!r}. It has {', '.join(_STATE)}.")
        for one in given.values():
            predictors.available(one)  # refuses anything that is no model
        models = {name: one if hasattr(one, "params") else one.fit() for name, one in given.items()}
        if not self._from_dict:
            models = {type(models["model"].model).__name__: models["model"]}
        self._scene = scene = Scene(models, newdata)
        self._last = dict(DEFAULTS)
        self._view = PredictionView(self, scene)
        self._later: dict[tuple[int, str], Any] = {}
        self._syncing, self._ready = True, False
        self.model = next(iter(models))
        self.period = scene.periods[-1] if scene.periods else None
        self.other = (list(models)[1], "BP") if len(models) > 1 else (self.model, "TC")
        self._syncing = False
        if newdata is not None and not scene.fresh.any():  # a scenario has TC for its default
            self.predictor = models[self.model].augment(newdata).attrs["predictor"]
        for name in _STATE:
            if name in state:
                setattr(self, name, state[name])
            getattr(self._view, name).observe(lambda change, name=name: self._chosen(name, change.new), "value")

        self._tabs = ipw.Tab([self._view, View(), View()], titles=["Predictions", "Scenario", "Validation"])
        self._tabs.observe(self._open_tab, "selected_index")
        # While the widget is alive, it hides the still picture that is saved beside it.
        self._still = f"st-still-{self.model_id}"
        self.children = [ipw.HTML(f"<style>{STYLE} .{self._still} {{ display: none !important; }}</style>"), self._tabs]
        self.add_class("st-explorer")
        self._ready = True
        self._changed(None)

    @traitlets.validate("model", "condset", "layer")
    def _known(self, proposal: Any) -> str:
        name, value = proposal.trait.name, proposal.value
        options = {"model": list(self._scene.models), "condset": list(DEFAULTS), "layer": list(LAYERS)}[name]
        spelled = {option.lower(): option for option in options} | {option: option for option in options}
        spelled |= {"se": "standard error", "width": "interval width"} if name == "layer" else {}
        if (found := spelled.get(value) or spelled.get(value.lower().replace("_", " "))) is None:
            raise ExplorerError(f"{name}={value!r} is not an option. Use one of {options}.")
        return found

    @traitlets.validate("level")
    def _probability(self, proposal: Any) -> float:
        if not 0.5 <= proposal.value <= 0.99:
            raise ExplorerError(f"level={proposal.value} is off the slider. Pass a number from 0.5 to 0.99.")
        return proposal.value

    @traitlets.validate("period")
    def _in_panel(self, proposal: Any) -> Any:
        if proposal.value not in (periods := self._scene.periods or [None]):
            raise ExplorerError(
                f"period={proposal.value!r} is not in the data, which runs from {periods[0]} to {periods[-1]}."
            )
        return proposal.value

    def _name(self, model: str, predictor: Any) -> str:
        scene = self._scene
        found = scene.predictor(predictor) if isinstance(predictor, str) else predictors.get(predictor)
        if not isinstance(predictor, str):
            scene.custom[found.name] = found
        if model not in scene.models or found.name not in scene.names(model):
            raise ExplorerError(f"{found.name} has no meaning for {model!r}. See predictors.available(res).")
        return found.name

    @traitlets.validate("predictor", "other")
    def _usable(self, proposal: Any) -> Any:
        value = proposal.value
        if proposal.trait.name == "predictor":
            return self._name(self.model, value)
        model, predictor = value if isinstance(value, tuple) else (self.model, value)
        return model, self._name(model, predictor)

    def _chosen(self, name: str, value: Any) -> None:
        if not self._syncing and value is not None:
            setattr(self, name, value)

    @traitlets.observe(*_STATE)
    def _changed(self, change: Any) -> None:
        """Bring the other traits into line, then the controls, then the map."""
        if self._syncing:
            return
        self._syncing, scene, view = True, self._scene, self._view
        try:
            if change is not None and change.name == "predictor":
                self.condset = scene.predictor(self.predictor).condset
            names = scene.names(self.model, self.condset)
            if self.predictor not in names:
                self.predictor = (
                    self._last[self.condset] if self._last[self.condset] in names else DEFAULTS[self.condset]
                )
            self._last[self.condset] = self.predictor
            view.predictor.options = names
            view.other.options = [(view.title((m, p)), (m, p)) for m in scene.models for p in scene.names(m)]
            for name in _STATE:
                getattr(view, name).value = getattr(self, name)
        finally:
            self._syncing = False
        if self._ready:
            view.refresh()
            self._open_tab()

    def _open_tab(self, change: Any = None) -> None:
        """The other tabs do their work only once they are opened."""
        index = self._tabs.selected_index
        if index:
            tab: Any = self._tabs.children[index]
            tab.children = [tab.status]
            with tab.working():
                tab.children = [self.scenario if index == 1 else self.validation]

    @property
    def scenario(self) -> ScenarioView:
        """The scenario view of the current model."""
        if (1, self.model) not in self._later:
            self._later[1, self.model] = ScenarioView(self._scene.models[self.model])
        return self._later[1, self.model]

    @property
    def validation(self) -> ValidationView:
        """The tab that cross-validates the models."""
        if (2, "") not in self._later:
            self._later[2, ""] = ValidationView(self._scene)
        return self._later[2, ""]

    @property
    def result(self) -> pd.DataFrame:
        """The current `augment` frame: of `newdata`, or of the fit's data."""
        return self._scene.augment((self.model, self.predictor), self.level, self._scene.newdata is not None).copy()

    @property
    def message(self) -> str:
        """The error or warning that the main view shows, if any."""
        return self._view.message

    @property
    def code(self) -> str:
        """Python that reproduces the view, with `res` and `newdata` standing for `explore`'s arguments."""
        scene = self._scene
        new = "newdata, " * (scene.newdata is not None)

        def spelled(model: str, name: str) -> tuple[str, str]:
            predictor = f"predictors.{scene.custom[name]!r}" if name in scene.custom else repr(name)
            scale = ', scale="response"' * counts(scene.models[model])
            return f"res[{model!r}]" if self._from_dict else "res", f"{new}predictor={predictor}{scale}"

        (res, arguments), other = spelled(self.model, self.predictor), "{}.predict({})".format(*spelled(*self.other))
        values = _CODE[self.layer].format(rows=f"{res}.rows({new[:-2]})", other=other)
        lines = ["from spreg_tidy import augment, plots" + ", predictors" * bool(scene.custom)]
        lines.append(f'out = augment({res}, {arguments}, se_fit=True, interval="prediction", level={self.level:g})')
        column = values if values.startswith('"') else f'"{self.layer}"'
        lines += [f"out[{column}] = {values}"] * (column != values)
        mappable = hasattr(scene.models[self.model].data if scene.newdata is None else scene.newdata, "crs")
        if scene.periods:
            lines.append(f'out = out[{res}.rows({new[:-2]})["period"] == {self.period!r}]')
        diverging = ", diverging=True" * (self.layer == "difference")
        return "\n".join(lines + [f"plots.map(out, {column}{diverging})"] * mappable)

    def _picture(self) -> str | None:
        try:
            return base64.b64encode(png(self._view.draw, (7, 4))).decode()
        except SpregTidyError:  # the widget shows the message
            return None

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        still = self._picture()
        return super()._repr_mimebundle_(**options) | ({"image/png": still} if still else {})

    def _ipython_display_(self) -> None:
        """The widget, then a picture of it as a separate output, since a front-end prefers even a dead widget."""
        from IPython.display import display

        display(super()._repr_mimebundle_(), raw=True)
        if still := self._picture():
            tag = f'<img class="{self._still}" alt="A still of the explorer" src="data:image/png;base64,{still}">'
            display({"text/html": tag, "image/png": still}, raw=True)

    def __repr__(self) -> str:
        return f"<Explorer: {self.layer} of {self.model} by {self.predictor}>"


def explore(res: Any, newdata: Any = None, **state: Any) -> Explorer:
    """A notebook widget: toggle the conditioning set, and watch the map change.

    Parameters
    ----------
    res
        Results of any family, or a dict of them by name.
    newdata
        New units to show beside the fit's. Their response, if they have one, is used only for scores.
    **state
        Starting values for the traits `model`, `condset`, `predictor`, `layer`, `level`, `other`, `side_by_side` and
        `period`, which `Explorer` describes.

    Returns
    -------
    Explorer
        The widget. Show it as the last line of a cell.
    """
    return Explorer(res, newdata, **state)
