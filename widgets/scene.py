"""The numbers behind the explorer: the units on the map, and each model's predictions for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

import spreg_tidy
from spreg_tidy import predictors

Choice = tuple[str, str]  # a model's name and a predictor's
SCORES = {"rmse": "RMSE", "crps": "CRPS", "coverage": "coverage"}
_KEPT = 24  # predictions that stay cached


class Scene:
    """The first model's rows that `newdata` does not repeat, and then the rows of `newdata`.

    Attributes
    ----------
    rows
        As from `res.rows`, for those units.
    """

    def __init__(self, models: Mapping[str, Any], newdata: Any) -> None:
        self.models, self.newdata = dict(models), None if newdata is None else newdata.copy()
        self.custom: dict[str, Any] = {}  # predictors that came as objects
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
        self._cache: dict[tuple[Any, ...], pd.DataFrame] = {}

    @property
    def geometry(self) -> Any:
        places = self.rows.iloc[np.unique(self._place, return_index=True)[1]]
        found = getattr(places.set_index("entity") if self.periods else places, "geometry", None)
        return found if found is not None and not found.isna().all() else None

    def visible(self, period: Any) -> NDArray[Any]:
        """The unit at each place of the map, or −1."""
        units = np.flatnonzero(self.rows["period"] == period) if self.periods else np.arange(len(self.rows))
        out = np.full(self._place.max() + 1, -1)
        out[self._place[units]] = units
        return out

    def on_map(self, values: NDArray[Any], period: Any) -> NDArray[Any]:
        return np.r_[values, np.nan][self.visible(period)]

    def predictor(self, name: str) -> Any:
        return self.custom.get(name) or predictors.get(name)

    def names(self, model: str, condset: str | None = None) -> list[str]:
        own = [name for name, predictor in self.custom.items() if condset in (None, predictor.condset)]
        return list(dict.fromkeys(predictors.available(self.models[model], condset) + own))

    def augment(self, choice: Choice, level: float, new: bool) -> pd.DataFrame:
        predictor = self.predictor(choice[1])
        key = (*choice, id(predictor), level, new)
        if key not in self._cache:
            if len(self._cache) >= _KEPT:
                del self._cache[next(iter(self._cache))]
            self._cache[key] = spreg_tidy.augment(
                self.models[choice[0]],
                self.newdata if new else None,
                predictor,
                se_fit=True,
                interval="prediction",
                level=level,
                scale=response_scale(self.models[choice[0]]),
            )
        return self._cache[key]

    def _aligned(self, values: pd.Series) -> NDArray[Any]:
        """Values for one model's data, in the order of the first model's."""
        return (values if values.index.equals(self._labels) else values.reindex(self._labels)).to_numpy(float)

    def column(self, choice: Choice, level: float, name: str) -> NDArray[Any]:
        old: Any = self._aligned(self.augment(choice, level, False)[name])[self._kept] if len(self._kept) else []
        return np.r_[old, self.augment(choice, level, True)[name] if len(self._new) else []]

    def weights(self, choice: Choice, unit: int) -> NDArray[Any]:
        """Each unit's weight in the prediction for one."""
        res, predictor = self.models[choice[0]], self.predictor(choice[1])
        if unit >= len(self._kept):
            found = res.prediction_weights(unit - len(self._kept), self.newdata, predictor)
        else:
            labels, row = res.rows().index, self._kept[unit]
            found = res.prediction_weights(
                row if labels.equals(self._labels) else labels.get_loc(self._labels[row]), None, predictor
            )
        return np.where(self.fresh, 0.0, np.nan_to_num(self._aligned(found))[self.rows["position"]])

    @property
    def held_out(self) -> NDArray[Any]:
        """Marks the new units whose response is known."""
        return self.fresh & ~np.isnan(self.observed)

    def scores(self, choice: Choice, level: float) -> list[float]:
        """On the new units where their truth is known; else by leaving one out of the fit."""
        res, predictor = self.models[choice[0]], self.predictor(choice[1])
        if not self.held_out.any():
            return cross_validate(res, "loo", predictor).summary(level=level).loc["estimate", list(SCORES)].tolist()
        out = self.augment(choice, level, True)
        y = np.where(self.held_out, self.observed, np.nan)[len(self._kept) :]
        given: tuple[Any, Any, Any] = (y, out[".fitted"].to_numpy(), out[".se_fit"].to_numpy())
        if counts(res):
            given = (y, res.posterior_predict(self.newdata, predictor, draws=1000, seed=0), None)
        inside = ((out[".lower"] <= y) & (y <= out[".upper"]))[~np.isnan(y) & out[".fitted"].notna()]
        rmse = spreg_tidy.validate_predictions(*given, statistic="st")["rmse"]
        return [rmse, spreg_tidy.validate_predictions(*given), inside.mean()]


def counts(res: Any) -> bool:
    return hasattr(res, "dispersion")


def cross_validate(res: Any, folds: Any, predictor: Any) -> Any:
    return spreg_tidy.cross_validate(res, folds, predictor, back_transform=False)


def response_scale(res: Any) -> str:
    """The `scale=` that gives predictions of the formula's left side."""
    return "response" if counts(res) else "link"
