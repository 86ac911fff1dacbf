"""The explorer: its state, as traits, and its three tabs."""

import base64
from collections.abc import Hashable, Mapping
from typing import Any

import ipywidgets as ipw
import pandas as pd
import traitlets
from traitlets.utils.bunch import Bunch

from spreg_tidy import Results, SpregTidyError, predictors

from .chrome import STYLE, View, png
from .prediction import DEFAULTS, LAYERS, PredictionView
from .scenario import ScenarioView
from .scene import Choice, Scene, is_generalised
from .validation import ValidationView

_STATE = ("model", "condset", "predictor", "layer", "level", "other", "side_by_side", "period")
_SCENARIO_TAB = 1
_LAYER_ALIASES = {"se": "standard error", "width": "interval width"}
# For each layer, the name of its column in `augment`'s output, or the expression that computes it.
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


def _results_by_name(res: Any) -> dict[str, Results]:
    """The results to explore, with any models fitted. A single one is named by its model's class."""
    given = {str(name): one for name, one in res.items()} if isinstance(res, Mapping) else {"model": res}
    for one in given.values():
        predictors.available(one)  # refuses anything that is no model
    results = {name: one if hasattr(one, "params") else one.fit() for name, one in given.items()}
    if isinstance(res, Mapping):
        return results
    return {type(results["model"].model).__name__: results["model"]}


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

    def __init__(self, res: Any, newdata: pd.DataFrame | None = None, **state: object) -> None:
        super().__init__()
        self._from_dict = isinstance(res, Mapping)
        if self._from_dict and not res:
            raise ExplorerError("explore() got no models. Pass results, or a dict of them by name.")
        if unknown := set(state) - set(_STATE):
            raise ExplorerError(f"explore() has no option {unknown.pop()!r}. It has {', '.join(_STATE)}.")
        models = _results_by_name(res)
        scene = Scene(models, newdata)
        self._scene = scene
        self._last_predictor = dict(DEFAULTS)  # for each conditioning set
        self._view = PredictionView(self, scene)
        self._scenario_views: dict[str, ScenarioView] = {}
        self._validation_view: ValidationView | None = None
        self._ready = False
        self._syncing = True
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
    def _known(self, proposal: Bunch) -> str:
        """The option that is meant, in whatever letter case it was given."""
        name = proposal.trait.name
        value = proposal.value
        options = {"model": list(self._scene.models), "condset": list(DEFAULTS), "layer": list(LAYERS)}[name]
        spellings = {option.lower(): option for option in options} | {option: option for option in options}
        if name == "layer":
            spellings |= _LAYER_ALIASES
        option = spellings.get(value) or spellings.get(value.lower().replace("_", " "))
        if option is None:
            raise ExplorerError(f"{name}={value!r} is not an option. Use one of {options}.")
        return option

    @traitlets.validate("level")
    def _probability(self, proposal: Bunch) -> float:
        if not 0.5 <= proposal.value <= 0.99:
            raise ExplorerError(f"level={proposal.value} is off the slider. Pass a number from 0.5 to 0.99.")
        return proposal.value

    @traitlets.validate("period")
    def _in_panel(self, proposal: Bunch) -> Hashable:
        periods = self._scene.periods or [None]
        if proposal.value not in periods:
            raise ExplorerError(
                f"period={proposal.value!r} is not in the data, which runs from {periods[0]} to {periods[-1]}."
            )
        return proposal.value

    def _name(self, model: str, predictor: str | predictors.Predictor | type[predictors.Predictor]) -> str:
        """The name of a predictor that has meaning for the model. One that comes as an object is remembered."""
        scene = self._scene
        if isinstance(predictor, str):
            instance = scene.predictor(predictor)
        else:
            instance = predictors.get(predictor)
            scene.custom[instance.name] = instance
        if model not in scene.models or instance.name not in scene.names(model):
            raise ExplorerError(f"{instance.name} has no meaning for {model!r}. See predictors.available(res).")
        return instance.name

    @traitlets.validate("predictor", "other")
    def _usable(self, proposal: Bunch) -> str | Choice:
        value = proposal.value
        if proposal.trait.name == "predictor":
            return self._name(self.model, value)
        model, predictor = value if isinstance(value, tuple) else (self.model, value)
        return model, self._name(model, predictor)

    def _chosen(self, name: str, value: object) -> None:
        """Copy a control's new value to its trait."""
        if not self._syncing and value is not None:
            setattr(self, name, value)

    @traitlets.observe(*_STATE)
    def _changed(self, change: Bunch | None) -> None:
        """Bring the other traits into line, then the controls, then the map."""
        if self._syncing:
            return
        self._syncing = True
        scene = self._scene
        view = self._view
        try:
            if change is not None and change.name == "predictor":
                self.condset = scene.predictor(self.predictor).condset
            names = scene.names(self.model, self.condset)
            if self.predictor not in names:
                last = self._last_predictor[self.condset]
                self.predictor = last if last in names else DEFAULTS[self.condset]
            self._last_predictor[self.condset] = self.predictor
            view.predictor.options = names
            choices = [(model, name) for model in scene.models for name in scene.names(model)]
            view.other.options = [(view.title(choice), choice) for choice in choices]
            for name in _STATE:
                getattr(view, name).value = getattr(self, name)
        finally:
            self._syncing = False
        if self._ready:
            view.refresh()
            self._open_tab()

    def _open_tab(self, change: Bunch | None = None) -> None:
        """Fill the selected tab. The scenario and validation tabs do their work only once they are opened."""
        index = self._tabs.selected_index
        if index:
            tab: View = self._tabs.children[index]
            tab.children = [tab.status]
            with tab.working():
                tab.children = [self.scenario if index == _SCENARIO_TAB else self.validation]

    @property
    def scenario(self) -> ScenarioView:
        """The scenario view of the current model."""
        if self.model not in self._scenario_views:
            self._scenario_views[self.model] = ScenarioView(self._scene.models[self.model])
        return self._scenario_views[self.model]

    @property
    def validation(self) -> ValidationView:
        """The tab that cross-validates the models."""
        if self._validation_view is None:
            self._validation_view = ValidationView(self._scene)
        return self._validation_view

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
        res, arguments = self._call_code((self.model, self.predictor))
        other_res, other_arguments = self._call_code(self.other)
        rows = f"{res}.rows()" if scene.newdata is None else f"{res}.rows(newdata)"
        values = _CODE[self.layer].format(rows=rows, other=f"{other_res}.predict({other_arguments})")
        imports = "augment, plots, predictors" if scene.custom else "augment, plots"
        lines = [
            f"from spreg_tidy import {imports}",
            f'out = augment({res}, {arguments}, se_fit=True, interval="prediction", level={self.level:g})',
        ]
        if values.startswith('"'):
            column = values
        else:
            column = f'"{self.layer}"'
            lines.append(f"out[{column}] = {values}")
        if scene.periods:
            lines.append(f'out = out[{rows}["period"] == {self.period!r}]')
        data = scene.models[self.model].data if scene.newdata is None else scene.newdata
        if hasattr(data, "crs"):
            diverging = ", diverging=True" if self.layer == "difference" else ""
            lines.append(f"plots.map(out, {column}{diverging})")
        return "\n".join(lines)

    def _call_code(self, choice: Choice) -> tuple[str, str]:
        """The code for a choice's results, and for the arguments that predict with it."""
        scene = self._scene
        model, name = choice
        predictor = f"predictors.{scene.custom[name]!r}" if name in scene.custom else repr(name)
        arguments = [f"predictor={predictor}"]
        if scene.newdata is not None:
            arguments.insert(0, "newdata")
        if is_generalised(scene.models[model]):
            arguments.append('scale="response"')
        res = f"res[{model!r}]" if self._from_dict else "res"
        return res, ", ".join(arguments)

    def _picture(self) -> str | None:
        """The main view as a PNG in base64, or None if it cannot be drawn."""
        try:
            return base64.b64encode(png(self._view.draw, (7, 4))).decode()
        except SpregTidyError:  # the widget shows the message
            return None

    def _repr_mimebundle_(self, **options: object) -> dict[str, Any]:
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


def explore(res: Any, newdata: pd.DataFrame | None = None, **state: object) -> Explorer:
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
