"""Find the covariance parameters that minimise an objective, and report them."""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import block_diag

from ..._typing import Array
from ...covariances.radial_parameters import Range
from ...errors import InputError
from ...estimates import Estimates, Notes
from ...linalg.dense import scaled_inverse
from ...linalg.newton import Minimum, minimise
from ...parameters import NUGGET, Parametrisation, Theta
from ...specifications.covariance import CovarianceSpecification
from .objective import Objective

MOST_VALLEYS = 4
SHALLOW = 6.0  # a valley of the grid whose floor is so much higher than the deepest one's is not followed
NEAR = 0.01  # the search by a first score ends once a step promises less than this
NEAR_THE_RIDGE = 100.0  # a step in the variance that gains less log-likelihood than this is the last one


@dataclass(frozen=True)
class Optimum:
    """Where a search ended.

    Attributes
    ----------
    on_boundary
        The parameters that are on a boundary.
    cov
        The inverse of the objective's curvature, for the parameters in `covered`.
    position, position_cov
        The same point in the search's own variables, and that inverse for those of them that are not on a boundary.
    """

    theta: Theta
    value: float
    converged: bool
    on_boundary: list[str]
    covered: tuple[str, ...] = ()
    cov: Array = field(default_factory=lambda: np.zeros((0, 0)))
    position: Array = field(default_factory=lambda: np.zeros(0))
    position_cov: Array = field(default_factory=lambda: np.zeros((0, 0)))


class CovarianceSearch:
    """A coarse grid, then Newton's method from each of its best valleys.

    Parameters
    ----------
    variance
        A typical value for the sum of the variances.
    parametrisation
        The axes to search along, if they are not the specification's own.
    """

    def __init__(
        self, specification: CovarianceSpecification, variance: float, parametrisation: Parametrisation | None = None
    ) -> None:
        self._covariance = specification.covariance
        self._fixed = specification.fixed
        self._variance = variance
        self._variances = list(self._covariance.variances)
        has_fixed_size = specification.noise is not None or any(self._fixed.get(name) for name in self._variances)
        self._is_scalable = not has_fixed_size
        self.parametrisation = specification.parametrisation(variance) if parametrisation is None else parametrisation

    def _scaled(self, theta: Theta, factor: float) -> Theta:
        return theta | {name: theta[name] * factor for name in self._variances}

    def _at_best_scale(self, objective: Objective, theta: Theta) -> tuple[float, Theta]:
        """The objective's value, and the parameters, once the covariance has been rescaled if it may be."""
        rescaled = objective.rescaled(theta) if self._is_scalable else None
        if rescaled is None:
            return objective(theta), theta
        value, factor = rescaled
        return value, self._scaled(theta, factor)

    def _valleys(self, objective: Objective, start: Theta) -> list[Theta]:
        """The grid's local minima, best first."""
        axes = self.parametrisation
        best = []
        for row in self._covariance.starts({**self._fixed, **start}):
            trials = [axes.theta(axes.position(self._scaled(theta, self._variance) | start)) for theta in row]
            best.append(min((self._at_best_scale(objective, theta) for theta in trials), key=lambda pair: pair[0]))
        values = np.array([np.inf, *[value for value, _ in best], np.inf])
        valleys = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
        if not len(valleys):
            raise InputError(
                "The covariance is singular at every starting value. Allow a nugget (ie), or pass other values "
                "in start= and fixed=."
            )
        deepest = sorted((best[k] for k in valleys), key=lambda pair: pair[0])[:MOST_VALLEYS]
        return [theta for value, theta in deepest if value < deepest[0][0] + SHALLOW]

    def _with_scale_profiled(self, objective: Objective, theta: Theta) -> Theta:
        """Without a nugget the spatial variance cannot vanish, so the others can be found as multiples of it.

        That takes fewer steps, which matters where each needs numerical derivatives.
        """
        scale = self._covariance.spatial_variances[0]
        axes = self.parametrisation.axes
        if self._fixed.get(NUGGET) != 0 or scale not in axes or not self._is_scalable:
            return theta
        if objective.rescaled(theta) is None:
            return theta
        others = Parametrisation(
            {k: axis for k, axis in axes.items() if k != scale}, {**self._fixed, scale: theta[scale]}
        )

        def profiled(position: Array) -> float:
            return self._at_best_scale(objective, others.theta(position))[0]

        found = minimise(profiled, others.position(theta), others.lower, others.upper)
        return self._at_best_scale(objective, others.theta(found.x))[1]

    def _descend(self, objective: Objective, theta: Theta) -> Minimum:
        axes = self.parametrisation
        score = objective.score(axes)
        if score is None:
            theta = self._with_scale_profiled(objective, theta)

        def value(position: Array) -> float:
            return objective(axes.theta(position))

        def descend(start: Array, lower: Array, upper: Array) -> Minimum:
            options = (score, objective.tolerance, objective.difference)
            return minimise(value, start, lower, upper, *options, exact_hessian=objective.has_exact_hessian)

        start = axes.position(theta)
        first_score = objective.first_score(axes)
        if first_score is not None:
            found = minimise(value, start, axes.lower, axes.upper, first_score, max(NEAR, objective.tolerance))
            if objective.tolerance >= NEAR:
                return found
            start = found.x
        found = descend(start, axes.lower, axes.upper)
        is_range = np.array([isinstance(self._covariance.parameters.get(name), Range) for name in axes.axes])
        if found.stalled and score is not None and is_range.any():  # hold the ranges on their kink, and finish the rest
            lower = np.where(is_range, found.x - 1e-12, axes.lower)
            upper = np.where(is_range, found.x + 1e-12, axes.upper)
            found = descend(found.x, lower, upper)
        return found

    def _with_variance_corrected(self, objective: Objective, theta: Theta) -> Theta:
        """Move the spatial variance alone, which is what a sample of the rows gets most wrong.

        That costs three values. It reaches the ridge along which the variance trades off against the range, and from
        beside that ridge Newton's steps go far astray.
        """
        axes = self.parametrisation.axes
        scale = next((name for name in self._covariance.spatial_variances if name in axes), None)
        if scale is None or not objective.is_costly:
            return theta
        alone = Parametrisation({scale: axes[scale]}, {name: theta[name] for name in theta if name != scale})

        def value(position: Array) -> float:
            return objective(alone.theta(position))

        start = alone.position(theta)
        found = minimise(value, start, alone.lower, alone.upper, None, NEAR_THE_RIDGE, objective.difference)
        return alone.theta(found.x)

    def _minimum(self, objective: Objective, start: Theta) -> Minimum:
        if set(self.parametrisation.axes) <= set(start):
            return self._descend(objective, start)
        rough = objective.rough()
        if rough is not None:
            theta = self.parametrisation.theta(self._minimum(rough, start).x)
            return self._descend(objective, self._with_variance_corrected(objective, theta))
        minima = [self._descend(objective, theta) for theta in self._valleys(objective, start)]
        return min(minima, key=lambda minimum: minimum.value)

    def run(self, objective: Objective, start: Theta) -> Optimum:
        """Search from the grid, with the values in `start` in place of the grid's own."""
        axes = self.parametrisation
        found = self._minimum(objective, start)
        ordered = self._covariance.in_order(axes.theta(found.x), {*self._fixed, *start})
        if ordered != axes.theta(found.x):
            found = self._descend(objective, ordered)

        def reported(theta: Theta) -> Theta:
            return self._covariance.canonical(theta, self._fixed)

        inside = axes.inside(found.x)
        on_boundary = axes.on_boundary(found.x)
        slopes = axes.slopes(found.x, reported) if len(found.x) else {}
        covered = tuple(name for name in axes.axes if name not in on_boundary and name in slopes)
        chain = np.array([slopes[name][inside] for name in covered]).reshape(len(covered), inside.sum())
        curvature = np.nan_to_num(found.curvature[np.ix_(inside, inside)], posinf=0.0, neginf=0.0)
        position_cov = scaled_inverse(curvature)
        return Optimum(
            theta=reported(axes.theta(found.x)),
            value=found.value,
            converged=found.converged,
            on_boundary=on_boundary,
            covered=covered,
            cov=chain @ position_cov @ chain.T,
            position=found.x,
            position_cov=position_cov,
        )


def restriction(specification: CovarianceSpecification, method: str) -> float:
    """What turns a log-likelihood for the working columns into that for the user's own."""
    return -specification.basis.log_determinant if method == "reml" else 0.0


def estimates_at(
    specification: CovarianceSpecification, method: str, optimum: Optimum, beta: Array, cov: Array, llf: float
) -> Estimates:
    """The estimates at an optimum, after a warning of whatever in them needs a look."""
    theta = optimum.theta
    free = tuple(name for name in theta if name not in specification.fixed)
    remarks = specification.data_remarks(theta) or specification.covariance.remarks(theta, free)
    notes = Notes()
    for remark in remarks:
        notes.warn(remark.message, remark.category)
    explained = {name for remark in remarks for name in remark.explains}
    notes.boundary({name: theta[name] for name in optimum.on_boundary if name not in explained})
    notes.convergence(optimum.converged)
    return Estimates(
        method=method,
        beta=beta,
        theta=theta,
        free=free,
        cov=block_diag(cov, optimum.cov) if optimum.covered else cov,
        covered=optimum.covered,
        llf=llf + restriction(specification, method),
        converged=optimum.converged,
        notes=tuple(notes),
    )
