"""The half of a fit that predicts: its field, and the plans that the verbs ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from .._typing import Array, Sparse
from ..errors import AmbiguousRowsError, NoPlaceError, check_choice
from ..fields.base import JointField
from ..fields.typical import TypicalField
from ..inputs.table import Rows, Table
from ..inputs.units import same_place, same_values
from ..linalg.basis import Basis
from ..linalg.dense import triangle, triangular_inverse
from ..linalg.sparse import batches, selector, submatrix
from ..predictors.base import Predictor, Task
from ..predictors.engine import TARGET_BUDGET, Estimates, Forecast, Part, Plan
from ..tidiers.protocol import Fitted, Observation
from ..validation.loo import leave_one_out
from .bayes.posterior import FOR_SUMMARIES, Posterior
from .fit import Fit


def _ignores_responses(predictor: Predictor) -> str | None:
    if predictor.condset == "XWy":
        return None
    return f"y_obs= has no effect here: {predictor.name} gives an expected value, which uses no response."


class FittedModel(ABC):
    """A model with its estimates. The members are those of `tidiers.protocol.Fitted`, and their helpers."""

    model: Any
    _fit: Fit
    _options: dict[str, Any]  # the arguments of `fit`

    def __init__(self, model: Any, fit: Fit, **options: Any) -> None:
        # The caller may go on to change a list or a dict, and refits must not follow.
        kept = {name: copy(value) if isinstance(value, list | dict) else value for name, value in options.items()}
        self.__dict__.update(model=model, _fit=fit, _options={"method": fit.method, **kept})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results do not change, so {name!r} cannot be set. Fit again, with fixed= if need be.")

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "_fit": self._fit, "_options": self._options}

    @abstractmethod
    def _new_field(self, theta: dict[str, float]) -> JointField:
        """The distribution at these parameters, whose first nodes are the units."""

    @abstractmethod
    def _placed_plan(self, newdata: Any, w: Any, y_obs: Any, units: str) -> Plan:
        """The plan for rows whose places can be told. It raises `NoPlaceError` for others."""

    @property
    @abstractmethod
    def _has_local_mean(self) -> bool:
        """Whether a row's expected value follows from its own covariates."""

    def _plan(self, newdata: Any, w: Any = None, y_obs: Any = None, units: str = "auto") -> Plan:
        check_choice("units", units, ("auto", "same", "new"))
        try:
            plan = self._placed_plan(newdata, w, y_obs, units)
        except NoPlaceError as error:
            if not self._has_local_mean or w is not None or y_obs is not None or units == "same":
                raise
            plan = self._unplaced_plan(self._table.read(newdata, located=False), error)
        self._table.warn_of_rates(plan.rows)
        if y_obs is not None and "periods" not in self._features:  # a panel's y_obs may tell a new period's effect
            plan = plan.noting(_ignores_responses)
        return plan

    def _unplaced_plan(self, rows: Rows, reason: NoPlaceError) -> Plan:
        """Expected values, with spatial and random effects of zero."""
        table = self._table
        recipe = self.model._recipe
        design = recipe.design(rows.x, rows.x[:, :0])
        design = np.pad(design, ((0, 0), (0, len(self._estimates.beta) - design.shape[1])))
        every = np.arange(len(design))

        def task(theta: Mapping[str, float]) -> Task:
            field = TypicalField(design, cache(lambda: self._typical_variance(dict(theta), rows)))
            return Task(field, every, rows.index, self._field_basis)

        return Plan(
            rows,
            every,
            lambda joint: [Part(every, task, np.full(len(every), np.nan))],
            self._features,
            table.numbers("offset", rows),
            blind="newdata has covariates but no places",
            unplaced=reason,
            has_default=table.has_covariates_alone(rows.frame) and not isinstance(reason, AmbiguousRowsError),
        )

    def _typical_variance(self, theta: dict[str, float], rows: Rows) -> Array:
        """For each row, the variance about the expected value, averaged over the places of the fit."""
        field = self._field_at(theta)
        units = np.arange(len(self._table.rows))
        variances = field.covariance(selector(units, field.size))
        return np.full(len(rows.x), np.mean(variances - (0.0 if field.noise is None else field.noise[units])))

    @property
    def _table(self) -> Table:
        return self.model._table

    @cached_property
    def _reported(self) -> Fit:
        """The fit with the coefficients of the user's own columns, which are for display and not for arithmetic."""
        return self._fit.reported(self.model._basis)

    @property
    def _field_basis(self) -> Basis:
        """The basis of the designs in this fit's fields."""
        return self.model._basis

    @cached_property
    def _estimates(self) -> Estimates:
        return Estimates(self._fit.beta, self._fit.theta, self._fit.covariance([]))

    @property
    def _response(self) -> Array:
        """What the field observes, for each unit."""
        return self._table.y - self._table.numbers("offset", self._table.units)

    @cached_property
    def _gls_cov(self) -> Array:
        design = self._field.mean[self._field.observed]
        back = triangular_inverse(triangle(design))
        return back @ np.linalg.inv((design @ back).T @ self._field.solve(design @ back)) @ back.T

    @property
    def _features(self) -> frozenset[str]:
        return self.model._features

    @property
    def _coordinates(self) -> Array | None:
        return None if self._table.places is None else self._table.places.coordinates

    @property
    def _variances(self) -> list[str]:
        """The parameters that scale with the covariance."""
        return ["sigma2"]

    @cached_property
    def _posterior(self) -> Posterior | None:
        if self._fit.method != "bayes":
            return None
        return Posterior(self._fit, self.model._basis, self.model.exog_names, self._variances, self._table.observed)

    @property
    def _summary_draws(self) -> int:
        return 0 if self._posterior is None else min(FOR_SUMMARIES, len(self._posterior.chosen(None)[0]))

    @property
    def _links(self) -> Sparse | None:
        """W among the units, if it has any links."""
        links = self._field.links
        return submatrix(links, np.arange(len(self._table.rows))) if links is not None and links.nnz else None

    @property
    def _weight_count(self) -> int:
        return 1

    def _rows(self, rows: Rows) -> dict[str, Array]:
        """For `rows`: the fit's `unit` for each usable row, or −1, and any further columns."""
        table = self._table
        unit = np.arange(len(rows.x)) if rows.x is table.x else same_place(table, rows)
        if rows.places is None:  # a label alone proves nothing
            unit[~same_values(rows.x, table.x[unit])] = -1
        return {"unit": unit}

    def _units_of(self, part: Part, row: Rows) -> Array:
        """The fit's units that a part's first nodes stand for."""
        return np.arange(len(self._table.rows))

    def _observation(self, plan: Plan) -> Observation | None:
        return None

    def _leave_one_out(self, predictor: Any, moments: bool) -> Forecast:
        return leave_one_out(cast(Fitted, self), predictor, moments)

    def _without(self, units: Array, refit: bool) -> Any:
        model = self.model._hiding(units)
        if refit:
            return model.fit(**self._options)
        model._fixed = self._held
        return model.fit(**(self._options | {"priors": None} if self._fit.method == "bayes" else self._options))

    @property
    def _held(self) -> dict[str, float]:
        """`fixed=` for a fit that keeps every parameter but β."""
        return dict(self._fit.theta)

    def _field_at(self, theta: Mapping[str, float]) -> JointField:
        return self._field if theta == self._fit.theta else self._new_field(dict(theta))

    @cached_property
    def _field(self) -> JointField:
        return self._new_field(self._fit.theta)

    def _own_plan(self, units: Array) -> Plan:
        table, every = self._table, np.arange(len(units))
        rows = Rows(table.data.iloc[table.rows[units]], every, table.x[units], None)

        def part(slots: Array) -> Part:
            def task(theta: Mapping[str, float]) -> Task:
                return Task(self._field_at(theta), units[slots], table.index, self._field_basis)

            return Part(slots, task, self._response)

        def parts(joint: bool) -> list[Part]:
            costs = ~table.observed[units] * self._field.cost_per_target
            return [part(every[chunk]) for chunk in batches(costs, TARGET_BUDGET)]

        return Plan(rows, every, parts, self._features, table.numbers("offset", table.units)[units])
