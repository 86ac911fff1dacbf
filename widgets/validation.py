"""The Validation tab: cross-validated scores and plots, by model and predictor."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import ipywidgets as ipw
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from spreg_tidy import CrossValidation, SpatialBlocks, cross_validate

from .code import IMPORTS, subplots_code
from .errors import ExplorerError, tell
from .memo import Memo
from .page import Control, Page, Row, Table, labelled
from .scene import Scene
from .state import Choice, State
from .tab import Host, Tab, put_cautions
from .words import number

PLOTS = {
    "Observed against predicted": "scatter",
    "Tukey–Anscombe": "tukey_anscombe",
    "Normal QQ": "qq",
    "PIT histogram": "pit",
    "PIT distribution": "pit_ecdf",
    "Marginal calibration": "calibration",
    "Brier score": "brier",
}
FOLDS: dict[str, str | int | SpatialBlocks] = {
    "Leave one out": "loo",
    "5 random": 5,
    "10 random": 10,
    "5 spatial blocks": SpatialBlocks(5),
}
# Each score's heading, and how to read it.
SCORES = {
    "n": ("Rows", "The number of rows that were scored."),
    "rmse": ("RMSE", "The root mean squared error. Lower is better."),
    "crps": ("CRPS", "It judges a prediction together with its uncertainty. Lower is better."),
    "log_score": ("Log score", "Minus the log density of what was observed. Lower is better."),
    "coverage": ("Covered", "The share of responses inside their 95% intervals."),
    "me": ("Mean error", "Near zero if the predictions have no bias."),
    "msse": ("Mean z²", "The mean squared standardised error. Near one if the standard errors are right."),
}
INK = "#010203"  # stands in an SVG for the colour of the page's text
_INKED = ["text.color", "axes.labelcolor", "axes.edgecolor", "xtick.color", "ytick.color"]


def _scored_responses(run: CrossValidation) -> np.ndarray:
    predictions = run.predictions
    return predictions[".observed"][predictions[".fitted"].notna()].dropna().to_numpy()


class ValidationView(Tab):
    """Every chosen model with every chosen predictor.

    Attributes
    ----------
    models, predictors, folds, kind
        The controls: set `folds.value` to one of `folds.options`, and so on.
    """

    name = "validation"

    def __init__(self, host: Host, scene: Scene) -> None:
        super().__init__(host, scene)
        self._memo = Memo(64)
        models = list(scene.models)
        names = list(dict.fromkeys(name for model in models for name in scene.names(model)))
        self.models = ipw.SelectMultiple(options=models, value=models)
        self.predictors = ipw.SelectMultiple(options=names, value=["TC", "BP"])
        has_places = scene.units.shapes is not None
        self.folds = ipw.Dropdown(options=[name for name in FOLDS if has_places or "spatial" not in name])
        self.kind = ipw.Dropdown(options=list(PLOTS), value="PIT histogram")
        for control in (self.models, self.predictors, self.folds, self.kind):
            control.observe(self.refresh, "value")

    def _choices(self) -> list[Choice]:
        pairs = [(model, name) for model in self.models.value for name in self.predictors.value]
        choices = [(model, name) for model, name in pairs if name in self.scene.names(model)]
        if not choices:
            raise ExplorerError("Nothing is chosen. Tick a model, and a predictor that has meaning for it.")
        return choices

    def _runs(self) -> dict[str, CrossValidation]:
        """The cross-validation of each choice on the current folds, on the scale of the formula's left side."""
        runs = {}
        for model, name in self._choices():
            predictor = self.scene.predictor(name)
            run = partial(
                cross_validate, self.scene.models[model], FOLDS[self.folds.value], predictor, back_transform=False
            )
            runs[f"{model} · {name}"] = self._memo.get((model, id(predictor), self.folds.value), run)
        return runs

    @property
    def scores(self) -> pd.DataFrame:
        """A row for each model and predictor, with the lowest CRPS first."""
        runs = self._runs()
        summaries = [self._memo.get(run, run.summary) for run in runs.values()]
        return pd.concat(summaries).set_axis(list(runs))[list(SCORES)].sort_values("crps")

    def plot_kinds(self, kind: str | None = None) -> list[str]:
        """Those of the plots on the page."""
        return list(dict.fromkeys(["scatter", PLOTS[kind or self.kind.value]]))

    def draw(self, ax: Axes, kind: str) -> None:
        """Overlay every run's plot of one kind."""
        for label, run in self._runs().items():
            run.plot(kind, ax=ax, label=label)
        ax.spines[["top", "right"]].set_visible(False)

    def _picture(self, kind: str) -> str:
        """A plot as an SVG without a background, whose text and axes take the colour of the page's text."""
        style: dict[Any, Any] = dict.fromkeys(_INKED, INK) | {
            "font.size": 9,
            "legend.fontsize": 8,
            "legend.frameon": False,
        }
        with matplotlib.rc_context(style):
            figure = Figure((4.8, 2.9), layout="constrained")
            self.draw(figure.subplots(), kind)
            text = io.StringIO()
            figure.savefig(text, format="svg", transparent=True, dpi=150, metadata={"Date": None})
        svg = text.getvalue()
        return svg[svg.index("<svg") :].replace(INK, "currentColor")

    def _fill(self, page: Page, state: State, **changes: Any) -> None:
        kind = changes.get("kind", self.kind.value)
        if len(self.scene.models) > 1:
            page.controls.append(
                Control("several", "models", "Models", self.models.value, labelled(self.models.options))
            )
        page.controls += [
            Control("several", "predictors", "Predictors", self.predictors.value, labelled(self.predictors.options)),
            Control("list", "folds", "Folds", self.folds.value, labelled(self.folds.options)),
            Control("list", "kind", "Plot", kind, labelled(list(PLOTS))),
        ]
        runs = tuple(self._runs().values())
        responses = {self.scene.terms(model, "response").name for model, _ in self._choices()}
        if len(responses) > 1:
            tell(f"These models predict {' and '.join(sorted(responses))}, so their scores cannot be compared.")
        observed = {np.sort(_scored_responses(run)).tobytes() for run in runs}
        if len(responses) == 1 and len(observed) > 1:
            tell("These models were scored on different rows, so their scores cannot be compared.")
        put_cautions(page, self.scene, [model for model, _ in self._choices()])
        page.pictures = [self._memo.get((runs, one), partial(self._picture, one)) for one in self.plot_kinds(kind)]
        page.tables = [self._table(marks_best=len(responses) == len(observed) == 1)]
        page.code = self._code(kind)

    def _table(self, marks_best: bool) -> Table:
        scores = self.scores
        rows = []
        for label, values in scores.iterrows():
            is_best = marks_best and len(scores) > 1 and values["crps"] <= scores["crps"].min() * (1 + 1e-9)
            cells = {name: number(value) for name, value in values.items()} | {"coverage": f"{values['coverage']:.0%}"}
            rows.append(Row([f"{label} ★ best" if is_best else str(label), *cells.values()]))
        headings, hints = zip(*SCORES.values(), strict=True)
        return Table("", ["", *headings], rows, ["The best has the lowest CRPS.", *hints])

    def _code(self, kind: str) -> str:
        names = self._host.names
        folds = FOLDS[self.folds.value]
        lines = [
            *IMPORTS,
            "",
            f"folds = {'st.SpatialBlocks(5)' if isinstance(folds, SpatialBlocks) else repr(folds)}",
            "runs = {",
        ]
        for model, name in self._choices():
            call = f"st.cross_validate({names.results(model)}, folds, {names.predictor(name)}, back_transform=False)"
            lines.append(f"    {f'{model} · {name}'!r}: {call},")
        kinds = self.plot_kinds(kind)
        lines += [
            "}",
            "scores = pd.concat([run.summary() for run in runs.values()]).set_axis(list(runs))",
            subplots_code(len(kinds)),
            f"for ax, kind in zip(axes[0], {kinds}):",
            "    for label, run in runs.items():",
            "        run.plot(kind, ax=ax, label=label)",
        ]
        return "\n".join(lines)

    def pages_to_share(self, state: State) -> Iterator[Callable[[], Page]]:
        for kind in PLOTS:
            yield partial(self.page, state, kind=kind)
