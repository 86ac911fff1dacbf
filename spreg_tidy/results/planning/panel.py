"""Plans for the panel models, which predict a period's entities together."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from ..._typing import Array
from ...errors import DataWarning, InputError, count, examples, warn
from ...fields.autoregressive import Lattice
from ...inputs import frames
from ...inputs import units as identity
from ...inputs.neighbours import Extension
from ...inputs.table import Rows
from ...parameters import Values
from ...predictors.base import Task
from ...predictors.engine import Part, Plan
from ...specifications.base import values_of
from ...specifications.panel import PanelSpecification
from ...specifications.period_graphs import period_lattice
from ..periods import Periods, Span
from .graph import blank_rows_warning

FEW_RESPONSES = 10


def _period_effect_warning(responses: int) -> str:
    return (
        f"A new period's effect rests on only {count(responses, 'response')}, and counts as known. The errors should "
        f"be up to {np.sqrt(1 + 1 / responses) - 1:.0%} larger. Give more responses in y_obs=."
    )


class PanelPlanner:
    """Each period that the rows touch is one part.

    The planner's grids are those periods × the entities, with any new entities last. A row's *cell* numbers its place
    there. A period of the fit keeps its entities, and a new one has those that it has rows for.
    """

    def __init__(
        self,
        specification: PanelSpecification,
        periods_at: Callable[[Values], Periods],
        rows: Rows,
        w: object = None,
        y_obs: object = None,
    ) -> None:
        self._specification = specification
        self._periods_at = periods_at
        self._rows = rows
        self._w = w
        panel = specification.panel
        table = specification.table
        ids, times = panel.keys(rows)
        self._periods = times.unique()
        self._period, entity = panel.place(rows, self._periods)
        self._new_ids = ids[entity < 0].unique()
        self._labels = panel.entities.append(self._new_ids) if len(self._new_ids) else panel.entities
        self._entity = np.where(entity < 0, len(panel.entities) + self._new_ids.get_indexer(ids), entity)
        self._in_fit = frames.locate(self._periods, panel.periods)  # each period's position among the fit's, or −1
        self._cells, self._target = np.unique(self._period * len(self._labels) + self._entity, return_inverse=True)

        self._own = panel.units_at(self._in_fit[self._period], self._entity)
        given = values_of(table, rows, self._own)
        fitted = specification.unit_values
        self._is_changed = (self._own >= 0) & ~identity.same_values(given.of_mean, fitted.take(self._own).of_mean)
        self._fit_units = np.where((self._in_fit >= 0)[:, None], specification.layout.cells.T[self._in_fit], -1)
        self._fit_units = np.pad(self._fit_units, ((0, 0), (0, len(self._new_ids))), constant_values=-1)
        self._source = self._fit_units.copy()  # of each cell's values, among the fit's and then the rows'
        self._source[self._period, self._entity] = len(fitted) + np.arange(len(given))
        self._values = fitted.join(given)
        kept = self._values.take(self._source[self._period, self._entity])
        if not identity.same_values(given.of_mean, kept.of_mean).all():  # two rows disagree about one cell
            panel.refuse_duplicates(rows, "newdata")

        self._y = np.where((self._fit_units >= 0) & self._keeps_responses()[:, None], table.y[self._fit_units], np.nan)
        self._has_given_responses = y_obs is not None
        if y_obs is not None:
            y = identity.observations(y_obs, table, rows, self._cells[self._target], self._y.ravel(), fit_labels=False)
            self._y = y.reshape(self._y.shape)

    def _keeps_responses(self) -> Array:
        """Mark the periods to which the fit's responses still apply."""
        return ~np.isin(np.arange(len(self._periods)), self._period[self._is_changed])

    def plan(self) -> Plan:
        specification = self._specification
        form = specification.form
        rows = self._rows
        if self._w is not None and not len(self._new_ids):
            raise InputError("In a panel w= links new entities, and newdata has none. Leave it out.")
        self._check_new_periods()
        parts = list(self._parts())
        is_scenario = bool(self._is_changed.any())
        why_no_responses = None
        if is_scenario and not self._has_given_responses:
            why_no_responses = "newdata changes the covariates of the fit's periods"
        plan = Plan(
            rows, self._target, lambda joint: parts, specification.features, 0.0, why_no_responses, own=self._own
        )
        if len(self._new_ids) and specification.effects.fixed.by_entity:
            plan = plan.noting(lambda predictor: self._new_entity_warning)
        responses = (~np.isnan(self._y[self._in_fit < 0])).sum(axis=1).min(initial=FEW_RESPONSES)
        if specification.effects.by_period and 0 < responses < FEW_RESPONSES:
            plan = plan.noting(lambda predictor: _period_effect_warning(responses))
        blank = rows.frame.index.delete(rows.rows)
        if specification.table.set_aside is not None:
            blank = blank.difference(rows.frame.index[specification.table.is_set_aside(rows.frame)])
        if is_scenario and len(blank) and (form.lag or len(form.lagged)):
            return plan.noting(lambda predictor: None if predictor.condset == "X" else blank_rows_warning(blank))
        return plan

    @property
    def _new_entity_warning(self) -> str:
        return (
            f"The fit has no effect for {examples(self._new_ids)} in {self._specification.panel.entity!r}. Each is "
            "taken to be like the others: it gets their mean, and their spread is in the errors. If these are entities "
            "of the fit, spell them alike."
        )

    def _check_new_periods(self) -> None:
        """An entity without a row is absent, which changes its neighbours' predictions and may not be meant."""
        specification = self._specification
        expected = specification.layout.present[:, -1]
        is_gap = (self._in_fit < 0)[:, None] & (self._source[:, : len(expected)] < 0) & expected
        if not specification.form.spatial or not is_gap.any():
            return
        facts = (
            f"newdata has {specification.panel.describe_gaps(is_gap, self._periods)} among the entities of the fit's "
            "last period"
        )
        advice = "Add those rows, with covariates; their response may be missing."
        if is_gap.sum(axis=1).max() > expected.sum() / 2:
            raise InputError(f"{facts}, and an entity's covariates reach its neighbours in every period. {advice}")
        warn(
            f"{facts}. They are taken to have left, which changes their neighbours' predictions. If they have not: "
            f"{advice.lower()}",
            DataWarning,
        )

    def _parts(self) -> Iterator[Part]:
        return (self._period_part(k) for k in range(len(self._periods)))

    def _period_part(self, k: int, changes: Array | None = None) -> Part:
        """The fit's own units come first."""
        is_fitted = self._fit_units[k] >= 0
        members = np.r_[np.flatnonzero(is_fitted), np.flatnonzero((self._source[k] >= 0) & ~is_fitted)]
        known = len(self._specification.panel.entities)
        lattice = self._specification.lattice
        positions = members
        if (members >= known).any():
            new = members[members >= known]
            lattice = self._with_new_entities(new - known)
            positions = np.where(members < known, members, known + np.searchsorted(new, members))
        lattice = period_lattice(lattice, positions, self._values.take(self._source[k, members]))
        span = Span(self._in_fit[k], lattice, members, self._y[k, members], len(self._new_ids), changes)
        return self._part(span, k * len(self._labels) + members)

    def _part(self, span: Span, cells: Array) -> Part:
        """The part for a span whose rows are these cells."""
        nodes = pd.Index(cells).get_indexer(self._cells)
        targets = np.flatnonzero(nodes >= 0)
        basis = self._specification.basis.with_unit_column()

        def task(theta: Values) -> Task:
            return Task(self._periods_at(theta).field(span), nodes[targets], self._labels[span.entities], basis)

        return Part(targets, task, span.y)

    @cached_property
    def _extensions(self) -> list[Extension]:
        """The links of the new entities, from `w=`, the fit's own graph or its rule."""
        specification = self._specification
        known = len(specification.panel.entities)
        first = self._rows.take(np.unique(self._entity, return_index=True)[1][-len(self._new_ids) :])
        frame = specification.panel.entity_frame(first, self._labels[known:])
        new = Rows(frame, np.arange(len(frame)), first.x, first.places)
        weights = specification.weights
        given = self._w if isinstance(self._w, tuple) else (self._w, *[None] * (len(weights) - 1))
        if len(given) != len(weights):
            raise InputError(f"w= has {count(len(given), 'set')} of weights, and the model has {len(weights)}.")
        return [one.extend(new, source, fresh=False) for one, source in zip(weights, given, strict=True)]

    def _with_new_entities(self, new: Array) -> Lattice:
        """The lattice of the fit's entities and these new ones, for its links alone."""
        own = self._specification.lattice
        size = own.w.n + len(new)
        links = [extension.joint(new) for extension in self._extensions] if own.form.spatial else []
        return Lattice(own.form, own.values.take(np.zeros(size, int)), *(links or [sp.csr_array((size, size))]))


class DynamicPlanner(PanelPlanner):
    """A period of the fit is predicted from the one before it. The later periods are one part together."""

    @cached_property
    def _steps(self) -> Array:
        """Each period's position among the fit's, counted on for those after its last."""
        panel = self._specification.panel
        assert panel.calendar is not None
        first = panel.calendar.positions(self._specification.table.units.take(panel.cells[0, :1]).labels(panel.time))
        first_rows = self._rows.take(np.unique(self._period, return_index=True)[1])
        return panel.calendar.positions(first_rows.labels(panel.time)) - first

    @property
    def _future(self) -> Array:
        """The new periods, in order."""
        new = np.flatnonzero(self._in_fit < 0)
        return new[np.argsort(self._steps[new])]

    def _keeps_responses(self) -> Array:
        """A change reaches all the later periods."""
        changed = self._in_fit[self._period[self._is_changed]]
        return self._in_fit < changed.min(initial=len(self._specification.panel.periods))

    def _check_new_periods(self) -> None:
        panel = self._specification.panel
        if len(self._new_ids):
            raise InputError(
                f"A dynamic panel predicts from each entity's past, and has none for {examples(self._new_ids)} in "
                f"{panel.entity!r}. Drop those rows."
            )
        fitted = self._specification.table.y[self._fit_units]
        is_revised = (self._fit_units >= 0) & ~np.isnan(self._y) & (self._y != fitted)
        if (self._steps[is_revised.any(axis=1)] < self._steps.max(initial=0)).any():
            raise InputError(
                "y_obs= revises responses of the fit's periods, but later periods start from the fit's own. Fit again "
                "with the revised data."
            )
        future = self._future
        is_astray = self._steps[future] != len(panel.periods) + np.arange(len(future))
        if is_astray.any():
            raise InputError(
                f"A forecast runs through every period after the fit's last, {examples(panel.periods[-1:])}, and "
                f"newdata's {examples(self._periods[future][is_astray][:1])} does not follow on. Give rows, with "
                "covariates, for all the periods from the next one up to the last that you want."
            )
        if (self._source < 0).any():
            raise InputError(
                f"newdata has {panel.describe_gaps(self._source < 0, self._periods)}, but an entity's covariates reach "
                "its neighbours and the later periods. Add those rows, with covariates; their response may be missing."
            )

    def _changes(self) -> Array | None:
        """Entities × the fit's periods × columns: how the rows change the design and the offset."""
        if not self._is_changed.any():
            return None
        specification = self._specification
        data = specification.data
        before = specification.layout.grid(np.column_stack([data.design, data.offset]))
        changes = np.zeros(before.shape)
        for k in np.unique(self._period[self._is_changed]):
            lattice = specification.lattice.with_form(specification.form, self._values.take(self._source[k]))
            changes[:, self._in_fit[k]] = np.column_stack([lattice.design, lattice.offset]) - before[:, self._in_fit[k]]
        return changes

    def _parts(self) -> Iterator[Part]:
        changes = self._changes()
        for k in np.flatnonzero(self._in_fit >= 0).tolist():
            yield self._period_part(k, changes)
        future = self._future
        if not len(future):
            return
        own = self._specification.lattice
        entities = np.arange(own.w.n)
        links = sp.kron(sp.eye_array(len(future)), own.w.w, format="csr")
        lattice = Lattice(replace(own.form, style=None), self._values.take(self._source[future].ravel()), links)
        span = Span(-1, lattice, np.tile(entities, len(future)), self._y[future].ravel(), changes=changes)
        yield self._part(span, np.add.outer(future * own.w.n, entities).ravel())
