"""What one unit's prediction leaned on."""

import numpy as np

from .colours import DIVERGING, continuous
from .layers import with_period
from .page import Page, Pane
from .scene import Scene
from .state import Choice, State
from .terms import is_generalised
from .words import counted, number, span

FOCUS_SHARE = 0.9  # the map zooms to the fewest units that carry this share of the weight


def explain(page: Page, scene: Scene, state: State, unit: int) -> None:
    """Map the weight of each response in the unit's prediction, describe that prediction, and zoom to its sources."""
    assert page.places is not None and state.unit is not None
    name = page.places.name(state.unit)
    choices = [state.choice, state.other] if state.side_by_side else [state.choice]
    weights = []
    for choice in choices:
        sentence, on_map = _prediction_of(scene, state, choice, unit)
        page.notes.append(f"{name}: {sentence}")
        weights.append(on_map)
    observed = scene.observed(state.model, state.scale)[unit]
    if not np.isnan(observed):
        page.notes.append(f"Its observed value is {number(observed)}, which the prediction did not use.")
    page.prompt = "Click it again, or press Escape, to go back."
    scale = continuous(weights, DIVERGING, tails=0)
    for choice, on_map in zip(choices, weights, strict=True):
        title = with_period(scene, state, f"Weight in the prediction for {name}, {scene.title(choice)}")
        page.panes.append(Pane(title, on_map, scale, "not used"))
    sources = np.concatenate([_main_sources(on_map) for on_map in weights])
    if len(sources):
        page.focus = np.r_[state.unit, sources]


def _main_sources(weights: np.ndarray) -> np.ndarray:
    """The fewest places that carry `FOCUS_SHARE` of the weights' sizes."""
    used = np.flatnonzero(~np.isnan(weights))
    order = used[np.argsort(-np.abs(weights[used]))]
    carried = np.cumsum(np.abs(weights[order]))
    return order[: np.searchsorted(carried, FOCUS_SHARE * carried.max(initial=0.0)) + 1]


def _prediction_of(scene: Scene, state: State, choice: Choice, unit: int) -> tuple[str, np.ndarray]:
    """A sentence on the unit's prediction, and each place's weight in it, with NaN for those not used."""
    value, lower, upper = (scene.column(choice, state, name)[unit] for name in (".fitted", ".lower", ".upper"))
    if np.isnan(value):
        sentence = (
            f"{scene.title(choice)} has no prediction: the unit lacks a covariate, or alone decides a coefficient."
        )
        return sentence, np.full(len(scene.units.labels), np.nan)
    weights = scene.units.on_map(scene.weights(choice, unit), state.period)
    weights[np.abs(weights) <= 1e-12] = np.nan
    used = (~np.isnan(weights)).sum()
    source = f"the responses of {counted(used, 'unit')}" if used else "no response"
    if scene.units.periods:
        source += " in this period, and from what the other periods tell"
    sentence = (
        f"{scene.title(choice)} predicts {number(value)} "
        f"({scene.interval_name(choice[0], state)}: {span(lower, upper)}) from {source}."
    )
    if used and is_generalised(scene.models[choice[0]]):
        sentence += " The weights apply on the scale of the link."
    elif used and scene.terms(choice[0], state.scale).scale == "original":
        sentence += " The weights apply to the logarithms."
    return sentence, weights
