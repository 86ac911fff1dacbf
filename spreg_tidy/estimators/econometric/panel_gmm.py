"""Moment estimators for a panel: two-stage least squares on what the effects leave, and moment conditions for λ.

The steps are those of Kapoor, Kelejian and Prucha (2007) and of Mutl and Pfaffermayr (2011), for any pattern of absent
rows. λ and σ² come from the variation within entities, also under random effects.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import scipy.sparse as sp

from ..._typing import Array
from ...errors import DataWarning, InputError, count
from ...estimates import Estimates, Notes
from ...linalg.dense import least_squares, triangle
from ...linalg.inverse import Inverse, trace_product
from ...linalg.resolvent import Resolvent, similar
from ...linalg.sparse import diagonal, pattern
from ...specifications.effects_system import EffectsSystem, roughly_filled
from ...specifications.estimability import refuse_exact_fit
from ...specifications.panel import PanelSpecification
from ...specifications.panel_effects import EffectsRegression, PanelEffects, UnitData
from ...specifications.period_graphs import PeriodGraphs
from .endogeneity import Endogeneity
from .gmm import TwoStageLeastSquares, instrument_basis, warn_out_of_range
from .ml import switched_off
from .moments import Moments, joint_covariance, linear_parts, moment_loadings, with_lambda
from .panel import panel_facts
from .sandwich import Influence, Sandwich

EDGE = 0.999  # the search for λ keeps within this share of its upper bound


@dataclass(frozen=True)
class _Regression:
    """A two-stage regression at one λ and one ratio. The arrays but `errors` have been whitened."""

    coefficients: Array
    errors: Array  # y − ρWy − Zβ, which has the effects in it
    innovations: Array
    z: Array
    instruments: Array | None  # orthonormal
    influence: Array
    row_influence: Array  # the same for the units' rows alone, which is what clusters need


class _Equation:
    """response = z·coefficients + effects + u. `instruments` is None if all of z is exogenous."""

    def __init__(self, system: EffectsSystem, response: Array, z: Array, instruments: Array | None) -> None:
        self._system = system
        self._response = response
        self._z = z
        self._instruments = instruments

    def regress(self, lam: float, ratio: float) -> _Regression:
        system = self._system
        width = self._z.shape[1]
        sources = self._z if self._instruments is None else self._instruments
        filtered = system.filtered(np.column_stack([self._response, self._z, sources]), lam)
        whitened = system.regress(filtered, 0.0, lam, ratio).whitened
        response, z = whitened[:, 0], whitened[:, 1 : 1 + width]
        sources = whitened[:, 1 + width :]
        filtered_sources = filtered[:, 1 + width :]
        instruments = None
        if self._instruments is not None:  # the effects absorb some of them
            _, lengths, directions = np.linalg.svd(triangle(sources))
            is_kept = lengths > 1e-8 * np.linalg.norm(filtered_sources, axis=0).max(initial=0.0)
            instruments = sources @ (directions[is_kept].T / lengths[is_kept])
        fit = TwoStageLeastSquares.of(response, z, instruments)
        row_influence = fit.influence[: len(filtered)]
        if system.effects.is_random:  # Ω⁻¹ is then applied to the errors alone
            row_influence = filtered_sources @ np.linalg.lstsq(sources, fit.influence, rcond=1e-10)[0]
        errors = self._response - self._z @ fit.coefficients
        innovations = response - z @ fit.coefficients
        return _Regression(fit.coefficients, errors, innovations, z, instruments, fit.influence, row_influence)


class _WithinEntities:
    """What the errors tell of λ, σ² and the ratio once every effect is treated as fixed."""

    def __init__(self, graphs: PeriodGraphs, effects: PanelEffects, data: UnitData) -> None:
        as_fixed = PanelEffects("individual") if effects.is_random else effects
        self._graphs = graphs
        self._system = EffectsSystem(graphs, as_fixed, data)
        self._on_effects = EffectsRegression(as_fixed, graphs.layout, data.observed_weights)
        self.n = self._on_effects.free_units

    def innovations(self, errors: Array, lam: float) -> Array:
        return self._system.regress(self._system.filtered(errors, lam), 0.0, lam, 0.0).residuals

    def ratio(self, errors: Array, lam: float, sigma2: float) -> float:
        """The squares of the errors exceed nσ² by what the effects add."""
        system = self._system
        linked = self._graphs.layout.linked
        squares = (system.filtered(errors, lam)[linked] ** 2).sum()
        return max(
            float((squares / sigma2 - linked.sum()) / system.matrix(0.0, lam)[:, system.entities].power(2).sum()), 0.0
        )

    @cached_property
    def matrices(self) -> list[sp.csr_array]:
        """Their diagonals are zero, so that unequal variances do no harm."""
        resolvent = Resolvent(similar(self._graphs.m.matrix, self._system.scales))
        resolvent.upper = self._graphs.lattice.m.upper
        return Moments(resolvent, robust=True).matrices

    @cached_property
    def variance(self) -> Array:
        """The covariance of the moments, over σ⁴."""
        first, second = self._on_effects.traces(self.matrices)
        return 2 * (second - np.outer(first, first) / self.n)

    def centres(self, lam: float) -> Array:
        """The means of the moments over σ², which removing the effects has moved from zero."""
        system = self._system
        columns = system.matrix(0.0, lam)
        inverse = Inverse(sp.csr_array(columns.T @ columns + diagonal(system.penalties(0.0))))
        forms = [sp.csr_array(columns.T @ (a @ columns)) for a in self.matrices]
        elements = inverse.elements(sum(pattern(form) + pattern(form.T) for form in forms) + pattern(inverse.matrix))
        return -np.array([trace_product(elements, form) for form in forms])

    def moments(self, errors: Array, lam: float, centres: Array) -> Array:
        e = self.innovations(errors, lam)
        return np.array([e @ (a @ e) for a in self.matrices]) - centres * (e @ e) / self.n

    def solve(self, errors: Array, moment_cov: Array, centres: Array) -> float:
        """The λ at which the weighted moments are nearest to zero."""
        from scipy.optimize import minimize_scalar  # slow to import, and most fits never need it

        upper = self._graphs.lattice.m.upper

        @cache
        def distance(share: float) -> float:
            moments = self.moments(errors, share * upper, centres)
            return float(moments @ np.linalg.solve(moment_cov, moments))

        start = min(np.linspace(-0.8, 0.8, 5), key=distance)
        bounds = (max(start - 0.4, -EDGE), min(start + 0.4, EDGE))
        return upper * float(minimize_scalar(distance, bounds=bounds, options={"xatol": 1e-8}).x)

    def slope(self, errors: Array, lam: float, centres: Array) -> Array:
        """The rate at which the moments fall with λ."""
        step = 1e-4 * self._graphs.lattice.m.upper
        return (self.moments(errors, lam - step, centres) - self.moments(errors, lam + step, centres)) / (2 * step)


class _Steps:
    """The estimates of one equation: a first regression, the covariance parameters, and an efficient regression."""

    def __init__(self, equation: _Equation, within: _WithinEntities, is_random: bool, fixed: dict[str, float]) -> None:
        self._within = within
        self._fixed = fixed
        self.lam = fixed.get("lambda", 0.0)
        self.ratio = fixed.get("ratio", 0.0)
        self.fit = equation.regress(self.lam, self.ratio)
        self._centres = np.zeros(0)
        estimates_ratio = is_random and "ratio" not in fixed
        for is_first in (True, False, False) if "lambda" not in fixed or estimates_ratio else ():
            if "lambda" not in fixed:  # the first estimate gives the weights and the centres for efficient ones
                self._centres = within.centres(self.lam)
                moment_cov = within.variance if is_first else self._moment_covariance()
                self.lam = within.solve(self.fit.errors, moment_cov, self._centres)
            if estimates_ratio:
                self.ratio = within.ratio(self.fit.errors, self.lam, self.sigma2)
            self.fit = equation.regress(self.lam, self.ratio)

    @property
    def sigma2(self) -> float:
        e = self._within.innovations(self.fit.errors, self.lam)
        return self._fixed.get("sigma2", float(e @ e) / self._within.n)

    def _linear_parts(self) -> Array:
        fit = self.fit
        e = self._within.innovations(fit.errors, self.lam)
        z = None if fit.instruments is None else fit.z[: len(e)]
        return linear_parts(self._within.matrices, e, z, fit.influence)

    def _moment_covariance(self) -> Array:
        linear = self._linear_parts()
        return self.sigma2**2 * self._within.variance + self.sigma2 * linear.T @ linear

    def covariance(self) -> tuple[Array, Influence]:
        """That of the coefficients and of any estimate of λ, and the rows' terms in their errors."""
        fit = self.fit
        e = fit.innovations[: len(fit.errors)]
        cov = self.sigma2 * fit.influence.T @ fit.influence
        by_row = Influence(e[:, None] * fit.row_influence, fit.row_influence, e, e)
        if "lambda" in self._fixed:
            return cov, by_row
        linear = self._linear_parts()
        moment_cov = self._moment_covariance()
        loadings = moment_loadings(moment_cov, self._within.slope(fit.errors, self.lam, self._centres))
        cov = joint_covariance(cov, moment_cov, self.sigma2 * fit.influence.T @ linear, loadings)
        return cov, with_lambda(by_row, self._within.matrices, linear[: len(e)], loadings)


def panel_moments(specification: PanelSpecification, endogeneity: Endogeneity, sandwich: Sandwich | None) -> Estimates:
    """Estimate the parameters that are not fixed."""
    notes = Notes()
    effects = specification.effects
    data = specification.data
    seen = data.observed
    graphs = specification.graphs.among(seen)
    if graphs is not specification.graphs and (graphs.has_lag or graphs.has_error):
        notes.warn(
            f"Moments need every neighbour's response, so the estimates treat the {count((~seen).sum(), 'row')} "
            "without one as absent. method='ml' keeps them in exactly.",
            DataWarning,
        )
    fixed = specification.fixed | switched_off(graphs.lattice)
    estimates_rho = "rho" not in fixed
    within = _WithinEntities(graphs, effects, data)
    if within.n <= data.design.shape[1]:
        raise InputError("The effects leave too few observations for these coefficients. Use fewer terms.")

    # y and Wy are replaced by their residuals on the design, so that a large mean or trend costs no digits.
    y = roughly_filled(data.y)
    columns = specification.beyond_fixed_effects(np.column_stack([data.design, y - data.offset, graphs.w.lag(y)]))
    columns = seen[:, None] * columns
    design = columns[:, :-2]
    explained = least_squares(design, columns[:, -2:])
    own, lagged = (columns[:, -2:] - design @ explained).T
    if "sigma2" not in fixed:
        refuse_exact_fit(own @ own, data.y)
    instruments = None
    if estimates_rho or endogeneity.columns.any():
        exogenous = np.hstack([specification.columns(specification.form)[:, ~endogeneity.columns], endogeneity.outside])
        if estimates_rho and specification.form.has_offset:
            exogenous = np.column_stack([exogenous, data.offset])
        instruments = _panel_instruments(graphs, effects, exogenous, endogeneity.lags if estimates_rho else 0)
    system = EffectsSystem(graphs, effects, data)
    if estimates_rho:
        equation = _Equation(system, own, np.column_stack([design, lagged]), instruments)
    else:
        equation = _Equation(system, own - fixed["rho"] * lagged, design, instruments)
    steps = _Steps(equation, within, effects.is_random, fixed)
    cov, by_row = steps.covariance()

    fit = steps.fit
    rho = float(fit.coefficients[-1]) if estimates_rho else fixed["rho"]
    theta = {"rho": rho, "lambda": steps.lam, "ratio": steps.ratio, "sigma2": steps.sigma2}
    covered = tuple(name for name in ("rho", "lambda") if name not in fixed)
    warn_out_of_range(notes, graphs.lattice, {name: theta[name] for name in covered})
    if "lambda" in covered and abs(steps.lam) > 0.999 * EDGE * graphs.lattice.m.upper:
        notes.boundary({"lambda": steps.lam})
    facts = {"Variances": "equal", **panel_facts(specification.graphs, effects)}
    if fit.instruments is not None:
        facts["Instruments"] = str(fit.instruments.shape[1])
        facts |= endogeneity.first_stages(fit.z, fit.instruments, within.n, notes)
    unestimated = set(fixed) if effects.is_random else {*fixed, "ratio"}
    estimates = Estimates(
        method="gmm",
        beta=fit.coefficients[: design.shape[1]] + explained @ [1.0, -rho],
        theta=theta,
        free=tuple(name for name in theta if name not in unestimated),
        cov=cov,
        covered=covered,
        notes=tuple(notes),
        facts=facts,
        drift=-explained[:, 1],
    )
    return estimates if sandwich is None else sandwich.applied(estimates, by_row)


def _panel_instruments(graphs: PeriodGraphs, effects: PanelEffects, exogenous: Array, lags: int) -> Array:
    """The exogenous columns and their lags in each period."""
    linked = graphs.layout.linked * 1.0
    if not effects.is_random:  # the effects hold a constant, so the columns' origins must not matter
        exogenous = np.column_stack([np.ones(len(exogenous)), exogenous])
    return instrument_basis(graphs.w.lag, graphs.lattice.form.style, exogenous, linked, lags)
