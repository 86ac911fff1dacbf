"""What the fits of linear and generalised models for points and areas share."""

from abc import abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array
from ..covariances.sites import Sites
from ..covariances.structure import CovarianceStructure
from ..errors import InputError, NoPlaceError, quietly, warn
from ..estimates import Estimates
from ..estimators.base import Estimator
from ..estimators.covariance.approximating import Approximating
from ..estimators.covariance.objective import Objective
from ..estimators.covariance.search import CovarianceSearch, restriction
from ..fields.base import JointField
from ..inputs.covariance_columns import column_key
from ..inputs.table import Rows
from ..inputs.units import without_chance_matches
from ..linalg.basis import is_constant
from ..linalg.resolvent import Resolvent
from ..linalg.sparse import selector
from ..parameters import NUGGET, Values
from ..predictors.engine import Plan
from ..predictors.variances import standard_errors
from ..specifications.area_rows import AreaRowsSpecification
from ..specifications.areas import ArealSpecification
from ..specifications.covariance import CovarianceSpecification
from ..specifications.points import PointSpecification
from ..tidiers.nesting import NestingStructure
from ..tidiers.summary import estimate_table
from ..tidiers.tables import positive_limits, wald_table
from .fit import BaseFit, fingerprint
from .impacts import ImpactInputs
from .likelihood_profile import Profile
from .planning.area_rows import plan_area_rows
from .planning.areas import plan_areas
from .planning.own_points import is_at_unit, own_units
from .planning.points import plan_points


class CovarianceFit(BaseFit):
    """A regression with a covariance structure, under the approximation that its estimator used."""

    specification: CovarianceSpecification
    has_nugget = True

    def __init__(self, specification: CovarianceSpecification, estimator: Estimator[Any], estimates: Estimates) -> None:
        approximation = estimator.approximation if isinstance(estimator, Approximating) else None
        if isinstance(specification, PointSpecification) and approximation is not None:
            specification = specification.as_fitted(approximation, estimates.arrays)
        super().__init__(specification, estimator, estimates)

    @abstractmethod
    def _objective(self, design: Array, offset: Array | float) -> tuple[Objective, float]:
        """Minus the log-likelihood, and a typical variance, with this design and more offset for the observed rows."""

    @property
    def covariance(self) -> CovarianceStructure:
        return self.specification.covariance

    @property
    def points(self) -> PointSpecification:
        """The specification, for what only a point model can do."""
        if not isinstance(self.specification, PointSpecification):
            raise InputError("An areal covariance is no function of distance. Use covmatrix(), or fit a point model.")
        return self.specification

    @property
    def variance_names(self) -> list[str]:
        return list(self.covariance.variances)

    @property
    def scale(self) -> float:
        return self.covariance.sill(self.estimates.theta)

    @property
    def coordinates(self) -> Array | None:
        if isinstance(self.specification, PointSpecification):
            return self.specification.sites.coordinates
        return super().coordinates

    # Fields and plans.

    @property
    def noise(self) -> Array | None:
        """The variances of a generalised model's working data."""
        return None

    def new_field(self, theta: Values) -> JointField:
        return self.specification.field(theta, self.noise)

    def conditioning_values(self, y: Array, sites: Sites, design: Array) -> Array:
        """What the field observes, for rows with these responses."""
        return y

    @property
    def comparable_values(self) -> Array:
        """For each unit, the value whose semivariogram is shown."""
        return self.field_values

    @cached_property
    def departures(self) -> Array:
        """The observed units' `field_values` less their mean."""
        return (self.field_values - self.specification.design @ self.estimates.beta)[self.table.observed]

    @property
    def trend(self) -> Array:
        """Xβ plus any offset, for the observed units."""
        specification = self.specification
        return (specification.design @ self.estimates.beta + specification.offset)[self.table.observed]

    def _placed_plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        if isinstance(self.specification, AreaRowsSpecification):
            return plan_area_rows(self, self.specification, self.noise, newdata, w, y_obs, units)
        if isinstance(self.specification, ArealSpecification):
            return plan_areas(self, self.specification, self.noise, newdata, w, y_obs, units)
        if w is not None:
            raise InputError("A point model has no weights: distances link its rows. Leave out w=.")
        return plan_points(self, self.points, self.conditioning_values, newdata, y_obs, units)

    @property
    def shortest_reach(self) -> float:
        return self.points.covariance.shortest_reach(self.estimates.theta)

    def identify(self, rows: Rows) -> tuple[Array, dict[str, Array]]:
        if isinstance(self.specification, AreaRowsSpecification):
            return self.specification.own_units(rows), self.specification.panel_columns(rows.frame)
        units, columns = super().identify(rows)
        if not isinstance(self.specification, PointSpecification) or rows.x is self.table.x:
            return units, columns
        try:
            sites = self.specification.read_sites([self.table.units, rows])
        except NoPlaceError:
            return units, columns
        own = own_units(self.table, rows, sites)
        if self.specification.coordinates.from_geometry and not sites.columns:  # the geometry has been compared
            return np.where(own < 0, units, own), columns
        labelled = without_chance_matches(self.table, rows, units, is_at_unit(self.table, sites, units))
        return np.where(own < 0, labelled, own), columns

    def _weighted_variance(self, theta: Values) -> float:
        specification = self.specification
        if not isinstance(specification, ArealSpecification) or specification.weighs_nugget:
            return theta[NUGGET]
        field = self.field_at(theta)
        units = np.arange(len(self.table.rows))
        variances = field.covariance(selector(units, field.size)) - (0.0 if field.noise is None else field.noise[units])
        return float(variances.mean() / np.mean(1 / specification.unit_values.case_weights))

    def _typical_variance(self, theta: Values, rows: Rows) -> Array:
        """The share of a random or a varying slope depends on the row's own covariate."""
        keys = {name: name for name in self.covariance.random}
        if isinstance(self.specification, PointSpecification):
            keys |= {name: column_key(by) for name, by in self.specification.expression.slopes.items()}
        variance = super()._typical_variance(theta, rows)
        for name, key in keys.items():
            if key not in rows.absent:
                variance += theta[name] * (
                    self.table.numbers(key, rows, 1.0) ** 2 - self.covariance.variances[name].weight
                )
        return variance

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        return self.specification.draw(self.estimates.theta, self.estimates.beta, rng, size)

    # Tables.

    def parameter_names(self, kind: str) -> list[str]:
        if kind == "randcov":
            return list(self.covariance.random)
        return [*self.covariance.spatial, *self.specification.family_parameters]

    def _parameter_table(self, names: list[str], level: float) -> pd.DataFrame:
        estimates = self.estimates
        theta = estimates.theta
        parameters = [self.specification.parameters[name] for name in names]
        errors = standard_errors(estimates.covariance(names))[len(estimates.beta) :]
        table = wald_table(names, np.array([theta[name] for name in names]), errors, level)
        table = positive_limits(table, np.array([one.is_logarithmic for one in parameters], bool), level)
        unbounded = self.covariance.unbounded(theta, estimates.free)
        limits = table[["conf_low", "conf_high"]].to_numpy(float, copy=True)
        for limit, parameter in zip(limits, parameters, strict=True):
            name = parameter.name
            if name in unbounded:
                limit[:] = 0.0, np.inf
            elif name in estimates.covered and self.covariance.is_remote(name, theta | {name: limit[1]}):
                limit[1] = np.inf
            if parameter.is_angle:  # its limits may wrap round
                limit[:] = np.clip(limit, theta[name] - np.pi / 2, theta[name] + np.pi / 2)
            else:
                limit[:] = np.clip(limit, *parameter.estimation_bounds)
        return table.assign(statistic=np.nan, p_value=np.nan, conf_low=limits[:, 0], conf_high=limits[:, 1])

    def _all_parameters(self, level: float) -> pd.DataFrame:
        kinds = ["spcov", "randcov"] if self.covariance.random else ["spcov"]
        return pd.concat([self.estimate_table(kind, level) for kind in kinds])

    def _is_held_by_default(self, name: str) -> bool:
        held = self.specification.held
        return name in held and self.specification.fixed.get(name) == held[name]

    def covariance_table(self, level: float) -> pd.DataFrame:
        table = self._all_parameters(level)
        return table[~table["term"].map(self._is_held_by_default)]

    def summary_tables(self, level: float) -> list[pd.DataFrame]:
        shown = estimate_table(self.covariance_table(level), "Covariance", level)
        return [*super().summary_tables(level), shown.rename(columns={"coef": "estimate"})]

    def facts(self) -> dict[str, object]:
        fixed = [name for name in self.specification.fixed if not self._is_held_by_default(name)]
        return {
            **self.specification.facts(),
            "Fixed": ", ".join(fixed) if len(fixed) < 4 else f"{len(fixed)} parameters",
        }

    def cautions(self, level: float) -> list[str]:
        notes = []
        if isinstance(self.specification, PointSpecification):
            notes += [
                f"The slope of {by} varies, and coefficients() gives it at each row. The table has its mean slope, "
                "whose limits are too narrow if the slope changes slowly over the map."
                for by in dict.fromkeys(self.specification.expression.slopes.values())
            ]
        if self.posterior is not None:
            return notes
        table = self._all_parameters(level)
        unbounded = table["term"][np.isinf(table["conf_high"])]
        if len(unbounded):
            notes.append(
                f"The data put no upper limit on {', '.join(unbounded)}, to judge by the likelihood's curvature."
            )
        if table["conf_high"].notna().any():
            notes.append(
                "The covariance's limits are rough unless the data are many. profile_intervals() gives better ones."
            )
        has_free_range = any(name.endswith("range") and name in self.covariance.spatial for name in self.estimates.free)
        if has_free_range and is_constant(self.specification.design).any() and self.plug_in.small_sample is None:
            notes.append(
                "The intercept is hard to tell from a spatial effect of long range, so its limits are too narrow. So "
                "are those of any covariate that varies only slowly over the map."
            )
        return notes

    def impact_inputs(self) -> ImpactInputs:
        return ImpactInputs(
            self.specification.form,
            Resolvent(self.specification.links),
            self.table,
            np.arange(len(self.table.rows))[:, None],
            self.estimates,
            self.posterior,
            self.degrees_of_freedom,
        )

    def impacts(
        self, level: float, per_unit: bool = False, by: str = "column", horizon: str | None = None
    ) -> pd.DataFrame:
        if per_unit and isinstance(self.specification, PointSpecification) and self.specification.expression.slopes:
            warn("These impacts have only the mean of each varying slope. For each row's own, use coefficients().")
        return super().impacts(level, per_unit, by, horizon)

    # Tests and profiles.

    def comparable(self) -> dict[str, Hashable]:
        specification = self.specification
        restricted_to = None
        if self.estimates.method == "reml":
            x = self.table.x
            columns = specification.form.columns(x, specification.links @ x[:, specification.form.lagged])
            restricted_to = fingerprint(columns[self.table.observed])
        return super().comparable() | {
            "their fixed effects, which REML cannot compare": restricted_to,
            "their approximation": specification.likelihood_kind,
        }

    def nesting_structure(self) -> NestingStructure:
        specification = self.specification
        parts = self.covariance.nested_parts(specification.fixed) | self._precision_parts()
        return NestingStructure(
            self.table.index, self.table.observed, specification.design, specification.offset, parts
        )

    @cached_property
    def full_likelihood_fit(self) -> BaseFit:
        estimator = self.estimator.full_likelihood()
        if estimator is self.estimator:
            return self
        with quietly():
            return self._refitted(self.specification, estimator)

    def highest_likelihood(self, design: Array, offset: Array) -> float:
        seen = self.table.observed
        objective, variance = self._objective(design[seen], offset[seen])
        return -CovarianceSearch(self.specification, variance).run(objective, self.estimates.theta).value

    def profile(self, name: str) -> Profile:
        specification = self.specification
        theta = self.estimates.theta
        parameter = specification.parameters[name]
        objective, variance = self._objective(specification.observed_design, 0.0)
        # With the others at their estimates, the search has this parameter's own axis.
        line = specification.holding({key: value for key, value in theta.items() if key != name}).parametrisation(
            variance
        )
        centre = float(line.position(theta)[0])
        lower = centre - np.pi / 2 if parameter.is_angle else float(line.lower[0])
        upper = centre + np.pi / 2 if parameter.is_angle else float(line.upper[0])

        def value_at(position: float) -> float:
            return line.theta(np.array([position]))[name]

        def natural(position: float) -> float:
            if position == lower and name in self.covariance.variances:
                return 0.0
            return np.inf if position == upper and parameter.upper == np.inf else value_at(position)

        def llf(position: float) -> float:
            held = specification.holding(specification.fixed | {name: value_at(position)})
            lowest = CovarianceSearch(held, variance).run(objective, theta).value
            return restriction(specification, self.estimates.method) - lowest

        return Profile(llf, centre, 0.3, lower, upper, natural)
