"""The layers of the main map: their values, their titles and their colours."""

from dataclasses import dataclass

import numpy as np

from .colours import DIVERGING, Scale, between, scale_over
from .errors import ExplorerError, tell
from .memo import Memo
from .page import Pane
from .scene import Scene
from .state import Choice, State
from .words import number, percent

COLOUR_MAPS = {
    "prediction": "viridis",
    "observed": "viridis",
    "standard error": "plasma",
    "interval width": "plasma",
    "exceedance": "YlOrRd",
    "residual": DIVERGING,
    "difference": DIVERGING,
}
COLUMNS = {"prediction": ".fitted", "standard error": ".se_fit", "exceedance": ".exceedance"}


@dataclass(frozen=True)
class Layer:
    """What one pane shows."""

    kind: str
    choice: Choice


def is_compared(state: State) -> bool:
    """Whether the view makes any use of `other`."""
    if state.unit is not None:
        return state.side_by_side
    return state.layer == "difference" or (state.side_by_side and state.layer != "observed")


def shown_layers(state: State) -> list[Layer]:
    """The layer of each pane. Beside the observed values is their prediction, and beside a difference its terms."""
    main = Layer(state.layer, state.choice)
    if not state.side_by_side:
        return [main]
    if state.layer == "observed":
        return [main, Layer("prediction", state.choice)]
    if state.layer == "difference":
        return [Layer("prediction", state.choice), Layer("prediction", state.other), main]
    return [main, Layer(state.layer, state.other)]


def values_of(scene: Scene, state: State, layer: Layer) -> np.ndarray:
    """The layer's value for each unit."""
    if layer.kind in COLUMNS:
        return scene.column(layer.choice, state, COLUMNS[layer.kind])
    if layer.kind == "interval width":
        return scene.column(layer.choice, state, ".upper") - scene.column(layer.choice, state, ".lower")
    if layer.kind == "difference":
        return scene.column(layer.choice, state, ".fitted") - scene.column(state.other, state, ".fitted")
    observed = scene.observed(layer.choice[0], state.scale)
    return observed if layer.kind == "observed" else observed - scene.column(layer.choice, state, ".fitted")


def title_of(scene: Scene, state: State, layer: Layer) -> str:
    name = scene.terms(layer.choice[0], state.scale).name
    by = scene.title(layer.choice)
    if layer.kind == "exceedance":
        title = f"Probability that {name} exceeds {number(scene.threshold(state), 6)}, {by}"
    else:
        title = {
            "prediction": f"Predicted {name}, {by}",
            "standard error": f"Standard error of {name}, {by}",
            "interval width": f"Width of the {percent(state.level)} interval for {name}, {by}",
            "residual": f"Observed less predicted {name}, {by}",
            "observed": f"Observed {name}",
            "difference": f"Predicted {name}, {by} less {scene.title(state.other)}",
        }[layer.kind]
    return with_period(scene, state, title)


def with_period(scene: Scene, state: State, title: str) -> str:
    return f"{title}, {scene.units.period_labels[state.period]}" if scene.units.periods else title


def can_rescale(scene: Scene, state: State) -> bool:
    """Whether a pane's colours would otherwise be set by anything but its own values."""
    is_fixed = state.layer == "prediction" or (state.layer == "exceedance" and state.classes == "continuous")
    return is_fixed or state.side_by_side or bool(scene.units.periods)


class Panes:
    """Builds the panes, and keeps their colour scales, which classes make costly."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._scales = Memo(400)

    def of(self, state: State) -> list[Pane]:
        scene = self._scene
        layers = shown_layers(state)
        self._check_comparison(state)
        values = {layer: values_of(scene, state, layer) for layer in layers}
        panes = []
        for layer in layers:
            on_map = scene.units.on_map(values[layer], state.period)
            scale = self._scale(state, layer, on_map if state.rescale else self._covered(state, layer, values))
            blank = "not observed" if layer.kind in ("observed", "residual") else "no prediction"
            panes.append(Pane(title_of(scene, state, layer), on_map, scale, blank))
        return panes

    def _name(self, state: State, choice: Choice) -> str:
        return self._scene.terms(choice[0], state.scale).name

    def _check_comparison(self, state: State) -> None:
        if not is_compared(state):
            return
        own_name = self._name(state, state.choice)
        other_name = self._name(state, state.other)
        if own_name != other_name:
            fact = f"One model predicts {own_name} and the other {other_name}"
            if state.layer in ("difference", "exceedance"):
                raise ExplorerError(f"{fact}, so they cannot be compared in this way. Choose a scale that both have.")
            tell(f"{fact}, so each map has its own colours.")

    def _covered(self, state: State, layer: Layer, values: dict[Layer, np.ndarray]) -> np.ndarray | None:
        """The values that the layer's colours must span, in all periods, or None for the range of a probability.

        Predictions take the colours of the responses, so that a toggle shows how much of them a predictor recovers.
        Errors differ so much between predictors that one scale for all would wash each out.
        """
        if layer.kind in ("prediction", "observed"):
            model = (
                state.model if self._name(state, layer.choice) == self._name(state, state.choice) else layer.choice[0]
            )
            return self._scene.observed(model, state.scale)
        if layer.kind == "exceedance" and state.classes == "continuous":
            return None
        name = self._name(state, layer.choice)
        alike = [one for one in values if one.kind == layer.kind and self._name(state, one.choice) == name]
        return np.concatenate([values[one] for one in alike])

    def _scale(self, state: State, layer: Layer, covered: np.ndarray | None) -> Scale:
        colour_map = COLOUR_MAPS[layer.kind]
        if covered is None:
            return between(0.0, 1.0, colour_map)
        key = (hash(covered.tobytes()), colour_map, state.classes)
        return self._scales.get(key, lambda: scale_over(covered, colour_map, state.classes))


def sameness_notes(scene: Scene, state: State) -> list[str]:
    """Two maps that are equal look like a fault unless something says why."""
    if not is_compared(state):
        return []
    own, other = (
        scene.units.on_map(scene.column(choice, state, ".fitted"), state.period)
        for choice in (state.choice, state.other)
    )
    if not np.allclose(own, other, rtol=1e-9, atol=0, equal_nan=True):
        return []
    return [f"{scene.title(state.choice)} and {scene.title(state.other)} give the same predictions for these units."]
