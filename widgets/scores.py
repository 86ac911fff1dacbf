"""How well each predictor did: the table beside the map, whose numbers are those of the map."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from spreg_tidy import validate_predictions

from .errors import collected_warnings
from .memo import Memo
from .page import Row, Table
from .scene import Scene
from .state import DEFAULT_PREDICTORS, Choice, State
from .terms import is_generalised
from .words import counted, number, percent

FEW = 30  # scored units
KNOWS = {
    "X": "its own covariates",
    "XW": "also its neighbours' covariates",
    "XWy": "also the other units' responses",
}


def scored_units(scene: Scene, state: State) -> tuple[np.ndarray, bool]:
    """A mark on the units that are scored, and whether they are new. New units come first, if their truth is known."""
    is_known = scene.units.in_period(state.period) & ~np.isnan(scene.observed(state.model, state.scale))
    is_held_out = is_known & ~scene.was_fitted(state.model)
    return (is_held_out, True) if is_held_out.any() else (is_known, False)


def _is_normal(scene: Scene, state: State) -> bool:
    return state.scale == "response" and not is_generalised(scene.models[state.model])


def _errors_and_limits(scene: Scene, state: State, choice: Choice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The standard errors and limits of what would be observed, which the map's are not for a rate or a survey."""
    rows = scene.rows(state.model)
    terms = scene.terms(state.model, state.scale)
    if terms.scale == "rate":
        of_counts = _errors_and_limits(scene, replace(state, scale="response"), choice)
        se, lower, upper = (terms.observed(rows.assign(response=values)) for values in of_counts)
        return se, lower, upper
    se, lower, upper = (scene.column(choice, state, name) for name in (".se_fit", ".lower", ".upper"))
    if "known_variance" not in rows:
        return se, lower, upper
    if terms.scale == "original":  # the sampling variance is that of the logarithm
        return se, np.nan * lower, np.nan * upper
    se = np.sqrt(se**2 + rows["known_variance"].fillna(0).to_numpy())
    fitted = scene.column(choice, state, ".fitted")
    half_width = ndtri((1 + state.level) / 2) * se
    return se, fitted - half_width, fitted + half_width


def score(scene: Scene, state: State, choice: Choice) -> tuple[float, float, float]:
    """The RMSE; the CRPS of normal predictions or else the interval score; and the intervals' coverage."""
    fitted = scene.column(choice, state, ".fitted")
    is_scored = scored_units(scene, state)[0] & ~np.isnan(fitted)
    y = scene.observed(state.model, state.scale)[is_scored]
    se, lower, upper = (values[is_scored] for values in _errors_and_limits(scene, state, choice))
    rmse = np.sqrt(np.mean((y - fitted[is_scored]) ** 2))
    miss = np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
    coverage = float(np.mean(np.where(np.isnan(miss), np.nan, miss == 0)))
    if _is_normal(scene, state):
        return rmse, float(validate_predictions(y, fitted[is_scored], se, "crps")), coverage
    return rmse, np.mean(upper - lower + 2 * miss / (1 - state.level)), coverage


class ScoreBoard:
    """The scores of every predictor of one model, grouped by what the predictors know."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._memo = Memo(2000)

    def _score(self, state: State, name: str) -> tuple[float, float, float]:
        def attempt() -> tuple[float, float, float]:
            try:
                with collected_warnings():
                    return score(self._scene, state, (state.model, name))
            except Exception:  # choosing that predictor shows why
                return np.nan, np.nan, np.nan

        key = (state.model, id(self._scene.predictor(name)), state.level, state.scale, state.period)
        return self._memo.get(key, attempt)

    def table(self, state: State) -> Table:
        scene = self._scene
        if scene.changed_count:
            changed = counted(scene.changed_count, "unit")
            return Table(f"There are no scores: newdata changes the covariates of {changed}, as a scenario.", [], [])
        is_scored, is_held_out = scored_units(scene, state)
        when = f" in {scene.units.period_labels[state.period]}" if scene.units.periods else ""
        if not is_scored.any():
            return Table(f"There are no scores, since no response is known{when}.", [], [])
        if is_held_out:
            caption = f"Scores on {counted(is_scored.sum(), 'held-out unit')}{when}"
        else:
            caption = f"Scores on {counted(is_scored.sum(), 'unit')}{when}, each left out in turn"
        if is_scored.sum() < FEW:
            caption += ", too few to rank the predictors firmly"
        scores = {name: self._score(state, name) for name in scene.names(state.model)}
        least = min((rmse for rmse, _, _ in scores.values() if not np.isnan(rmse)), default=np.nan)
        rows = []
        for condset in DEFAULT_PREDICTORS:
            rows.append(Row([f"{condset} knows {KNOWS[condset]}"], "heading"))
            for name in scene.names(state.model, condset):
                rmse, spread, coverage = scores[name]
                label = f"{name} ★ best" if rmse <= least * (1 + 1e-9) else name
                cells = [label, number(rmse), number(spread), "" if np.isnan(coverage) else f"{coverage:.0%}"]
                is_current = name == state.predictor
                hint = scene.predictor(name).description
                rows.append(Row(cells, "current" if is_current else "plain", hint, ("predictor", name)))
        columns = ["", "RMSE", "CRPS" if _is_normal(scene, state) else "Interval score", "Covered"]
        hints = [
            "The best predictor has the lowest RMSE.",
            "The root mean squared error. Lower is better.",
            "It judges a prediction together with its uncertainty. Lower is better.",
            f"The share of responses inside their intervals. It should be near {percent(state.level)}.",
        ]
        if state.scale == "rate" or "known_variance" in scene.rows(state.model):
            caption += ". Their intervals also allow for sampling error"
        return Table(caption, columns, rows, hints)
