"""Plans for models on a graph: what the rows of new data are, and how they join it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Sparse
from ..errors import InputError, count, examples, warn_unused
from ..fields.base import Field
from ..inputs import units as identity
from ..inputs.neighbours import Extension, Neighbours
from ..inputs.table import Rows, Table
from ..linalg.basis import Basis
from ..predictors.base import Predictor, Task
from ..predictors.engine import Caveat, Part, Plan, Theta
from ..progress import track


def blank_rows_warning(labels: pd.Index) -> str:
    return (
        f"newdata lacks a covariate or geometry in {count(len(labels), 'row')} ({examples(labels)}). Such a row gets "
        "NaN, and it also changes its neighbours' predictions: a new unit is left out of the graph, and a unit of the "
        "fit keeps the fit's covariates. Fill in those values, or drop the rows to accept that."
    )


class GraphPlanner(ABC):
    """Makes one plan. A family says how units and links become a field.

    Units are numbered as in `inputs.units.Identity`: the fit's n, then the new ones.
    """

    def __init__(self, results: Any, weights: list[Neighbours], linked: bool = True) -> None:
        self.table: Table = results._table
        self._local_mean: bool = results._has_local_mean
        self.basis: Basis = results._field_basis
        self._response: Array = results._response
        self._features, self._weights, self._linked = results._features, weights, linked
        self.extensions: list[Extension] = []

    @abstractmethod
    def structure(self, x: Array, links: list[Sparse], rows: list[Rows]) -> Any:
        """All that a field needs but the parameters, for the units in `rows`, in that order."""

    @abstractmethod
    def field(self, structure: Any, theta: Theta, observed: Array) -> Field:
        """The field, whose first nodes are the units."""

    def alone(self, base: Any, x: Array, y: Array, labels: pd.Index, slots: Array) -> Iterator[Part] | None:
        """Parts in which each new unit joins `base` alone, if the family has a fast way."""
        return None

    def plan(self, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        table, rows = self.table, self.table.read(newdata)
        offset = table.numbers("offset", rows)
        if not self._linked:  # independent units: who they are does not matter
            for name, argument in (("w=", w), ("y_obs=", y_obs)):
                if argument is not None:
                    warn_unused(name, "in this model no row tells anything about another")
            return self._region(rows, [], None, offset, None)
        given = list(w) if isinstance(w, tuple) else [w] + [None] * (len(self._weights) - 1)
        if len(given) != len(self._weights):
            raise InputError("w= is a tuple, which stands for (w, w_error), but this model has one set of weights.")
        has_geometry = rows.places is not None and table.places is not None
        is_reset = identity.is_reset(rows.frame)
        if units == "auto" and is_reset and not has_geometry and self._weights[0].adds_every_row(rows, given[0]):
            units = "new"
        who = identity.identify(table, rows, units, not self._local_mean)
        own = bool((who.unit < len(table.rows)).any())
        regions = [weights.elsewhere(rows, part, own) for weights, part in zip(self._weights, given, strict=True)]
        if regions[0] is not None:
            if regions[-1] is None:
                raise InputError("This model has its own w_error. For another region, pass w=(w, w_error).")
            return self._region(rows, regions, y_obs, offset, "newdata is another region")

        self._new = new = rows.take(who.new)
        self.extensions = [
            weights.extend(new, part, who.fresh) for weights, part in zip(self._weights, given, strict=True)
        ]
        self._x = np.vstack([table.x, new.x])
        self._x[who.unit[who.changed]] = rows.x[who.changed]
        scenario = bool(who.changed.any())
        self._y = np.r_[self._response * (np.nan if scenario else 1.0), np.full(len(new.x), np.nan)]
        if y_obs is not None:
            shift = np.r_[table.numbers("offset", table.units), offset[who.new]]
            self._y = identity.observations(y_obs, table, rows, who.unit, self._y + shift, fit_labels=True) - shift
        self._labels = table.index.append(new.index) if len(new.x) else table.index
        self._targets, target = np.unique(who.unit, return_inverse=True)
        blind = "newdata changes the covariates of the fit's units" if scenario and y_obs is None else None
        plan = Plan(rows, target, self._parts, self._features, offset, blind)
        if scenario or len(new.x):
            return plan.noting(
                self._blank_rows(rows, lambda predictor: scenario or predictor.joint or y_obs is not None)
            )
        return plan

    def _blank_rows(self, rows: Rows, affects: Callable[[Predictor], bool]) -> Caveat:
        """A row that lacks a covariate is left out of the graph, or out of the scenario."""
        blank = np.ones(len(rows.frame), bool)
        blank[rows.rows] = False
        if rows.frame.index.equals(self.table.data.index):  # the rows that the fit dropped were never in its graph
            blank[np.delete(np.arange(len(blank)), self.table.rows)] = False
        labels = rows.frame.index[blank]

        def caveat(predictor: Predictor) -> str | None:
            uses_neighbours = predictor.condset == "XWy" or (predictor.condset == "XW" and not self._local_mean)
            return blank_rows_warning(labels) if len(labels) and uses_neighbours and affects(predictor) else None

        return caveat

    def _region(self, rows: Rows, links: list[Sparse], y_obs: Any, offset: Array, why: str | None) -> Plan:
        every = np.arange(len(rows.x))
        y = np.full(len(every), np.nan)
        if y_obs is not None:
            y = identity.observations(y_obs, self.table, rows, every, y, fit_labels=False)

        def parts(joint: bool) -> list[Part]:
            if links:
                return [self._joint(self.structure(rows.x, links, [rows]), y - offset, rows.index, every, every)]
            table = self.table  # the fit's units come along, for predictors that name them
            structure = self.structure(np.vstack([table.x, rows.x]), [], [table.units, rows])
            labels = table.index.append(rows.index)
            return [self._joint(structure, np.r_[self._response, y], labels, len(table.y) + every, every)]

        plan = Plan(rows, every, parts, self._features, offset, why if y_obs is None else None)
        return plan.noting(self._blank_rows(rows, lambda predictor: True)) if links else plan

    def _joint(self, structure: Any, y: Array, labels: pd.Index, targets: Array, slots: Array) -> Part:
        def task(theta: Theta) -> Task:
            return Task(self.field(structure, theta, ~np.isnan(y)), targets, labels, self.basis)

        return Part(slots, task, y)

    def _with(self, new: Array) -> tuple[Any, Array, pd.Index]:
        """The structure, responses and labels of the fit's units and the chosen new ones."""
        units = np.r_[np.arange(len(self.table.rows)), len(self.table.rows) + new]
        links = [extension.joint(new) if len(new) else extension.base for extension in self.extensions]
        structure = self.structure(self._x[units], links, [self.table.units, self._new.take(new)])
        return structure, self._y[units], self._labels[units]

    def _parts(self, joint: bool) -> Iterator[Part]:
        n, targets = len(self.table.rows), self._targets
        every = np.arange(len(self._new.x))
        if not np.isnan(self._y[n:]).all():  # new units with known responses are part of the data
            yield self._joint(*self._with(every), targets, np.arange(len(targets)))
            return
        old, fresh = np.flatnonzero(targets < n), np.flatnonzero(targets >= n)
        base = self._with(every[:0]) if len(old) or not joint else None
        if base is not None and len(old):
            yield self._joint(*base, targets[old], old)
        if not len(fresh):
            return
        if base is None or joint:
            yield self._joint(*self._with(every), targets[fresh], fresh)
            return
        parts = self.alone(base[0], self._x[targets[fresh]], base[1], base[2], fresh)
        if parts is not None:
            yield from parts
            return
        for slot in track(fresh, "Predicting"):
            yield self._joint(*self._with(targets[[slot]] - n), np.array([n]), np.array([slot]))
