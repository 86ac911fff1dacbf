"""Robust REML (Künsch, Papritz, Schwierz and Stahel): the nugget's errors may have heavy tails.

With ψ(x) = κ tanh(x/κ), the effects solve b = Γu and X'u = 0, where u = ψ(ε/τ)/τ. To first order that is
kriging with the nugget τ²/g, for data whose own nugget is aτ²/g², with a = Eψ² and g = Eψ′.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import InputError
from ...fields.points import PointField
from ...fields.robust import RobustField
from ...linalg.dense import DenseCholesky, scaled_inverse
from ...memory import require_memory
from ...progress import track
from ..fit import Fit
from . import gaussian
from .likelihood import Regression
from .points import PointDomain
from .results import LinearResults
from .search import Estimate, Search
from .space import Space, Theta

GAUSSIAN = 1000  # from this tuning constant on, ψ is the identity


def constants(tuning: float) -> tuple[float, float]:
    """a and g."""
    x = np.linspace(-9, 9, 40_001)
    density, bounded = np.exp(-x * x / 2) / np.exp(-x * x / 2).sum(), np.tanh(x / tuning)
    return float(density @ (tuning * bounded) ** 2), float(density @ (1 - bounded**2))


def reweighted(
    gamma: Array, nugget: float, x: Array, y: Array, tuning: float, weights: Array
) -> tuple[Array, Array, Array]:
    """β, u and the robustness weights, by reweighted least squares from the given `weights`."""
    last_change = np.inf
    for _ in range(500):
        solved = DenseCholesky(gamma + np.diag(nugget / weights)).solve(np.column_stack([x, y]))
        beta = np.linalg.solve(x.T @ solved[:, :-1], x.T @ solved[:, -1])
        u = solved @ np.r_[-beta, 1.0]
        size = np.maximum(np.abs(u * np.sqrt(nugget) / weights) / tuning, 1e-12)
        weights, before = np.tanh(size) / size, weights
        change = np.abs(weights - before).max()
        if change < 1e-12 or last_change <= change < 1e-9:  # the latter is rounding
            break
        last_change = change
    return beta, u, weights


def _scoring_step(score: Array, information: Array, at_lower: Array, at_upper: Array) -> Array:
    """A variable stays on its bound if its score or its step points outwards, since a clipped step would cycle."""
    held = (at_lower & (score < 0)) | (at_upper & (score > 0))
    while True:
        step = np.zeros(len(score))
        step[~held] = scaled_inverse(information[np.ix_(~held, ~held)], 1e-9) @ score[~held]
        outwards = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not outwards.any():
            return step
        held |= outwards


class Equations:
    def __init__(self, domain: PointDomain, regression: Regression, tuning: float) -> None:
        require_memory(
            12.0 * regression.n**2,
            f"A robust fit to {regression.n:,} sites",
            "Use a sample of them, or leave out tuning=.",
        )
        self._domain, self._sites, self._tuning = domain, domain.known, tuning
        self._x, self._y = regression.columns[:, :-1], regression.residuals
        self._a, self._g = constants(tuning)
        self._weights = np.ones(regression.n)

    def effects(self, theta: Theta) -> tuple[Array, Array, Array, Array]:
        """Γ, and by reweighted least squares β, u and the weights."""
        kernel = self._domain.kernel(theta)
        gamma = kernel.between(self._sites, self._sites)
        beta, u, self._weights = reweighted(
            gamma, kernel.values["nugget"], self._x, self._y, self._tuning, self._weights
        )
        return gamma, beta, u, self._weights

    def working(self, theta: Theta, gamma: Array) -> tuple[Array, Array, float]:
        """B and P under the working covariance, and how far the data's nugget exceeds its own."""
        nugget = self._domain.nugget(theta)
        inverse = np.linalg.inv(gamma + nugget / self._g * np.eye(len(gamma)))
        b = np.linalg.solve(self._x.T @ inverse @ self._x, self._x.T @ inverse)
        return b, inverse - inverse @ self._x @ b, nugget * (self._a / self._g - 1) / self._g

    def score(self, space: Space, x: Array) -> tuple[Array, Array]:
        """u'Ju less its expectation for each derivative J of the covariance, and their information."""
        theta, slopes = space.theta(x), space.slopes(x, lambda values: self._domain.kernel(values).values)
        gamma, _, u, _ = self.effects(theta)
        _, p, excess = self.working(theta, gamma)
        names = [name for name in slopes if name != "nugget"]
        changes = dict(zip(names, self._domain.kernel(theta).derivatives(names, self._sites, self._sites), strict=True))
        changes["nugget"] = np.eye(len(u))
        surprise, turned = np.outer(u, u) - p - excess * p @ p, [p @ changes[name] for name in slopes]
        chain = np.array(list(slopes.values()))
        information = np.array([[np.vdot(a, b.T) for b in turned] for a in turned])
        return np.array(
            [np.vdot(surprise, changes[name]) for name in slopes]
        ) @ chain / 2, chain.T @ information @ chain / 2

    def solve(self, space: Space, x: Array) -> tuple[Array, bool]:
        """Scoring steps, which are safe but slow, mixed by Anderson's method once they are short."""
        history: list[tuple[Array, Array]] = []
        pace, before = 1.0, np.zeros(len(x))
        for _ in track(range(300 * bool(len(x))), "Fitting"):
            score, information = self.score(space, x)
            step = _scoring_step(score, information, x <= space.lower, x >= space.upper)
            if step @ score < 1e-14:
                return x, True
            history = [*history[-len(x) :], (x, step)] if np.abs(step).max() < 0.05 else []
            # The information is only a guess at the equations' slope, so steps shorten when they overshoot.
            pace, before = pace / 2 if score @ before < 0 else min(1.0, 1.2 * pace), step
            if len(history) <= 1:
                step = step * pace / max(1.0, 2 * np.abs(step).max())
            else:
                moves, changes = (np.diff(np.array(values), axis=0).T for values in zip(*history, strict=True))
                step = step - (moves + changes) @ np.linalg.lstsq(changes, step, rcond=1e-10)[0]
            x = np.clip(x + step / max(1.0, 2 * np.abs(step).max()), space.lower, space.upper)
        return x, not len(x)


def robust_reml(domain: PointDomain, y: Array, fixed: Theta, start: Theta, tuning: float) -> Fit:
    if not isinstance(tuning, int | float) or not tuning > 0:
        raise InputError(f"tuning={tuning!r} is not a positive number. 2 resists outliers mildly, and 1 strongly.")
    if tuning >= GAUSSIAN:
        return gaussian.by_likelihood(domain, y, "reml", fixed, start)
    regression = gaussian.regression_of(domain, y, fixed)
    equations, space = Equations(domain, regression, tuning), domain.space(fixed, regression.variance)
    if not set(space.axes) <= set(start):  # start from the Gaussian fit to residuals cut at three robust sds
        e = regression.residuals - np.median(regression.residuals)
        reach = 3 * 1.4826 * np.median(np.abs(e)) or np.inf
        tamed = Regression(regression.columns[:, :-1], np.clip(e, -reach, reach))
        start = Search(domain, space, tamed.variance).run(domain.likelihood(tamed, True), start).theta
        start |= {"ie": max(start["ie"], 0.05 * start["de"])}
    x, converged = equations.solve(space, space.position(start))
    theta = domain.canonical(space.theta(x), fixed)
    gamma, beta, u, weights = equations.effects(theta)
    b, _, excess = equations.working(theta, gamma)
    nugget = domain.nugget(theta) / constants(tuning)[1]
    cov = b @ gamma @ b.T + (nugget + excess) * b @ b.T
    estimate = Estimate(theta, np.nan, converged, space.edges(x), (), np.zeros((0, 0)))
    fit = gaussian.assemble(domain, "reml", estimate, fixed, *regression.original(beta, cov), np.nan)
    arrays = {"weights": weights, "departures": gamma @ u + nugget * u}
    return replace(fit, arrays=arrays, facts={"Robust tuning": f"{tuning:g}"})


class RobustResults(LinearResults):
    """A robust fit. It has no likelihood, unless its tuning constant makes it Gaussian."""

    @property
    def robustness_weights(self) -> pd.Series:
        """Near 1 for an ordinary row, and near 0 for an outlier."""
        return self._series(self._fit.arrays.get("weights", np.ones(self.nobs)))

    @cached_property
    def _response(self) -> Array:
        """Data with the outliers drawn in, whose ordinary kriging under the working covariance is the robust one."""
        out = super()._response.copy()
        if "departures" in self._fit.arrays:
            seen = self._table.observed
            out[seen] = self._domain.design[seen] @ self._fit.beta + self._fit.arrays["departures"]
        return out

    def _conditioning_values(self, y: Array, sites: Any, design: Array) -> Array:
        """Outliers among the responses in `y_obs` are drawn in too, about the fit's own trend."""
        tuning = self._options["tuning"]
        if tuning >= GAUSSIAN or not len(y):
            return y
        kernel = self._points.kernel(self._fit.theta)
        gamma = kernel.between(sites, sites)
        nugget = kernel.values["nugget"]
        trend = design @ self._fit.beta
        u = reweighted(gamma, nugget, design[:, :0], y - trend, tuning, np.ones(len(y)))[1]
        return trend + gamma @ u + nugget / constants(tuning)[1] * u

    @property
    def _residuals(self) -> Array:
        return (self.model._response - self._domain.design @ self._fit.beta)[self._table.observed]

    def _new_field(self, theta: dict[str, float]) -> Any:
        field, tuning = self._domain.field(theta), self._options["tuning"]
        if tuning >= GAUSSIAN:
            return field
        (a, g), nugget = constants(tuning), self._domain.nugget(theta)
        assert isinstance(field, PointField)
        return RobustField(field, nugget * (1 / g - 1), nugget * (a / g - 1) / g)

    def _diagnostics(self) -> dict[str, Array]:
        return super()._diagnostics() | {".robustness_weight": self.robustness_weights.to_numpy()}
