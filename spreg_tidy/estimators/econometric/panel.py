"""The panel likelihood. Arrays are entities × periods × columns, so only entity-sized matrices are factored.

Fixed effects are removed by Lee and Yu's orthonormal transformations, which leave T − 1 periods, or N − 1
entities, with independent innovations. Random effects enter the entities' time averages only. That is the likelihood of
the contrasts that are free of the fixed effects, and with case weights the averages are weighted ones.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._typing import Array, Sparse
from ...errors import InputError, SingularError
from ...estimates import Estimates, Notes
from ...fields.autoregressive import Lattice
from ...fields.base import Process
from ...linalg.cholesky import Cholesky
from ...linalg.dense import DenseCholesky, least_squares, triangle
from ...linalg.differences import gradient_and_hessian, jacobian
from ...linalg.full import product
from ...linalg.newton import Minimum, minimise
from ...linalg.sparse import batches, diagonal, entry_rows, identity, row_sums, selector, with_data
from ...memory import require_memory
from ...specifications.estimability import refuse_exact_fit
from ...specifications.panel_effects import EffectsRegression, PanelArrays, PanelEffects, in_each_period
from .information import assemble
from .ml import switched_off

_SEARCHED = ("rho", "lambda", "ratio")  # the ratio is the random effects' variance over σ²


class ConcentratedFit(NamedTuple):
    """The estimates of β and σ² at given values of ρ, λ and the ratio."""

    llf: float
    departure: Array  # β less `PanelLikelihood.explained`
    sigma2: float
    cov: Array  # of β, given the other parameters


class PanelLikelihood:
    """The likelihood of a panel, with β and σ² concentrated out.

    `lattice` has the entities' weights. y and Wy are first replaced by their residuals on the design, so that a large
    mean or trend costs no digits.

    Attributes
    ----------
    drift
        The slope in ρ of the least-squares coefficients of y − ρWy on the design.
    """

    def __init__(self, lattice: Lattice, data: PanelArrays, effects: PanelEffects, sigma2: float | None) -> None:
        design, y, offset, weights = data
        self._on_effects = EffectsRegression(effects, weights)
        self._log_volume = self._on_effects.log_volume
        self.lattice = lattice
        self.effects = effects
        self._fixed_sigma2 = sigma2
        entities, periods, self.p = design.shape
        is_random = effects.kind == "random"
        self._free_periods = periods - 1 if effects.by_entity and not is_random else periods
        free_entities = entities - 1 if effects.by_period else entities
        self._hidden = np.nonzero(np.isnan(y))
        self._n_hidden = len(self._hidden[0])
        self.n = free_entities * self._free_periods - self._n_hidden
        if self.n <= self.p:
            raise InputError(
                "The effects leave too few observations for these coefficients. Use fewer terms or more periods."
            )
        require_memory(4.0 * self._n_hidden**2, "A panel with so many missing responses", "Use fewer periods.")
        y = self._filled(design, y)[..., None]
        columns = self.effects.beyond_fixed(
            np.concatenate([design, y - offset[..., None], in_each_period(lattice.w.w, y)], axis=2)
        )
        flat = self._flat(columns)
        explained = least_squares(flat[:, : self.p], flat[:, self.p :])
        columns[..., self.p :] -= columns[..., : self.p] @ explained
        self._least_squares = explained[:, 0]
        self.drift = -explained[:, 1]
        self._columns = columns
        self._lagged = in_each_period(lattice.m.w, columns)
        within = np.sqrt(weights)[..., None] * self._on_effects.residuals(
            np.concatenate([columns, self._lagged], axis=2)
        )
        self._within, self._within_lagged = np.split(triangle(self._flat(within)), 2, axis=1)
        m = lattice.m.w
        of_means = diagonal(1 / self._on_effects.entity_totals)
        self._between = Cholesky(of_means, identity(entities), m + m.T, product(m, m.T)) if is_random else None

    def _filled(self, design: Array, y: Array) -> Array:
        """y with rough predictions for missing responses. Any value will do, and a plausible one costs no digits."""
        seen = ~np.isnan(y)
        if seen.all():
            return y
        filled = np.where(seen, y, np.nanmean(y))
        q = np.linalg.qr(self._flat(self.effects.beyond_fixed(design)))[0]
        for _ in range(20):
            demeaned = self.effects.beyond_fixed(filled).ravel()
            residuals = demeaned - q @ (q.T @ demeaned)
            filled = np.where(seen, y, filled - residuals.reshape(y.shape))
        return filled

    @staticmethod
    def _flat(v: Array) -> Array:
        return v.reshape(v.shape[0] * v.shape[1], v.shape[2])

    def _log_jacobian(self, rho: float, lam: float) -> float:
        """The log-determinant of the spatial filters over all periods."""
        total = self._free_periods * (self.lattice.w.logdet(rho) + self.lattice.m.logdet(lam))
        if self.effects.by_period:  # removing period effects removes the weights' unit eigenvalue
            total -= self._free_periods * np.log((1 - rho) * (1 - lam))
        return total

    def _gram(self, rho: float, lam: float, ratio: float) -> tuple[Array, float]:
        """The inner products of the filtered design and y − ρWy, and the log-determinants' share of the likelihood."""
        subtract_lag = np.eye(self.p + 2, self.p + 1)  # takes [Z, y, Wy] to [Z, y − ρWy]
        subtract_lag[-1, -1] = -rho
        r = (self._within - lam * self._within_lagged) @ subtract_lag
        gram = r.T @ r
        logdets = self._log_jacobian(rho, lam) + self._log_volume
        if self._between is None and not self._n_hidden:
            return gram, logdets

        filtered = (self._columns - lam * self._lagged) @ subtract_lag
        on_effects = self._on_effects
        between = None
        weighted_means = np.zeros_like(filtered[:, 0])
        if self._between is not None:  # the averages' filtered covariance is diag(1/Σₜv) + φBB'
            between = self._between.at(1.0, ratio, -ratio * lam, ratio * lam**2)
            means = on_effects.entity_means(filtered)
            weighted_means = between.solve(means)
            gram = gram + means.T @ weighted_means
            logdets -= between.logdet() / 2
        if self._n_hidden:  # missing responses are integrated out
            a = Process(self.lattice.w.w, self.lattice.m.w, rho, lam).filter()
            weighted = on_effects.weights[..., None] * on_effects.residuals(filtered)
            weighted += on_effects.shares[..., None] * weighted_means[:, None]
            missing = DenseCholesky(self._missing_precision(a, between))
            whitened = missing.whiten(in_each_period(a.T, weighted)[self._hidden])
            gram = gram - whitened.T @ whitened
            logdets -= missing.logdet() / 2
        return gram, logdets

    def _missing_precision(self, a: Sparse, between: Cholesky | None) -> Array:
        """The precision of the missing responses given the others, times σ².

        `a` is the filter (I − λM)(I − ρW). Under random effects, `between` factors the averages' covariance.
        """
        on_effects = self._on_effects
        entity, period = self._hidden
        # Each missing response enters the innovations of its own period by one row of this.
        rows = (selector(entity, a.shape[0]) @ a.T).tocsr()
        cells = (rows.indices, period[entry_rows(rows)])
        weighted = with_data(rows, rows.data * on_effects.weights[cells])
        in_means = with_data(rows, rows.data * on_effects.shares[cells])
        precision = np.equal.outer(period, period) * (weighted @ rows.T).toarray()
        in_periods = selector(period, self._columns.shape[1]).toarray() * row_sums(weighted)[:, None]
        if self.effects.by_entity:
            precision -= (weighted @ in_means.T).toarray()
            in_periods -= in_means @ on_effects.weights
        if self.effects.by_period:
            precision -= in_periods @ on_effects.solve_periods(in_periods.T)
        if between is not None:
            for part in batches(np.full(len(entity), a.shape[0]), 1e7):
                precision[:, part] += in_means @ between.solve(in_means[part].T.toarray())
        return precision

    def fit(self, rho: float, lam: float, ratio: float) -> ConcentratedFit:
        """Maximise the likelihood over β and σ² at these values of the other parameters."""
        gram, logdets = self._gram(rho, lam, ratio)
        inverse = np.linalg.inv(gram[:-1, :-1])
        departure = inverse @ gram[:-1, -1]
        squares = max(gram[-1, -1] - departure @ gram[:-1, -1], 1e-300)
        sigma2 = self._fixed_sigma2 or squares / self.n
        llf = logdets - (self.n * np.log(2 * np.pi * sigma2) + squares / sigma2) / 2
        return ConcentratedFit(float(llf), departure, float(sigma2), cov=sigma2 * inverse)

    def explained(self, rho: float) -> Array:
        """The least-squares coefficients of y − ρWy on the design."""
        return self._least_squares + rho * self.drift


@dataclass(frozen=True)
class Maximum:
    """The end of a search over the parameters in `free`. `point` takes its variables to ρ, λ and the ratio."""

    likelihood: PanelLikelihood
    minimum: Minimum  # of `loss`, the negative log-likelihood
    free: list[str]
    point: Callable[[Array], list[float]]
    loss: Callable[[Array], float]
    distance_to_bounds: Array  # from each variable to its nearer bound, up to 1

    @property
    def llf(self) -> float:
        return -self.minimum.value


def entity_weight(data: PanelArrays) -> float:
    """A typical entity's total case weight, which without any is the number of periods."""
    return float(np.median(data.case_weights.sum(axis=1)))


def _refuse_unknown_effects(y: Array, effects: PanelEffects) -> None:
    if effects.kind == "random":
        return
    missing = np.isnan(y)
    has_empty_entity = effects.by_entity and missing.all(axis=1).any()
    has_empty_period = effects.by_period and missing.all(axis=0).any()
    if has_empty_entity or has_empty_period:
        raise InputError(
            "An entity or period has no response, so its fixed effect is unknown. Drop it, or use effects='random'."
        )


def _bounds(lattice: Lattice, name: str) -> tuple[float, float]:
    """The range of the variable by which a parameter is searched."""
    if name == "ratio":
        return 0.0, 25.0
    resolvent = lattice.w if name == "rho" else lattice.m
    return resolvent.lower, resolvent.upper


def _starts(lattice: Lattice, free: list[str], loss: Callable[[Array], float], upper: Array) -> list[Array]:
    """The best point of a coarse grid, and for ρ and λ together a point near each of their two mirrored modes."""
    axes = []
    for name in free:
        if name == "ratio":
            axes.append(np.array([1.0, 4.0]))
        else:
            axes.append(_bounds(lattice, name)[1] * np.array([-0.6, 0, 0.5, 0.9]))
    best = min(map(np.array, itertools.product(*axes)), key=loss)
    starts = [best]
    if "rho" in free and "lambda" in free:
        for shares in np.array([[0.8, -0.3], [-0.3, 0.8]]):
            starts.append(np.r_[shares * upper[:2], best[2:]])
    return starts


def highest(lattice: Lattice, data: PanelArrays, effects: PanelEffects, fixed: dict[str, float]) -> Maximum:
    """Maximise the likelihood over the parameters that are not `fixed`. The ratio is searched as log(1 + T·ratio).

    With case weights, T stands for a typical entity's total weight.
    """
    y = data.y
    _refuse_unknown_effects(y, effects)
    fixed = fixed | switched_off(lattice)
    if effects.kind != "random":
        fixed["ratio"] = 0.0
    likelihood = PanelLikelihood(lattice, data, effects, fixed.get("sigma2"))
    weight = entity_weight(data)
    free = [name for name in _SEARCHED if name not in fixed]
    bounds = np.array([_bounds(lattice, name) for name in free]).reshape(-1, 2)
    lower, upper = 0.9999 * bounds.T

    def point(x: Array) -> list[float]:
        values = fixed | dict(zip(free, x, strict=True))
        if "ratio" in free:
            values["ratio"] = np.expm1(values["ratio"]) / weight
        return [float(values[name]) for name in _SEARCHED]

    def loss(x: Array) -> float:
        try:
            return -likelihood.fit(*point(x)).llf
        except SingularError:
            return np.inf

    if "sigma2" not in fixed:
        refuse_exact_fit(likelihood.fit(0.0, 0.0, 0.0).sigma2 * likelihood.n, np.sqrt(data.case_weights) * y)
    minima = [minimise(loss, start, lower, upper, tolerance=1e-11) for start in _starts(lattice, free, loss, upper)]
    best = min(minima, key=lambda minimum: minimum.value)
    distance = np.minimum(best.x - lower, upper - best.x)
    return Maximum(likelihood, best, free, point=point, loss=loss, distance_to_bounds=np.minimum(distance, 1.0))


def _covariance(best: Maximum, fit: ConcentratedFit, interior: Array, estimates_sigma2: bool) -> Array:
    """The covariance of β, σ² and the searched variables that `interior` marks, from the observed information."""
    likelihood = best.likelihood
    x = best.minimum.x

    def with_interior(values: Array) -> Array:
        moved = x.copy()
        moved[interior] = values
        return moved

    def concentrated(values: Array) -> Array:
        moved = likelihood.fit(*best.point(with_interior(values)))
        return np.r_[moved.departure, moved.sigma2]

    steps = 2e-3 * best.distance_to_bounds[interior]
    _, information = gradient_and_hessian(lambda values: best.loss(with_interior(values)), x[interior], steps)
    conditional = np.pad(fit.cov, (0, 1))
    if estimates_sigma2:
        conditional[-1, -1] = 2 * fit.sigma2**2 / likelihood.n
    return assemble(conditional, jacobian(concentrated, x[interior], steps), information)


def maximum_likelihood(
    lattice: Lattice, data: PanelArrays, effects: PanelEffects, fixed: dict[str, float]
) -> Estimates:
    """Estimate a panel model's parameters that are not `fixed`, and their covariance."""
    entities, periods = data.y.shape
    best = highest(lattice, data, effects, fixed)
    point = best.point(best.minimum.x)
    fit = best.likelihood.fit(*point)
    theta = dict(zip(_SEARCHED, point, strict=True)) | {"sigma2": fit.sigma2}
    estimates_sigma2 = "sigma2" not in fixed

    interior = best.distance_to_bounds > 1e-6
    cov = _covariance(best, fit, interior, estimates_sigma2)
    covered = ("sigma2", *np.array(best.free)[interior].tolist())
    if "ratio" in covered:  # from log(1 + T·ratio) to the ratio
        cov[-1] *= theta["ratio"] + 1 / entity_weight(data)
        cov[:, -1] *= theta["ratio"] + 1 / entity_weight(data)

    notes = Notes()
    notes.boundary({name: theta[name] for name in best.free if name not in covered})
    notes.convergence(best.minimum.converged, cov)
    return Estimates(
        method="ml",
        beta=fit.departure + best.likelihood.explained(theta["rho"]),
        theta=theta,
        free=(*best.free, "sigma2") if estimates_sigma2 else tuple(best.free),
        cov=cov,
        covered=covered,
        llf=fit.llf,
        converged=best.minimum.converged,
        notes=tuple(notes),
        facts={"Information": "observed", "Effects": effects.kind, "Entities × periods": f"{entities:,} × {periods:,}"},
        drift=best.likelihood.drift,
    )
