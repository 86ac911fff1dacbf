"""What the rows of new data are to a point model."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._typing import Array
from ...errors import InputError, warn_unused
from ...fields.kernel import Sites
from ...inputs import frames
from ...inputs import units as identity
from ...inputs.table import Rows, Table
from ...linalg.sparse import batches
from ...predictors.base import Task
from ...predictors.engine import TARGET_BUDGET, Part, Plan
from ...progress import track

if TYPE_CHECKING:
    from .points import PointDomain


def plan_points(domain: "PointDomain", results: Any, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
    """Every row is a fresh measurement, except that a one-at-a-time predictor leaves a row of the fit out."""
    if w is not None:
        raise InputError("A point model has no weights: distances link its rows. Leave out w=.")
    table, rows = domain.table, domain.table.read(newdata)
    n, every = len(table.rows), np.arange(len(rows.x))
    sites = domain.read_sites([table.units, rows])
    design = np.vstack([domain.design, domain.design_of(rows.x)])
    offset = table.numbers("offset", rows)
    labels = table.index.append(rows.index)
    own = _own(table, rows, sites) if units != "new" else np.full(len(every), -1)
    if units == "same" and (own < 0).any():
        warn_unused("units='same'", "a row is a point model's own only if it has its label, site and covariates")
    y = np.r_[results._response, np.full(len(every), np.nan)]
    base = np.arange(n)
    if y_obs is not None:  # rows with a value in y_obs join the data
        own = np.where(own < 0, n + every, own)
        shift = np.r_[table.numbers("offset", table.units), offset]
        y[:n] = results.model._response
        y = identity.observations(y_obs, table, rows, own, y + shift, fit_labels=True) - shift
        base = np.flatnonzero(~np.isnan(y))
        y[base] = results._conditioning_values(y[base], sites.take(base), design[base])
        own = np.where(np.isnan(y[own]), -1, np.searchsorted(base, own))
    left_out = (own >= 0) & ~np.isnan(y[base][own])
    changed = None if y_obs is None else (sites.take(base), design[base], ~np.isnan(y[base]))

    def part(slots: Array, fresh: bool, joint: bool = True) -> Part:
        nodes = np.r_[base, n + slots] if fresh else base
        targets = len(base) + np.arange(len(slots)) if fresh else own[slots]

        def task(theta: Mapping[str, float]) -> Task:
            field = results._field_at(theta)
            field = field if changed is None else field.moved(*changed)
            field = field.with_targets(sites.take(nodes), design[nodes], joint)
            return Task(field, targets, labels[nodes], domain.recipe.basis)

        among_all = np.r_[np.arange(len(base)), len(base) + slots] if fresh else None
        return Part(slots, task, np.r_[y[base], np.full(len(nodes) - len(base), np.nan)], among_all)

    def parts(joint: bool) -> Iterator[Part]:
        fresh = every if joint else every[~left_out]
        if len(fresh) < len(every):
            yield part(every[left_out], False)
        cost = results._field.cost_per_target
        for chunk in track(list(batches(np.full(len(fresh), cost), TARGET_BUDGET)), "Predicting"):
            yield part(fresh[chunk], True, joint)

    return Plan(rows, every, parts, domain.features, offset, whole=lambda theta: part(every, True).task(theta).joint)


def _own(table: Table, rows: Rows, sites: Sites) -> Array:
    """The fit's unit that has each row's label, site and covariates, or −1."""
    n = len(table.rows)
    unit = np.arange(n) if rows.index.equals(table.index) else frames.locate(rows.index, table.index)
    if table.places is not None and rows.places is not None and len(rows.x) <= n and identity.is_reset(rows.frame):
        found = identity.same_place(table, rows)
        unit = np.where(found < 0, unit, found)
    here = sites.coordinates
    near = np.abs(here[n:] - here[unit]).max(axis=1, initial=0.0) <= 1e-8 * np.abs(here[:n]).max()
    unit = identity.without_chance_matches(table, rows, unit, near)
    return np.where(identity.same_values(rows.x, table.x[unit]), unit, -1)
