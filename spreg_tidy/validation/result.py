"""The outcome of cross-validation: predictions, scores and plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._typing import Array, Seed
from ..errors import InputError, check_choice, check_level, count, examples, generator, warn_unused
from ..inputs.logarithm import Logarithm
from .forecasts import Draws, Normal, Predictive
from .scores import curves, error_statistics, row_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("scatter", "tukey_anscombe", "qq", "pit", "pit_ecdf", "calibration", "brier", "map")
BATCHES = 20


class CrossValidation:
    """What `cross_validate` returns.

    Attributes
    ----------
    predictions
        The held-out rows, in the data's order, with `.fitted, .se_fit, .fold, .observed, .resid`, and for a
        logged response `.lgn_fitted, .lgn_se`. For counts, `.fitted` and `.se_fit` are on the link scale, while
        `.resid` and the scores come from draws of the count.
    problems
        `fold, outcome, message` for each fold that failed or warned.
    """

    def __init__(
        self, predictions: pd.DataFrame, problems: pd.DataFrame, logarithm: Logarithm | None, draws: Array | None
    ) -> None:
        self._draws = draws
        self._predictions = predictions
        self._logarithm = logarithm
        self.problems = problems

    @property
    def predictions(self) -> pd.DataFrame:
        """A copy of the held-out rows with their predictions."""
        return self._predictions.copy()

    def __repr__(self) -> str:
        rows, folds = len(self._predictions), self._predictions[".fold"].nunique()
        name, scores = self._predictions.attrs["predictor"], self.summary().to_string(index=False, float_format="%.4g")
        return f"Cross-validation of {name}: {count(rows, 'row')} in {count(folds, 'fold')}\n{scores}"

    def _scored(self, back_transform: bool = False, rows: Array | None = None) -> tuple[Array, Predictive, Array]:
        """The observations that have a prediction, their predictions, and their batch for standard errors."""
        frame = self._predictions
        if back_transform and self._logarithm is None:
            raise InputError(
                "These folds have no back-transform. If the response is a logarithm, pass back_transform=True to "
                "cross_validate. Counts are scored on their own scale already."
            )
        rows = np.flatnonzero(frame[".fitted"].notna()) if rows is None else rows
        names = [".observed", ".lgn_fitted", ".lgn_se"] if back_transform else [".observed", ".fitted", ".se_fit"]
        y, mean, se = frame[names].to_numpy(float)[rows].T
        batch = pd.factorize(frame[".fold"].to_numpy()[rows])[0]
        if batch.max() + 1 == len(rows):  # a fold of one row has no statistics of its own
            batch = batch % min(BATCHES, max(len(rows) // 2, 1))
        if self._draws is not None and not back_transform:
            return y, Draws(self._draws[:, rows]), batch
        if back_transform and self._logarithm is not None:
            y = self._logarithm.undo(y)
        return y, Normal(mean, se), batch

    def _table(self, level: float, back_transform: bool, by_fold: bool, rows: Array | None = None) -> pd.DataFrame:
        """The statistics of all the rows together, then those of each fold."""
        y, predictive, batch = self._scored(back_transform, rows)
        scores = {} if back_transform else row_scores(y, predictive, level)
        parts = [np.arange(len(y)), *(pd.Series(batch).groupby(batch).indices.values() if by_fold else ())]
        return pd.DataFrame(
            error_statistics(y[part], predictive.take(part)) | {name: v[part].mean() for name, v in scores.items()}
            for part in parts
        )

    def summary(self, se: bool = False, *, level: float = 0.95, back_transform: bool = False) -> pd.DataFrame:
        """Score the predictions over all the rows.

        Parameters
        ----------
        se
            Add the row `std_error`: the folds' standard deviation over the root of their number. For leave-one-out,
            twenty interleaved batches of rows stand in for the folds.
        level
            For `interval_score` and `coverage`.
        back_transform
            Give the error statistics on the original scale of a logged response.

        Returns
        -------
        DataFrame
            The number of rows `n` and a column per score, in the row `estimate`.
        """
        check_level(level)
        table = self._table(level, back_transform, se)
        out = pd.DataFrame([table.iloc[0], table[1:].sem()], index=["estimate", "std_error"])
        out.insert(0, "n", int(self._predictions[".fitted"].notna().sum()))
        return out[: 1 + se]

    def plot(
        self,
        kind: str = "scatter",
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
        smooth: bool = False,
        back_transform: bool = False,
        seed: Seed = 0,
    ) -> "Axes":
        """Draw one plot of the held-out predictions.

        Parameters
        ----------
        kind
            `"scatter"` (observed against predicted), `"tukey_anscombe"`, `"qq"`, `"pit"`, `"pit_ecdf"`,
            `"calibration"`, `"brier"`, or `"map"` of the errors.
        ax
            The matplotlib Axes to draw on. By default a new figure is made.
        label
            A name for the legend, which tells overlaid models apart.
        smooth
            Add a lowess curve to the first two.
        back_transform
            Draw those two on the original scale of a logged response.
        seed
            Breaks ties in the PIT of draws.

        Returns
        -------
        Axes
            Pass it as `ax`, with a `label`, to overlay another model.
        """
        from .. import plots

        check_choice("kind", kind, KINDS)
        if kind == "map":
            return plots.map(self._predictions, ".resid", ax=ax)
        if back_transform and kind not in KINDS[:2]:
            warn_unused("back_transform=True", f"it concerns the plots {examples(KINDS[:2])}")
        y, predictive, _ = self._scored(back_transform and kind in KINDS[:2])
        where: dict[str, Any] = {"ax": ax, "label": label}
        if kind == "scatter":
            return plots.observed_predicted(y, predictive.mean, smooth=smooth, **where)
        if kind == "tukey_anscombe":
            return plots.residuals(predictive.mean, predictive.z(y), "Standardised error", smooth=smooth, **where)
        if kind == "qq":
            return plots.qq(predictive.z(y), **where)
        if kind in ("pit", "pit_ecdf"):
            return plots.pit(predictive.pit(y, generator(seed)), cumulative=kind == "pit_ecdf", **where)
        return (plots.calibration if kind == "calibration" else plots.brier)(curves(y, predictive, None), **where)
