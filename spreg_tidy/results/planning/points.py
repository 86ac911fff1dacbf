"""Plans for the models for points. Throughout, the *nodes* are the fit's units, followed by the rows to predict."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._typing import Array
from ...covariances.sites import Sites
from ...errors import warn_unused
from ...fields.points import PointField
from ...inputs import units as identity
from ...inputs.precisions import require_known_variance
from ...inputs.table import Rows
from ...linalg.sparse import batches
from ...parameters import Values
from ...predictors.base import Task
from ...predictors.engine import TARGET_BUDGET, Part, Plan
from ...progress import track
from ...specifications.points import PointSpecification
from ..fit import BaseFit
from .own_points import own_units


@dataclass(frozen=True)
class Kriging:
    """The nodes of one plan.

    Attributes
    ----------
    data, y
        The nodes that stand for the data, and what the field observes at each of them.
    is_fit_data
        Whether they are the fit's own units and responses, whose factorisation then serves again.
    """

    fit: BaseFit
    sites: Sites
    design: Array
    labels: pd.Index
    data: Array
    y: Array
    is_fit_data: bool = True

    def _task(self, theta: Values, nodes: Array, targets: Array, together: bool) -> Task:
        field = self.fit.field_at(theta)
        assert isinstance(field, PointField)
        if not self.is_fit_data:
            field = field.moved(self.sites.take(self.data), self.design[self.data], ~np.isnan(self.y))
        field = field.with_targets(self.sites.take(nodes), self.design[nodes], together)
        return Task(field, targets, self.labels[nodes], self.fit.field_basis)

    def leaving_out(self, rows: Array, targets: Array) -> Part:
        """Some rows that are among the data, at the positions `targets` there."""
        return Part(rows, lambda theta: self._task(theta, self.data, targets, True), self.y)

    def fresh(self, rows: Array, together: bool = True) -> Part:
        """Some rows as fresh measurements."""
        size = len(self.data)
        nodes = np.r_[self.data, len(self.fit.table.rows) + rows]
        targets = size + np.arange(len(rows))
        y = np.r_[self.y, np.full(len(rows), np.nan)]
        among_all = np.r_[np.arange(size), size + rows]
        return Part(rows, lambda theta: self._task(theta, nodes, targets, together), y, among_all)

    def in_batches(self, rows: Array, together: bool) -> Iterator[Part]:
        costs = np.full(len(rows), self.fit.field.cost_per_target)
        for batch in track(list(batches(costs, TARGET_BUDGET)), "Predicting"):
            yield self.fresh(rows[batch], together)


def _kriging(fit: BaseFit, specification: PointSpecification, rows: Rows, design: Array) -> Kriging:
    table = fit.table
    sites = specification.read_sites([table.units, rows])
    labels = table.index.append(rows.index)
    return Kriging(
        fit, sites, np.vstack([specification.design, design]), labels, np.arange(len(table.y)), fit.field_values
    )


def plan_points(
    fit: BaseFit,
    specification: PointSpecification,
    conditioning_values: Callable[[Array, Sites, Array], Array],
    newdata: pd.DataFrame | None,
    y_obs: object,
    units: str,
) -> Plan:
    """Every row is a fresh measurement, except that a one-at-a-time predictor leaves a row of the fit out."""
    table = fit.table
    rows = table.read(newdata)
    every = np.arange(len(rows.x))
    offset = table.numbers("offset", rows)
    kriging = _kriging(fit, specification, rows, specification.design_of(rows.x))
    own = np.full(len(every), -1) if units == "new" else own_units(table, rows, kriging.sites, units == "same")
    if units == "same" and (own < 0).any():
        warn_unused("units='same'", "a row is a point model's own only if it has its site, time and covariates")
    if (own >= 0).any() and (specification.is_weighted or specification.noise is not None):
        kriging = replace(kriging, sites=specification.read_sites([table.units, rows], own))
    own_unit = own

    if y_obs is not None:  # rows with a value in y_obs join the data
        nodes = np.where(own < 0, len(table.y) + every, own)
        y = identity.observations(
            y_obs, table, rows, nodes, np.r_[table.y, np.full(len(every), np.nan)], fit_labels=True
        )
        y = y - np.r_[specification.offset, offset]
        data = np.flatnonzero(~np.isnan(y))
        if kriging.sites.known_variance is not None:
            known = kriging.sites.known_variance.copy()
            known[nodes] = known[len(table.y) :]
            require_known_variance(rows, np.isnan(known[nodes]) & ~np.isnan(y[nodes]))
            kriging = replace(kriging, sites=replace(kriging.sites, known_variance=known))
        values = conditioning_values(y[data], kriging.sites.take(data), kriging.design[data])
        kriging = replace(kriging, data=data, y=values, is_fit_data=False)
        own = np.where(np.isnan(y[nodes]), -1, np.searchsorted(data, nodes))
    is_in_data = own >= 0
    is_in_data[is_in_data] = ~np.isnan(kriging.y[own[is_in_data]])

    is_censored = (own_unit >= 0) & table.is_censored[own_unit]  # what is sought is that very count

    def parts(joint: bool) -> Iterator[Part]:
        is_own_node = is_censored if joint else is_in_data
        if is_own_node.any():
            yield kriging.leaving_out(every[is_own_node], own[is_own_node])
        yield from kriging.in_batches(every[~is_own_node], joint)

    return Plan(rows, every, parts, fit.features, offset, together=lambda: kriging.fresh(every), own=own_unit)


def plan_terms(
    fit: BaseFit, specification: PointSpecification, rows: Rows, loadings: Mapping[str, Array], design: Array
) -> Plan:
    """The plan for some terms of the covariance alone: `design @ β` plus each of them times its `loadings`.

    Such a target is a row like any other, but with a loading of zero on every other term. It still has a nugget.
    """
    kriging = _kriging(fit, specification, rows, design)
    covariance = specification.covariance
    zeros = np.zeros(len(rows.x))
    all_loadings = {
        name: np.r_[specification.sites.loading(name), loadings.get(name, zeros)]
        for name in (*covariance.spatial_variances, *covariance.random)
    }
    kriging = replace(kriging, sites=replace(kriging.sites, loadings=all_loadings))
    every = np.arange(len(rows.x))
    return Plan(rows, every, lambda joint: kriging.in_batches(every, joint), fit.features)
