"""The panel likelihood. Arrays are entities × periods × columns, so only entity-sized matrices are factored.

Fixed effects are removed by Lee and Yu's orthonormal transformations, which leave T − 1 periods, or N − 1
entities, with independent innovations. Random effects enter the entities' time averages only.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._typing import Array, Sparse
from ...errors import InputError, SingularError
from ...fields.autoregressive import Lattice
from ...fields.base import Process
from ...linalg.cholesky import Cholesky
from ...linalg.dense import DenseCholesky, least_squares, triangle
from ...linalg.differences import gradient_and_hessian, jacobian
from ...linalg.newton import Minimum, minimise
from ...linalg.sparse import identity, selector
from ...memory import require_memory
from ..econometric.information import assemble
from ..econometric.ml import switched_off
from ..estimability import refuse_exact_fit
from ..fit import Fit, Notes

EFFECTS = ("individual", "time", "twoways", "random")


def times(a: Sparse, v: Array) -> Array:
    """A matrix over entities, applied in every period."""
    return (a @ v.reshape(len(v), -1)).reshape(v.shape)


@dataclass(frozen=True)
class Effects:
    kind: str

    @property
    def by_entity(self) -> bool:
        return self.kind != "time"

    @property
    def by_period(self) -> bool:
        return self.kind in ("time", "twoways")

    def removed(self, v: Array) -> Array:
        """What the effects cannot absorb. Under random effects, the part within entities."""
        v = v - v.mean(axis=1, keepdims=True) if self.by_entity else v
        return v - v.mean(axis=0) if self.by_period else v

    def beyond_fixed(self, v: Array) -> Array:
        """What fixed effects cannot absorb. Random effects leave all of it."""
        return v if self.kind == "random" else self.removed(v)


class PanelLikelihood:
    """`lattice` has the entities' weights; `design` is entities × periods × columns and `y` entities × periods.

    `offset` is a known part of Zβ.

    y and Wy are first replaced by their residuals on the design, so that a large mean or trend costs no digits.

    Attributes
    ----------
    drift
        The slope in ρ of the least-squares coefficients of y − ρWy on the design.
    """

    def __init__(
        self, lattice: Lattice, design: Array, y: Array, effects: Effects, sigma2: float | None, offset: Array | float
    ) -> None:
        self.lattice, self.effects, self._sigma2 = lattice, effects, sigma2
        self._random, (n, periods, self.p) = effects.kind == "random", design.shape
        self._periods = periods - (effects.by_entity and not self._random)
        self._hidden = np.nonzero(np.isnan(y))
        self.n = (n - effects.by_period) * self._periods - len(self._hidden[0])
        if self.n <= self.p:
            raise InputError(
                "The effects leave too few observations for these coefficients. Use fewer terms or more periods."
            )
        require_memory(4.0 * len(self._hidden[0]) ** 2, "A panel with so many missing responses", "Use fewer periods.")
        y = self._filled(design, y)[..., None]
        columns = self.effects.beyond_fixed(
            np.concatenate([design, y - np.asarray(offset)[..., None], times(lattice.w.w, y)], axis=2)
        )
        flat = self._flat(columns)
        explained = least_squares(flat[:, : self.p], flat[:, self.p :])
        columns[..., self.p :] -= columns[..., : self.p] @ explained
        self._least_squares = explained[:, 0]
        self.drift = -explained[:, 1]
        self._columns, self._lagged = columns, times(lattice.m.w, columns)
        within = np.concatenate([effects.removed(columns), effects.removed(self._lagged)], axis=2)
        self._within = np.split(triangle(self._flat(within)), 2, axis=1)
        m = lattice.m.w
        self._between = Cholesky(identity(n), m + m.T, m @ m.T) if self._random else None

    def _filled(self, design: Array, y: Array) -> Array:
        """Any value will do for a missing response, and a plausible one costs no digits."""
        seen = ~np.isnan(y)
        if seen.all():
            return y
        filled = np.where(seen, y, np.nanmean(y))
        q = np.linalg.qr(self._flat(self.effects.beyond_fixed(design)))[0]
        for _ in range(20):
            left = self.effects.beyond_fixed(filled).ravel()
            filled = np.where(seen, y, filled - (left - q @ (q.T @ left)).reshape(y.shape))
        return filled

    @staticmethod
    def _flat(v: Array) -> Array:
        return v.reshape(v.shape[0] * v.shape[1], v.shape[2])

    def _gram(self, rho: float, lam: float, ratio: float) -> tuple[Array, float]:
        """The inner products of the design and the lagged-out response, and the log-determinants' share."""
        lattice, periods = self.lattice, self._columns.shape[1]
        mix = np.eye(self.p + 2, self.p + 1)
        mix[-1, -1] = -rho
        r = (self._within[0] - lam * self._within[1]) @ mix
        share = self._periods * (lattice.w.logdet(rho) + lattice.m.logdet(lam))
        share -= self._periods * np.log((1 - rho) * (1 - lam)) if self.effects.by_period else 0.0
        gram, factor = r.T @ r, None
        if self._between is None and not len(self._hidden[0]):
            return gram, share
        filtered = (self._columns - lam * self._lagged) @ mix
        solved = 0 * filtered[:, 0]
        if self._between is not None:  # the averages' filtered covariance is (I + Tφ BB')/T
            weight = periods * ratio
            factor = self._between.at(1 + weight, -weight * lam, weight * lam**2)
            solved = factor.solve(filtered.mean(axis=1))
            gram, share = gram + periods * filtered.mean(axis=1).T @ solved, share - factor.logdet() / 2
        if len(self._hidden[0]):  # missing responses are integrated out
            entity, period = self._hidden
            a = Process(lattice.w.w, lattice.m.w, rho, lam).filter()
            across = times(a.T, self.effects.removed(filtered) + solved[:, None])[entity, period]
            distinct, which = np.unique(entity, return_inverse=True)
            own = (a @ selector(distinct, a.shape[0]).T).toarray()
            square = own.T @ (own - own.mean(axis=0) * self.effects.by_period)
            inner = (np.equal.outer(period, period) - self.effects.by_entity / periods) * square[np.ix_(which, which)]
            inner += 0.0 if factor is None else (own.T @ factor.solve(own))[np.ix_(which, which)] / periods
            missing = DenseCholesky(inner)
            white = missing.whiten(across)
            gram, share = gram - white.T @ white, share - missing.logdet() / 2
        return gram, share

    def fit(self, rho: float, lam: float, ratio: float) -> tuple[float, Array, float, Array]:
        """The log-likelihood, β less `explained(rho)`, σ², and the covariance of β given the rest."""
        gram, share = self._gram(rho, lam, ratio)
        inverse = np.linalg.inv(gram[:-1, :-1])
        beta = inverse @ gram[:-1, -1]
        squares = max(gram[-1, -1] - beta @ gram[:-1, -1], 1e-300)
        sigma2 = self._sigma2 or squares / self.n
        llf = share - (self.n * np.log(2 * np.pi * sigma2) + squares / sigma2) / 2
        return float(llf), beta, float(sigma2), sigma2 * inverse

    def explained(self, rho: float) -> Array:
        """The least-squares coefficients of y − ρWy on the design."""
        return self._least_squares + rho * self.drift


@dataclass(frozen=True)
class Maximum:
    """The end of a search over the parameters in `free`. `point` takes its variables to ρ, λ and the ratio."""

    likelihood: PanelLikelihood
    found: Minimum
    free: list[str]
    point: Callable[[Array], list[float]]
    loss: Callable[[Array], float]
    room: Array  # from each variable to its nearer bound, up to 1

    @property
    def llf(self) -> float:
        return -self.found.value


def highest(
    lattice: Lattice, design: Array, y: Array, effects: Effects, fixed: dict[str, float], offset: Array | float = 0.0
) -> Maximum:
    """`ratio`, the random effects' variance over σ², is searched as log(1 + T·ratio)."""
    unknown = np.isnan(y)
    if effects.kind != "random" and (
        (effects.by_entity and unknown.all(axis=1).any()) or (effects.by_period and unknown.all(axis=0).any())
    ):
        raise InputError(
            "An entity or period has no response, so its fixed effect is unknown. Drop it, or use effects='random'."
        )
    fixed = fixed | switched_off(lattice) | ({} if effects.kind == "random" else {"ratio": 0.0})
    likelihood, periods = PanelLikelihood(lattice, design, y, effects, fixed.get("sigma2"), offset), y.shape[1]
    free = [name for name in ("rho", "lambda", "ratio") if name not in fixed]
    resolvents = {"rho": lattice.w, "lambda": lattice.m}
    ends = [(0.0, 25.0) if name == "ratio" else (resolvents[name].lower, resolvents[name].upper) for name in free]
    lower, upper = (0.9999 * np.array(ends).reshape(-1, 2)).T

    def point(x: Array) -> list[float]:
        values = fixed | {
            name: np.expm1(v) / periods if name == "ratio" else v for name, v in zip(free, x, strict=True)
        }
        return [float(values[name]) for name in ("rho", "lambda", "ratio")]

    def loss(x: Array) -> float:
        try:
            return -likelihood.fit(*point(x))[0]
        except SingularError:
            return np.inf

    if "sigma2" not in fixed:
        refuse_exact_fit(likelihood.fit(0.0, 0.0, 0.0)[2] * likelihood.n, y)
    axes = [[1.0, 4.0] if name == "ratio" else resolvents[name].upper * np.array([-0.6, 0, 0.5, 0.9]) for name in free]
    starts = [min(map(np.array, product(*axes)), key=loss)]
    if free[:2] == ["rho", "lambda"]:  # the two modes mirror each other
        starts = [starts[0], *[np.r_[np.array(pair) * upper[:2], starts[0][2:]] for pair in ((0.8, -0.3), (-0.3, 0.8))]]
    found = min((minimise(loss, start, lower, upper, tolerance=1e-11) for start in starts), key=lambda m: m.value)
    return Maximum(likelihood, found, free, point, loss, np.minimum(np.minimum(found.x - lower, upper - found.x), 1.0))


def maximum_likelihood(lattice: Lattice, design: Array, y: Array, effects: Effects, fixed: dict[str, float]) -> Fit:
    best = highest(lattice, design, y, effects, fixed)
    likelihood = best.likelihood
    point = best.point
    free = best.free
    x = best.found.x
    periods = y.shape[1]
    notes = Notes()
    inside = best.room > 1e-6

    def moved(v: Array) -> Array:
        out = x.copy()
        out[inside] = v
        return out

    def estimates(v: Array) -> Array:
        _, beta, sigma2, _ = likelihood.fit(*point(moved(v)))
        return np.r_[beta, sigma2]

    llf, beta, sigma2, given = likelihood.fit(*point(x))
    steps, p = 2e-3 * best.room[inside], len(beta)
    information = gradient_and_hessian(lambda v: best.loss(moved(v)), x[inside], steps)[1]
    conditional = np.pad(given, (0, 1))
    conditional[p, p] = 2 * sigma2**2 / likelihood.n * ("sigma2" not in fixed)
    cov = assemble(conditional, jacobian(estimates, x[inside], steps), information)
    covered = ("sigma2", *np.array(free)[inside].tolist())
    theta = dict(zip(("rho", "lambda", "ratio"), point(x), strict=True)) | {"sigma2": sigma2}
    if "ratio" in covered:
        cov[-1] *= theta["ratio"] + 1 / periods
        cov[:, -1] *= theta["ratio"] + 1 / periods
    notes.boundary({name: theta[name] for name in np.array(free)[~inside].tolist()})
    notes.convergence(best.found.converged, cov)
    names = (*free, *["sigma2"] * ("sigma2" not in fixed))
    facts = {"Information": "observed", "Effects": effects.kind, "Entities × periods": f"{len(y):,} × {periods:,}"}
    beta = beta + likelihood.explained(theta["rho"])
    return Fit(
        "ml", beta, theta, names, cov, covered, llf, best.found.converged, tuple(notes), facts, drift=likelihood.drift
    )
