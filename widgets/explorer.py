"""The explorer: its state, as traits, and what keeps the screen in step with them."""

import os
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import ipywidgets as ipw
import numpy as np
import pandas as pd
import traitlets
from traitlets.utils.bunch import Bunch

from spreg_tidy import predictors

from . import sharing
from .arguments import as_outline, results_by_name, tile_address
from .code import Names
from .diagnostics import DiagnosticsView
from .errors import ExplorerError, collected_warnings
from .layers import is_compared
from .prediction import WEIGHTS
from .scenario import ScenarioView
from .scene import Scene
from .screen import Screen
from .stage import Stage
from .state import CLASSES, DEFAULT_PREDICTORS, LAYERS, SCALES, TABS, Choice, State
from .validation import ValidationView

if TYPE_CHECKING:
    import xarray

# The traits, in the order in which `explore` sets them: a later one may depend on an earlier.
_TRAITS = ("tab", "model", "condset", *[one.name for one in fields(State) if one.name not in ("tab", "model")])
_LAYER_ALIASES = {"se": "standard error", "width": "interval width"}
_OPTIONS = {"tab": TABS, "condset": DEFAULT_PREDICTORS, "layer": LAYERS, "scale": SCALES, "classes": CLASSES}


class Explorer(ipw.VBox):
    """What `explore` returns. Its traits can be set and observed from Python.

    Parameters
    ----------
    res, newdata, outline
        As in `explore`.
    **state
        Starting values for the attributes below.

    Attributes
    ----------
    tab
        `"predictions"`, `"diagnostics"`, `"scenario"` or `"validation"`.
    condset, predictor, model
        `"X"`, `"XW"` or `"XWy"`; a predictor's name; a model's name. Each follows the others.
    layer
        `"prediction"`, `"standard error"`, `"interval width"`, `"residual"`, `"observed"`, `"difference"` or
        `"exceedance"`.
    level
        Of the intervals.
    scale
        `"response"` for the formula's left side, `"rate"` for counts over their exposure or trials, or `"original"` for
        a logged response with its logarithm undone.
    threshold
        For the exceedance, in the units that the map shows. The default is the median response.
    other, side_by_side
        The (model, predictor) behind the difference, and whether it gets a map of its own.
    period
        For a panel: the period on the map.
    unit
        The position on the map of the unit whose prediction is explained, or None.
    classes
        `"continuous"`, `"quantiles"` or `"natural breaks"`.
    rescale
        Whether each map's colours span its own values.
    name
        The column that names the units. The default is one called "name", or else the rows' labels.
    show_scores, show_outline
        Whether those are shown.
    tiles
        A background map, which the browser fetches from the network: True for OpenStreetMap's, or an address with
        `{z}`, `{x}` and `{y}` in it. The default is False.
    """

    tab = traitlets.Unicode("predictions")
    model = traitlets.Unicode()
    condset = traitlets.Unicode("XWy")
    predictor: Any = traitlets.Any("BP")
    layer = traitlets.Unicode("prediction")
    level = traitlets.Float(0.95)
    scale = traitlets.Unicode("response")
    threshold = traitlets.Float(None, allow_none=True)
    other: Any = traitlets.Any()
    side_by_side = traitlets.Bool(False)
    period: Any = traitlets.Any()
    unit: Any = traitlets.Any()
    classes = traitlets.Unicode("continuous")
    rescale = traitlets.Bool(False)
    name: Any = traitlets.Any()
    show_scores = traitlets.Bool(True)
    show_outline = traitlets.Bool(True)
    tiles: Any = traitlets.Any(False)

    def __init__(
        self, res: Any, newdata: "pd.DataFrame | xarray.Dataset | None" = None, *, outline: Any = None, **state: object
    ) -> None:
        super().__init__()
        if unknown := set(state) - set(_TRAITS):
            raise ExplorerError(f"explore() has no option {unknown.pop()!r}. It has outline, {', '.join(_TRAITS)}.")
        models = results_by_name(res)
        scene = Scene(models, newdata, as_outline(outline))
        self._scene = scene
        self._stage = Stage(self, Names(scene, isinstance(res, Mapping)))
        self._last_predictor = dict(DEFAULT_PREDICTORS)  # for each conditioning set
        self._last_tiles: bool | str = True
        self._is_settling = False
        with self._settling():
            self.model = next(iter(models))
            self.period = scene.units.periods[-1] if scene.units.periods else None
            self.other = scene.another((self.model, self.predictor))
            self.show_scores = scene.is_quick
            self.name = next((one for one in scene.units.name_columns if str(one).lower() == "name"), None)
        self._choice: Choice = (self.model, self.predictor)
        self._quantity = scene.terms(self.model, self.scale).name
        if newdata is not None and (scene.changed_count or not scene.units.is_new.any()):
            with collected_warnings():  # that a scenario has TC for its default
                self.predictor = models[self.model].augment(scene.newdata).attrs["predictor"]
        if scene.units.is_new.any() and scene.lacks_exposure(self.model)[scene.units.is_new].all():
            self.scale = "rate"
        for name in _TRAITS:
            if name in state:
                setattr(self, name, state[name])

        screen = self._stage.screen
        screen.on_msg(self._answered)
        screen.observe(self._selected, "selection")
        self.children = [screen]
        self._stage.open()

    # Checks of the traits.

    @traitlets.validate("model", *_OPTIONS)
    def _known(self, proposal: Bunch) -> str:
        """The option that is meant, in whatever letter case it was given."""
        name = proposal.trait.name
        value = proposal.value
        options = list(_OPTIONS.get(name, self._scene.models))
        if name == "scale":
            options = list(self._scene.scales(self.model))
        spellings = {option.lower(): option for option in options} | {option: option for option in options}
        if name == "layer":
            spellings |= _LAYER_ALIASES
        option = spellings.get(value) or spellings.get(value.lower().replace("_", " "))
        if option is None:
            raise ExplorerError(f"{name}={value!r} is not an option here. Use one of {options}.")
        return option

    @traitlets.validate("level")
    def _probability(self, proposal: Bunch) -> float:
        if not 0.5 <= proposal.value <= 0.99:
            raise ExplorerError(f"level={proposal.value} is out of range. Pass a number from 0.5 to 0.99.")
        return proposal.value

    @traitlets.validate("threshold")
    def _finite(self, proposal: Bunch) -> float | None:
        if proposal.value is not None and not np.isfinite(proposal.value):
            raise ExplorerError(f"threshold={proposal.value} is not finite. Pass a number, or None for the median.")
        return proposal.value

    @traitlets.validate("period")
    def _in_panel(self, proposal: Bunch) -> Hashable:
        periods = self._scene.units.periods or [None]
        if proposal.value not in periods:
            held = "has no periods" if periods == [None] else f"runs from {periods[0]!r} to {periods[-1]!r}"
            raise ExplorerError(f"period={proposal.value!r} is not in the data, which {held}.")
        return periods[periods.index(proposal.value)]

    @traitlets.validate("unit")
    def _on_the_map(self, proposal: Bunch) -> int | None:
        return None if proposal.value is None else self._scene.units.checked_places([proposal.value])[0]

    @traitlets.validate("name")
    def _a_column(self, proposal: Bunch) -> Hashable:
        self._scene.units.check_name(proposal.value)
        return proposal.value

    @traitlets.validate("tiles")
    def _placeable(self, proposal: Bunch) -> bool | str:
        tiles = tile_address(proposal.value)
        if tiles and not self._scene.units.has_crs:
            raise ExplorerError(
                "A background map needs to know where the data lie, and they have no CRS. Use set_crs()."
            )
        return tiles

    def _name_of(self, model: str, predictor: str | predictors.Predictor | type[predictors.Predictor]) -> str:
        """The name of a predictor that has meaning for the model. One that comes as an object is remembered."""
        scene = self._scene
        if isinstance(predictor, str):
            instance = scene.predictor(predictor)
        else:
            instance = predictors.get(predictor)
            scene.remember(instance)
        if model not in scene.models or instance.name not in scene.names(model):
            raise ExplorerError(f"{instance.name} has no meaning for {model!r}. See predictors.available(res).")
        return instance.name

    @traitlets.validate("predictor", "other")
    def _usable(self, proposal: Bunch) -> str | Choice:
        value = proposal.value
        if proposal.trait.name == "predictor":
            return self._name_of(self.model, value)
        model, predictor = value if isinstance(value, tuple) else (self.model, value)
        return model, self._name_of(model, predictor)

    # Keeping the traits and the screen in step.

    @contextmanager
    def _settling(self) -> Iterator[None]:
        """Within the block, a change to one trait leaves the others and the screen alone."""
        self._is_settling = True
        try:
            yield
        finally:
            self._is_settling = False

    @traitlets.observe(*_TRAITS)
    def _changed(self, change: Bunch) -> None:
        if self._is_settling:
            return
        with self._settling():
            self._settle(change.name)
        self._stage.redraw()

    def _settle(self, changed: str) -> None:
        """Bring the other traits into line with the one that has changed."""
        scene = self._scene
        if changed == "predictor":
            self.condset = scene.predictor(self.predictor).condset
        names = scene.names(self.model, self.condset)
        if self.predictor not in names:
            last = self._last_predictor[self.condset]
            self.predictor = last if last in names else DEFAULT_PREDICTORS[self.condset]
        self._last_predictor[self.condset] = self.predictor
        choice = (self.model, self.predictor)
        if self.other == choice and is_compared(self._stage.state):  # two panes must not show the same thing
            self.other = scene.another(choice) if self._choice == choice else self._choice
        self._choice = choice
        terms = scene.terms(self.model, self.scale)
        self.scale = terms.scale
        if terms.name != self._quantity:  # a threshold is in the units of one quantity
            self.threshold = None
        self._quantity = terms.name
        if changed == "layer":
            self.unit = None
        if self.tiles:
            self._last_tiles = self.tiles

    def _answered(self, screen: Screen, content: dict[str, Any], buffers: object) -> None:
        """Take the new value of a control from the browser. One that the page no longer has is ignored."""
        name = content["name"]
        value = content["value"]
        if name != "tab":
            try:
                control = {control.name: control for control in self._stage.page.controls}[name]
                value = control.meant_by(value)
            except KeyError:
                return
        tab = self._stage.tab(self.tab)
        if name not in _TRAITS or (name == "layer" and self.tab == "scenario"):
            tab.answer(name, value)
        elif name == "tiles":
            self.tiles = self._last_tiles if value else False
        elif name == "layer" and value == self.layer:
            self.unit = None
        elif value != WEIGHTS or name != "layer":
            setattr(self, name, value)

    def _selected(self, change: Bunch) -> None:
        if self._stage.is_drawing:
            return
        if self.tab == "predictions":
            self.unit = change.new[0] if change.new else None
        else:
            self._stage.page.selection = change.new
            self._stage.tab(self.tab).take_selection(change.new)

    # Results.

    @property
    def diagnostics(self) -> DiagnosticsView:
        """The tab that looks for patterns in the residuals. Its `moran` and `clusters` have the numbers."""
        return self._stage.tab("diagnostics")

    @property
    def scenario(self) -> ScenarioView:
        """The scenario tab of the current model. Its `effect`, `result` and `totals` have the numbers."""
        return self._stage.tab("scenario")

    @property
    def validation(self) -> ValidationView:
        """The tab that cross-validates the models. Its `scores` has the numbers."""
        return self._stage.tab("validation")

    @property
    def result(self) -> pd.DataFrame:
        """The current frame of `augment_loo`: of `newdata`, or of the fit's data."""
        state = self._stage.state
        exceeds = self.layer == "exceedance" and self.unit is None
        frame = self._scene.augment(state.choice, state, self._scene.newdata is not None, exceeds)
        return frame.iloc[self._scene.added_count :].copy()

    @property
    def message(self) -> str:
        """The error or warnings that the explorer shows, if any."""
        return self._stage.page.message

    @property
    def code(self) -> str:
        """Python that reproduces the view, with `res` and `newdata` standing for `explore`'s arguments."""
        return self._stage.page.code

    # Output to share.

    def savefig(self, path: str | os.PathLike[str], *, dpi: float = 200, text: bool = True) -> None:
        """Save the current tab as a picture, with its colours, classes, zoom, selection and outline.

        Parameters
        ----------
        path
            Where to write. Its ending, such as `.png`, `.pdf` or `.svg`, sets the format.
        dpi
            The dots per inch.
        text
            Whether the tab's sentences and tables go under its maps and plots.
        """
        sharing.write_picture(self._stage, Path(path), dpi, text)

    def to_html(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Write one file that opens in a browser at the current view, with no kernel and no network.

        Its toggles go between views that are computed now. The file holds each unit's response and covariates.

        Parameters
        ----------
        path
            Where to write.
        title
            The heading of the page. The default is the model's formula.
        """
        sharing.write_html(self._stage, Path(path), title)

    # Display.

    def _repr_mimebundle_(self, **options: object) -> dict[str, Any]:
        picture = sharing.still_png(self._stage)
        return super()._repr_mimebundle_(**options) | ({"image/png": picture} if picture else {})

    def _ipython_display_(self) -> None:
        """The widget, and then a picture of it as a separate output, since a front-end prefers even a dead widget."""
        from IPython.display import display

        display(super()._repr_mimebundle_(), raw=True)
        if picture := sharing.still_png(self._stage):
            display({"text/html": sharing.still_html(picture), "image/png": picture}, raw=True)

    def _display_(self) -> Screen:
        """What marimo shows, which knows anywidget's widgets and no others."""
        return self._stage.screen

    def __repr__(self) -> str:
        return f"<Explorer: {self.layer} of {self.model} by {self.predictor}>"


def explore(
    res: Any, newdata: "pd.DataFrame | xarray.Dataset | None" = None, *, outline: Any = None, **state: object
) -> Explorer:
    """A notebook widget: toggle the conditioning set, and watch the map change.

    Parameters
    ----------
    res
        Results of any family, or a dict of them by name.
    newdata
        New units to show beside the fit's, or for a point model a raster. Their response, if they have one, is used
        only for scores.
    outline
        Borders, rivers or roads to draw over the map: a GeoDataFrame in any CRS, or a shape in the data's.
    **state
        Starting values for the traits that `Explorer` describes, such as `predictor`, `layer`, `scale` or `name`.

    Returns
    -------
    Explorer
        The widget. Show it as the last line of a cell.
    """
    return Explorer(res, newdata, outline=outline, **state)
