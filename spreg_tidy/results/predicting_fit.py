"""The part of a fit that predictions need: its fields, and its plans for any rows."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Sparse
from ..errors import AmbiguousRowsError, NoPlaceError, check_choice
from ..estimates import Estimates
from ..estimators.base import Estimator
from ..families import Family
from ..fields.base import JointField
from ..fields.form import ModelForm
from ..fields.typical import TypicalField
from ..fields.unit_values import UnitValues
from ..inputs import precisions
from ..inputs.geometry import Places
from ..inputs.table import Rows, Table
from ..inputs.units import same_place, same_values
from ..linalg.basis import Basis
from ..linalg.dense import triangle, triangular_inverse
from ..linalg.sparse import batches, selector, submatrix
from ..parameters import Values
from ..predictors.base import Predictor, Task
from ..predictors.engine import TARGET_BUDGET, Part, Plan, PlugIn
from ..predictors.posterior import Posterior
from ..specifications.base import Specification


def _ignores_responses(predictor: Predictor) -> str | None:
    if predictor.condset == "XWy":
        return None
    return f"y_obs= has no effect here: {predictor.name} gives an expected value, which uses no response."


class PredictingFit(ABC):
    """A specification, the estimator that was applied to it, and the estimates. `BaseFit` adds the inference."""

    def __init__(self, specification: Specification, estimator: Estimator[Any], estimates: Estimates) -> None:
        self.specification = specification
        self.estimator = estimator
        self.estimates = estimates

    # What each kind of model supplies.

    @abstractmethod
    def new_field(self, theta: Values) -> JointField:
        """The distribution at these parameters, whose first nodes are the units."""

    @abstractmethod
    def _placed_plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        """The plan for rows whose places can be told. It raises `NoPlaceError` for others."""

    @property
    @abstractmethod
    def variance_names(self) -> list[str]:
        """The parameters that scale with the covariance."""

    @abstractmethod
    def _weighted_variance(self, theta: Values) -> float:
        """The variance that case weights divide."""

    # The model.

    @property
    def table(self) -> Table:
        return self.specification.table

    @property
    def features(self) -> frozenset[str]:
        return self.specification.features

    @property
    def family(self) -> Family | None:
        return self.specification.family

    @property
    def weight_count(self) -> int:
        return len(self.specification.weights)

    @property
    def coordinates(self) -> Array | None:
        return None if self.table.places is None else self.table.places.coordinates

    @property
    def form(self) -> ModelForm:
        return self.specification.form

    @property
    def shortest_reach(self) -> float:
        return np.inf

    def places(self, rows: Rows) -> Places | None:
        return self.specification.places(rows)

    @property
    def has_local_mean(self) -> bool:
        form = self.specification.form
        return not form.lag and not len(form.lagged)

    @property
    def links(self) -> Sparse | None:
        links = self.field.links
        if links is None or not links.nnz:
            return None
        return submatrix(links, np.arange(len(self.table.rows)))

    @property
    def nobs(self) -> int:
        return int(self.table.observed.sum())

    # The estimates, as predictions use them.

    @cached_property
    def plug_in(self) -> PlugIn:
        return PlugIn(self.estimates.beta, self.estimates.theta, self.estimates.covariance([]))

    @cached_property
    def gls_cov(self) -> Array:
        p = len(self.estimates.beta)
        design = self.field.mean[self.field.observed, :p]
        to_original = triangular_inverse(triangle(design))
        orthonormal = design @ to_original
        cov = to_original @ np.linalg.inv(orthonormal.T @ self.field.solve(orthonormal)) @ to_original.T
        return np.pad(cov, (0, len(self.plug_in.beta) - p))

    @cached_property
    def posterior(self) -> Posterior | None:
        if self.estimates.method != "bayes":
            return None
        scaling = self.variance_names if self.specification.noise is None else []  # known variances do not scale
        return Posterior(self.estimates, self.specification, scaling)

    # Fields and plans.

    @cached_property
    def field(self) -> JointField:
        """The distribution at the estimates."""
        return self.new_field(self.estimates.theta)

    def field_at(self, theta: Values) -> JointField:
        return self.field if theta == self.estimates.theta else self.new_field(theta)

    @property
    def field_basis(self) -> Basis:
        """The basis of the designs in this fit's fields."""
        return self.specification.basis

    @cached_property
    def unit_values(self) -> UnitValues:
        return self.specification.unit_values

    @property
    def field_values(self) -> Array:
        """What the field observes, for each unit."""
        return self.specification.response

    def family_for(self, plan: Plan) -> Family | None:
        return None

    def plan(self, newdata: pd.DataFrame | None, w: object = None, y_obs: object = None, units: str = "auto") -> Plan:
        check_choice("units", units, ("auto", "same", "new"))
        try:
            plan = self._placed_plan(newdata, w, y_obs, units)
        except NoPlaceError as error:
            if not self.has_local_mean or w is not None or y_obs is not None or units == "same":
                raise
            plan = self._unplaced_plan(self.table.read(newdata, located=False), error)
        self.table.warn_of_rates(plan.rows)
        plan = replace(plan, weights_warning=precisions.weights_warning(self.table, plan.rows, plan.own))
        if y_obs is not None and "periods" not in self.features:  # a panel's y_obs may tell a new period's effect
            plan = plan.noting(_ignores_responses)
        return plan

    def typical_plan(self, frame: pd.DataFrame, w: tuple[Sparse, ...] | None) -> Plan:
        return self.plan(frame, w, None, "new")

    @property
    def level_variance(self) -> float:
        return 0.0

    def _unplaced_plan(self, rows: Rows, reason: NoPlaceError) -> Plan:
        """The plan for expected values, with spatial and random effects of zero."""
        design = self.specification.form.design(rows.x, rows.x[:, :0])
        design = np.pad(design, ((0, 0), (0, len(self.plug_in.beta) - design.shape[1])))
        every = np.arange(len(design))

        def task(theta: Values) -> Task:
            weights = precisions.case_weights(self.table, rows)
            field = TypicalField(design, cache(lambda: self._typical_variance(theta, rows)), weights)
            return Task(field, every, rows.index, self.field_basis)

        return Plan(
            rows,
            every,
            lambda joint: [Part(every, task, np.full(len(every), np.nan))],
            self.features,
            self.table.numbers("offset", rows),
            why_no_responses="newdata has covariates but no places",
            unplaced=reason,
            has_default=self.table.has_covariates_alone(rows.frame) and not isinstance(reason, AmbiguousRowsError),
        )

    def _typical_variance(self, theta: Values, rows: Rows) -> Array:
        """For each row, the variance about the expected value, averaged over the places of the fit."""
        field = self.field_at(theta)
        units = np.arange(len(self.table.rows))
        variances = field.covariance(selector(units, field.size))
        if field.noise is not None:
            variances = variances - field.noise[units]
        return variances.mean() + self._weighted_variance(theta) * self._excess_share(rows)

    def _excess_share(self, rows: Rows) -> Array:
        """One over each row's case weight, less the mean of that among the units."""
        return 1 / precisions.case_weights(self.table, rows) - np.mean(1 / self.specification.unit_values.case_weights)

    def _own_rows(self, units: Array) -> Rows:
        return Rows(self.table.data.iloc[self.table.rows[units]], np.arange(len(units)), self.table.x[units], None)

    def own_plan(self, units: Array) -> Plan:
        every = np.arange(len(units))

        def part(targets: Array) -> Part:
            def task(theta: Values) -> Task:
                return Task(self.field_at(theta), units[targets], self.table.index, self.field_basis)

            return Part(targets, task, self.field_values)

        def parts(joint: bool) -> list[Part]:
            costs = np.where(self.table.observed[units], 0, self.field.cost_per_target)
            return [part(every[batch]) for batch in batches(costs, TARGET_BUDGET)]

        offset = self.specification.added_offset[units]
        return Plan(self._own_rows(units), every, parts, self.features, offset, together=lambda: part(every), own=units)

    def identify(self, rows: Rows) -> tuple[Array, dict[str, Array]]:
        """For `rows`: the fit's unit that each usable row is, or −1, and any further columns that describe the rows."""
        table = self.table
        units = np.arange(len(rows.x)) if rows.x is table.x else same_place(table, rows)
        if rows.places is None:  # a label alone proves nothing
            units[~same_values(rows.x, table.x[units])] = -1
        return units, {}

    def conditioning_units(self, row: Rows) -> Array:
        """The fit's units that the first nodes stand for, in the field from which one row is predicted."""
        return np.arange(len(self.table.rows))
