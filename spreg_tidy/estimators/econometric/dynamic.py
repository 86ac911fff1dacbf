"""The bias-corrected likelihood of a dynamic panel.

Removing an entity's mean correlates its lagged responses with its errors, so that the score has a mean of order one
for each entity. Along an eigenvector of W with eigenvalue ω, a shock is multiplied by a = 1/(1 − ρω) at once, and by
c = a(τ + ηω) in each later period. The score of (ρ, τ, η) then has the mean −Σ q(c)∇c, where the sum is over the
eigenvalues and q(c) = Σₕ (T − 1 − h)cʰ/T. The exact correction solves for the point at which the score equals that
mean. Yu, de Jong and Lee's takes one step with q(c) = 1/(1 − c), which is its limit for many periods.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from ..._typing import Array
from ...errors import ConvergenceWarning, DataWarning, InputError
from ...estimates import Estimates, Notes
from ...fields.dense_autoregressive import autoregressive_field
from ...linalg.dense import independent_columns, triangle, triangular_inverse
from ...specifications.dynamics import TIME_LAGS
from ...specifications.panel import DynamicSpecification
from ...specifications.panel_effects import EffectsRegression
from .information import RHO, assemble, filter_traces
from .panel import highest, panel_facts

CORRECTIONS = ("first-order", "exact", "none")
NAMES = ("rho", *TIME_LAGS)  # throughout, `x` holds these three
LONGEST_STEP = 0.05


class _Bias(NamedTuple):
    """What is added to the score and to its derivative, and what its variance has beyond the information."""

    score: Array
    slope: Array
    excess_variance: Array


class _DynamicLikelihood:
    """The likelihood of x, with the effects, β and σ² concentrated out."""

    def __init__(self, specification: DynamicSpecification) -> None:
        self._specification = specification
        self._resolvent = specification.lattice.w
        self._sigma2 = specification.fixed.get("sigma2")
        data = specification.data
        effects = specification.effects
        self._scales = np.sqrt(data.case_weights)[:, None]
        self._on_effects = EffectsRegression(effects, specification.layout, data.case_weights)
        self.n = self._on_effects.free_units
        self.entities, self.periods = specification.layout.shape
        self._free_periods = self.periods - effects.by_entity

        lagged = specification.graphs.w.lag(data.y)
        self._columns = self._within(
            np.column_stack([data.design, lagged, specification.dynamics.columns, data.y - data.offset])
        )
        r = triangle(self._columns)
        p = data.design.shape[1]
        self.is_distinct = independent_columns(np.delete(r, [p, p + 3], axis=1), 1e-8)[p:]  # for each time lag
        self._root = triangular_inverse(r[:p, :p])
        self._explained = self._root @ r[:p, p:]
        self._gram = r[p:, p:].T @ r[p:, p:]  # of Wy, the two time lags and y, beyond the design

    def _within(self, columns: Array) -> Array:
        return self._scales * self._on_effects.residuals(columns)

    def squares(self, x: Array) -> float:
        return float(np.r_[-x, 1] @ self._gram @ np.r_[-x, 1])

    def sigma2(self, x: Array) -> float:
        return self._sigma2 or self.squares(x) / self.n

    def beta(self, x: Array) -> Array:
        return self._explained @ np.r_[-x, 1]

    def llf(self, x: Array) -> float:
        """The log-likelihood, apart from a constant."""
        logdet = self._resolvent.logdet(x[0]) - self._on_effects.effects.by_period * np.log1p(-x[0] * self._top)
        sigma2 = self.sigma2(x)
        return float(self._free_periods * logdet - (self.n * np.log(sigma2) + self.squares(x) / sigma2) / 2)

    @property
    def _top(self) -> float:
        """The largest eigenvalue, which period effects remove."""
        return 1 / self._resolvent.upper

    def _removed_feedback(self, rho: float) -> float:
        return self._on_effects.effects.by_period * self._top / (1 - rho * self._top)

    def score_and_information(self, x: Array) -> tuple[Array, Array]:
        sigma2 = self.sigma2(x)
        score = self._gram[:3] @ np.r_[-x, 1] / sigma2
        information = self._gram[:3, :3] / sigma2
        if self._sigma2 is None:
            information -= 2 * np.outer(score, score) / self.n
        first, second = self._resolvent.logdet_derivatives(x[0])
        removed = self._removed_feedback(x[0])
        score[0] += self._free_periods * (first + removed)
        information[0, 0] -= self._free_periods * (second + removed**2)
        return score, information

    def _along_eigenvectors(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The weights of the sum over the eigenvalues, ωa, c and the three rows of ∇c."""
        omega, weights = self._specification.dynamics.spectrum.nodes_and_weights(self._on_effects.effects.by_period)
        a = 1 / (1 - x[0] * omega)
        c = a * (x[1] + x[2] * omega)
        return weights, omega * a, c, a * np.array([omega * c, np.ones(len(c)), omega])

    def bias(self, x: Array) -> _Bias:
        weights, feedback, c, gradient = self._along_eigenvectors(x)
        shares = self._specification.layout.grid(self._on_effects.shares).mean(axis=0)  # 1/T without case weights
        polynomial = Polynomial(np.cumsum(shares[::-1])[::-1][1:])
        q = polynomial(c)
        q_slope = polynomial.deriv()(c)
        through_rho = np.outer([1, 0, 0], gradient @ (weights * q * feedback))
        slope = (gradient * weights * q_slope) @ gradient.T + through_rho + through_rho.T
        excess_variance = (gradient * weights * (q**2 - q_slope)) @ gradient.T
        return _Bias(np.real(gradient @ (weights * q)), np.real(slope), np.real(excess_variance))

    def first_order_step(self, x: Array, free: Array) -> Array | None:
        """Yu, de Jong and Lee's correction of the free parameters. There is none if the process is not stable."""
        weights, _, c, gradient = self._along_eigenvectors(x)
        if np.abs(c).max() >= 1:
            return None
        bias = np.real(gradient @ (weights / (1 - c)))
        return np.linalg.solve(self._expected_information(x)[np.ix_(free, free)], bias[free])

    def _expected_information(self, x: Array) -> Array:
        """Wy enters by its mean given the past, and its random part by traces."""
        specification = self._specification
        w = specification.graphs.w
        p = len(self._root)
        errors = self._columns @ np.r_[-self.beta(x), -x, 1]
        columns = self._columns[:, :-1].copy()
        columns[:, [p]] -= self._within(w.solve(x[0], w.lag(errors[:, None] / self._scales)))
        r = triangle(columns)[p:, p:]
        directions = self.entities - self._on_effects.effects.by_period
        information = r.T @ r / (self._sigma2 or self.squares(x) / (directions * self.periods))

        weights = self._on_effects.entity_totals / self.periods
        lattice = specification.lattice.with_form(
            specification.form, replace(specification.lattice.values, case_weights=weights)
        ).with_equal_variances()
        field = autoregressive_field(lattice, x[0], 0.0, 1.0, np.ones(self.entities, bool))
        traces, products = filter_traces(field, [RHO])
        trace = traces[0] - self._removed_feedback(x[0])
        squares = products[0, 0] - self._removed_feedback(x[0]) ** 2
        if self._on_effects.effects.by_period:
            sent = lattice.w.solve(x[0], lattice.w.w.T @ np.sqrt(weights / weights.sum()), transpose=True)
            squares -= sent @ sent
        information[0, 0] += self.periods * (squares - (2 * trace**2 / directions if self._sigma2 is None else 0.0))
        return information

    def covariance(self, x: Array, free: Array, information: Array) -> Array:
        """That of β, σ² and the free parameters, from the `information` on those."""
        sigma2 = self.sigma2(x)
        conditional = np.pad(sigma2 * self._root @ self._root.T, (0, 1))
        by_sigma2 = np.zeros(3)
        if self._sigma2 is None:
            conditional[-1, -1] = 2 * sigma2**2 / self.n
            by_sigma2 = -2 * self._gram[:3] @ np.r_[-x, 1] / self.n
        slopes = np.vstack([-self._explained[:, :3], by_sigma2])
        return assemble(conditional, slopes[:, free], information[np.ix_(free, free)])


def _uncorrected(specification: DynamicSpecification) -> tuple[Array, float, bool]:
    """The maximum of the likelihood, in which the time lags are covariates, its height, and whether it was found."""
    fixed = specification.fixed
    data = specification.data_at(dict.fromkeys(TIME_LAGS, 0.0) | fixed)
    is_free = np.array([name not in fixed for name in TIME_LAGS])
    design = np.column_stack([data.design, specification.dynamics.columns[:, is_free]])
    best = highest(specification.graphs, specification.effects, data._replace(design=design), fixed)
    x = np.array([best.theta["rho"], *[fixed.get(name, 0.0) for name in TIME_LAGS]])
    x[1:][is_free] = best.beta[data.design.shape[1] :]
    return x, best.llf, best.minimum.converged


def _exact_root(
    likelihood: _DynamicLikelihood, start: Array, free: Array, specification: DynamicSpecification
) -> tuple[Array, bool]:
    """The nearest point at which the score equals its mean, or else the one where it comes closest, and which it is."""
    resolvent = specification.lattice.w
    units = np.array([resolvent.upper, 1.0, resolvent.upper])[free]
    block = np.ix_(free, free)
    plain_information = likelihood.score_and_information(start)[1][block]
    x = start
    closest = (np.inf, start)
    for _ in range(200):
        score, information = likelihood.score_and_information(x)
        bias = likelihood.bias(x)
        equations = (score + bias.score)[free]
        step = np.linalg.solve(plain_information, equations)
        distance = float(equations @ step)
        if distance < 1e-10:
            return x, True
        curvature = (information - bias.slope)[block]
        if (np.linalg.eigvalsh(curvature * np.outer(units, units)) > 0).all():
            step = np.linalg.solve(curvature, equations)
        elif distance > closest[0]:
            break
        closest = min(closest, (distance, x), key=lambda pair: pair[0])
        x = x.copy()
        x[free] += step * min(1.0, LONGEST_STEP / np.abs(step / units).max())
        if resolvent.margin(x[0]) <= 0:
            break
    return closest[1], False


def _corrected(
    specification: DynamicSpecification, likelihood: _DynamicLikelihood, x: Array, correction: str | None, notes: Notes
) -> tuple[Array, str, bool]:
    """The corrected estimates, the correction that gave them, and whether it has a solution."""
    free = np.array([name not in specification.fixed for name in NAMES])
    exact, is_solved = _exact_root(likelihood, x, free, specification)
    # The first-order correction leaves a bias of order 1/T², beside standard errors of order 1/√(NT).
    has_many_periods = likelihood.periods**3 >= 300 * likelihood.entities
    if correction == "exact" or (correction is None and not has_many_periods):
        return exact, "exact", is_solved
    step = likelihood.first_order_step(x, free)
    stepped = x.copy()
    stepped[free] += 0.0 if step is None else step
    if step is None or specification.lattice.w.margin(stepped[0]) <= 0:
        if correction is None:
            return exact, "exact", is_solved
        raise InputError(
            "correction='first-order' needs a stable process, and the uncorrected estimates give none. Leave out "
            "correction=, or model the changes of the response."
        )
    gap = (exact - stepped)[free]
    distance = np.sqrt(gap @ likelihood.score_and_information(x)[1][np.ix_(free, free)] @ gap)
    if is_solved and distance > 0.5:
        notes.append(
            f"The first-order correction leaves a bias of about {distance:.1f} standard errors: with "
            f"correction='exact', tau is {exact[1]:.3f} and eta is {exact[2]:.3f}."
        )
    return stepped, "first-order", True


def dynamic_likelihood(specification: DynamicSpecification, correction: str | None, as_bread: bool) -> Estimates:
    """Estimate a dynamic panel. With `as_bread` the covariance is the inverse of the equations' derivative."""
    likelihood = _DynamicLikelihood(specification)
    free = np.array([name not in specification.fixed for name in NAMES])
    if not likelihood.is_distinct[free[1:]].all():
        raise InputError(
            "The covariates and the effects already determine the lagged response or its spatial lag, which "
            "dynamic=True adds by itself. Take your own lag out of the formula."
        )
    notes = Notes()
    uncorrected, highest_llf, converged = _uncorrected(specification)
    x = uncorrected
    is_solved = True
    is_biased = specification.effects.by_entity and free.any()
    if is_biased and correction != "none":
        x, correction, is_solved = _corrected(specification, likelihood, x, correction, notes)
    else:
        correction = "none"
        if is_biased:
            notes.append("With correction='none', the estimates have a bias of order one over the number of periods.")

    information = likelihood.score_and_information(x)[1]
    excess_variance = np.zeros((3, 3))
    if correction != "none":
        bias = likelihood.bias(x)
        information = information - bias.slope
        excess_variance = bias.excess_variance
    cov = likelihood.covariance(x, free, information)
    if not as_bread:
        with_free = cov[:, len(cov) - free.sum() :]
        cov = cov + with_free @ excess_variance[np.ix_(free, free)] @ with_free.T
    if not is_solved or np.isnan(cov).any() or (np.diag(cov) < 0).any():
        cov = np.full(cov.shape, np.nan)
        converged = False
        notes.warn(
            f"The correction of the bias has no solution: {likelihood.periods} periods are too few for so persistent a "
            "response. The estimates are the nearest to one, and have no standard errors. Add periods or covariates, "
            "or model the changes of the response.",
            ConvergenceWarning,
        )
    else:
        notes.convergence(converged)

    theta = dict(zip(NAMES, map(float, x), strict=True))
    theta |= {"lambda": 0.0, "ratio": 0.0, "sigma2": likelihood.sigma2(x)}
    root = specification.dynamics.largest_root(theta)[0]
    if root >= 1:
        notes.warn(
            f"The estimated process is not stable: its largest root is {root:.3f}. Shocks never die out, so there are "
            "no long-run impacts, and the tests are not reliable. Remove a trend, as by effects='twoways', or model "
            "the changes of the response.",
            DataWarning,
        )
    estimated = tuple(np.array(NAMES)[free].tolist())
    facts = {"Information": "observed", **panel_facts(specification.graphs, specification.effects)}
    return Estimates(
        method="ml",
        beta=likelihood.beta(x),
        theta=theta,
        free=estimated if "sigma2" in specification.fixed else (*estimated, "sigma2"),
        cov=cov,
        covered=("sigma2", *estimated),
        llf=highest_llf + likelihood.llf(x) - likelihood.llf(uncorrected),
        converged=converged,
        notes=tuple(notes),
        facts=facts | {"Bias correction": correction},
    )
