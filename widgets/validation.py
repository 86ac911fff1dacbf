"""The validation view: cross-validated scores and plots, by model and predictor."""

import ipywidgets as ipw
import pandas as pd
from matplotlib.figure import Figure
from traitlets.utils.bunch import Bunch

import spreg_tidy

from .chrome import View, control, html_table, picture, png, row
from .scene import Choice, Scene, cross_validate

PLOTS = {
    "Observed against predicted": "scatter",
    "Tukey–Anscombe": "tukey_anscombe",
    "Normal QQ": "qq",
    "PIT histogram": "pit",
    "PIT distribution": "pit_ecdf",
    "Marginal calibration": "calibration",
    "Brier score": "brier",
}
FOLDS: dict[str, str | int | spreg_tidy.SpatialBlocks] = {
    "Leave one out": "loo",
    "5 random": 5,
    "10 random": 10,
    "5 spatial blocks": spreg_tidy.SpatialBlocks(5),
}


class ValidationView(View):
    """Every chosen model with every chosen predictor.

    Attributes
    ----------
    scores
        The latest table.
    """

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self.scene = scene
        self.scores = pd.DataFrame()
        self._runs: dict[tuple[Choice, str], spreg_tidy.CrossValidation] = {}
        models = list(scene.models)
        names = list(dict.fromkeys(name for model in models for name in scene.names(model)))
        self.models = control(ipw.SelectMultiple, "Models", options=models, value=models, rows=4)
        self.predictors = control(ipw.SelectMultiple, "Predictors", options=names, value=["TC", "BP"], rows=4)
        fold_names = list(FOLDS)
        if scene.geometry is None:
            fold_names.remove("5 spatial blocks")
        self.folds = control(ipw.Dropdown, "Folds", options=fold_names)
        self.kind = control(ipw.Dropdown, "Plot", options=list(PLOTS), value="PIT histogram")
        self.table = ipw.HTML()
        self.plot = picture()
        controls = [self.predictors, self.folds, self.kind]
        if len(models) > 1:
            controls.insert(0, self.models)
        self.children = [row(*controls), self.status, self.plot, self.table]
        for widget in controls:
            widget.observe(self.refresh, "value")
        self.refresh()

    def _run(self, choice: Choice) -> spreg_tidy.CrossValidation:
        """The cached cross-validation of a choice on the current folds."""
        key = (choice, self.folds.value)
        if key not in self._runs:
            res, predictor = self.scene.resolve(choice)
            self._runs[key] = cross_validate(res, FOLDS[self.folds.value], predictor)
        return self._runs[key]

    def refresh(self, change: Bunch | None = None) -> None:
        """Score and plot every chosen pair of a model and a predictor that has meaning for it."""
        with self.working():
            pairs = [(m, p) for m in self.models.value for p in self.predictors.value if p in self.scene.names(m)]
            runs = {" · ".join(pair): self._run(pair) for pair in pairs}
            if not runs:
                raise ValueError("Choose a model and a predictor that has meaning for it.")
            table = pd.concat([run.summary() for run in runs.values()]).set_axis(list(runs))
            self.scores = table[["n", "rmse", "crps", "log_score", "coverage", "me", "msse"]].sort_values("crps")
            self.table.value = html_table(self.scores)

            def draw(figure: Figure) -> None:
                for ax, kind in zip(figure.subplots(1, 2), ("scatter", PLOTS[self.kind.value]), strict=True):
                    for label, run in runs.items():
                        run.plot(kind, ax=ax, label=label)

            self.plot.value = png(draw, (9, 3.6))

    def failed(self) -> None:
        self.table.value = ""
        self.plot.value = b""
