"""The Predictions tab: one layer of one predictor on the map, or what a clicked unit was conditioned on."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from .code import prediction_code
from .explanation import explain
from .layers import Panes, can_rescale, is_compared, sameness_notes
from .page import Chart, Control, Page, labelled
from .scene import Scene
from .scores import ScoreBoard
from .state import CLASSES, DEFAULT_PREDICTORS, LAYERS, Choice, State
from .tab import (
    Host,
    Tab,
    level_control,
    map_controls,
    model_controls,
    observed_against_predicted,
    period_controls,
    prediction_facts,
    predictor_controls,
    put_cautions,
    put_places,
    scale_controls,
)

WEIGHTS = "weights"  # what the list of layers shows after a click
MOST_SHARED_PAGES = 4000
MOST_SHARED_CLICKS = 600


class PredictionView(Tab):
    """Draws the state that the explorer holds in its traits."""

    name = "predictions"

    def __init__(self, host: Host, scene: Scene) -> None:
        super().__init__(host, scene)
        self._panes = Panes(scene)
        self._scores = ScoreBoard(scene)

    def _fill(self, page: Page, state: State, **changes: Any) -> None:
        scene = self.scene
        unit = -1 if state.unit is None else int(scene.units.visible(state.period)[state.unit])
        if unit < 0:
            state = replace(state, unit=None)
        page.controls = self._controls(state)
        put_places(page, scene, state, scene.units)
        predictor = scene.predictor(state.predictor)
        page.lead = f"{predictor.name}: {predictor.description}"
        if state.unit is None:
            page.panes = self._panes.of(state)
            page.notes = sameness_notes(scene, state)
            page.prompt = "Click a unit to see what it leaned on."
        else:
            page.selection = [state.unit]
            explain(page, scene, state, unit)
        if state.scale != "rate" and scene.lacks_exposure(state.model).any():
            page.notes.append("New units that lack an exposure have no count. Show the rate to see them.")
        put_cautions(page, scene, [state.model, state.other[0]] if is_compared(state) else [state.model])
        page.tips = prediction_facts(scene, state)
        if page.geometry is None:
            page.charts = self._charts_for_maps(page, state)
        if state.show_scores:
            page.tables = [self._scores.table(state)]
        page.code = prediction_code(self._host.names, scene, state, page.panes)

    def _charts_for_maps(self, page: Page, state: State) -> list[Chart]:
        """Without geometry, each pane's values are plotted against the units' order."""
        order = np.arange(len(self.scene.units.labels))
        charts = [Chart(pane.title, "Unit, in the data's order", "", order, pane.values) for pane in page.panes]
        return [*charts, observed_against_predicted(self.scene, state)]

    def _controls(self, state: State) -> list[Control]:
        """Only those that make a difference to this view."""
        scene = self.scene
        layers = labelled(LAYERS, capital=True)
        if state.unit is None:
            layer = Control("list", "layer", "Layer", state.layer, layers)
        else:
            layer = Control("list", "layer", "Layer", WEIGHTS, [("Weights", WEIGHTS), *layers])
        controls = [*model_controls(scene, state), *predictor_controls(scene, state), layer]
        if state.layer == "exceedance" and state.unit is None:
            controls.append(Control("number", "threshold", "of", scene.threshold(state)))
        controls += [*scale_controls(scene, state), level_control(state), *period_controls(scene.units, state)]
        controls.append(Control("check", "side_by_side", "Side by side", state.side_by_side))
        if is_compared(state):
            choices = [(model, name) for model in scene.models for name in scene.names(model)]
            options = [(scene.title(choice), choice) for choice in choices if choice != state.choice]
            controls.append(Control("list", "other", "Compare with", state.other, options))
        controls.append(Control("check", "show_scores", "Scores", state.show_scores))
        if scene.units.shapes is not None and state.unit is None and can_rescale(scene, state):
            controls.append(Control("check", "rescale", "Fit the colours to each map", state.rescale, in_menu=True))
        return controls + map_controls(scene.units, state, has_classes=state.unit is None)

    def pages_to_share(self, state: State) -> Iterator[Callable[[], Page]]:
        """Every combination of the toggles. If those are too many, the rarer predictors go, and then the classes."""
        scene = self.scene
        periods = scene.units.periods or [None]
        has_map = scene.units.shapes is not None
        for all_predictors, all_classes in ((scene.is_quick, has_map), (False, has_map), (False, False)):
            choices = self._choices_to_share(state, all_predictors)
            scaled = [(choice, scale) for choice in choices for scale in scene.scales(choice[0])]
            classes = CLASSES if all_classes else [state.classes]
            combinations = list(product(scaled, LAYERS, (False, True), classes, periods))
            if len(combinations) <= MOST_SHARED_PAGES:
                break
        for (choice, scale), layer, side_by_side, its_classes, period in combinations:
            changes = {"layer": layer, "side_by_side": side_by_side, "classes": its_classes, "period": period}
            yield partial(self.page, replace(self._with_choice(state, choice, scale), unit=None, **changes))

        explained = list(dict.fromkeys([state.choice, *[(model, "BP") for model in scene.models]]))
        places = range(len(scene.units.labels))
        for choice in explained[: MOST_SHARED_CLICKS // len(places)]:
            for place in places:
                yield partial(self.page, replace(self._with_choice(state, choice, state.scale), unit=place))

    def _choices_to_share(self, state: State, all_predictors: bool) -> list[Choice]:
        """The default predictors come first, since a conditioning set's button leads to the first of its own."""
        scene = self.scene
        choices = [(model, name) for model in scene.models for name in reversed(DEFAULT_PREDICTORS.values())]
        if all_predictors:
            choices += [(model, name) for model in scene.models for name in scene.names(model)]
        return list(dict.fromkeys([*choices, state.choice, state.other]))

    def _with_choice(self, state: State, choice: Choice, scale: str) -> State:
        """The state that the explorer would settle on for another model, predictor and scale."""
        model, predictor = choice
        scale = self.scene.terms(model, scale).scale
        is_same_quantity = self.scene.terms(model, scale).name == self.scene.terms(state.model, state.scale).name
        other = next(one for one in (state.other, state.choice, self.scene.another(choice)) if one != choice)
        return replace(
            state,
            model=model,
            predictor=predictor,
            scale=scale,
            threshold=state.threshold if is_same_quantity else None,
            other=other,
        )
