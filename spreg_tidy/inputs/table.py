"""A model's data: the user's frame beside the numbers that a formula makes of it."""

import copy
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array, Scope
from ..errors import (
    DataWarning,
    InputError,
    InputTypeError,
    NoPlaceError,
    TooLargeError,
    check_choice,
    count,
    examples,
    warn,
)
from ..linalg.basis import distinct_columns
from ..linalg.dense import independent_columns, triangle, triangular_inverse
from . import arrow, formula, frames
from .geometry import Places
from .quantities import Quantity
from .r_syntax import Parts, take_apart
from .source import Source

PLACE = "place"  # among what rows lack: their geometry and groups
CENSORED = "censored"  # the key of the number that bounds a missing response


def _take_places(places: Places | None, rows: Array) -> Places | None:
    return None if places is None else places.take(rows)


@dataclass(frozen=True)
class Rows:
    """The usable rows of a frame of targets."""

    frame: pd.DataFrame  # all of it
    rows: Array  # positions of the rows that lack nothing
    x: Array
    places: Places | None
    absent: frozenset[str] = frozenset()  # the keys of the numbers that the frame lacks, and perhaps `PLACE`

    @property
    def index(self) -> pd.Index:
        return self.frame.index[self.rows]

    def labels(self, name: Hashable) -> pd.Series:
        """Their values in a column, or in a level of the index."""
        return frames.column_or_level(self.frame, name, "newdata").iloc[self.rows]

    def take(self, which: Array) -> "Rows":
        return replace(self, rows=self.rows[which], x=self.x[which], places=_take_places(self.places, which))


class Table:
    """The rows of the data that a model keeps: its units.

    Attributes
    ----------
    data
        A copy of the user's whole frame.
    rows
        The units' positions in it.
    y, x
        The response, with NaN where it is missing, and the design matrix.
    bounds
        For a unit whose response is censored, the most that it can be. It is NaN for the others.
    set_aside
        A column of labels, and those of its values whose rows are never used, as a dynamic panel's first period is not.
    """

    rows: Array
    y: Array
    x: Array
    bounds: Array
    places: Places | None
    set_aside: tuple[Hashable, list[Hashable]] | None = None
    has_learner = False

    def __init__(self, source: Source, response: bool = True) -> None:
        self.data = frames.as_frame(source.data, "data").copy()
        self.formula = source.formula
        self.given_names = source.names
        self.labelled = source.labelled
        self.format_1 = source.format_1
        if not isinstance(source.formula, str):
            kind = type(source.formula).__name__
            raise InputTypeError(f'The formula is a {kind}. Pass text such as "y ~ x1 + x2".')
        self.parts = Parts(source.formula) if self.format_1 else take_apart(source.formula, self.data, source.scope)
        self._lhs, self.terms = formula.parse(self.parts.fixed, self.data, source.scope, response, self.format_1)
        self._quantities: dict[str, Quantity] = {}
        self.declared: dict[str, str | float] = {}  # how to ask for each of `add_numbers` again
        self._constants: dict[str, float] = {}
        self._unit_numbers: dict[str, Array] = {}
        self.array_keys: list[str] = []  # those of `declared` that came as arrays, and became columns
        self._source_array_keys = source.array_keys
        self.labels: list[Hashable] = []
        self._needs_geometry = False
        self._relation: tuple[Array, Array] | None = None
        self._add_columns(self._lhs.vectors | self.terms.vectors)
        self.all_places = Places.of(self.data, self.format_1)

    def _add_columns(self, vectors: Mapping[str, object]) -> None:
        self.data = self.with_vectors(vectors)

    def add_numbers(
        self,
        key: str,
        values: ArrayLike | None,
        scope: Scope,
        argument: str,
        *,
        optional: bool = False,
        may_be_blank: bool = False,
    ) -> None:
        """Declare one more number per row: a column, an expression in columns, an array, or None for no such number.

        The formula's own offsets are added to the one with the key `"offset"`. See `Quantity` for the other arguments.
        """
        offsets = list(self.parts.offsets) if key == "offset" else []
        declared = None
        if values is not None:
            if self._came_as_array(key, values):
                self.array_keys.append(key)
            declared = self._as_declared(key, values, argument)
            self.declared[key] = declared
        if not isinstance(declared, str) and not offsets:
            if declared is not None:
                self._constants[key] = declared
            return
        written = offsets if declared is None else [str(declared), *offsets]
        if len({text.replace(" ", "") for text in written}) < len(written):
            warn(f"The offset {offsets[-1]} is given twice, and offsets add up. Give it in the formula or in offset=.")
        data = frames.with_levels(self.data, written) if argument == "coords" else self.data
        code = " + ".join(f"Q({text!r})" if text in data.columns else f"({text})" for text in written)
        terms = formula.expression(code, f"{argument}={' + '.join(written)!r}", data, scope, self.format_1)
        self._add_columns(terms.vectors)
        array_column = str(declared) if key in self.array_keys else None
        locates = argument in ("coords", "random", "cov")
        self._quantities[key] = Quantity(terms, argument, array_column, locates, optional, may_be_blank)

    def _came_as_array(self, key: str, values: ArrayLike) -> bool:
        """Whether the user gave these numbers as an array. In a saved fit it has become a column already."""
        if not isinstance(values, str):
            return np.ndim(values) > 0
        if self._source_array_keys is None:
            return values.rstrip("_") == key
        return key in self._source_array_keys

    def _as_declared(self, key: str, values: ArrayLike, argument: str) -> str | float:
        """The values as text or as one number. An array becomes a column of the data, and this gives its name."""
        if isinstance(values, str):
            return values
        if np.ndim(values) == 0:
            return float(frames.numbers(values, argument))
        return self.as_column(key, values, argument)

    @property
    def offset_text(self) -> str:
        """The offset as it was written."""
        parts = (self.declared.get("offset"), *self.parts.offsets)
        return " + ".join(str(part) for part in parts if part is not None)

    @property
    def _all_terms(self) -> list[formula.Terms]:
        """The terms of the response, of the design, and then of the other numbers."""
        return [self._lhs, self.terms, *[quantity.terms for quantity in self._quantities.values()]]

    def as_column(self, key: str, values: ArrayLike, argument: str) -> str:
        """Make an array a column of the data, and give its name."""
        if np.shape(values) != (len(self.data),):
            raise InputError(
                f"{argument} has shape {np.shape(values)}, but the data has {count(len(self.data), 'row')}. "
                "Pass a column name, an expression in columns, or one value per row."
            )
        name = key
        while name in self.data.columns:
            name += "_"
        self._add_columns({name: values})
        return name

    def add_labels(self, name: Hashable) -> None:
        """Declare a column, or a level of the index, with a label that every row needs."""
        frames.column_or_level(self.data, name, "the data")
        self.labels.append(name)

    def select(self, missing: str = "keep", geometry: bool = False) -> None:
        """Drop the rows that lack a covariate, and evaluate the formula on the rest."""
        check_choice("missing", missing, ("keep", "drop", "raise"))
        self._needs_geometry = geometry
        complete = self._complete(self.data, self.all_places, "the data")
        is_wanted = ~self.is_set_aside(self.data)
        has_value = self.has_response
        bounds = np.where(has_value, np.nan, self._stated_bounds())
        has_response = has_value | ~np.isnan(bounds)
        index = self.data.index
        if missing == "raise" and (is_wanted & ~(complete & has_response)).any():
            bad = index[is_wanted & ~(complete & has_response)]
            raise InputError(
                f"Values are missing in {count(len(bad), 'row')} ({examples(bad)}), and missing='raise' "
                "refuses them. Fill them in, or pass missing='keep' or 'drop'."
            )
        if not has_value.any() and has_response.any():
            raise InputError("Every response is censored, so the mean could be as low as zero. Some must be known.")
        if not (complete & has_value).any():
            raise InputError(f"None of the data's {count(len(index), 'row')} is complete. Check its columns.")
        is_dropped = is_wanted & ~complete
        if is_dropped.any():
            needed = frames.with_levels(self.data, self._needed_names)
            blanks = [name for name in self._needed_names if frames.blank(needed[name])[is_dropped].any()]
            blanks = [name for name in blanks if name not in self._lhs.columns] or ["geometry"]
            warn(
                f"Dropped {count(is_dropped.sum(), 'row')} ({examples(index[is_dropped])}) for lack of a "
                f"covariate: {examples(blanks)}.",
                DataWarning,
            )
        self.rows = np.flatnonzero(complete if missing == "keep" else complete & has_response)
        self.terms.learn(self.data, self.rows)
        for quantity in self._quantities.values():
            quantity.learn(self.data, self.rows)
        self.x = self.terms.matrix(self.data, self.rows, "the data")
        self.places = _take_places(self.all_places, self.rows)
        self._lhs.learn(self.data, self.rows[has_value[self.rows]])
        self.y = self.response(self.data, "the data")[self.rows]
        has_exposure = np.isfinite(self.numbers("offset", self.units))  # without any, a bound tells nothing
        self.bounds = np.where(has_exposure, np.floor(bounds[self.rows]), np.nan)

    @property
    def has_response(self) -> Array:
        """Mark the rows of the data whose response is not missing."""
        return self._lhs.complete(self.data, "the data")

    def is_set_aside(self, frame: pd.DataFrame) -> Array:
        if self.set_aside is None:
            return np.zeros(len(frame), bool)
        name, values = self.set_aside
        return frames.column_or_level(frame, name, "newdata").isin(values).to_numpy()

    def _stated_bounds(self) -> Array | float:
        """What `censored=` gives for every row of the data, whether or not it has a response."""
        if CENSORED not in self._quantities:
            return self._constants.get(CENSORED, np.nan)
        every = np.arange(len(self.data))
        self._quantities[CENSORED].learn(self.data, every)
        return self._quantities[CENSORED].values(self.data, every, self.data)

    @property
    def _needed_names(self) -> list[Hashable]:
        """The columns and index levels without which a row is not used."""
        numbers = [quantity.terms for quantity in self._quantities.values() if not quantity.may_be_blank]
        return list(dict.fromkeys([name for terms in (self.terms, *numbers) for name in terms.columns] + self.labels))

    def _complete(self, frame: pd.DataFrame, places: Places | None, where: str, absent: Collection[str] = ()) -> Array:
        """Mark the rows that have all that the model needs, apart from the response and whatever is `absent`."""
        marks = [self.terms.complete(frame, where)]
        for key, quantity in self._quantities.items():
            if key not in absent and not quantity.may_be_blank:
                marks.append(quantity.terms.complete(quantity.supplied(frame, self.data), where))
        if PLACE not in absent:
            marks += [~frames.blank(frames.column_or_level(frame, name, where)) for name in self.labels]
            marks.append(~self.is_set_aside(frame))
        if self._needs_geometry and places is not None:
            marks.append(places.present)
        return np.all(marks, axis=0)

    def response(self, frame: pd.DataFrame, where: str) -> Array:
        """The response for each row of `frame`, NaN where it is missing. Only scoring reads new data's."""
        y = np.full(len(frame), np.nan)
        if not self._lhs.columns or not all(name in frame.columns for name in self._lhs.columns):
            return y
        try:
            names = self._lhs.names
        except TooLargeError:
            raise InputError(
                f"The response of {self.formula!r} is a factor with very many levels. Use numbers."
            ) from None
        if (self._lhs.categorical or len(names) > 1) and not names[-1].endswith("[True]"):
            raise InputError(
                f"The response {self.response_name} makes {count(len(names), 'column')} "
                f"({examples(names, 3)}), not one column of numbers. Convert it to numbers."
            )
        rows = np.flatnonzero(self._lhs.complete(frame, where))
        y[rows] = self._lhs.matrix(frame, rows, where)[:, -1]
        return y

    def hiding(self, units: Array) -> Self:
        """The same table, with the response of some units unknown."""
        other: Self = copy.copy(self)
        other._relation = None
        other.y = self.y.copy()
        other.y[units] = np.nan
        other.bounds = self.bounds.copy()
        other.bounds[units] = np.nan
        return other

    @property
    def index(self) -> pd.Index:
        """The units' labels. Each view may be renamed, and all share one hash table."""
        return self._index.view()

    @cached_property
    def _index(self) -> pd.Index:
        return self.data.index[self.rows]

    @property
    def observed(self) -> Array:
        """Mark the units whose response is known, if only by a bound."""
        return ~np.isnan(self.y) | self.is_censored

    @property
    def is_censored(self) -> Array:
        return ~np.isnan(self.bounds)

    @property
    def units(self) -> Rows:
        """The units as rows to predict."""
        return Rows(self.data, self.rows, self.x, self.places)

    @property
    def names(self) -> list[str]:
        """The names of the columns of x."""
        return self.terms.names if self.given_names is None else list(self.given_names)

    @property
    def slices(self) -> dict[str, slice]:
        """The columns of x that each term owns."""
        if self.given_names is None:
            return self.terms.slices
        return {name: slice(j, j + 1) for j, name in enumerate(self.given_names)}

    @property
    def response_name(self) -> str:
        if self.given_names is None:
            return next(iter(self._lhs.slices), "y")
        return str(self._lhs.columns[0])

    @property
    def response_columns(self) -> list[Hashable]:
        """The columns of the data that make the response."""
        return list(self._lhs.columns)

    @property
    def columns(self) -> list[Hashable]:
        """Every column of the data that the model uses."""
        used = [name for terms in self._all_terms for name in terms.columns]
        return [name for name in dict.fromkeys(used + self.labels) if name in self.data.columns]

    @property
    def borrowed(self) -> dict[str, Any]:
        """What the formula and the other expressions took from the caller's scope."""
        return {name: value for terms in self._all_terms for name, value in terms.borrowed.items()}

    def numbers(self, key: str, rows: Rows, default: float = 0.0) -> Array:
        """The values declared by `add_numbers`, or `default` where there are none."""
        if key not in self._quantities or key in rows.absent:
            return np.full(len(rows.rows), self._constants.get(key, default))
        if rows.frame is not self.data or rows.rows is not self.rows:
            return self._quantities[key].values(rows.frame, rows.rows, self.data)
        if key not in self._unit_numbers:  # kept, since the user's own function may change after the fit
            self._unit_numbers[key] = self._quantities[key].values(self.data, self.rows, self.data)
        return self._unit_numbers[key].copy()

    def number_columns(self, key: str) -> list[Hashable]:
        """The columns of the data from which one of the declared numbers is computed."""
        return list(self._quantities[key].terms.columns)

    def computed(self) -> dict[str, Array]:
        """What the formula and the other expressions gave for the units, under names for messages."""
        keys = (*self._quantities, *self._constants)
        numbers = {key.replace("_", " "): self.numbers(key, self.units) for key in keys}
        return numbers | {"response": self.y, "design": self.x}

    def evaluate(self, code: str) -> Array:
        """Part of the response's expression, for the observed rows."""
        terms = formula.expression(code, code, self.data, self.borrowed, self.format_1)
        terms.learn(self.data, self.rows[self.observed])
        return terms.matrix(self.data, self.rows[self.observed], "the data")[:, 0]

    def with_vectors(self, vectors: Mapping[str, object]) -> pd.DataFrame:
        """The data, with variables that have a value for each row as further columns."""
        data = self.data.copy(deep=False) if vectors else self.data
        for name, values in vectors.items():
            if isinstance(values, pd.Series) and not values.index.equals(data.index):
                if not (values.index.is_unique and data.index.isin(values.index).all()):
                    raise InputError(f"The index of {name} is not the data's. Make it a column of the data.")
                values = values.reindex(data.index)
            data[name] = values.array.copy() if isinstance(values, pd.Series) else np.array(values)
        return data

    def frame(self, newdata: object) -> pd.DataFrame:
        """`newdata` as a frame. A model built from arrays also takes an array."""
        if arrow.is_table(newdata):
            table = frames.as_frame(newdata, "newdata")
            if self.given_names is None or set(self.given_names) <= set(table.columns):
                return table
        if self.given_names is None or isinstance(newdata, dict):
            return frames.as_frame(newdata, "newdata")
        if isinstance(newdata, pd.DataFrame):
            return newdata.rename(columns=str)
        x = np.atleast_2d(frames.numbers(newdata, "newdata"))
        if x.shape[1:] != (len(self.given_names),):
            raise InputError(f"newdata has shape {x.shape}. Pass {count(len(self.given_names), 'column')}, like exog.")
        return pd.DataFrame(x, columns=self.given_names, index=self.data.index if len(x) == len(self.data) else None)

    def read(self, newdata: object, located: bool = True) -> Rows:
        """The usable rows of `newdata` (by default, the data), with geometry in the fit's CRS.

        Unless `located`, they need no geometry, coordinates or groups.
        """
        if newdata is None and len(self.rows) == len(self.data):
            self._warn_of_unknown_columns(self.x, self.index)
            return self.units
        frame = self.data if newdata is None else self.frame(newdata)
        absent = self._absent(frame, located)
        places = Places.of(frame) if self.all_places is not None and located else None
        if places is not None and self.all_places is not None:
            places = self.all_places.conform(places)
        usable = np.flatnonzero(self._complete(frame, places, "newdata", absent))
        x = self.terms.matrix(frame, usable, "newdata")
        rows = self._with_design(Rows(frame, usable, x, _take_places(places, usable), absent))
        self._refuse_batch_terms(rows)
        self._warn_of_unknown_columns(rows.x, rows.index)
        return rows

    def _with_design(self, rows: Rows) -> Rows:
        """The rows with the model's design, given the formula's columns. Only a learner makes those differ."""
        return rows

    def _refuse_batch_terms(self, rows: Rows) -> None:
        """Refuse terms that depend on all the rows they are given, unless these rows give what the fit's own did."""
        if not np.array_equal(rows.x, self.x):
            self.terms.refuse_batch_terms()
        for key, quantity in self._quantities.items():
            is_given = key not in rows.absent and not quantity.lacking(rows.frame, self.data)
            is_suspect = is_given and quantity.terms.batch_terms
            if is_suspect and not np.array_equal(self.numbers(key, rows), self.numbers(key, self.units), True):
                quantity.terms.refuse_batch_terms()

    def _absent(self, frame: pd.DataFrame, located: bool) -> frozenset[str]:
        """The keys of the numbers that `frame` lacks and can do without. Lacking any other is an error."""
        self.terms.complete(frame[:0], "newdata")
        absent = set() if located else {PLACE}
        for key, quantity in self._quantities.items():
            lacking = quantity.lacking(frame, self.data)
            if not lacking or quantity.may_be_blank:
                continue
            lacks_all = set(lacking) >= set(quantity.terms.columns) - set(self.terms.columns)
            is_dispensable = (quantity.locates and not located) or (quantity.optional and lacks_all)
            if not is_dispensable:
                raise quantity.missing(lacking[0], frame)
            absent.add(key)
        for name in self.labels:
            if located and name not in frame.columns and name not in frame.index.names:
                raise NoPlaceError(str(frames.missing_column(name, frame.columns, "newdata")))
        return frozenset(absent)

    def warn_of_rates(self, rows: Rows) -> None:
        """Without exposures or trials the predictions are rates. Say so if the frame may hold them by another name."""
        frame = rows.frame
        expected = [*self.columns, getattr(frame, "active_geometry_name", None)]
        for key, quantity in self._quantities.items():
            if key in rows.absent and quantity.optional and not frame.columns.isin(expected).all():
                warn(
                    f"The predictions are rates, for one unit of exposure or one trial, and not counts. "
                    f"{quantity.missing(quantity.lacking(frame, self.data)[0], frame)} If rates are what you want, "
                    "pass only the columns that the model uses.",
                    DataWarning,
                )

    def has_covariates_alone(self, frame: pd.DataFrame) -> bool:
        """Whether `frame` has no geometry, and none of the model's columns for coordinates or groups."""
        locating = list(self.labels)
        for quantity in self._quantities.values():
            if quantity.locates:
                locating += [name for name in quantity.terms.columns if name in quantity.supplied(frame, self.data)]
                if quantity.given_as_array in locating:  # perhaps through a column that stands in for it
                    return False
        present = [*frame.columns, *frame.index.names]
        spare = [name for name in locating if name in present and name not in self.terms.columns]
        return not spare and Places.of(frame) is None

    def distinct_columns(self, x: Array, reduced: Array, sizes: Array | None = None) -> Array:
        """Mark the columns of a design that are no combination of earlier ones. `reduced` is `triangle(x)`."""
        return independent_columns(reduced) if self.format_1 else distinct_columns(x, reduced, sizes)

    def _column_relation(self) -> tuple[Array, Array]:
        """Mark the columns that the observed rows can estimate, and give the others as combinations of those."""
        if self._relation is None:
            reduced = triangle(self.x[self.observed])
            kept = self.distinct_columns(self.x[self.observed], reduced)
            r = triangle(np.c_[reduced[:, kept], reduced[:, ~kept]])
            rank = kept.sum()
            self._relation = (kept, triangular_inverse(r[:rank, :rank]) @ r[:rank, rank:])
        return self._relation

    def _warn_of_unknown_columns(self, x: Array, labels: pd.Index) -> None:
        """Warn of rows in which a column that could not be estimated is not determined by the other columns."""
        kept, relation = self._column_relation()
        scale = np.abs(x[:, ~kept]) + np.abs(x[:, kept]) @ np.abs(relation) + 1e-6
        apart = np.abs(x[:, ~kept] - x[:, kept] @ relation) > 1e-6 * scale
        if apart.any():
            names = np.array(self.names)[~kept][apart.any(axis=0)]
            rows = labels[apart.any(axis=1)]
            warn(
                f"No observed row tells the effect of {examples(names)}, so the predictions for "
                f"{count(len(rows), 'row')} ({examples(rows)}) leave it out, and their errors are understated.",
                DataWarning,
            )
