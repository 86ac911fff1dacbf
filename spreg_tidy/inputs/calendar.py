"""The periods of `time=` in a model for areas: how many steps each lies after the first."""

import math
from collections.abc import Hashable
from fractions import Fraction

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataWarning, InputError, count, examples, warn
from . import frames

_KINDS = {"period": "periods", "timedelta": "durations"} | dict.fromkeys(["date", "datetime", "datetime64"], "dates")


def _kind(values: pd.Series) -> str | None:
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return "ordered categories"
    inferred = pd.api.types.infer_dtype(values.astype(np.dtype(object)))
    if inferred in ("integer", "floating", "mixed-integer-float", "decimal"):
        return "numbers"
    return _KINDS.get(inferred)


def _wall_clock(values: pd.Series) -> pd.DatetimeIndex:
    """Days are a step apart also where the clocks change."""
    return pd.DatetimeIndex([pd.Timestamp(value).tz_localize(None) for value in values])


def _common_step(offsets: Array) -> float:
    """The longest step of which all these sorted, distinct numbers from 0 are multiples, or nearly."""
    least = np.diff(offsets).min()
    denominators = [Fraction(ratio).limit_denominator(100).denominator for ratio in offsets / least]
    return float(least / min(math.lcm(*denominators), 10**6))


class Calendar:
    """Evenly spaced periods from the data's first to its last. Some of them may have no rows.

    Dates that are whole months apart count in months, and others in days.
    """

    def __init__(self, name: Hashable, values: pd.Series) -> None:
        self.name = name
        values = values.drop_duplicates()
        self._kind = _kind(values)
        if self._kind is None:
            raise InputError(
                f"time={name!r} holds values such as {examples(values, 3)}, which do not tell how far apart the "
                "periods are. Convert it to numbers, to dates or to an ordered categorical."
            )
        if len(values) < 2:
            raise InputError(f"time={name!r} has one period, so there is nothing to correlate. Leave out time=.")
        self._categories = values.cat.categories if self._kind == "ordered categories" else None
        self._frequency = values.iloc[0].freq if self._kind == "periods" else None
        self._in_months = False
        if self._kind == "dates":
            dates = _wall_clock(values)
            is_monthly = (dates.day == np.minimum(dates.day.max(), dates.days_in_month)).all()
            self._in_months = bool(is_monthly and (12 * dates.year + dates.month).is_unique)
        numbers = np.sort(self._numbers(values))
        self._first = numbers[0]
        self._step = 1.0 if self._categories is not None else _common_step(numbers - numbers[0])
        self.size = int(self.positions(values).max()) + 1
        if self.size > 1.5 * len(values):
            warn(
                f"The {count(len(values), 'value')} of time={name!r} are unevenly spaced, and in steps of "
                f"{self._step:g} they make {self.size:,} periods. If they are meant to be consecutive, as 201912 and "
                "202001 are, convert them to dates or number them.",
                DataWarning,
            )

    def _numbers(self, values: pd.Series) -> Array:
        if self._categories is not None:
            return self._category_positions(values)
        kind = _kind(values.astype(np.dtype(object)))
        if kind != self._kind:
            raise InputError(
                f"In the fit {self.name!r} held {self._kind}, and in newdata it holds {kind or values.dtype}. Convert "
                "it."
            )
        if kind == "periods":
            return np.array([value.asfreq(self._frequency).ordinal for value in values], float)
        if kind == "numbers":
            return frames.numbers(values.astype(np.dtype(object)), f"time={self.name!r}")
        if kind == "durations":
            return np.array([pd.Timedelta(value) / pd.Timedelta(days=1) for value in values])
        dates = _wall_clock(values)
        if self._in_months:
            return np.asarray(12 * dates.year + dates.month, float)
        return np.asarray((dates - pd.Timestamp(0).as_unit("s")) / pd.Timedelta(days=1), float)

    def _category_positions(self, values: pd.Series) -> Array:
        assert self._categories is not None
        categories = self._categories
        if _kind(values) == "ordered categories" and values.cat.categories[: len(categories)].equals(categories):
            categories = values.cat.categories
        positions = categories.get_indexer(values.astype(np.dtype(object)))
        if (positions < 0).any():
            raise InputError(
                f"The fit's {self.name!r} has no category {examples(values[positions < 0])}. Make it an ordered "
                "categorical whose categories begin with the fit's."
            )
        return positions.astype(float)

    def positions(self, values: pd.Series) -> Array:
        """How many steps each value lies after the data's first period. It is negative for an earlier one."""
        if not len(values):
            return np.arange(0)
        codes = pd.factorize(values)[0]
        distinct = values.iloc[np.unique(codes, return_index=True)[1]]
        steps = (self._numbers(distinct) - self._first) / self._step
        is_between = np.abs(steps - np.round(steps)) > 1e-3
        if is_between.any():
            raise InputError(
                f"time={self.name!r} has values ({examples(distinct[is_between])}) that lie between the periods, which "
                f"come in steps of {self._step:g}. Round them to periods, or for continuous time see "
                "covariances.Temporal."
            )
        return np.round(steps).astype(np.int64)[codes]
