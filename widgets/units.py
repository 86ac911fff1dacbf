"""The units that the explorer shows, and where each is on the map."""

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .errors import ExplorerError, tell
from .geometry import ABSENT, CELL, OPEN_STREET_MAP, Geometry, Tiles, encode
from .memo import Memo
from .page import Fact, Places
from .words import counted

if TYPE_CHECKING:
    from geopandas import GeoSeries

MOST_COVARIATES = 8  # in a tooltip


class Units:
    """The rows of one fit's data in their order, and then the rows of `newdata` that are not among them.

    A row of `newdata` that repeats one of the fit's takes its place. The map has a *place* for each unit or, where
    there are periods, for each entity.

    Attributes
    ----------
    rows
        As from `res.rows`, for each unit.
    new_row
        Each unit's position in `newdata`, or −1.
    is_new
        Marks the units that are not in the fit.
    """

    def __init__(self, res: Any, newdata: pd.DataFrame | None, outline: "GeoSeries | None") -> None:
        self._res = res
        self.newdata = newdata
        self.outline = outline
        self.own = res.rows()
        self.rows = self.own
        self.new_row = np.full(len(self.own), -1)
        if newdata is not None:
            new = res.rows(newdata)
            position = new["position"].to_numpy()
            self.new_row[position[position >= 0]] = np.flatnonzero(position >= 0)
            self.new_row = np.r_[self.new_row, np.flatnonzero(position < 0)]
            if (position < 0).any():
                self.rows = pd.concat([self.own, new[position < 0]])
        self.size = len(self.rows)
        self.is_new = np.arange(self.size) >= len(self.own)
        self.periods = sorted(self.rows["period"].dropna().unique().tolist()) if "period" in self.rows else []
        if self.periods:
            self.place, self.labels = pd.factorize(self.rows["entity"])
        else:
            self.place = np.arange(self.size)
            self.labels = self.rows.index
        self._memo = Memo(8)

    def joined(self, own: np.ndarray, new: np.ndarray | None) -> np.ndarray:
        """A value for each unit, from those of the fit's rows and of `newdata`'s. The latter come first."""
        values = np.r_[own, np.full(self.is_new.sum(), np.nan)]
        if new is not None:
            values[self.new_row >= 0] = new[self.new_row[self.new_row >= 0]]
        return values

    def checked_places(self, positions: Iterable[Any], size: int | None = None) -> list[int]:
        """Positions among the places of the map, or among `size` of them, as distinct whole numbers."""
        size = len(self.labels) if size is None else size
        positions = list(positions)
        for position in positions:
            if isinstance(position, bool) or not isinstance(position, int | np.integer) or not 0 <= position < size:
                raise ExplorerError(
                    f"{position!r} is not the position of a unit. Pass whole numbers from 0 to {size - 1}; for a mask, "
                    "use np.flatnonzero."
                )
        return list(dict.fromkeys(int(position) for position in positions))

    # Periods.

    def in_period(self, period: Hashable) -> np.ndarray:
        """Marks the units that the map shows in this period."""
        if not self.periods:
            return np.ones(self.size, bool)
        return (self.rows["period"] == period).to_numpy() & (self.place >= 0)

    def visible(self, period: Hashable) -> np.ndarray:
        """The unit at each place of the map, or −1."""

        def find() -> np.ndarray:
            units = np.flatnonzero(self.in_period(period))
            found = np.full(len(self.labels), -1)
            found[self.place[units]] = units
            return found

        return self._memo.get(("visible", period), find)

    def on_map(self, values: np.ndarray, period: Hashable) -> np.ndarray:
        """The units' values at the places of the map, with NaN where a place has no unit in this period."""
        return np.r_[values, np.nan][self.visible(period)]

    @cached_property
    def period_labels(self) -> dict[Hashable, str]:
        """The periods as text, which says so where the fit has no response in one."""
        fitted = set(self.own["period"][self.own["response"].notna()]) if self.periods else set()
        labels = {}
        for period in self.periods:
            text = str(period).removesuffix(" 00:00:00")
            labels[period] = text if period in fitted else f"{text} (forecast)"
        return labels

    # The map.

    @cached_property
    def shapes(self) -> "GeoSeries | None":
        """The shape of each place, if there are any."""
        shapes = getattr(self.rows, "geometry", None)
        if shapes is None or shapes.isna().all():
            return None
        if not self.periods:
            return shapes
        units = np.flatnonzero(self.place >= 0)
        units = units[np.argsort(shapes.isna().to_numpy()[units], kind="stable")]
        return shapes.iloc[units[np.unique(self.place[units], return_index=True)[1]]]

    @property
    def has_crs(self) -> bool:
        return self.shapes is not None and self.shapes.crs is not None

    def geometry(self, tiles: bool | str) -> Geometry | None:
        """The places as they are drawn, over the background that `Explorer.tiles` names."""
        shapes = self.shapes
        if shapes is None:
            return None

        def encoded() -> Geometry:
            grid = None
            if self.newdata is not None and not self.periods:
                grid = (self.new_row >= 0, getattr(self.newdata, "crs", None))
            background = Tiles(tiles) if isinstance(tiles, str) else OPEN_STREET_MAP
            geometry = encode(shapes, grid, self.outline, background if tiles else None)
            _warn_of_hidden_units(geometry)
            return geometry

        return self._memo.get(("geometry", tiles), encoded)

    # The data's own columns.

    @cached_property
    def _data(self) -> pd.DataFrame:
        return self._res.data

    def column(self, name: Hashable) -> pd.Series:
        """A column of the data for each unit, which is missing where neither frame has it."""
        own = self._data[name] if name in self._data else pd.Series(np.nan, self._data.index)
        if self.newdata is None or name not in self.newdata:
            return own.reset_index(drop=True).reindex(range(self.size))
        both = pd.concat([own, self.newdata[name]], ignore_index=True)
        return both.iloc[np.where(self.new_row < 0, np.arange(self.size), len(own) + self.new_row)]

    @cached_property
    def name_columns(self) -> list[Hashable]:
        """The columns that could name a unit: those of text and of whole numbers."""
        kinds = self._data.dtypes[~self._data.columns.duplicated(keep=False)]
        is_label = [kind.kind in "OUiu" and kind.name != "geometry" for kind in kinds]
        return list(kinds.index[is_label])

    def check_name(self, name: Hashable) -> None:
        if name is not None and name not in self._data:
            raise ExplorerError(f"name={name!r} is not a column of the data. Use one of {self.name_columns[:20]}.")

    def places(self, name: Hashable, covariates: list[Hashable], period: Hashable) -> Places:
        """What the tooltips say of each place, with the names from the column `name`."""

        def describe() -> Places:
            visible = self.visible(period)
            facts = [self._fact(one, period) for one in covariates[:MOST_COVARIATES]]
            return Places(self._names(name, visible), np.r_[self.is_new, False][visible], facts)

        return self._memo.get(("places", name, tuple(covariates), period), describe)

    def _names(self, name: Hashable, visible: np.ndarray) -> list[str] | None:
        labels = self.labels
        if name is None and labels.dtype.kind == "i" and np.array_equal(labels, np.arange(len(labels))):
            return None
        names = [str(label) for label in labels]
        if name is not None:
            given = self.column(name).convert_dtypes()
            for place, (unit, value) in enumerate(zip(visible, given.iloc[visible], strict=True)):
                if unit >= 0 and pd.isna(value) is not True:
                    names[place] = str(value)
        return names

    def _fact(self, name: Hashable, period: Hashable) -> Fact:
        values = self.column(name)
        if values.dtype.kind in "fiu":
            return Fact(str(name), self.on_map(values.to_numpy(float, na_value=np.nan), period))
        codes, levels = pd.factorize(values)
        texts = [str(level) for level in levels]
        return Fact(str(name), self.on_map(np.where(codes < 0, np.nan, codes), period), texts=texts)


def _warn_of_hidden_units(geometry: Geometry) -> None:
    """Units with one shape are drawn over each other, and those with none are not drawn."""
    is_drawn = geometry.kinds != ABSENT
    boxes = geometry.boxes[is_drawn]
    # The two triangles of a square share their box, so the sum of the first ring's vertices is compared too.
    sums = np.add.reduceat(geometry.xy @ [1.0, np.pi], geometry.rings[:-1])[geometry.first_ring[is_drawn]]
    keys = np.c_[boxes, sums, geometry.kinds[is_drawn] == CELL]
    hidden = pd.DataFrame(keys).duplicated().sum()
    if hidden:
        tell(
            f"{counted(hidden, 'unit')} cannot be seen, since a later row has the same place. The scores count them "
            "all."
        )
    if not is_drawn.all():
        tell(f"The map leaves out {counted((~is_drawn).sum(), 'unit')} for lack of a place.")
