"""The posterior of a generalised model, over its latent effects and parameters together, by NUTS."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.special import digamma

from ..._typing import Array, Seed
from ...errors import InputError, SingularError, generator
from ...fields.effects import Autoregression
from ...linalg.basis import is_constant
from ...linalg.dense import DenseCholesky, triangle, triangular_inverse
from ...linalg.logdet import interpolant
from ..bayes import nuts
from ..bayes.posterior import KEPT_LATENT, posterior_fit
from ..bayes.priors import Parameter, Priors, half_t, read_priors
from ..fit import Fit
from .areas import ArealDomain
from .bayes import shape_parameters
from .domain import Domain
from .laplace import Counts
from .points import PointDomain
from .space import Theta

Pullback = Callable[[Array], tuple[Array, Theta]]


class Effects(ABC):
    """The latent effects as a function of unit-variance variables, which spares the sampler a funnel."""

    size: int

    @abstractmethod
    def __call__(self, theta: Theta, z: Array) -> tuple[Array, float, Pullback]:
        """The observed rows' effects; the log prior of z; and a function that takes the likelihood's gradient
        in the effects to the whole gradient in z and in the parameters.
        """


class ArealEffects(Effects):
    def __init__(self, domain: ArealDomain, theta: Theta, free: list[str]) -> None:
        self._domain, self._free = domain, free
        effects = domain.areas.effects(theta | {"ie": domain.nugget(theta)})
        self._loadings = sp.hstack([effect.loadings for effect in effects], format="csr")[domain.table.observed]
        self._back, self.size = self._loadings.T.tocsr(), self._loadings.shape[1]
        names = np.concatenate([effect.variance_names(theta) for effect in effects])
        self._names, self._which = np.unique(names.astype(str), return_inverse=True)

        def stacked(rho: float) -> sp.csr_array:
            unit = dict.fromkeys(theta, 1.0) | {"range": rho}
            parts = [sum(c * t for c, t in zip(e.coefficients(unit), e.terms, strict=True)) for e in effects]
            return sp.csr_array(sp.block_diag(parts))

        # At unit variances the precision is a quadratic in the range.
        spatial = domain.areas.spatial
        h = spatial.resolvent.upper / 2 if isinstance(spatial, Autoregression) else 1.0
        middle, above, below = stacked(0.0), stacked(h), stacked(-h)
        self._terms = sp.vstack(
            [middle, (above - below) / (2 * h), (above + below - 2 * middle) / (2 * h * h)], format="csr"
        )
        self._logdet: Callable[[Array], Array] | None = None
        if isinstance(spatial, Autoregression) and "range" in free:
            unit = dict.fromkeys(theta, 1.0)
            low, high = min(-h, domain.range_bounds[0]), 2 * h
            grid = low + (high - low) / (1 + np.exp(-np.linspace(-16, 16, 8000)))
            values = interpolant(lambda rho: spatial.logdet(unit | {"range": rho}), low, high, 49)(grid)
            slopes = np.gradient(values, grid)
            self._logdet = lambda rho: np.array([np.interp(rho, grid, values), np.interp(rho, grid, slopes)])

    def __call__(self, theta: Theta, z: Array) -> tuple[Array, float, Pullback]:
        nugget, rho = self._domain.nugget(theta), theta.get("range", 0.0)
        variances = np.array([nugget if name == "ie" else theta[name] for name in self._names])
        spread = np.sqrt(variances)[self._which]
        parts = (self._terms @ z).reshape(3, -1)
        pull = parts[0] + rho * (parts[1] + rho * parts[2])
        logdet, slope = (0.0, 0.0) if self._logdet is None else self._logdet(np.asarray(rho))

        def pullback(gradient: Array) -> tuple[Array, Theta]:
            through = spread * (self._back @ gradient)
            found = dict(zip(self._names, np.bincount(self._which, through * z) / (2 * variances), strict=True))
            if nugget > theta["ie"]:  # on the floor, which is a multiple of de
                found["de"] = found.get("de", 0.0) + found.pop("ie") * nugget / (theta["de"] or np.inf)
            return through - pull, found | {"range": (slope - z @ (parts[1] + 2 * rho * parts[2])) / 2}

        return self._loadings @ (spread * z), (logdet - z @ pull) / 2, pullback


class PointEffects(Effects):
    def __init__(self, domain: PointDomain, free: list[str]) -> None:
        self._domain, self._sites, self._free, self.size = domain, domain.known, free, len(domain.known)
        if self.size > 5000:
            raise InputError(f"method='bayes' is exact, and {self.size:,} sites are too many. Use method='reml'.")

    def __call__(self, theta: Theta, z: Array) -> tuple[Array, float, Pullback]:
        kernel, sites = self._domain.kernel(theta), self._sites
        factor = DenseCholesky(kernel.lower(sites, kernel.values["nugget"]))

        def pullback(gradient: Array) -> tuple[Array, Theta]:
            through, by_covariance = factor.pull_back(gradient, z)
            moved = {
                name: self._domain.kernel(theta | {name: theta[name] * (1 + 1e-7) + 1e-300}).values
                for name in self._free
            }
            names = [k for k, v in kernel.values.items() if k != "nugget" and any(m[k] != v for m in moved.values())]
            slopes = {
                k: np.vdot(by_covariance, d)
                for k, d in zip(names, kernel.derivatives(names, sites, sites), strict=True)
            }
            slopes["nugget"] = np.trace(by_covariance)
            return through - z, {
                name: sum(slope * (values[k] - kernel.values[k]) for k, slope in slopes.items())
                / (1e-7 * theta[name] + 1e-300)
                for name, values in moved.items()
            }

        return factor.color(z), -float(z @ z) / 2, pullback


class Density:
    """The log posterior and its gradient, over (coefficients in a basis, parameters, latent variables)."""

    def __init__(self, domain: Domain, counts: Counts, fixed: Theta, more: tuple[str, ...], priors: Priors) -> None:
        from scipy import stats

        self._counts, self._fixed = counts, fixed
        x = domain.design[domain.table.observed]
        free = [name for name in (*domain.spcov, *domain.randcov, *more) if name not in fixed]
        prior, chosen = read_priors(priors, domain.names, free, domain.recipe.basis)
        self._prior = prior.with_default(np.where(is_constant(x), 1000.0, 10.0) / np.sqrt(np.mean(x**2, axis=0)))
        self.parameters = shape_parameters(domain, free, chosen)
        for name in free:
            if name in domain.variances or name in more:
                default = stats.gamma(2, scale=10) if name in more else half_t(domain.typical(name))
                self.parameters.append(Parameter(name, 0.0, np.inf, chosen.get(name, default)))
        start = fixed | {p.name: p.natural(p.centre)[0] for p in self.parameters}
        spatial = [name for name in free if name not in more]
        if isinstance(domain, ArealDomain):
            self.effects: Effects = ArealEffects(domain, start, spatial)
        else:
            assert isinstance(domain, PointDomain)
            self.effects = PointEffects(domain, spatial)
        # The basis makes the coefficients about independent, with unit variance, before the effects are counted.
        z, noise = counts.working(start, counts.family.start(counts.y) - counts.offset)
        rows = np.vstack(
            [
                np.c_[x, z] / np.sqrt(noise + 0.1)[:, None],
                np.c_[self._prior.rows, self._prior.targets],
            ]
        )
        r = triangle(rows)
        self._basis = triangular_inverse(r[:-1, :-1])
        self._centre, self._x = self._basis @ r[:-1, -1], x
        self.start = np.r_[np.zeros(x.shape[1]), [p.centre for p in self.parameters], np.zeros(self.effects.size)]

    def split(self, v: Array) -> tuple[Array, Array, Array]:
        p, k = len(self._centre), len(self.parameters)
        return self._centre + self._basis @ v[:p], v[p : p + k], v[p + k :]

    def expand(self, v: Array) -> Array:
        """β, the parameters, and the observed rows' latent values."""
        beta, t, z = self.split(v)
        values = {p.name: p.natural(value)[0] for p, value in zip(self.parameters, t, strict=True)}
        return np.r_[beta, list(values.values()), self._x @ beta + self.effects(self._fixed | values, z)[0]]

    def __call__(self, v: Array) -> tuple[float, Array]:
        beta, t, z = self.split(v)
        natural = [p.natural(value) for p, value in zip(self.parameters, t, strict=True)]
        theta = self._fixed | {p.name: value for p, (value, _) in zip(self.parameters, natural, strict=True)}
        try:
            effects, total, pullback = self.effects(theta, z)
        except SingularError:
            return -np.inf, 0 * v
        family, y, eta = self._counts.at(theta), self._counts.y, self._x @ beta + effects + self._counts.offset
        gradient = family.derivatives(y, eta)[0]
        gap = self._prior.rows @ beta - self._prior.targets
        total += family.log_density(y, eta).sum() - gap @ gap / 2
        by_z, by_name = pullback(gradient)
        if "dispersion" in theta:
            k = theta["dispersion"]
            by_name["dispersion"] = (
                digamma(y + k) - digamma(k) - np.logaddexp(0, eta - np.log(k)) - gradient / k
            ).sum()
        by_t = np.empty(len(t))
        for j, (p, (_, slope)) in enumerate(zip(self.parameters, natural, strict=True)):
            prior, prior_slope = p.log_prior(t[j])
            total, by_t[j] = total + prior, prior_slope + slope * by_name.get(p.name, 0.0)
        return float(total), np.concatenate([(gradient @ self._x - gap @ self._prior.rows) @ self._basis, by_t, by_z])


def sample(
    domain: Domain,
    counts: Counts,
    fixed: Theta,
    more: tuple[str, ...],
    draws: int,
    chains: int,
    seed: Seed,
    priors: Priors,
) -> Fit:
    density = Density(domain, counts, fixed, more, priors)
    found, divergences = nuts.sample(density, density.expand, density.start, draws, chains, generator(seed))
    values, latent = np.split(found, [-len(counts.y)], axis=2)
    fit = posterior_fit(values, domain.recipe.basis, [p.name for p in density.parameters], fixed, divergences)
    latent = latent.reshape(-1, len(counts.y))
    kept = latent[:: -(-len(latent) // KEPT_LATENT)]
    return replace(fit, arrays=fit.arrays | {"mode": latent.mean(axis=0), "latent": kept})
