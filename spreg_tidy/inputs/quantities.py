"""Numbers that a model needs for each row beside its design, such as an offset, a weight or a coordinate."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, NoPlaceError
from . import frames
from .formula import Terms, refuse_undefined


@dataclass(frozen=True)
class Quantity:
    """A number that a model needs for each row, and how to compute it from a frame.

    Attributes
    ----------
    argument
        The argument that gave it, for messages.
    given_as_array
        The column in which the model keeps it, if it came as an array.
    locates
        Whether it concerns the row's place or groups, which an expected value can do without.
    optional
        Whether new data may lack it altogether, as an exposure that a rate does not need.
    may_be_blank
        Whether any row may lack it and still be used. It is then NaN.
    """

    terms: Terms
    argument: str
    given_as_array: str | None = None
    locates: bool = False
    optional: bool = False
    may_be_blank: bool = False

    def supplied(self, frame: pd.DataFrame, data: pd.DataFrame) -> pd.DataFrame:
        """`frame`, in which a column that equalled the array in the fit's `data` stands in for that array.

        A level of the index stands in for a coordinate of its name.
        """
        if self.argument == "coords":
            frame = frames.with_levels(frame, self.terms.columns)
        name = self.given_as_array
        if name is None or name in frame.columns:
            return frame
        twin = next((other for other in frame.columns if _same_numbers(data, other, name)), None)
        return frame if twin is None else frame.assign(**{name: frame[twin]})

    def lacking(self, frame: pd.DataFrame, data: pd.DataFrame) -> list[Hashable]:
        """The columns that it needs and `frame` does not have."""
        supplied = self.supplied(frame, data)
        return [name for name in self.terms.columns if name not in supplied.columns]

    def missing(self, name: Hashable, frame: pd.DataFrame) -> InputError:
        """The error for a column that new data lacks."""
        message = str(frames.missing_column(name, frame.columns, "newdata"))
        if name == self.given_as_array:
            message = (
                f"newdata has no values for {self.argument}=. Give it a column called {name}. If the fit got an "
                "array, you can instead fit again with the name of a column, which newdata then supplies."
            )
        return NoPlaceError(message) if self.locates else InputError(message)

    def learn(self, data: pd.DataFrame, rows: Array) -> None:
        """Fix the state of its transforms from these rows of the fit's frame."""
        data = self.supplied(data, data)
        self.terms.learn(data, rows[self.terms.complete(data, "the data")[rows]])

    def values(self, frame: pd.DataFrame, rows: Array, data: pd.DataFrame) -> Array:
        """The number for these rows of `frame`. `data` is the fit's frame."""
        where = "the data" if frame is data else "newdata"
        values = np.full(len(rows), np.nan)
        if self.may_be_blank and self.lacking(frame, data):
            return values
        frame = self.supplied(frame, data)
        is_given = self.terms.complete(frame, where)[rows] if self.may_be_blank else np.ones(len(rows), bool)
        if is_given.any():
            values[is_given] = self.terms.unchecked_matrix(frame, rows[is_given], where)[:, 0]
        is_bad = np.isinf(values) if self.may_be_blank else ~np.isfinite(values)
        if self.optional and self.argument == "offset":  # the logarithm of no exposure
            is_bad &= values != -np.inf
        refuse_undefined(next(iter(self.terms.slices)), frame.index[rows], is_bad, where)
        return values


def _same_numbers(data: pd.DataFrame, first: Hashable, second: Hashable) -> bool:
    """Whether two columns of the data hold the same numbers, which are not all one value."""
    if list(data.columns).count(first) != 1 or not pd.api.types.is_numeric_dtype(data[first]):
        return False
    values = data[[first, second]].to_numpy(dtype=float, na_value=np.nan)
    # A constant column, such as one of zeros, could equal the array by chance.
    return np.array_equal(values[:, 0], values[:, 1], equal_nan=True) and np.nanmin(values) < np.nanmax(values)
