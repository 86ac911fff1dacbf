"""The outcome of cross-validation: predictions, scores and plots."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._typing import Array, Seed
from ..errors import InputError, check_choice, check_level, count, examples, generator, warn_unused
from ..inputs.logarithm import Logarithm
from ..tidiers.card import card_html
from .card import Validated, validation_card
from .forecasts import Draws, Normal, Predictive
from .scores import curves, error_statistics, row_scores

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("scatter", "tukey_anscombe", "qq", "pit", "pit_ecdf", "calibration", "calibration_difference", "brier", "map")
BACK_TRANSFORMED_KINDS = ("scatter", "tukey_anscombe")
BANDED_KINDS = ("qq", "pit", "pit_ecdf")
BATCHES = 20  # that stand in for the folds of leave-one-out


@dataclass(frozen=True, eq=False)
class HeldOut:
    """One predictor's predictions of the held-out rows.

    Attributes
    ----------
    frame
        The rows, with the columns that `CrossValidation.predictions` describes.
    validated
        What made the predictions.
    logarithm
        The transformation that the `.lgn_` columns undo, if there are any.
    draws
        Draws × rows of the response, where the predictive distribution is not normal.
    log_scores
        Each row's log score, where it is known better than the draws would tell.
    """

    frame: pd.DataFrame
    validated: Validated
    logarithm: Logarithm | None
    draws: Array | None
    log_scores: Array | None = None

    @property
    def predicted(self) -> Array:
        """Marks the rows that have a prediction, and a response to compare it with."""
        return (self.frame[".fitted"].notna() & self.frame[".observed"].notna()).to_numpy()

    def scored(self, back_transform: bool = False, rows: Array | None = None) -> tuple[Array, Predictive, Array]:
        """The observations that have a prediction, their predictions, and their batch for standard errors."""
        if back_transform and self.logarithm is None:
            raise InputError(
                "These folds have no back-transform. If the response is a logarithm, pass back_transform=True to "
                "cross_validate. Counts are scored on their own scale already."
            )
        if rows is None:
            rows = np.flatnonzero(self.predicted)
        names = [".observed", ".lgn_fitted", ".lgn_se"] if back_transform else [".observed", ".fitted", ".se_fit"]
        y, mean, se = self.frame[names].to_numpy(float)[rows].T
        batch = pd.factorize(self.frame[".fold"].to_numpy()[rows])[0]
        if batch.max() + 1 == len(rows):  # a fold of one row has no statistics of its own
            batch = batch % min(BATCHES, max(len(rows) // 2, 1))
        if self.draws is not None and not back_transform:
            return y, Draws(self.draws[:, rows], None if self.log_scores is None else self.log_scores[rows]), batch
        if back_transform and self.logarithm is not None:
            y = self.logarithm.undo(y)
        return y, Normal(mean, se), batch

    def statistics(
        self, level: float, *, by_fold: bool, back_transform: bool = False, rows: Array | None = None
    ) -> pd.DataFrame:
        """The statistics of all the rows together and then, if `by_fold`, those of each fold."""
        y, predictive, batch = self.scored(back_transform, rows)
        scores = {} if back_transform else row_scores(y, predictive, level)
        subsets = [np.arange(len(y))]
        if by_fold:
            subsets.extend(pd.Series(batch).groupby(batch).indices.values())
        table = []
        for subset in subsets:
            mean_scores = {name: values[subset].mean() for name, values in scores.items()}
            table.append(error_statistics(y[subset], predictive.take(subset)) | mean_scores)
        return pd.DataFrame(table)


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

    def __init__(self, held_out: HeldOut, problems: pd.DataFrame, model_name: str) -> None:
        self._held_out = held_out
        self._model_name = model_name
        self.problems = problems

    @property
    def predictions(self) -> pd.DataFrame:
        """A copy of the held-out rows with their predictions."""
        return self._held_out.frame.copy()

    @cached_property
    def _scores(self) -> pd.DataFrame:
        """Those that are on display. A notebook asks for both the text and the card."""
        return self.summary(se=True)

    def __repr__(self) -> str:
        frame = self._held_out.frame
        rows = count(len(frame), "row")
        folds = count(frame[".fold"].nunique(), "fold")
        scores = self._scores[:1].to_string(index=False, float_format="%.4g")
        return f"Cross-validation of {frame.attrs['predictor']}: {rows} in {folds}\n{scores}"

    def _repr_html_(self) -> str | None:
        held_out = self._held_out
        return card_html(
            lambda: validation_card(self._model_name, held_out.validated, held_out.frame, self._scores, self.problems)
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
        table = self._held_out.statistics(level, by_fold=se, back_transform=back_transform)
        out = pd.DataFrame([table.iloc[0], table[1:].sem()], index=["estimate", "std_error"])
        out.insert(0, "n", int(self._held_out.predicted.sum()))
        return out if se else out[:1]

    def plot(
        self,
        kind: str = "scatter",
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
        smooth: bool = False,
        back_transform: bool = False,
        seed: Seed = 0,
        band: bool | None = None,
    ) -> "Axes":
        """Draw one plot of the held-out predictions.

        Parameters
        ----------
        kind
            `"scatter"` (observed against predicted), `"tukey_anscombe"`, `"qq"`, `"pit"`, `"pit_ecdf"`,
            `"calibration"` (the predicted and observed distribution functions), `"calibration_difference"`, `"brier"`,
            or `"map"` of the errors.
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
        band
            Whether to shade a 95% simultaneous band on `"qq"`, `"pit"` and `"pit_ecdf"`. By default all have one, but
            for the QQ plot of a generalised model, whose errors are not normal.

        Returns
        -------
        Axes
            Pass it as `ax`, with a `label`, to overlay another model.
        """
        from .. import plots

        check_choice("kind", kind, KINDS)
        if back_transform and kind not in BACK_TRANSFORMED_KINDS:
            warn_unused("back_transform=True", f"it concerns the plots {examples(BACK_TRANSFORMED_KINDS)}")
        if band and kind not in BANDED_KINDS:
            warn_unused("band=True", f"it concerns the plots {examples(BANDED_KINDS)}")
        if kind == "map":
            return plots.map(self._held_out.frame, ".resid", ax=ax)
        back_transform = back_transform and kind in BACK_TRANSFORMED_KINDS
        y, predictive, _ = self._held_out.scored(back_transform)
        validated = self._held_out.validated
        response = str(validated.original) if back_transform else validated.response
        shared: dict[str, Any] = {"ax": ax, "label": label}
        error_title = f"Standardised error of {response}"
        if kind == "scatter":
            return plots.observed_predicted(y, predictive.mean, response=response, smooth=smooth, **shared)
        if kind == "tukey_anscombe":
            fitted_title = f"Predicted {response}"
            errors = predictive.z(y)
            return plots.residuals(
                predictive.mean, errors, error_title, fitted_title=fitted_title, smooth=smooth, **shared
            )
        if kind == "qq":
            band = validated.is_normal if band is None else band
            return plots.qq(predictive.z(y), band=band, title=error_title, **shared)
        if kind in ("pit", "pit_ecdf"):
            transforms = predictive.pit(y, generator(seed))
            return plots.pit(transforms, cumulative=kind == "pit_ecdf", band=band is None or band, **shared)
        table = curves(y, predictive, None)
        if kind == "brier":
            return plots.brier(table, response=response, **shared)
        return plots.calibration(table, difference=kind == "calibration_difference", response=response, **shared)
