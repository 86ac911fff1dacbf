"""The further numbers that a covariance reads for each row, such as a time or the covariate of a varying slope."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from .._typing import Array, Scope
from ..errors import InputError
from . import frames
from .r_syntax import split
from .table import Rows, Table

_DAY = pd.Timedelta(days=1)
_DATES = ("date", "datetime", "datetime64", "period")
_DURATIONS = ("timedelta", "timedelta64")


def column_key(written: str) -> str:
    """The key under which a table keeps one of these numbers."""
    return f"cov's {written}"


class CovarianceColumns:
    """Declares columns or expressions to a table, and reads them as numbers. Dates and durations become days."""

    def __init__(self, table: Table, written: Iterable[str], scope: Scope) -> None:
        self._calendars: dict[str, str] = {}  # for each column of dates or durations: which sort it holds
        for name in dict.fromkeys(written):
            values = table.data[name].dropna() if name in table.data.columns else None
            calendar = None if values is None else _calendar(values)
            if calendar is not None:
                table.add_labels(name)
                self._calendars[name] = calendar
            elif values is not None and frames.plain(values).dtype == "category":
                raise InputError(
                    f"cov reads {name!r}, which holds text or categories, and it needs numbers or dates. Convert it "
                    f"with pd.to_numeric or pd.to_datetime. For groups, see random= and partition=."
                )
            elif values is None and (name.startswith("C(") or len(split(name, ":")) > 1):
                raise InputError(
                    f"cov reads {name!r}, which is a term of a formula, and it needs one number for each row. Write a "
                    "product as 'x * z', and one level of a factor as \"g == 'a'\"."
                )
            else:
                table.add_numbers(column_key(name), name, scope, "cov")

    def is_dated(self, name: str) -> bool:
        return name in self._calendars

    def holds_dates(self, name: str) -> bool:
        """Whether it holds moments, and not durations or numbers."""
        return self._calendars.get(name, "").startswith("dates")

    def lags(self, name: str, given: object) -> Array:
        """Some lags in one of them. Those in dates may be durations."""
        values = pd.Series(np.ravel(np.array(given)))
        calendar = _calendar(values)
        if calendar == "durations" and self.is_dated(name):
            lags = (pd.to_timedelta(values) / _DAY).to_numpy(float)
        elif calendar is None:
            lags = frames.numbers(values, "time_lags")
        else:
            unit = "days, or durations" if self.is_dated(name) else f"the units of {name!r}"
            raise InputError(f"time_lags holds {calendar}. Pass numbers in {unit}.")
        if not len(lags) or not (lags >= 0).all():
            raise InputError(f"time_lags={given!r} are not lags. Pass numbers, 0 or more, such as [0, 1, 2].")
        return lags

    def read(self, table: Table, name: str, batches: Sequence[Rows]) -> Array:
        """The values of one of them, for the batches end to end."""
        if not self.is_dated(name):
            for rows in batches:
                if name in rows.frame.columns and _calendar(rows.frame[name].dropna()) is not None:
                    raise InputError(f"In newdata {name!r} holds dates, and in the fit it held numbers. Make it those.")
            return np.concatenate([table.numbers(column_key(name), rows) for rows in batches])
        return np.concatenate([self._days(name, rows.labels(name)) for rows in batches])

    def _days(self, name: str, values: pd.Series) -> Array:
        if not len(values):
            return np.zeros(0)
        calendar = _calendar(values)
        if calendar != self._calendars[name]:
            raise InputError(
                f"In the fit {name!r} held {self._calendars[name]}, and in newdata it holds "
                f"{calendar or values.dtype}. Convert it to the same, as with pd.to_datetime or .dt.tz_localize."
            )
        if calendar == "durations":
            return (pd.to_timedelta(_as_objects(values)) / _DAY).to_numpy(float)
        return ((_as_moments(values) - pd.Timestamp(0, tz="UTC").as_unit("s")) / _DAY).to_numpy(float)


def _as_objects(values: pd.Series) -> pd.Series:
    """Arrow's and categorical types as Python objects, which pandas converts alike in every version."""
    is_native = isinstance(values.dtype, np.dtype | pd.DatetimeTZDtype | pd.PeriodDtype)
    return values if is_native else values.astype(np.dtype(object))


def _as_moments(values: pd.Series) -> pd.DatetimeIndex:
    values = _as_objects(values)
    if isinstance(values.iloc[0], pd.Period):
        values = pd.PeriodIndex(values).to_timestamp()
    return pd.DatetimeIndex(pd.to_datetime(values, utc=True))


def _calendar(values: pd.Series) -> str | None:
    """Which sort of time a column without blanks holds, or None if it holds none."""
    if not len(values) or pd.api.types.is_numeric_dtype(values):
        return None
    kind = pd.api.types.infer_dtype(_as_objects(values))
    if kind in _DURATIONS:
        return "durations"
    if kind not in _DATES:
        return None
    return "dates" if getattr(values.iloc[0], "tzinfo", None) is None else "dates with a time zone"
