"""A generalised model's latent effects as a function of unit-variance variables, which spares a sampler a funnel."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..._typing import Array, Sparse
from ...covariances.effects import Autocorrelation
from ...covariances.shared import PHI, SharedEffect
from ...errors import InputError
from ...linalg.dense import DenseCholesky
from ...linalg.logdet import interpolant
from ...linalg.sparse import selector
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


def _placed(term: Sparse, start: int, size: int) -> Sparse:
    """A square matrix on the diagonal of a larger one, from this position on."""
    place = selector(start + np.arange(term.shape[0]), size)
    return (place.T @ term @ place).tocsr()


class ArealLatentEffects(LatentEffects):
    """Each effect is its standard deviation times variables that have the effect's precision at a variance of one."""

    def __init__(self, specification: ArealSpecification, theta: Theta) -> None:
        self._covariance = specification.covariance
        self._effects = specification.areas.effects(theta | {NUGGET: self._covariance.nugget(theta)})
        loadings = sp.hstack([effect.loadings for effect in self._effects], format="csr")
        self._loadings = loadings[specification.table.observed]
        self._transposed = self._loadings.T.tocsr()
        self.size = loadings.shape[1]
        names = np.concatenate([effect.variance_names(theta) for effect in self._effects])
        self._variance_names, self._variance_of = np.unique(names.astype(str), return_inverse=True)
        starts = np.cumsum([0, *[effect.loadings.shape[1] for effect in self._effects[:-1]]])
        pairs = zip(self._effects, starts, strict=True)
        self._terms = sp.vstack([_placed(term, start, self.size) for one, start in pairs for term in one.terms], "csr")
        self._unit = dict.fromkeys(self._covariance.variances, 1.0)
        self._shapes = [name for name in ("range", PHI) if name in specification.free_names]
        self._spatial = specification.areas.spatial
        self._logdet_table = self._tabulated_logdet() if "range" in self._shapes else None

    def _tabulated_logdet(self) -> tuple[Array, Array, Array]:
        """Values of the range, with the log-determinant and its slope at each."""
        spatial = self._spatial
        assert spatial is not None
        parameter = self._covariance.spatial["range"]
        bottom, top = parameter.estimation_bounds
        # The interpolant holds only away from its ends, so it starts below zero, where the precision is still valid.
        bottom = min(bottom, -top / 2 if isinstance(parameter, Autocorrelation) else -0.2 / self._terms.max())
        grid = bottom + (top - bottom) / (1 + np.exp(-np.linspace(-16, 16, 8000)))
        values = interpolant(lambda rho: spatial.logdet(self._unit | {"range": rho, PHI: 0.0}), bottom, top, 49)(grid)
        return grid, values, np.gradient(values, grid)

    def _logdet(self, theta: Theta) -> tuple[float, Theta]:
        """The part of the precision's log-determinant that varies, and its slopes."""
        logdet = 0.0
        slopes = {}
        if self._logdet_table is not None:
            grid, values, table_slopes = self._logdet_table
            logdet += float(np.interp(theta["range"], grid, values))
            slopes["range"] = float(np.interp(theta["range"], grid, table_slopes))
        if PHI in self._shapes:
            assert isinstance(self._spatial, SharedEffect)
            logdet += self._spatial.time_logdet(theta[PHI])
            slopes[PHI] = self._spatial.time_logdet_slope(theta[PHI])
        return logdet, slopes

    def _coefficients(self, theta: Theta) -> Array:
        """Those of all the terms, at variances of one."""
        unit = theta | self._unit
        return np.array([c for effect in self._effects for c in effect.coefficients(unit)])

    def __call__(self, theta: Theta, z: Array) -> Realised:
        nugget = self._covariance.nugget(theta)
        variances = np.array([nugget if name == NUGGET else theta[name] for name in self._variance_names])
        deviations = np.sqrt(variances)[self._variance_of]
        terms_times_z = (self._terms @ z).reshape(-1, self.size)
        precision_times_z = self._coefficients(theta) @ terms_times_z
        logdet, logdet_slopes = self._logdet(theta)

        def gradients(in_effects: Array) -> tuple[Array, Theta]:
            in_z = deviations * (self._transposed @ in_effects)
            in_variances = np.bincount(self._variance_of, in_z * z) / (2 * variances)
            by_name = dict(zip(self._variance_names, in_variances, strict=True))
            if nugget > theta[NUGGET]:  # it is on its floor, which is a multiple of any spatial variance
                in_nugget = by_name.pop(NUGGET)
                if theta["de"] > 0:
                    by_name["de"] += in_nugget * nugget / theta["de"]
            for name in self._shapes:
                lower, upper = self._covariance.spatial[name].estimation_bounds
                step = 1e-4 * min(upper - theta[name], theta[name] - lower)
                above, below = (self._coefficients(theta | {name: theta[name] + shift}) for shift in (step, -step))
                by_name[name] = (logdet_slopes[name] - (above - below) @ (terms_times_z @ z) / (2 * step)) / 2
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
