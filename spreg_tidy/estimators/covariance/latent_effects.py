"""A generalised model's latent effects as a function of unit-variance variables, which spares a sampler a funnel."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...covariances.effects import Autoregression, Effect
from ...errors import InputError
from ...linalg.dense import DenseCholesky
from ...linalg.logdet import interpolant
from ...parameters import NUGGET, Theta
from ...specifications.areas import ArealSpecification
from ...specifications.points import PointSpecification

MOST_SITES = 5000


class Realised(NamedTuple):
    """The effects at some variables z and parameters.

    Attributes
    ----------
    effects
        Those of the observed rows.
    log_prior
        The log density of z.
    gradients
        Takes the likelihood's gradient in the effects to the whole gradient in z and in each parameter.
    """

    effects: Array
    log_prior: float
    gradients: Callable[[Array], tuple[Array, Theta]]


class LatentEffects(ABC):
    """The map from `size` variables z to the effects."""

    size: int

    @abstractmethod
    def __call__(self, theta: Theta, z: Array) -> Realised: ...


def _precision_terms(effects: list[Effect], theta: Theta, step: float) -> Sparse:
    """At unit variances the precision is a quadratic in the range. This stacks its three coefficients."""

    def precision(rho: float) -> Sparse:
        unit = dict.fromkeys(theta, 1.0) | {"range": rho}
        parts = [sum(c * term for c, term in zip(one.coefficients(unit), one.terms, strict=True)) for one in effects]
        return sp.csr_array(sp.block_diag(parts))

    middle = precision(0.0)
    above = precision(step)
    below = precision(-step)
    return sp.vstack([middle, (above - below) / (2 * step), (above + below - 2 * middle) / (2 * step**2)], format="csr")


class ArealLatentEffects(LatentEffects):
    """Each effect is its standard deviation times variables that have the effect's precision at a variance of one."""

    def __init__(self, specification: ArealSpecification, theta: Theta) -> None:
        self._covariance = specification.covariance
        effects = specification.areas.effects(theta | {NUGGET: self._covariance.nugget(theta)})
        loadings = sp.hstack([effect.loadings for effect in effects], format="csr")
        self._loadings = loadings[specification.table.observed]
        self._transposed = self._loadings.T.tocsr()
        self.size = loadings.shape[1]
        names = np.concatenate([effect.variance_names(theta) for effect in effects])
        self._variance_names, self._variance_of = np.unique(names.astype(str), return_inverse=True)

        spatial = specification.areas.spatial
        top = spatial.resolvent.upper if isinstance(spatial, Autoregression) else 2.0
        self._terms = _precision_terms(effects, theta, top / 2)
        self._logdet_table: tuple[Array, Array, Array] | None = None
        if isinstance(spatial, Autoregression) and "range" not in specification.fixed:
            unit = dict.fromkeys(theta, 1.0)
            bottom = min(-top / 2, self._covariance.spatial["range"].estimation_bounds[0])
            grid = bottom + (top - bottom) / (1 + np.exp(-np.linspace(-16, 16, 8000)))
            values = interpolant(lambda rho: spatial.logdet(unit | {"range": rho}), bottom, top, 49)(grid)
            self._logdet_table = grid, values, np.gradient(values, grid)

    def _logdet(self, rho: float) -> tuple[float, float]:
        """The log-determinant of the precision and its slope, where they vary."""
        if self._logdet_table is None:
            return 0.0, 0.0
        grid, values, slopes = self._logdet_table
        return float(np.interp(rho, grid, values)), float(np.interp(rho, grid, slopes))

    def __call__(self, theta: Theta, z: Array) -> Realised:
        nugget = self._covariance.nugget(theta)
        rho = theta.get("range", 0.0)
        variances = np.array([nugget if name == NUGGET else theta[name] for name in self._variance_names])
        deviations = np.sqrt(variances)[self._variance_of]
        constant, linear, quadratic = (self._terms @ z).reshape(3, -1)
        precision_times_z = constant + rho * (linear + rho * quadratic)
        logdet, logdet_slope = self._logdet(rho)

        def gradients(in_effects: Array) -> tuple[Array, Theta]:
            in_z = deviations * (self._transposed @ in_effects)
            in_variances = np.bincount(self._variance_of, in_z * z) / (2 * variances)
            by_name = dict(zip(self._variance_names, in_variances, strict=True))
            if nugget > theta[NUGGET]:  # it is on its floor, which is a multiple of any spatial variance
                in_nugget = by_name.pop(NUGGET)
                if theta["de"] > 0:
                    by_name["de"] += in_nugget * nugget / theta["de"]
            by_name["range"] = (logdet_slope - z @ (linear + 2 * rho * quadratic)) / 2
            return in_z - precision_times_z, by_name

        return Realised(self._loadings @ (deviations * z), (logdet - z @ precision_times_z) / 2, gradients)


class PointLatentEffects(LatentEffects):
    """The effects are the Cholesky factor of their covariance times independent variables."""

    def __init__(self, specification: PointSpecification) -> None:
        self._covariance = specification.covariance
        self._sites = specification.observed_sites
        self._free = [name for name in self._covariance.parameters if name not in specification.fixed]
        self._free_variances = [name for name in self._free if name in self._covariance.variances]
        self.size = len(self._sites)
        if self.size > MOST_SITES:
            raise InputError(f"method='bayes' is exact, and {self.size:,} sites are too many. Use method='reml'.")

    def __call__(self, theta: Theta, z: Array) -> Realised:
        kernel = self._covariance.kernel(theta)
        factor = DenseCholesky(kernel.lower(self._sites, kernel.nugget))

        def gradients(in_effects: Array) -> tuple[Array, Theta]:
            in_z, in_covariance = factor.pull_back(in_effects, z)
            slopes = kernel.derivatives(self._free, self._sites, self._sites)
            by_name = {name: float(np.vdot(in_covariance, slope)) for name, slope in slopes.items()}
            for name in self._free_variances:  # the nugget is ie or, on its floor, a multiple of another variance
                step = 1e-7 * theta[name] + 1e-300
                nugget_slope = (self._covariance.nugget(theta | {name: theta[name] + step}) - kernel.nugget) / step
                by_name[name] = by_name.get(name, 0.0) + np.trace(in_covariance) * nugget_slope
            return in_z - z, by_name

        return Realised(factor.color(z), -float(z @ z) / 2, gradients)
