"""The rows that folds divide: a fit's observed rows, or the X that scikit-learn hands to a splitter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import InputError, count, examples, warn
from ..inputs import frames
from ..inputs.geometry import Places
from ..inputs.groups import row_labels
from ..tidiers.protocol import Fit

_USUAL_NAMES = (("x", "y"), ("east", "north"), ("easting", "northing"))


class Splittable(Protocol):
    """What the ways of splitting need to know of the rows."""

    @property
    def size(self) -> int: ...

    def points(self) -> Array:
        """The coordinates of each row."""

    def labels(self, given: object, argument: str) -> Array:
        """A label for each row, from a column's name or from values."""

    def for_splitter(self) -> tuple[Any, Any]:
        """The X and y that a splitter of scikit-learn's kind is given."""


@dataclass(frozen=True)
class ObservedRows:
    """A splitter sees their coordinates as X where there are any, as spatial splitters expect."""

    fit: Fit

    @property
    def size(self) -> int:
        return int(self.fit.table.observed.sum())

    def points(self) -> Array:
        points = self.fit.coordinates
        observed = self.fit.table.observed
        if points is None or np.isnan(points[observed]).any():
            raise InputError("Spatial folds need geometry for every row. Fit to a GeoDataFrame, or pass fold labels.")
        return points[observed]

    def labels(self, given: object, argument: str) -> Array:
        return row_labels(self.fit.table, given, argument)

    def for_splitter(self) -> tuple[Any, Any]:
        table = self.fit.table
        points = self.fit.coordinates
        return (table.x if points is None else points)[table.observed], table.y[table.observed]


class GivenRows:
    """The rows of scikit-learn's X, whose coordinates are the columns `coords`, or else its geometry."""

    def __init__(self, x: Any, y: Any, coords: Sequence[str | int] | None) -> None:
        if x is None:
            raise InputError("These folds depend on where the rows lie. Pass X.")
        is_table = isinstance(x, pd.DataFrame) or hasattr(x, "to_pandas")
        self._frame = frames.as_frame(x, "X") if is_table else pd.DataFrame(np.asarray(x))
        self._given = (x, y)
        self._coords = [coords] if isinstance(coords, str | int) else coords
        self.size = len(self._frame)

    def points(self) -> Array:
        places = Places.of(self._frame)
        if self._coords is None and places is not None:
            points = places.coordinates
        else:
            columns = [self._column(name) for name in self._coords or self._likely_coordinates()]
            points = np.column_stack([frames.numbers(values, "coords") for values in columns])
        is_lacking = ~np.isfinite(points).all(axis=1)
        if is_lacking.any():
            raise InputError(
                f"Spatial folds need a place for every row, and {count(is_lacking.sum(), 'row')} lack one."
            )
        return points

    def _column(self, name: str | int) -> pd.Series:
        """A column by its name or its position. An array's are also x0, x1, …, as `SpatialRegressor` has them."""
        frame = self._frame
        positions = {key: j for j in range(frame.shape[1]) for key in (j, f"x{j}")}
        is_by_position = isinstance(name, int) or isinstance(frame.columns, pd.RangeIndex)
        if is_by_position and name in positions:
            return frame.iloc[:, positions[name]]
        return frames.column_or_level(frame, name, "X")

    def _likely_coordinates(self) -> Sequence[str | int]:
        frame = self._frame
        if frame.shape[1] == 2:
            return [0, 1]
        for names in _USUAL_NAMES:
            if set(names) <= set(frame.columns):
                warn(f"The folds take {examples(names)} for the coordinates. Pass coords={list(names)} to confirm it.")
                return names
        raise InputError(
            f"X has {count(frame.shape[1], 'column')} and no geometry, so the folds cannot tell where its rows lie. "
            "Name the coordinates, as in SpatialBlocks(coords=['east', 'north']), or pass a GeoDataFrame."
        )

    def labels(self, given: object, argument: str) -> Array:
        labels = np.asarray(self._column(given) if isinstance(given, str) else given)
        if labels.shape != (self.size,) or pd.isna(labels).any():
            raise InputError(f"{argument} must give a label to each of X's {count(self.size, 'row')}. Give each one.")
        return labels

    def for_splitter(self) -> tuple[Any, Any]:
        return self._given
