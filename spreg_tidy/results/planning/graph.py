"""Plans for models on a graph: what the rows of new data are, and how they join it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np
import pandas as pd

from ..._typing import Array, Sparse
from ...errors import InputError, count, examples, warn_unused
from ...fields.base import Field
from ...fields.unit_values import UnitValues
from ...inputs import units as identity
from ...inputs.neighbours import Extension
from ...inputs.precisions import require_known_variance
from ...inputs.table import Rows
from ...linalg.sparse import batches
from ...parameters import Values
from ...predictors.base import Predictor, Task
from ...predictors.engine import TARGET_BUDGET, Caveat, Part, Plan
from ...progress import track
from ...specifications.base import values_of
from ..fit import BaseFit

Layout = TypeVar("Layout")  # all that a field needs but its parameters and responses


def blank_rows_warning(labels: pd.Index) -> str:
    return (
        f"newdata lacks a covariate or geometry in {count(len(labels), 'row')} ({examples(labels)}). Such a row gets "
        "NaN, and it also changes its neighbours' predictions: a new unit is left out of the graph, and a unit of the "
        "fit keeps the fit's covariates. Fill in those values, or drop the rows to accept that."
    )


@dataclass(frozen=True)
class Units(Generic[Layout]):
    """Some units with their layout, their responses less any offset, and their labels."""

    layout: Layout
    y: Array
    labels: pd.Index


class GraphPlanner(ABC, Generic[Layout]):
    """Makes one plan. Each kind of model says how units and links become a field.

    Units are numbered as in `inputs.units.Identity`: the fit's n, then the new ones.

    Parameters
    ----------
    linked
        False if the units are independent, so that it does not matter which they are.

    Attributes
    ----------
    adds_offset
        Whether an offset is added to each prediction. Otherwise it is part of the field's mean.
    """

    adds_offset = True

    def __init__(self, fit: BaseFit, linked: bool) -> None:
        self.fit = fit
        self.table = fit.table
        self.extensions: list[Extension] = []
        self._weights = fit.specification.weights
        self._linked = linked

    @abstractmethod
    def layout(self, values: UnitValues, links: list[Sparse], rows: list[Rows]) -> Layout:
        """The layout of the units in `rows`, in that order. Without `links` they have none."""

    @abstractmethod
    def field(self, layout: Layout, theta: Values, observed: Array) -> Field:
        """The field, whose first nodes are the units."""

    def added_offset(self, values: UnitValues) -> Array:
        return values.offset if self.adds_offset else np.zeros(len(values))

    def target_cost(self, layout: Layout) -> int:
        """How many numbers a one-at-a-time predictor may hold for each target; zero if too few to call for batches."""
        return 0

    def one_at_a_time(self, base: Units[Layout], values: UnitValues, positions: Array) -> Iterator[Part] | None:
        """Parts in which each new unit joins `base` alone, if this kind of model has a fast way."""
        return None

    def plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        table = self.table
        rows = table.read(newdata)
        if not self._linked:
            for name, argument in (("w=", w), ("y_obs=", y_obs)):
                if argument is not None:
                    warn_unused(name, "in this model no row tells anything about another")
            return self._independent(rows)
        given = list(w) if isinstance(w, tuple) else [w] + [None] * (len(self._weights) - 1)
        if len(given) != len(self._weights):
            raise InputError("w= is a tuple, which stands for (w, w_error), but this model has one set of weights.")
        has_geometry = rows.places is not None and table.places is not None
        is_anonymous = identity.is_reset(rows.frame) and not has_geometry
        if units == "auto" and is_anonymous and self._weights[0].adds_every_row(rows, given[0]):
            units = "new"
        who = identity.identify(table, rows, units, not self.fit.has_local_mean)
        has_own_units = bool((who.unit < len(table.rows)).any())
        regions = [
            weights.elsewhere(rows, one, has_own_units) for weights, one in zip(self._weights, given, strict=True)
        ]
        if regions[0] is None:
            return self._joining(rows, who, given, y_obs)
        if regions[-1] is None:
            raise InputError("This model has its own w_error. For another region, pass w=(w, w_error).")
        return self._another_region(rows, regions, y_obs)

    def _independent(self, rows: Rows) -> Plan:
        """The fit's units come along, for predictors that name them."""
        table = self.table
        every = np.arange(len(rows.x))
        own = self.fit.identify(rows)[0] if self.fit.specification.is_weighted else None
        values = values_of(table, rows, own)

        def parts(joint: bool) -> list[Part]:
            layout = self.layout(self.fit.unit_values.join(values), [], [table.units, rows])
            y = np.r_[self.fit.field_values, np.full(len(every), np.nan)]
            return [self._part(Units(layout, y, table.index.append(rows.index)), len(table.y) + every, every)]

        offset = self.added_offset(values)
        return Plan(rows, every, parts, self.fit.features, offset, together=lambda: parts(True)[0], own=own)

    def _another_region(self, rows: Rows, links: list[Sparse], y_obs: object) -> Plan:
        every = np.arange(len(rows.x))
        values = values_of(self.table, rows)
        offset = self.added_offset(values)
        y = np.full(len(every), np.nan)
        if y_obs is not None:
            y = identity.observations(y_obs, self.table, rows, every, y, fit_labels=False)
            require_known_variance(rows, np.isnan(values.known_variance) & ~np.isnan(y))

        def parts(joint: bool) -> list[Part]:
            return [self._part(Units(self.layout(values, links, [rows]), y - offset, rows.index), every, every)]

        why_no_responses = "newdata is another region" if y_obs is None else None
        plan = Plan(rows, every, parts, self.fit.features, offset, why_no_responses, together=lambda: parts(True)[0])
        return plan.noting(self._blank_rows(rows, lambda predictor: True))

    def _joining(self, rows: Rows, who: identity.Identity, given: list[object], y_obs: object) -> Plan:
        """The rows are the fit's own units, perhaps with other covariates, or new units that join them."""
        table = self.table
        n = len(table.rows)
        own = np.where(who.unit < n, who.unit, -1)
        fitted = self.fit.unit_values
        values = values_of(table, rows, own)
        offset = self.added_offset(values)
        self._new = rows.take(who.new)
        added = len(self._new.x)
        self.extensions = [
            weights.extend(self._new, one, who.fresh) for weights, one in zip(self._weights, given, strict=True)
        ]
        self._own_values, is_scenario = self._as_given(fitted, values, who)
        self._new_values = values.take(who.new)
        self._y = np.full(n + added, np.nan)
        if not is_scenario:
            self._y[:n] = self.fit.field_values
        if y_obs is not None:
            offsets = np.r_[self.added_offset(fitted), offset[who.new]]
            self._y = identity.observations(y_obs, table, rows, who.unit, self._y + offsets, fit_labels=True) - offsets
            require_known_variance(rows, np.isnan(values.known_variance) & ~np.isnan(self._y[who.unit]))
        self._targets, target = np.unique(who.unit, return_inverse=True)

        why_no_responses = (
            "newdata changes the covariates of the fit's units" if is_scenario and y_obs is None else None
        )
        plan = Plan(rows, target, self._parts, self.fit.features, offset, why_no_responses, together=self._together)
        plan = replace(plan, own=own, has_one_new_unit=added == 1 and bool((own < 0).all()))
        if not is_scenario and not added:
            return plan
        return plan.noting(
            self._blank_rows(rows, lambda predictor: is_scenario or predictor.joint or y_obs is not None)
        )

    def _as_given(self, fitted: UnitValues, values: UnitValues, who: identity.Identity) -> tuple[UnitValues, bool]:
        """The values of the fit's units with what the rows say of them, and whether that changes their mean."""
        own = np.flatnonzero(who.unit < len(fitted))
        if not len(own):
            return fitted, False
        given = values.take(own)
        before = fitted.take(who.unit[own])
        is_changed = who.changed[own] if self.adds_offset else ~identity.same_values(given.of_mean, before.of_mean)
        x = np.where(is_changed[:, None], given.x, before.x)  # rounding in a transform is no change
        after = replace(given, x=x, offset=np.where(is_changed, given.offset, before.offset))
        return fitted.replacing(who.unit[own], after), bool(is_changed.any())

    def _blank_rows(self, rows: Rows, affects: Callable[[Predictor], bool]) -> Caveat:
        """A row that lacks a covariate is left out of the graph, or out of the scenario."""
        is_blank = np.ones(len(rows.frame), bool)
        is_blank[rows.rows] = False
        if is_blank.any() and rows.frame.index.equals(
            self.table.data.index
        ):  # the rows that the fit dropped were never in its graph
            is_blank[np.delete(np.arange(len(is_blank)), self.table.rows)] = False
        labels = rows.frame.index[is_blank]

        def caveat(predictor: Predictor) -> str | None:
            uses_neighbours = predictor.condset == "XWy" or (predictor.condset == "XW" and not self.fit.has_local_mean)
            return blank_rows_warning(labels) if len(labels) and uses_neighbours and affects(predictor) else None

        return caveat

    def _part(self, units: Units[Layout], nodes: Array, positions: Array) -> Part:
        """The targets at these `positions` in the plan, which are these `nodes` among the units."""

        def task(theta: Values) -> Task:
            return Task(self.field(units.layout, theta, ~np.isnan(units.y)), nodes, units.labels, self.fit.field_basis)

        return Part(positions, task, units.y)

    def _with(self, new: Array) -> Units[Layout]:
        """The fit's units and the chosen new ones."""
        n = len(self.table.rows)
        rows = [self.table.units, self._new.take(new)]
        if not len(new):
            layout = self.layout(self._own_values, [extension.base for extension in self.extensions], rows)
            return Units(layout, self._y[:n], self.table.index)
        values = self._own_values.join(self._new_values.take(new))
        layout = self.layout(values, [extension.joint(new) for extension in self.extensions], rows)
        return Units(layout, np.r_[self._y[:n], self._y[n + new]], self.table.index.append(rows[1].index))

    def _together(self) -> Part:
        return self._part(self._with(np.arange(len(self._new.x))), self._targets, np.arange(len(self._targets)))

    def _parts(self, joint: bool) -> Iterator[Part]:
        n = len(self.table.rows)
        targets = self._targets
        all_new = np.arange(len(self._new.x))
        if not np.isnan(self._y[n:]).all():  # new units with known responses are part of the data
            yield self._together()
            return
        old = np.flatnonzero(targets < n)
        new = np.flatnonzero(targets >= n)
        base = self._with(np.arange(0)) if len(old) or not joint else None
        if base is not None and len(old):
            cost = 0 if joint else self.target_cost(base.layout)
            for batch in batches(np.full(len(old), cost), TARGET_BUDGET):
                yield self._part(base, targets[old[batch]], old[batch])
        if not len(new):
            return
        if base is None or joint:
            yield self._part(self._with(all_new), targets[new], new)
            return
        parts = self.one_at_a_time(base, self._new_values.take(targets[new] - n), new)
        if parts is not None:
            yield from parts
            return
        for position in track(new, "Predicting"):
            yield self._part(self._with(targets[[position]] - n), np.array([n]), np.array([position]))
