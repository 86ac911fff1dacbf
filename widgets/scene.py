"""The numbers behind the explorer: each model's responses and predictions, for the units that it shows."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spreg_tidy import as_pandas, augment_loo, predictors

from .matching import changed_rows, matching_rows, stackable
from .memo import Memo
from .state import DEFAULT_PREDICTORS, Choice, State
from .terms import Terms, terms_of
from .units import Units
from .words import percent

if TYPE_CHECKING:
    from geopandas import GeoSeries

QUICK = 2000  # with more units than this, work on every predictor waits to be asked for
KEPT_NUMBERS = 2e7  # in the cache of predictions


class Scene:
    """Several models, on the units of the first. No prediction here has seen its own unit's response.

    Attributes
    ----------
    custom
        The predictors that came as objects, by name.
    changed_count
        The number of the fit's units whose covariates `newdata` changes. If there are any it is a scenario, which
        reaches the fit's other units too. They are then put in front of its rows, and `added_count` is their number.
    """

    def __init__(self, models: Mapping[str, Any], newdata: Any, outline: "GeoSeries | None") -> None:
        self.models = dict(models)
        first = next(iter(self.models.values()))
        self.is_raster = hasattr(newdata, "dims")
        self.is_table = type(newdata).__module__.startswith(("polars", "pyarrow", "geopandas.io"))
        if self.is_raster:
            newdata = first.cells(newdata)
        elif self.is_table:
            newdata = as_pandas(newdata)
        elif isinstance(newdata, dict):
            newdata = pd.DataFrame(newdata)
        self.newdata = None if newdata is None else newdata.copy()
        self.changed_count = 0
        self.added_count = 0
        if self.newdata is not None:
            self._complete_scenario(first, self.newdata)
        self.units = Units(first, self.newdata, outline)
        self.custom: dict[str, predictors.Predictor] = {}
        self._given: list[predictors.Predictor] = []  # caches know them by their ids, so none may be freed
        self._own_rows = {name: self.units.own if res is first else res.rows() for name, res in self.models.items()}
        self._terms = {name: terms_of(res, self._own_rows[name]) for name, res in self.models.items()}
        self.positions = {
            name: np.arange(len(rows)) if rows is self.units.own else matching_rows(self.units.own, rows, name)
            for name, rows in self._own_rows.items()
        }
        self._rows: dict[str, pd.DataFrame] = {}
        self._predictions = Memo(int(np.clip(KEPT_NUMBERS / (8 * self.units.size), 24, 1000)))

    def _complete_scenario(self, first: Any, newdata: pd.DataFrame) -> None:
        data = first.data
        positions = first.rows(newdata)["position"].to_numpy()
        self.changed_count = int(changed_rows(data, newdata, positions, first.covariates).sum())
        others = np.setdiff1d(np.arange(len(data)), positions)
        if self.changed_count and len(others):
            self.added_count = len(others)
            self.newdata = pd.concat([data.iloc[others], stackable(data, newdata)])

    @property
    def is_quick(self) -> bool:
        """Whether every predictor can be run without a long wait."""
        return self.units.size <= QUICK and all(res.method != "bayes" for res in self.models.values())

    # Predictors.

    def predictor(self, name: str) -> predictors.Predictor:
        return self.custom.get(name) or predictors.get(name)

    def remember(self, predictor: predictors.Predictor) -> None:
        """Know a predictor that came as an object by its name."""
        self.custom[predictor.name] = predictor
        self._given.append(predictor)

    def names(self, model: str, condset: str | None = None) -> list[str]:
        """The names of the predictors on offer for a model, with those that came as objects last."""
        own = [name for name, predictor in self.custom.items() if condset in (None, predictor.condset)]
        return list(dict.fromkeys(predictors.available(self.models[model], condset) + own))

    def title(self, choice: Choice) -> str:
        """The predictor's name, after the model's if there are several models."""
        model, predictor = choice
        return f"{model} · {predictor}" if len(self.models) > 1 else predictor

    def another(self, choice: Choice) -> Choice:
        """Something to compare a choice with: its predictor in another model, or else another predictor."""
        model, predictor = choice
        for name in self.models:
            if name != model:
                return name, predictor if predictor in self.names(name) else DEFAULT_PREDICTORS["XWy"]
        return model, "BP" if predictor == "TC" else "TC"

    # Responses.

    def scales(self, model: str) -> dict[str, Terms]:
        return self._terms[model]

    def terms(self, model: str, scale: str) -> Terms:
        """A model that lacks the scale is shown on that of its response."""
        return self._terms[model].get(scale, self._terms[model]["response"])

    def has_same_rows(self, model: str) -> bool:
        """Whether a model's data has the first model's units, in their order."""
        return np.array_equal(self.positions[model], np.arange(len(self._own_rows[model])))

    def aligned(self, model: str, values: np.ndarray) -> np.ndarray:
        """Values for the rows of one model's data, at the same units among the first model's."""
        return np.r_[values, np.nan][self.positions[model]]

    def rows(self, model: str) -> pd.DataFrame:
        """The numbers of `res.rows` for each unit. A unit of the fit keeps its own response, whatever newdata says."""
        if model not in self._rows:
            own = self._own_rows[model]
            new = None if self.newdata is None else self.models[model].rows(self.newdata)
            columns = {}
            for name in own.columns.intersection(["response", "exposure", "original", "known_variance"]):
                of_fit = self.units.joined(self.aligned(model, own[name].to_numpy(float)), None)
                if new is not None:
                    of_new = self.units.joined(of_fit[~self.units.is_new], new[name].to_numpy(float))
                    of_fit = np.where(np.isnan(of_fit), of_new, of_fit)
                columns[name] = of_fit
            self._rows[model] = pd.DataFrame(columns)
        return self._rows[model]

    def observed(self, model: str, scale: str) -> np.ndarray:
        """Each unit's response, with NaN where it is unknown."""
        return self.terms(model, scale).observed(self.rows(model))

    def lacks_exposure(self, model: str) -> np.ndarray:
        """Marks the new units for which only a rate can be predicted."""
        rows = self.rows(model)
        return self.units.is_new & (rows["exposure"].isna().to_numpy() if "exposure" in rows else False)

    def interval_name(self, model: str, state: State) -> str:
        """What the intervals are called. Unless they bound an observation, it says what they bound."""
        name = f"{percent(state.level)} interval"
        if self.terms(model, state.scale).scale == "rate":
            return f"{name} for the underlying rate"
        return f"{name} for the true value" if "known_variance" in self._own_rows[model] else name

    def was_fitted(self, model: str) -> np.ndarray:
        """Marks the units whose response the model has seen."""
        responses = self.aligned(model, self._own_rows[model]["response"].to_numpy(float))
        return ~np.isnan(self.units.joined(responses, None))

    def threshold(self, state: State) -> float:
        """The threshold for exceedance. Unless one was chosen it is the median response, rounded."""
        if state.threshold is not None:
            return state.threshold
        return float(f"{np.nanmedian(self.observed(state.model, state.scale)):.3g}")

    # Predictions.

    def augment(self, choice: Choice, state: State, of_newdata: bool, exceeds: bool = False) -> pd.DataFrame:
        """`augment_loo`'s frame for `newdata` or for the model's own data, with `.exceedance` if it `exceeds`."""
        model, name = choice
        predictor = self.predictor(name)
        terms = self.terms(model, state.scale)
        threshold = self.threshold(state) / terms.per if exceeds else None
        return self._predictions.get(
            (*choice, id(predictor), state.level, terms.scale, threshold, of_newdata),
            lambda: augment_loo(
                self.models[model],
                self.newdata if of_newdata else None,
                predictor,
                level=state.level,
                threshold=threshold,
                **terms.options,
            ),
        )

    def column(self, choice: Choice, state: State, name: str) -> np.ndarray:
        """One column of `augment_loo`, such as `.fitted`, for every unit and in the reader's terms."""
        model = choice[0]
        terms = self.terms(model, state.scale)
        exceeds = name == ".exceedance"
        own = np.full(len(self.units.own), np.nan)
        if (self.units.new_row < 0).any():
            own = self.aligned(model, terms.predicted(self.augment(choice, state, False, exceeds), name))
        new = None if self.newdata is None else terms.predicted(self.augment(choice, state, True, exceeds), name)
        values = self.units.joined(own, new)
        return values if terms.scale == "rate" else np.where(self.lacks_exposure(model), np.nan, values)

    def source_of(self, model: str, unit: int) -> tuple[int, bool]:
        """A unit's position in the frame that it is predicted from, and whether that frame is `newdata`."""
        if self.units.new_row[unit] >= 0:
            return int(self.units.new_row[unit]), True
        return int(self.positions[model][unit]), False

    def weights(self, choice: Choice, unit: int) -> np.ndarray:
        """Each unit's weight in the prediction for one."""
        model, name = choice
        row, is_of_newdata = self.source_of(model, unit)
        frame = self.newdata if is_of_newdata else None
        weights = self.models[model].prediction_weights(row, frame, self.predictor(name), leave_out=True)
        return np.nan_to_num(self.units.joined(self.aligned(model, weights.to_numpy()), None))
