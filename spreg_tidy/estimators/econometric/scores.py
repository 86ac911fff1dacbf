"""The sandwich covariance of a likelihood fit, from each row's score.

The covariance that the likelihood gives is the bread. Every score is an innovation times a column, less its mean.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._typing import Array
from ...errors import DataWarning, InputError
from ...estimates import Estimates, Notes
from ...specifications.dynamics import TIME_LAGS
from ...specifications.econometric import LatticeSpecification
from ...specifications.effects_system import EffectsSystem, roughly_filled
from ...specifications.panel import DynamicSpecification, PanelSpecification
from ...specifications.panel_effects import EffectsRegression
from .dependence import Clusters
from .sandwich import Influence, Quadratic, Sandwich

NOTABLE_BIAS = 0.3  # standard errors


def check_theory(specification: LatticeSpecification, cov_type: str | None) -> None:
    """Refuse a sandwich around estimates that are themselves inconsistent where it would be needed."""
    free = set(specification.spatial_names) - set(specification.fixed)
    if "rho" in free and not isinstance(specification, PanelSpecification):
        raise InputError(
            f"cov_type={cov_type!r} allows for unequal or correlated errors, and under those the maximum likelihood "
            f"estimate of rho is itself inconsistent. Use fit('gmm', cov_type={cov_type!r})."
        )
    if specification.effects.is_random and specification.form.error and specification.fixed.get("lambda") != 0:
        raise InputError(
            "Random effects beside a spatial error tie all the entities together, so there is no sandwich. Use "
            "effects='individual', or leave out cov_type=."
        )


class _Scores:
    """The rows' scores at the estimates.

    Attributes
    ----------
    left, right
        The innovations, and those with any random effects added.
    """

    def __init__(self, specification: LatticeSpecification, estimates: Estimates) -> None:
        self._specification = specification
        self._estimates = estimates
        self._graphs = specification.graphs
        self._theta = theta = estimates.theta
        self._data = data = specification.data_at(theta)
        self._system = system = EffectsSystem(self._graphs, specification.effects, data)
        self._point = (theta["rho"], theta["lambda"], theta.get("ratio", 0.0))
        self._scales = system.scales[:, None]

        y = roughly_filled(data.y)
        errors = y - theta["rho"] * self._graphs.w.lag(y) - data.design @ estimates.beta - data.offset
        absorbed = system.regress(system.filtered(errors, theta["lambda"]), *self._point)
        y[system.hidden] -= absorbed.coefficients[system.missing]
        self._y = y
        self.left = absorbed.residuals
        self.right = self.left
        if specification.effects.is_random:
            self.right = self.left + system.scales * (system.dummies @ absorbed.coefficients[system.entities])
        on_fixed = EffectsRegression(specification.effects.fixed, self._graphs.layout, data.observed_weights)
        self._shares = data.observed * (1 - on_fixed.leverage())  # of σ², in each squared innovation
        # How much of a row's innovation is in the column that ρ or λ multiplies.
        weights = {"rho": self._graphs.w, "lambda": self._graphs.m}
        self._feedback = {name: weights[name].feedback(theta[name]) for name in weights if name in estimates.covered}

    def _within(self, filtered: Array) -> Array:
        if self._specification.effects.is_random:
            return filtered
        return self._system.regress(filtered, *self._point).residuals

    def _times_innovations(self, filtered: Array) -> Array:
        return self.left[:, None] * self._within(filtered) / self._theta["sigma2"]

    @property
    def design(self) -> Array:
        """What the innovations multiply in the scores of the coefficients."""
        return self._within(self._system.filtered(self._data.design, self._theta["lambda"])) / self._theta["sigma2"]

    def _of_regressors(self, columns: Array) -> Array:
        return self._times_innovations(self._system.filtered(columns, self._theta["lambda"]))

    def of(self, name: str) -> Array:
        """The scores of another parameter. Their mean is known only in total, apart from the rows' feedback."""
        scores = self._uncentred(name)
        if name in ("rho", "lambda"):
            scores = scores - self._shares * self._feedback[name]
        return scores - self._shares * scores.sum() / self._shares.sum()

    def _uncentred(self, name: str) -> Array:
        theta = self._theta
        if name == "sigma2":
            return self.left * self.right / (2 * theta["sigma2"] ** 2)
        if name == "lambda":
            return self._times_innovations(self.operator(name)(self.left[:, None], False))[:, 0]
        if name == "ratio":
            on_effects = EffectsRegression(
                self._specification.effects, self._graphs.layout, self._data.observed_weights
            )
            totals = on_effects.entity_totals
            sums = np.bincount(self._graphs.layout.entity, self._system.scales * self.left)
            by_entity = (sums**2 / theta["sigma2"] - totals / (1 + theta["ratio"] * totals)) / 2
            return on_effects.shares * by_entity[self._graphs.layout.entity]
        if name == "rho":
            column = self._graphs.w.lag(self._y)
            if self._estimates.drift is not None:
                column = column + self._data.design @ self._estimates.drift
        else:
            assert isinstance(self._specification, DynamicSpecification)
            column = self._specification.dynamics.columns[:, TIME_LAGS.index(name)]
        return self._of_regressors(column[:, None])[:, 0]

    def operator(self, name: str) -> Callable[[Array, bool], Array]:
        """The matrix that takes the innovations to the random part of the column that a parameter multiplies."""
        graphs = self._graphs
        lam = self._theta["lambda"]
        steps: list[Callable[[Array, bool], Array]] = [partial(graphs.m.solve, lam)]
        if name == "lambda":
            steps.append(graphs.m.lag)
        else:
            steps.append(self._responses)
            steps += [] if name == "rho" else [self._previous]
            steps += [] if name == "tau" else [graphs.w.lag]
            steps.append(lambda values, transpose: graphs.error_filtered(values, lam, transpose))

        def times(values: Array, transpose: bool) -> Array:
            scales = 1 / self._scales if transpose else self._scales
            values = values / scales
            for step in reversed(steps) if transpose else steps:
                values = step(values, transpose)
            return scales * values

        return times

    def _responses(self, shocks: Array, transpose: bool) -> Array:
        if not isinstance(self._specification, DynamicSpecification):
            return self._graphs.w.solve(self._theta["rho"], shocks, transpose)
        layout = self._graphs.layout
        return layout.by_unit(self._specification.dynamics.respond(self._theta, layout.grid(shocks), transpose))

    def _previous(self, values: Array, transpose: bool) -> Array:
        """Each row's value in the period before, or under the transpose in the period after."""
        layout = self._graphs.layout
        grid = np.roll(layout.grid(values), -1 if transpose else 1, axis=1)
        grid[:, -1 if transpose else 0] = 0.0
        return layout.by_unit(grid)

    def mean_under_unequal_variances(self, name: str) -> float:
        """The mean of the score of ρ or λ, which is zero unless the variances are correlated with the feedback."""
        feedback = self._feedback[name]
        feedback = feedback - np.average(feedback, weights=self._shares)
        return float((self.left * self.right) @ feedback / self._theta["sigma2"])


def with_sandwich(specification: LatticeSpecification, estimates: Estimates, sandwich: Sandwich) -> Estimates:
    """The same estimates, whose covariance is the inverse of the information, with a sandwich covariance."""
    scores = _Scores(specification, estimates)
    bread = estimates.cov
    position = {name: len(estimates.beta) + k for k, name in enumerate(estimates.covered)}
    design = scores.design
    p = design.shape[1]
    by_row = np.column_stack([scores.left[:, None] * design, *map(scores.of, estimates.covered)])
    quadratics = [
        Quadratic(bread[position[name]] / estimates.theta["sigma2"], scores.operator(name))
        for name in ("rho", "lambda", *TIME_LAGS)
        if name in position
    ]
    notes = Notes()
    for name in ("rho", "lambda"):
        if name not in position:
            continue
        bias = scores.mean_under_unequal_variances(name) * np.sqrt(bread[position[name], position[name]])
        if abs(bias) > NOTABLE_BIAS:
            notes.warn(
                f"The variances are unequal in a way that biases the likelihood's estimate of {name}, by about "
                f"{abs(bias):.1f} standard errors. Give case_weights=, or use fit('gmm').",
                DataWarning,
            )
    if "rho" in position and _joins_neighbours(specification, sandwich):
        notes.warn(
            "These standard errors allow neighbours' errors to be correlated. If they are, the likelihood takes that "
            "for a spatial lag, and its estimate of rho is inconsistent. Cluster by entity, or use fit('gmm').",
            DataWarning,
        )
    influence = Influence(by_row @ bread, design @ bread[:p, :p], scores.left, scores.right, quadratics)
    return sandwich.applied(estimates, influence, notes)


def _joins_neighbours(specification: LatticeSpecification, sandwich: Sandwich) -> bool:
    """Whether the covariance lets the errors of different entities be correlated."""
    dependence = sandwich.dependence
    return not isinstance(dependence, Clusters) or not dependence.lies_within(specification.graphs.layout.entity)
