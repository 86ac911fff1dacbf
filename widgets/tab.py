"""What every tab shares: how its page is built, and the controls that several tabs have."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar, Protocol

import ipywidgets as ipw
import numpy as np

from spreg_tidy import SpregTidyError

from .code import Names
from .errors import collected_warnings
from .layers import with_period
from .page import Chart, Control, Fact, Line, Page, labelled
from .scene import Scene
from .scores import KNOWS
from .state import CLASSES, DEFAULT_PREDICTORS, State
from .units import Units
from .words import percent


class Host(Protocol):
    """What a tab needs of its explorer."""

    @property
    def state(self) -> State: ...

    @property
    def screen(self) -> ipw.Widget: ...

    @property
    def names(self) -> Names: ...

    def redraw(self, tab: "Tab") -> None:
        """Draw the tab again, if it is the one on the screen."""


class Tab(ipw.VBox):
    """A tab computes nothing until its page or one of its results is asked for."""

    name: ClassVar[str]

    def __init__(self, host: Host, scene: Scene) -> None:
        super().__init__([host.screen])
        self._host = host
        self.scene = scene

    def _fill(self, page: Page, state: State, **changes: Any) -> None:
        """Put the controls on the page, and then everything else. `changes` stand in for the tab's own settings."""
        raise NotImplementedError

    def page(self, state: State, **changes: Any) -> Page:
        """The page for a state. Any error or warning is on it, since a callback's would go to an unread log."""
        page = Page(self.name, shows_outline=state.show_outline)
        try:
            with collected_warnings() as messages:
                self._fill(page, state, **changes)
            page.message = " ".join(messages)
        except (Exception, KeyboardInterrupt) as error:
            message = str(error) if isinstance(error, SpregTidyError) else f"{type(error).__name__}: {error}"
            return Page(self.name, page.controls, page.geometry, page.places, message=message, has_failed=True)
        return page

    def pages_to_share(self, state: State) -> Iterator[Callable[[], Page]]:
        """What builds each page of this tab that an offline file holds, with the most wanted first."""
        raise NotImplementedError

    def answer(self, name: str, value: Any) -> None:
        """Take the new value of one of the tab's own controls."""
        getattr(self, name).value = value

    def take_selection(self, places: list[int]) -> None:
        """Take the places that the user selected on the screen."""

    def refresh(self, change: object = None) -> None:
        """Draw the tab again."""
        self._host.redraw(self)

    @property
    def _state(self) -> State:
        """The state in which the tab's own results are given."""
        return self._host.state

    @property
    def message(self) -> str:
        """The error or warnings that the tab shows, if any."""
        return self.page(self._state).message

    @property
    def code(self) -> str:
        """Python that reproduces the tab, with `res` and `newdata` standing for `explore`'s arguments."""
        return self.page(self._state).code


def put_places(page: Page, scene: Scene, state: State, units: Units) -> None:
    """Give the page its map and what the tooltips say of each place."""
    page.geometry = units.geometry(state.tiles)
    page.places = units.places(state.name, scene.models[state.model].covariates, state.period)


def put_cautions(page: Page, scene: Scene, models: list[str]) -> None:
    """Repeat what these models' fits warned of, since it may be far up the notebook or absent from a shared file."""
    for model in dict.fromkeys(models):
        page.notes += [f"⚠ {model}: {note}" for note in scene.models[model].notes]


def model_controls(scene: Scene, state: State) -> list[Control]:
    """The choice of a model, if there are several."""
    if len(scene.models) == 1:
        return []
    return [Control("list", "model", "Model", state.model, labelled(list(scene.models)))]


def predictor_controls(scene: Scene, state: State) -> list[Control]:
    """The conditioning set, and the predictors within it."""
    condset = scene.predictor(state.predictor).condset
    hints = [f"The prediction for a unit knows {knows}." for knows in KNOWS.values()]
    return [
        Control("buttons", "condset", "Condition on", condset, labelled(list(DEFAULT_PREDICTORS)), hints),
        Control("list", "predictor", "Predictor", state.predictor, labelled(scene.names(state.model, condset))),
    ]


def scale_controls(scene: Scene, state: State) -> list[Control]:
    """The choice among counts and rates, or a logarithm and its original."""
    options = [(terms.name, scale) for scale, terms in scene.scales(state.model).items()]
    return [Control("list", "scale", "Show", state.scale, options)] if len(options) > 1 else []


def period_controls(units: Units, state: State) -> list[Control]:
    options = [(label, period) for period, label in units.period_labels.items()]
    return [Control("steps", "period", "Period", state.period, options)] if options else []


def level_control(state: State) -> Control:
    levels = sorted({0.5, 0.8, 0.9, 0.95, 0.99, state.level})
    return Control("list", "level", "Intervals", state.level, [(percent(level), level) for level in levels])


def map_controls(units: Units, state: State, has_classes: bool = True) -> list[Control]:
    """Those that concern only how a map looks."""
    if units.shapes is None:
        return []
    controls = []
    if has_classes:
        controls.append(Control("list", "classes", "Colours", state.classes, labelled(CLASSES, True), in_menu=True))
    columns = list(dict.fromkeys([*units.name_columns, *([] if state.name is None else [state.name])]))
    if columns:
        options = [("(the rows' labels)", None), *labelled(columns)]
        controls.append(Control("list", "name", "Name units by", state.name, options, in_menu=True))
    if units.outline is not None:
        controls.append(Control("check", "show_outline", "Outline", state.show_outline, in_menu=True))
    if units.has_crs:
        label = "Background map, from the network"
        controls.append(Control("check", "tiles", label, bool(state.tiles), in_menu=True))
    return controls


def prediction_facts(scene: Scene, state: State) -> list[Fact]:
    """The tooltip's lines for the prediction, its interval and the observed value."""

    def on_map(values: np.ndarray) -> np.ndarray:
        return scene.units.on_map(values, state.period)

    name = scene.terms(state.model, state.scale).name
    fitted, lower, upper = (on_map(scene.column(state.choice, state, one)) for one in (".fitted", ".lower", ".upper"))
    return [
        Fact(with_period(scene, state, f"Predicted {name}, {scene.title(state.choice)}"), fitted),
        Fact(scene.interval_name(state.model, state), lower, upper),
        Fact(with_period(scene, state, f"Observed {name}"), on_map(scene.observed(state.model, state.scale))),
    ]


def observed_against_predicted(scene: Scene, state: State) -> Chart:
    name = scene.terms(state.model, state.scale).name
    observed = scene.units.on_map(scene.observed(state.model, state.scale), state.period)
    predicted = scene.units.on_map(scene.column(state.choice, state, ".fitted"), state.period)
    both = predicted[np.isfinite(observed + predicted)]
    lines = [Line([both.min(), both.max()], [both.min(), both.max()], is_guide=True)] if len(both) else []
    x_label = f"Predicted {name}, {scene.title(state.choice)}"
    return Chart("Observed against predicted", x_label, f"Observed {name}", predicted, observed, lines)
