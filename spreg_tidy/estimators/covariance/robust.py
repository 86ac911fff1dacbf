"""Robust REML (Künsch, Papritz, Schwierz and Stahel): the nugget's errors may have heavy tails.

With ψ(x) = κ tanh(x/κ), the effects solve b = Γu and X'u = 0, where u = ψ(ε/τ)/τ. To first order that is kriging with
the nugget τ²/g, for data whose own nugget is aτ²/g², with a = Eψ² and g = Eψ′.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from ..._typing import Array
from ...errors import InputError
from ...estimates import Estimates
from ...fields.gls import Regression
from ...linalg.dense import DenseCholesky
from ...linalg.newton import solve_equations
from ...memory import require_memory
from ...parameters import NUGGET, Theta
from ...specifications.approximations import EXACT
from ...specifications.covariance import CovarianceSpecification
from ...specifications.points import PointSpecification
from ..base import Estimator, essential
from .gaussian import MaximumLikelihood, by_likelihood, likelihood_of, regression_of
from .scoring import in_position
from .search import CovarianceSearch, Optimum, estimates_at

GAUSSIAN = 1000  # from this tuning constant on, ψ is the identity
_ONLY_EXACT_REML = "tuning= makes exact REML robust. Leave out method= and approximation=."


class RobustEffects(NamedTuple):
    """The solution for given covariance parameters: β, u, and each row's robustness weight."""

    beta: Array
    u: Array
    weights: Array


@dataclass(frozen=True)
class Influence:
    """The bounded function ψ for one tuning constant κ."""

    tuning: float

    @cached_property
    def _moments(self) -> tuple[float, float]:
        """a and g, under the standard normal distribution."""
        x = np.linspace(-9, 9, 40_001)
        density = np.exp(-x * x / 2) / np.exp(-x * x / 2).sum()
        bounded = np.tanh(x / self.tuning)
        return float(density @ (self.tuning * bounded) ** 2), float(density @ (1 - bounded**2))

    def working_nugget(self, nugget: float) -> float:
        """The nugget under which ordinary kriging has the robust weights."""
        return nugget / self._moments[1]

    def excess(self, nugget: float) -> float:
        """How far the nugget of the data that are kriged exceeds the working one."""
        a, g = self._moments
        return nugget * (a / g - 1) / g

    def effects(self, gamma: Array, nugget: Array, x: Array, y: Array, weights: Array) -> RobustEffects:
        """Solve from the given `weights`. `gamma` is the effects' covariance Γ, and `nugget` each row's τ².

        Each step replaces ψ by a line through its value at each row's error. Far from the solution that line passes
        through the origin, which is reweighted least squares and safe. Near it the line is the tangent, which is fast.
        """
        unit = self.tuning * np.sqrt(nugget)
        errors = np.full(len(y), np.inf)  # in that unit
        slopes = weights
        roots = np.zeros(len(y))  # where the lines cross zero
        previous_change = np.inf
        for _ in range(500):
            solved = DenseCholesky(gamma + np.diag(nugget / slopes)).solve(np.column_stack([x, y - unit * roots]))
            beta = np.linalg.solve(x.T @ solved[:, :-1], x.T @ solved[:, -1])
            u = solved @ np.r_[-beta, 1.0]
            previous_errors = errors
            errors = roots + u * nugget / slopes / unit
            size = np.maximum(np.abs(errors), 1e-12)
            weights = np.tanh(size) / size
            change = (np.abs(errors - previous_errors) / (1 + size)).max()
            if change < 1e-10 or previous_change <= change < 1e-8:  # the latter is rounding
                break
            previous_change = change
            slopes = np.maximum(1 - np.tanh(size) ** 2, 1e-3 * weights) if change < 0.1 else weights
            roots = errors - np.tanh(errors) / slopes
        return RobustEffects(beta, u, weights)


class Equations:
    """The estimating equations for the covariance parameters."""

    def __init__(self, specification: PointSpecification, regression: Regression, influence: Influence) -> None:
        n = regression.n
        copies = max(12.0, 6.0 + 2 * len(specification.free_names))
        require_memory(copies * n**2, f"A robust fit to {n:,} sites", "Use a sample of them, or leave out tuning=.")
        self._covariance = specification.covariance
        self._sites = specification.observed_sites
        self._shares = self._sites.nugget_shares
        self._influence = influence
        self._x = regression.basis
        self._y = regression.residuals
        self._weights = np.ones(n)  # each solution starts from the last
        self._information = np.zeros((0, 0))
        self._information_at: Theta = {}

    def effects(self, theta: Theta) -> tuple[Array, RobustEffects]:
        """Γ, and the effects under it."""
        kernel = self._covariance.kernel(theta)
        gamma = kernel.between(self._sites, self._sites)
        effects = self._influence.effects(gamma, kernel.nugget * self._shares, self._x, self._y, self._weights)
        self._weights = effects.weights
        return gamma, effects

    def projections(self, theta: Theta, gamma: Array) -> tuple[Array, Array]:
        """Under the working covariance: the matrix B that gives β from y, and P = Σ⁻¹(I − XB)."""
        nugget = self._influence.working_nugget(self._covariance.nugget(theta))
        lower = DenseCholesky(gamma + np.diag(nugget * self._shares)).inverse(destroy=True)
        inverse = lower + np.tril(lower, -1).T
        to_beta = np.linalg.solve(self._x.T @ inverse @ self._x, self._x.T @ inverse)
        return to_beta, inverse - inverse @ self._x @ to_beta

    def derivatives(self, theta: Theta, names: list[str]) -> tuple[Array, Array]:
        """Half the expectation of u'Ju less its value, for each derivative J of the covariance, and the information.

        In a Gaussian fit they are the gradient of minus the restricted log-likelihood, and its expected slope.
        """
        gamma, effects = self.effects(theta)
        _, projection = self.projections(theta, gamma)
        excess = self._influence.excess(self._covariance.nugget(theta))
        slopes = self._covariance.kernel(theta).derivatives(names, self._sites, self._sites)
        slopes[NUGGET] = np.diag(self._shares)
        shortfall = projection + excess * (projection * self._shares) @ projection.T - np.outer(effects.u, effects.u)
        equations = np.array([np.vdot(shortfall, slopes[name]) for name in names]) / 2
        if not self._has_information_near(theta, names):  # it only guides the steps, and is the costliest part
            projected = [projection * self._shares if name == NUGGET else projection @ slopes[name] for name in names]
            self._information = np.array([[np.vdot(a, b.T) for b in projected] for a in projected]) / 2
            self._information_at = {name: theta[name] for name in names}
        return equations, self._information

    def _has_information_near(self, theta: Theta, names: list[str]) -> bool:
        known = self._information_at
        return list(known) == names and all(abs(theta[name] - known[name]) < 0.02 * abs(known[name]) for name in names)


def _start(specification: PointSpecification, regression: Regression, search: CovarianceSearch) -> Theta:
    """The Gaussian fit to residuals that are cut at three robust standard deviations, with a nugget to bound."""
    if set(specification.free_names) <= set(specification.start):
        return specification.start
    residuals = regression.residuals - np.median(regression.residuals)
    limit = 3 * 1.4826 * np.median(np.abs(residuals))
    if limit > 0:
        residuals = np.clip(residuals, -limit, limit)
    tamed = Regression(regression.basis, residuals)
    search = CovarianceSearch(specification, tamed.variance, search.parametrisation)
    theta = search.run(likelihood_of(specification, tamed, reml=True), specification.start).theta
    covariance = specification.covariance
    return theta | {NUGGET: max(theta[NUGGET], 0.05 * covariance.kernel(theta).sill / covariance.nugget_weight)}


@dataclass(frozen=True)
class RobustReml(Estimator[CovarianceSpecification]):
    """REML in which each nugget error has a bounded influence."""

    tuning: float = essential(None, _ONLY_EXACT_REML)  # type: ignore[assignment]
    approximation: str | None = None
    methods = ("reml",)
    chosen_by = "tuning"

    def __post_init__(self) -> None:
        if not isinstance(self.tuning, int | float) or not self.tuning > 0:
            raise InputError(
                f"tuning={self.tuning!r} is not a positive number. 2 resists outliers mildly, and 1 strongly."
            )

    def settled(self, specification: CovarianceSpecification) -> Self:
        if self.approximation not in (None, EXACT):
            raise InputError(_ONLY_EXACT_REML)
        if specification.noise is not None and self.influence is not None:
            raise InputError(
                "tuning= bounds the influence of a nugget whose size is estimated, and known_variance= says that the "
                "errors' sizes are known. Pass case_weights= with one over those variances, or leave out tuning=."
            )
        return self

    @property
    def influence(self) -> Influence | None:
        """ψ, or None if the fit is the Gaussian one."""
        return Influence(self.tuning) if self.tuning < GAUSSIAN else None

    def full_likelihood(self) -> MaximumLikelihood:
        return MaximumLikelihood("ml", EXACT)

    @property
    def likelihood_advice(self) -> str:
        return "A robust fit solves equations instead; leave out tuning= to get one."

    def estimate(self, specification: CovarianceSpecification) -> Estimates:
        assert isinstance(specification, PointSpecification)
        influence = self.influence
        if influence is None:
            return by_likelihood(specification, "reml")
        covariance = specification.covariance
        regression = regression_of(specification)
        equations = Equations(specification, regression, influence)
        search = CovarianceSearch(specification, regression.variance)
        axes = search.parametrisation
        start = axes.position(_start(specification, regression, search))
        root = solve_equations(
            in_position(axes, covariance.kernel, equations.derivatives), start, axes.lower, axes.upper
        )
        theta = covariance.canonical(axes.theta(root.x), specification.fixed)

        gamma, effects = equations.effects(theta)
        to_beta, _ = equations.projections(theta, gamma)
        working_nugget = influence.working_nugget(covariance.nugget(theta))
        data_nugget = working_nugget + influence.excess(covariance.nugget(theta))
        shares = specification.observed_sites.nugget_shares
        beta, cov = regression.original(effects.beta, to_beta @ (gamma + np.diag(data_nugget * shares)) @ to_beta.T)
        optimum = Optimum(theta, np.nan, root.converged, axes.on_boundary(root.x))
        return replace(
            estimates_at(specification, "reml", optimum, beta, cov, np.nan),
            arrays={"weights": effects.weights, "departures": gamma @ effects.u + working_nugget * shares * effects.u},
            facts={"Robust tuning": f"{self.tuning:g}"},
        )
