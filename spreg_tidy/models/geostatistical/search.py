"""Find the covariance parameters that minimise an objective."""

from dataclasses import dataclass

import numpy as np

from ..._typing import Array
from ...errors import BoundaryWarning, DataWarning, InputError
from ...linalg.dense import scaled_inverse
from ...linalg.newton import Minimum, minimise
from ..fit import Notes
from .domain import Domain
from .likelihood import Objective
from .space import Space, Theta


@dataclass(frozen=True)
class Estimate:
    """The minimum. `cov` is the inverse of its curvature, for the parameters in `covered`.

    `position` is the same point in the search's own variables, and `position_cov` concerns those not on a boundary.
    """

    theta: Theta
    value: float
    converged: bool
    edges: list[str]
    covered: tuple[str, ...]
    cov: Array
    position: Array | None = None
    position_cov: Array | None = None


class Search:
    """A coarse grid, then Newton's method from each of its best valleys."""

    def __init__(self, domain: Domain, space: Space, variance: float) -> None:
        self.domain, self.space, self.variance = domain, space, variance
        self._scalable = all(space.fixed.get(name, 0.0) == 0 for name in domain.variances)

    def _scaled(self, theta: Theta, factor: float) -> Theta:
        return theta | {name: theta[name] * factor for name in self.domain.variances}

    def _rescaled(self, objective: Objective, theta: Theta) -> tuple[float, Theta]:
        found = objective.rescaled(theta) if self._scalable else None
        return (objective(theta), theta) if found is None else (found[0], self._scaled(theta, found[1]))

    def _valleys(self, objective: Objective, start: Theta) -> list[Theta]:
        """The grid's local minima along the range, best first."""
        space, best = self.space, []
        for row in self.domain.starts({**space.fixed, **start}):
            trials = [space.theta(space.position(self._scaled(theta, self.variance) | start)) for theta in row]
            best.append(min((self._rescaled(objective, theta) for theta in trials), key=lambda pair: pair[0]))
        values = np.array([np.inf, *[value for value, _ in best], np.inf])
        valleys = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        if not len(valleys):
            raise InputError(
                "The covariance is singular at every starting value. Allow a nugget (ie), or pass other values "
                "in start= and fixed=."
            )
        deepest = sorted((best[k] for k in valleys), key=lambda pair: pair[0])[:4]
        return [theta for value, theta in deepest if value < deepest[0][0] + 6]

    def _descend(self, objective: Objective, theta: Theta) -> Minimum:
        space = self.space
        score = objective.score(space)
        if score is None and space.fixed.get("ie") == 0 and "de" in space.axes and self._scalable:
            # Without a nugget de cannot vanish, so the others can be found as multiples of it, in fewer steps.
            others = Space(
                {k: v for k, v in space.axes.items() if k != "de"},
                {**space.fixed, "de": theta["de"]},
                space.outward,
                space.inward,
            )
            if objective.rescaled(theta) is not None:
                found = minimise(
                    lambda x: self._rescaled(objective, others.theta(x))[0],
                    others.position(theta),
                    others.lower,
                    others.upper,
                )
                theta = self._rescaled(objective, others.theta(found.x))[1]

        def descend(x: Array, lower: Array, upper: Array) -> Minimum:
            return minimise(
                lambda x: objective(space.theta(x)), x, lower, upper, score, objective.tolerance, objective.difference
            )

        found = descend(space.position(theta), space.lower, space.upper)
        if (
            found.stalled and score is not None and "range" in space.axes
        ):  # hold the range on its kink, and finish the rest
            held = np.array([name == "range" for name in space.axes])
            found = descend(
                found.x, np.where(held, found.x - 1e-12, space.lower), np.where(held, found.x + 1e-12, space.upper)
            )
        return found

    def _minimum(self, objective: Objective, start: Theta) -> Minimum:
        if set(self.space.axes) <= set(start):
            return self._descend(objective, start)
        rough = objective.rough()
        if rough is not None:
            return self._descend(objective, self.space.theta(self._minimum(rough, start).x))
        return min(
            (self._descend(objective, theta) for theta in self._valleys(objective, start)), key=lambda m: m.value
        )

    def run(self, objective: Objective, start: Theta) -> Estimate:
        space, fixed = self.space, dict(self.space.fixed)
        found = self._minimum(objective, start)
        inside, edges = space.inside(found.x), space.edges(found.x)
        theta = self.domain.canonical(space.theta(found.x), fixed)
        slopes = space.slopes(found.x, lambda values: self.domain.canonical(values, fixed)) if len(found.x) else {}
        covered = tuple(name for name in space.axes if name not in edges and name in slopes)
        chain = np.array([slopes[name][inside] for name in covered]).reshape(len(covered), inside.sum())
        curvature = np.nan_to_num(found.curvature[np.ix_(inside, inside)], posinf=0.0, neginf=0.0)
        cov = scaled_inverse(curvature)
        return Estimate(theta, found.value, found.converged, edges, covered, chain @ cov @ chain.T, found.x, cov)


def remarks(domain: Domain, estimate: Estimate, free: tuple[str, ...]) -> Notes:
    """Warn of whatever in the estimate needs a look."""
    notes, theta, edges = Notes(), estimate.theta, estimate.edges
    if (clash := domain.shared_sites(theta)) is not None:
        notes.warn(clash, DataWarning)
    elif "ie" not in free and {"de", "range"} & set(free) and domain.floor_matters(theta):
        notes.warn(
            f"The fit uses the floor under the nugget, {domain.nugget(theta):.3g}, in place of the fixed ie = "
            f"{theta['ie']:g}, and prediction errors leave that variance out. Let ie be estimated.",
            BoundaryWarning,
        )
    elif "de" in free and domain.vanishes(theta):
        notes.warn(
            "The fit is a pure nugget, on the boundary of this model: even the nearest places are all but "
            "uncorrelated, so the spatial parameters mean little. cov='none' says the same more simply.",
            BoundaryWarning,
        )
        edges = [name for name in edges if name not in domain.spcov]
    elif "range" in free and domain.remote(theta):
        notes.warn(
            "The range lies far beyond the data, on the boundary of this model: the semivariogram has no sill, so "
            "de, the range and the intercept are poorly known. Predictions stand. A trend may be missing.",
            BoundaryWarning,
        )
        edges = [name for name in edges if name != "range"]
    notes.boundary({name: theta[name] for name in edges})
    notes.convergence(estimate.converged)
    return notes
