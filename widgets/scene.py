"""The numbers behind the explorer: the units on the map, and each model's predictions for them."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

import spreg_tidy
from spreg_tidy import CrossValidation, Results, SpatialBlocks, predictors

Choice = tuple[str, str]  # a model's name and a predictor's
SCORES = {"rmse": "RMSE", "crps": "CRPS", "coverage": "coverage"}
_CACHE_SIZE = 24  # frames of predictions


class Scene:
    """The first model's rows that `newdata` does not repeat, and then the rows of `newdata`.

    Attributes
    ----------
    rows
        As from `res.rows`, for those units.
    fresh
        Marks the units that are not in the fit.
    observed
        Each unit's response, with NaN where it is unknown.
    """

    def __init__(self, models: Mapping[str, Results], newdata: pd.DataFrame | None) -> None:
        self.models = dict(models)
        self.newdata = None if newdata is None else newdata.copy()
        self.custom: dict[str, predictors.Predictor] = {}  # predictors that came as objects
        first = next(iter(self.models.values()))
        own = first.rows()
        self._labels = own.index
        self._new = own[:0] if newdata is None else first.rows(self.newdata)
        self._kept = np.setdiff1d(np.arange(len(own)), self._new["position"])
        self.rows = pd.concat([own.iloc[self._kept], self._new]) if len(self._new) else own
        self.fresh = self.rows["position"].to_numpy() < 0
        # A unit of the fit keeps its own response, whatever newdata says.
        self.observed = np.where(self.fresh, self.rows["response"], own["response"].to_numpy()[self.rows["position"]])
        self.periods = sorted(self.rows["period"].dropna().unique().tolist()) if "period" in self.rows else []
        # The map has a place for each unit or, in a panel, for each entity.
        self._place = pd.factorize(self.rows["entity"])[0] if self.periods else np.arange(len(self.rows))
        self._cache: dict[Hashable, pd.DataFrame] = {}

    @property
    def geometry(self) -> pd.Series | None:
        """The GeoSeries of the map's places, if they have geometry."""
        _, first_rows = np.unique(self._place, return_index=True)
        places = self.rows.iloc[first_rows]
        if self.periods:
            places = places.set_index("entity")
        geometry = getattr(places, "geometry", None)
        return None if geometry is None or geometry.isna().all() else geometry

    def visible(self, period: Hashable) -> np.ndarray:
        """The unit at each place of the map, or −1."""
        units = np.flatnonzero(self.rows["period"] == period) if self.periods else np.arange(len(self.rows))
        out = np.full(self._place.max() + 1, -1)
        out[self._place[units]] = units
        return out

    def on_map(self, values: np.ndarray, period: Hashable) -> np.ndarray:
        """The units' values at the places of the map, with NaN where a place has no unit in this period."""
        return np.r_[values, np.nan][self.visible(period)]

    def predictor(self, name: str) -> predictors.Predictor:
        return self.custom.get(name) or predictors.get(name)

    def resolve(self, choice: Choice) -> tuple[Results, predictors.Predictor]:
        """The results and the predictor that a choice names."""
        model, predictor = choice
        return self.models[model], self.predictor(predictor)

    def names(self, model: str, condset: str | None = None) -> list[str]:
        """The names of the predictors on offer for a model, with those that came as objects last."""
        own = [name for name, predictor in self.custom.items() if condset in (None, predictor.condset)]
        return list(dict.fromkeys(predictors.available(self.models[model], condset) + own))

    def augment(self, choice: Choice, level: float, new: bool) -> pd.DataFrame:
        """The cached output of `augment`: for `newdata` if `new`, and else for the model's own data."""
        res, predictor = self.resolve(choice)
        key = (*choice, id(predictor), level, new)
        if key not in self._cache:
            if len(self._cache) >= _CACHE_SIZE:
                del self._cache[next(iter(self._cache))]
            self._cache[key] = spreg_tidy.augment(
                res,
                self.newdata if new else None,
                predictor,
                se_fit=True,
                interval="prediction",
                level=level,
                scale=response_scale(res),
            )
        return self._cache[key]

    def _aligned(self, values: pd.Series) -> np.ndarray:
        """Values for one model's data, in the order of the first model's."""
        return (values if values.index.equals(self._labels) else values.reindex(self._labels)).to_numpy(float)

    def column(self, choice: Choice, level: float, name: str) -> np.ndarray:
        """One column of `augment`, for every unit of the scene."""
        pieces = [np.zeros(0)]
        if len(self._kept):
            pieces.append(self._aligned(self.augment(choice, level, new=False)[name])[self._kept])
        if len(self._new):
            pieces.append(self.augment(choice, level, new=True)[name].to_numpy())
        return np.concatenate(pieces)

    def weights(self, choice: Choice, unit: int) -> np.ndarray:
        """Each unit's weight in the prediction for one."""
        res, predictor = self.resolve(choice)
        if unit >= len(self._kept):
            weights = res.prediction_weights(unit - len(self._kept), self.newdata, predictor)
        else:
            labels = res.rows().index
            row = self._kept[unit]
            if not labels.equals(self._labels):
                row = labels.get_loc(self._labels[row])
            weights = res.prediction_weights(row, None, predictor)
        return np.where(self.fresh, 0.0, np.nan_to_num(self._aligned(weights))[self.rows["position"]])

    @property
    def held_out(self) -> np.ndarray:
        """Marks the new units whose response is known."""
        return self.fresh & ~np.isnan(self.observed)

    def scores(self, choice: Choice, level: float) -> list[float]:
        """The `SCORES` on the new units where their truth is known, or else by leaving one out of the fit."""
        res, predictor = self.resolve(choice)
        if not self.held_out.any():
            return cross_validate(res, "loo", predictor).summary(level=level).loc["estimate", list(SCORES)].tolist()
        out = self.augment(choice, level, new=True)
        y = np.where(self.held_out, self.observed, np.nan)[len(self._kept) :]
        if is_generalised(res):
            pred = res.posterior_predict(self.newdata, predictor, draws=1000, seed=0)
            se = None
        else:
            pred = out[".fitted"].to_numpy()
            se = out[".se_fit"].to_numpy()
        scored = ~np.isnan(y) & out[".fitted"].notna()
        covered = (out[".lower"] <= y) & (y <= out[".upper"])
        statistics: pd.Series = spreg_tidy.validate_predictions(y, pred, se, "st")
        crps = spreg_tidy.validate_predictions(y, pred, se, "crps")
        return [statistics["rmse"], crps, covered[scored].mean()]


def is_generalised(res: Any) -> bool:
    """Whether the model has a link function, as one for counts has."""
    return hasattr(res, "dispersion")


def cross_validate(res: Any, folds: str | int | SpatialBlocks, predictor: predictors.Predictor) -> CrossValidation:
    """Cross-validate on the scale of the formula's left side, which is the one that the explorer shows."""
    return spreg_tidy.cross_validate(res, folds, predictor, back_transform=False)


def response_scale(res: Any) -> str:
    """The `scale=` that gives predictions of the formula's left side."""
    return "response" if is_generalised(res) else "link"
