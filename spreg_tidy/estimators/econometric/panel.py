"""Maximum likelihood for a static panel."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array
from ...errors import SingularError
from ...estimates import Estimates, Notes
from ...linalg.differences import gradient_and_hessian, jacobian
from ...linalg.newton import Minimum, minimise
from ...specifications.estimability import refuse_exact_fit
from ...specifications.panel_effects import PanelEffects, UnitData
from ...specifications.period_graphs import PeriodGraphs
from .information import assemble
from .ml import switched_off
from .panel_jacobian import Jacobian, PanelJacobian
from .panel_likelihood import ConcentratedFit, PanelLikelihood, panel_likelihood
from .search import CORRECTIONS

_SEARCHED = ("rho", "lambda", "ratio")  # the ratio is the random effects' variance over σ²
Loss = Callable[[Array], float]


def entity_weight(graphs: PeriodGraphs, data: UnitData) -> float:
    """A typical entity's total case weight, which without any is its number of periods."""
    return float(np.median(np.bincount(graphs.layout.entity, data.case_weights)))


class _Variables:
    """The variables of the search: ρ and λ as shares of their upper bounds, and the ratio as log(1 + T·ratio).

    With case weights, T stands for a typical entity's total weight.
    """

    def __init__(self, graphs: PeriodGraphs, data: UnitData, fixed: dict[str, float]) -> None:
        self._fixed = fixed
        self.free = [name for name in _SEARCHED if name not in fixed]
        weights = {"rho": graphs.w, "lambda": graphs.m}
        resolvents = {name: weights[name].resolvent for name in self.free if name in weights}
        self._units = {name: resolvent.upper for name, resolvent in resolvents.items()}
        self._units["ratio"] = 1 / entity_weight(graphs, data)
        bounds = {name: (one.lower / one.upper, 1.0) for name, one in resolvents.items()} | {"ratio": (0.0, 25.0)}
        self.lower, self.upper = 0.9999 * np.reshape([bounds[name] for name in self.free], (-1, 2)).T

    def point(self, x: Array) -> list[float]:
        """ρ, λ and the ratio."""
        values = dict(self._fixed)
        for name, value in zip(self.free, x, strict=True):
            values[name] = self._units[name] * (np.expm1(value) if name == "ratio" else value)
        return [float(values[name]) for name in _SEARCHED]

    def slopes(self, x: Array) -> Array:
        """The derivative of each free parameter in its variable."""
        pairs = zip(self.free, x, strict=True)
        return np.array([self._units[name] * (np.exp(value) if name == "ratio" else 1.0) for name, value in pairs])

    def distance_to_bounds(self, x: Array) -> Array:
        """From each variable to its nearer bound, up to 1."""
        return np.minimum(np.minimum(x - self.lower, self.upper - x), 1.0)

    def starts(self, loss: Loss) -> list[Array]:
        """The best point of a coarse grid, and for ρ and λ together a point near each of their two mirrored modes."""
        axes = [[1.0, 4.0] if name == "ratio" else [-0.6, 0.0, 0.5, 0.9] for name in self.free]
        best = min(map(np.array, itertools.product(*axes)), key=loss)
        if "rho" in self.free and "lambda" in self.free:
            return [best, np.r_[0.8, -0.3, best[2:]], np.r_[-0.3, 0.8, best[2:]]]
        return [best]

    def minimum(self, loss: Loss, start: Array, tolerance: float) -> Minimum:
        return minimise(loss, start, self.lower, self.upper, tolerance=tolerance)


@dataclass(frozen=True)
class Maximum:
    """The end of a search. `loss` is the negative log-likelihood, which is exact near `minimum`."""

    likelihood: PanelLikelihood
    variables: _Variables
    minimum: Minimum
    loss: Loss

    @property
    def llf(self) -> float:
        return -self.minimum.value

    @property
    def theta(self) -> dict[str, float]:
        return dict(zip(_SEARCHED, self.variables.point(self.minimum.x), strict=True))

    @property
    def fit(self) -> ConcentratedFit:
        return self.likelihood.fit(*self.theta.values())

    @property
    def beta(self) -> Array:
        return self.fit.departure + self.likelihood.explained(self.theta["rho"])


def highest(graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, fixed: dict[str, float]) -> Maximum:
    """Maximise the likelihood over the parameters that are not `fixed`."""
    fixed = fixed | switched_off(graphs.lattice)
    if not effects.is_random:
        fixed["ratio"] = 0.0
    likelihood = panel_likelihood(graphs, effects, data, fixed.get("sigma2"))
    if "sigma2" not in fixed:
        refuse_exact_fit(likelihood.fit(0.0, 0.0, 0.0).sigma2 * likelihood.n, np.sqrt(data.case_weights) * data.y)
    variables = _Variables(graphs, data, fixed)
    jacobians = PanelJacobian(graphs, effects, data, variables.free)
    tolerance = max(1e-11, 1e-13 * likelihood.n)

    def loss_with(log_jacobian: Jacobian) -> Loss:
        def loss(x: Array) -> float:
            rho, lam, ratio = variables.point(x)
            try:
                return -likelihood.fit(rho, lam, ratio).llf - log_jacobian(rho, lam)
            except SingularError:
                return np.inf

        return loss

    def refined(minimum: Minimum) -> Maximum:
        for _ in range(CORRECTIONS):
            previous = minimum.x
            loss = loss_with(jacobians.near(*variables.point(previous)[:2]))
            minimum = variables.minimum(loss, previous, tolerance)
            if (np.abs(minimum.x - previous) <= 1e-4 * variables.distance_to_bounds(previous) + 1e-9).all():
                return Maximum(likelihood, variables, minimum, loss)
        return Maximum(likelihood, variables, replace(minimum, converged=False), loss)

    rough = loss_with(jacobians.rough())
    minima: list[Minimum] = []
    for start in variables.starts(rough):
        found = variables.minimum(rough, start, tolerance if jacobians.is_exact else 1e-2)
        if jacobians.is_exact or all(np.abs(found.x - other.x).max() > 2e-2 for other in minima):
            minima.append(found)
    maxima = [Maximum(likelihood, variables, one, rough) if jacobians.is_exact else refined(one) for one in minima]
    return max(maxima, key=lambda maximum: maximum.llf)


def _covariance(best: Maximum, interior: Array, estimates_sigma2: bool) -> Array:
    """The covariance of β, σ² and the searched parameters that `interior` marks, from the observed information."""
    likelihood = best.likelihood
    variables = best.variables
    x = best.minimum.x

    def with_interior(values: Array) -> Array:
        moved = x.copy()
        moved[interior] = values
        return moved

    def concentrated(values: Array) -> Array:
        moved = likelihood.fit(*variables.point(with_interior(values)))
        return np.r_[moved.departure, moved.sigma2]

    steps = 2e-3 * variables.distance_to_bounds(x)[interior]
    _, information = gradient_and_hessian(lambda values: best.loss(with_interior(values)), x[interior], steps)
    conditional = np.pad(best.fit.cov, (0, 1))
    if estimates_sigma2:
        conditional[-1, -1] = 2 * best.fit.sigma2**2 / likelihood.n
    slopes = np.r_[np.ones(len(conditional)), variables.slopes(x)[interior]]
    return np.outer(slopes, slopes) * assemble(conditional, jacobian(concentrated, x[interior], steps), information)


def panel_facts(graphs: PeriodGraphs, effects: PanelEffects) -> dict[str, str]:
    """What the summary says of a panel, however it was fitted."""
    present = graphs.layout.present
    entities = int(present.any(axis=1).sum())
    absent = entities * present.shape[1] - int(present.sum())
    facts = {"Effects": effects.kind, "Entities × periods": f"{entities:,} × {present.shape[1]:,}"}
    return facts | {"Absent rows": f"{absent:,}"} if absent else facts


def maximum_likelihood(
    graphs: PeriodGraphs, effects: PanelEffects, data: UnitData, fixed: dict[str, float]
) -> Estimates:
    """Estimate a panel model's parameters that are not `fixed`, and their covariance."""
    best = highest(graphs, effects, data, fixed)
    theta = best.theta | {"sigma2": best.fit.sigma2}
    free = best.variables.free
    estimates_sigma2 = "sigma2" not in fixed
    interior = best.variables.distance_to_bounds(best.minimum.x) > 1e-6
    cov = _covariance(best, interior, estimates_sigma2)
    covered = ("sigma2", *np.array(free)[interior].tolist())

    notes = Notes()
    notes.boundary({name: theta[name] for name in free if name not in covered})
    notes.convergence(best.minimum.converged, cov)
    return Estimates(
        method="ml",
        beta=best.beta,
        theta=theta,
        free=(*free, "sigma2") if estimates_sigma2 else tuple(free),
        cov=cov,
        covered=covered,
        llf=best.llf,
        converged=best.minimum.converged,
        notes=tuple(notes),
        facts={"Information": "observed", **panel_facts(graphs, effects)},
        drift=best.likelihood.drift,
    )
