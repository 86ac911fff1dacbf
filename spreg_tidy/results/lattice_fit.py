"""The fit of an econometric model."""

from functools import cached_property

import numpy as np
import pandas as pd

from .._typing import Array, Sparse
from ..covariances.nesting import NestedPart
from ..errors import DataWarning, warn
from ..estimators.econometric.methods import MethodOfMoments
from ..estimators.econometric.ml import highest_likelihood
from ..estimators.econometric.sandwich_options import SANDWICHES
from ..estimators.econometric.search import EDGE, NAMES
from ..fields.autoregressive import AutoregressiveField, Lattice
from ..fields.dense_autoregressive import autoregressive_field
from ..fields.unit_values import UnitValues
from ..linalg.basis import Basis
from ..linalg.dense import leverage
from ..linalg.inverse import KEPT_SIZES
from ..linalg.resolvent import Resolvent
from ..linalg.sparse import reciprocal
from ..parameters import NUGGET, Theta, Values
from ..predictors.engine import Plan, PlugIn
from ..predictors.variances import standard_errors
from ..specifications.econometric import LatticeSpecification
from ..specifications.lagged import STYLES
from ..tidiers.nesting import NestingStructure
from ..tidiers.protocol import WaldTest
from ..tidiers.tables import positive_limits, wald_table
from . import hypotheses, specification_tests
from .fit import BaseFit, Whitened
from .hypotheses import Test
from .impacts import ImpactInputs
from .likelihood_profile import Profile
from .planning.lattice import LatticePlanner


class LatticeFit(BaseFit):
    """Its residuals are the innovations ε̂."""

    specification: LatticeSpecification
    field: AutoregressiveField

    @property
    def lattice(self) -> Lattice:
        return self.specification.lattice

    @property
    def _resolvents(self) -> dict[str, Resolvent]:
        return {"rho": self.lattice.w, "lambda": self.lattice.m}

    @property
    def spatial_names(self) -> list[str]:
        return self.specification.spatial_names

    @property
    def variance_names(self) -> list[str]:
        return ["sigma2"]

    @property
    def scale(self) -> float:
        return self.estimates.theta["sigma2"]

    @property
    def cov_type(self) -> str:
        asked = self.estimator.options.get("cov_type")
        return asked or self.estimates.facts.get("Information", "nonrobust" if self.posterior is None else "posterior")

    @property
    def why_no_ratio(self) -> str | None:
        if self.estimates.method == "gmm":
            return "A fit by moments has no likelihood."
        if self.cov_type in SANDWICHES:
            return f"The likelihood assumes what cov_type={self.cov_type!r} does not."
        return None

    # Fields and plans.

    def new_field(self, theta: Values) -> AutoregressiveField:
        return autoregressive_field(self.lattice, theta["rho"], theta["lambda"], theta["sigma2"], self.table.observed)

    @cached_property
    def unit_values(self) -> UnitValues:
        return self.lattice.values

    @cached_property
    def field_values(self) -> Array:
        return self.specification.response

    @cached_property
    def _kept_fields(self) -> dict[tuple[float, ...], AutoregressiveField]:
        """The fields at the estimates, and at the steps from them that the delta method takes."""
        theta = self.estimates.theta
        steps = self.plug_in.steps.items()
        moved = [{**theta, name: theta[name] + shift} for name, step in steps for shift in (step, -step)]
        fields = [self.field, *map(self.new_field, moved if len(self.table.y) <= KEPT_SIZES.stop else [])]
        for field in fields:
            field.is_kept = True
        return {(field.process.rho, field.process.lam, field.sigma2): field for field in fields}

    def kept_field(self, theta: Values) -> AutoregressiveField | None:
        """The field at these parameters, if it is kept with its factorisations for one prediction after another."""
        return self._kept_fields.get((theta["rho"], theta["lambda"], theta["sigma2"]))

    def _require_valid(self) -> None:
        """Moment estimates can fall outside the range where the model has a distribution."""
        self.lattice.check(self.estimates.theta["rho"], self.estimates.theta["lambda"])

    @cached_property
    def plug_in(self) -> PlugIn:
        estimates = self.estimates
        uncertain = [name for name in estimates.covered if name in self.spatial_names]
        steps = {name: self._step(name) for name in uncertain}
        drift = {} if estimates.drift is None else {"rho": estimates.drift}
        plug_in = PlugIn(estimates.beta, estimates.theta, estimates.covariance(uncertain), steps, drift)
        return plug_in.with_unit_coefficient() if self._has_unit_column else plug_in

    def _step(self, name: str) -> float:
        """That by which a prediction is differentiated in a spatial parameter."""
        return 1e-4 * self._resolvents[name].margin(self.estimates.theta[name])

    @property
    def _has_unit_column(self) -> bool:
        """Whether the fields' designs end with a column whose coefficient is one."""
        return self.form.has_offset

    @property
    def field_basis(self) -> Basis:
        basis = self.specification.basis
        return basis.with_unit_column() if self._has_unit_column else basis

    def _weighted_variance(self, theta: Values) -> float:
        return theta["sigma2"]

    def own_plan(self, units: Array) -> Plan:
        self._require_valid()
        return super().own_plan(units)

    def _placed_plan(self, newdata: pd.DataFrame | None, w: object, y_obs: object, units: str) -> Plan:
        self._require_valid()
        return LatticePlanner(self, self.lattice, self.kept_field).plan(newdata, w, y_obs, units)

    def simulate(self, rng: np.random.Generator, size: int) -> Array:
        self._require_valid()
        return (self.field.mean @ self.plug_in.beta)[:, None] + self.field.draw(rng, size)

    # The observed rows.

    @cached_property
    def _innovations(self) -> Array:
        """Those of every unit, with missing responses at their conditional means, scaled to one variance."""
        field = self.field
        return field.project(
            field.process.filtered(np.nan_to_num(self.table.y)) - field.filtered_trend @ self.plug_in.beta
        )

    @property
    def residuals(self) -> Array:
        return (self._innovations / np.sqrt(self.specification.unit_values.case_weights))[self.table.observed]

    @property
    def pearson_residuals(self) -> Array:
        return self._innovations[self.table.observed] / np.sqrt(self.scale)

    @cached_property
    def whitened(self) -> Whitened:
        field = self.field
        seen = self.table.observed
        hat = leverage(field.project(field.filtered_trend[:, : len(self.estimates.beta)]))[seen]
        # A missing neighbour takes a share of an innovation's variance, as leverage does.
        absorbed = field.absorbed_shares()
        remaining = np.maximum(1 - hat - absorbed, 1e-300) / np.maximum(1 - hat, 1e-300)
        return Whitened(self.pearson_residuals / np.sqrt(remaining), hat)

    @cached_property
    def deviances(self) -> tuple[float, float]:
        y = self.table.y
        if self.form.has_offset:
            y = y - self.field.mean[:, -1]
        columns = np.c_[np.nan_to_num(y - np.nanmean(y)), np.ones(len(y))]
        centred, ones = self.field.project(self.field.process.filtered(columns)).T
        null = centred - ones * (ones @ centred) / (ones @ ones)
        return float(self._innovations @ self._innovations) / self.scale, float(null @ null) / self.scale

    # Tables.

    def parameter_names(self, kind: str) -> list[str]:
        return [*self.spatial_names, "sigma2"] if kind == "spcov" else []

    def degrees_of_freedom(self, contrasts: Array) -> Array | None:
        clusters = self.estimates.clusters
        return None if np.isnan(clusters) else np.full(len(contrasts), clusters - 1)

    def _wald_test(self, gap: Array, slopes: Array) -> WaldTest:
        if not len(gap) or self.cov_type not in SANDWICHES:
            return super()._wald_test(gap, slopes)
        statistic = np.nan
        if self._has_variance_along(slopes):
            statistic = super()._wald_test(gap, slopes).statistic
        else:
            warn(
                "The sandwich covariance gives no variance to some combination of what is tested, so that test is NaN. "
                "It has more restrictions than there are clusters, or concerns the clusters' own dummies.",
                DataWarning,
            )
        clusters = self.estimates.clusters
        return WaldTest(statistic if np.isnan(clusters) else statistic / len(gap), len(gap), clusters - 1)

    def _has_variance_along(self, slopes: Array) -> bool:
        """The working coefficients all have the same units, so that one without variance stands out."""
        cov = self.estimates.covariance(self.spatial_names)
        if np.isnan(cov).any():
            return True
        sizes = standard_errors(cov)
        sizes[: len(self.estimates.beta)] = sizes[: len(self.estimates.beta)].max(initial=0.0)
        directions = reciprocal(sizes)[:, None] * np.linalg.qr((slopes * sizes).T)[0]
        return bool(np.linalg.eigvalsh(directions.T @ cov @ directions).min() > 1e-12)

    def _coefficient_table(self, level: float) -> pd.DataFrame:
        return self._within_range(super()._coefficient_table(level))

    def _parameter_table(self, names: list[str], level: float) -> pd.DataFrame:
        estimates = self.estimates
        errors = standard_errors(estimates.covariance(names))[len(estimates.beta) :]
        df = self.degrees_of_freedom(np.zeros((len(names), len(estimates.beta))))
        table = wald_table(names, np.array([estimates.theta[name] for name in names]), errors, level, df)
        table = positive_limits(table, ~np.isin(names, self.spatial_names), level)
        # The estimate of σ² divides by n and so is too low. Its limits are centred on the unbiased one.
        unbiasing = self.nobs / max(self.nobs - len(self.params), 1)
        table.loc[table["term"] == "sigma2", ["conf_low", "conf_high"]] *= unbiasing
        return self._within_range(table)

    def _within_range(self, table: pd.DataFrame) -> pd.DataFrame:
        """Cut the limits of ρ and λ to their ranges. An estimate by moments that lies outside keeps its limits."""
        for name, resolvent in self._resolvents.items():
            if name in self.estimates.covered and resolvent.margin(self.estimates.theta[name]) > 0:
                row = table["term"] == name
                table.loc[row, "conf_high"] = table["conf_high"].clip(upper=resolvent.upper)
                if (table["conf_low"][row] < -resolvent.upper).any():  # the lower bound is dear, and no nearer to 0
                    table.loc[row, "conf_low"] = table["conf_low"].clip(lower=resolvent.lower)
        return table

    def facts(self) -> dict[str, object]:
        specification = self.specification
        return {
            "Weights": STYLES[specification.form.style] if specification.weights else "",
            "Fixed": ", ".join(specification.fixed),
            "Sigma-squared": self.scale,
        }

    def cautions(self, level: float) -> list[str]:
        notes = []
        if self.posterior is None and self.cov_type != "cluster" and self.nobs < 20 * len(self.params):
            notes.append(
                f"With {self.nobs} rows for {len(self.params)} estimates, tests from the normal distribution reject "
                "a little too often, and limits are a little too narrow."
            )
        if self.estimates.method == "ml" and set(NAMES) <= set(self.estimates.covered):
            cov = self.estimates.covariance(list(NAMES))[-2:, -2:]
            if cov[0, 1] ** 2 > 0.25 * cov[0, 0] * cov[1, 1]:
                notes.append(
                    "The estimates of rho and lambda are hard to tell apart, so their limits, and those of indirect "
                    "and total impacts, are too narrow. profile_intervals() gives better ones for rho and lambda."
                )
        return notes

    def impact_inputs(self) -> ImpactInputs:
        self._require_valid()
        return ImpactInputs(
            self.specification.form,
            self.lattice.w,
            self.table,
            np.arange(len(self.table.rows))[:, None],
            self.estimates,
            self.posterior,
            self.degrees_of_freedom,
        )

    # Tests and profiles.

    def _links_among_rows(self, name: str) -> Sparse:
        """The weights of ρ or λ, as they link the units of the table."""
        return self._resolvents[name].w

    def nesting_structure(self) -> NestingStructure:
        table = self.table
        fixed = self.specification.fixed
        parts = {"nugget": NestedPart("independent", {NUGGET: fixed.get("sigma2")})}
        for title, name in (("spatial lag", "rho"), ("spatial error", "lambda")):
            if name in self.spatial_names and fixed.get(name) != 0:
                links = self._links_among_rows(name)
                parts[title] = NestedPart(name, {name: fixed.get(name)}, links, switch=name, boundaries={})
        parts |= self._precision_parts()
        return NestingStructure(
            table.index, table.observed, self.specification.design, self.specification.offset, parts
        )

    def highest_likelihood(self, design: Array, offset: Array) -> float:
        return highest_likelihood(self.lattice.with_design(design), self.table.y, self.specification.fixed, offset)

    def _likelihood_holding(self, held: Theta) -> float:
        """The highest log-likelihood with more parameters fixed."""
        return highest_likelihood(self.lattice, self.table.y, self.specification.fixed | held)

    def profile(self, name: str) -> Profile:
        resolvent = self._resolvents[name]
        estimate = self.estimates.theta[name]
        se = float(standard_errors(self.estimates.covariance([name]))[-1])
        # The true lower bound is dear on a large graph, and matters only to an interval that nears it.
        is_far_from_lower = se > 0 and estimate - 20 * se > -0.85 * resolvent.upper
        lower = -resolvent.upper if is_far_from_lower else resolvent.lower
        clearance = EDGE * (resolvent.upper - lower)
        return Profile(
            lambda value: self._likelihood_holding({name: value}),
            estimate,
            se,
            lower + clearance,
            resolvent.upper - clearance,
        )

    @property
    def _is_exogenous(self) -> bool:
        return not (isinstance(self.estimator, MethodOfMoments) and len(self.estimator.endogenous) > 0)

    def residual_autocorrelation(self, is_tested: bool) -> specification_tests.Autocorrelation:
        """For a cross-section whose observed units have links."""
        return specification_tests.autocorrelation(
            self.lattice, self.table.y, self._innovations, self.estimates, self._is_exogenous, is_tested
        )

    def _tests(self) -> list[Test]:
        lattice = self.lattice
        if not self.specification.weights:  # least squares on polygons: the default weights serve
            lattice = self.specification.on_default_weights()
        return specification_tests.specification_tests(
            lattice, self.table.y, self._innovations, self.estimates, self.specification.fixed, self._is_exogenous
        )

    def specification_tests(self) -> pd.DataFrame:
        tests = self._tests()
        if self.cov_type in SANDWICHES:
            assumption = "; this test assumes independent innovations of one variance"
            exempt = ("wald", "breusch_pagan")
            tests = [
                test
                if test.test.startswith(exempt) or np.isnan(test.statistic)
                else test._replace(null=test.null + assumption)
                for test in tests
            ]
        return hypotheses.table(tests)
