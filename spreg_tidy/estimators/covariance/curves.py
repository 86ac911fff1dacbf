"""The estimators that fit a curve to the semivariogram: by weighted least squares, and by composite likelihood."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._typing import Array
from ...covariances.nearness import Ellipse
from ...covariances.radial_parameters import Angle, AxisRatio
from ...errors import InputError, check_choice
from ...estimates import Estimates
from ...fields.gls import Gls
from ...memory import require_memory
from ...parameters import NUGGET, Parametrisation, Theta
from ...specifications.covariance import CovarianceSpecification
from ...specifications.points import PointSpecification
from ..base import noted
from .approximating import Approximating
from .gaussian import coefficients, regression_of
from .objective import Objective
from .precise_rows import Residuals, residuals_of
from .residual_semivariogram import points_for_distances, time_lags_of
from .search import CovarianceSearch, estimates_at
from .semivariogram import Classes, PairNuggets, distinct_pairs, empirical, model_semivariances

WEIGHTS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "cressie": lambda pairs, dist, gamma: pairs / gamma**2,
    "cressie-dr": lambda pairs, dist, gamma: pairs / gamma,
    "cressie-nopairs": lambda pairs, dist, gamma: 1 / gamma**2,
    "cressie-dr-nopairs": lambda pairs, dist, gamma: 1 / gamma,
    "pairs": lambda pairs, dist, gamma: pairs,
    "pairs-invd": lambda pairs, dist, gamma: pairs / dist,
    "pairs-invrd": lambda pairs, dist, gamma: pairs / dist**2,
    "ols": lambda pairs, dist, gamma: np.ones(len(pairs)),
}


@dataclass(frozen=True)
class Criterion(Objective):
    """A loss of the model's semivariances.

    The optimiser sees it less `shift` and over `unit`, which make it about as steep as a log-likelihood.
    """

    semivariances: Callable[[Theta], Array]
    loss: Callable[[Array], float]
    unit: float
    shift: float = 0.0

    def value(self, theta: Theta) -> float:
        gamma = self.semivariances(theta)
        return self.loss(gamma) if (gamma > 0).all() else np.inf

    def __call__(self, theta: Theta) -> float:
        return (self.value(theta) - self.shift) / self.unit


def _common_ellipse(specification: PointSpecification) -> Ellipse | None:
    """The one ellipse of a covariance that is a function of a distance and a time lag, or None for any other."""
    covariance = specification.covariance
    lags = covariance.lags(dict.fromkeys(covariance.parameters, 1.0) | specification.fixed)
    if not lags.is_radial or len(specification.expression.times) > 1:
        return None
    return Ellipse(*lags.ellipses[0]) if lags.ellipses else Ellipse()


def _radial(
    specification: PointSpecification, distances: Array, time_lags: Array | None, nuggets: PairNuggets
) -> Callable[[Theta], Array]:
    def semivariances(theta: Theta) -> Array:
        return nuggets.at(theta[NUGGET]) + specification.covariance.lags(theta).radial_semivariance(
            distances, time_lags
        )

    return semivariances


@dataclass(frozen=True)
class CurveFit(Approximating):
    """The covariance comes from the least-squares residuals, and the coefficients then follow by GLS."""

    @abstractmethod
    def _criterion(self, specification: PointSpecification, residuals: Residuals) -> Criterion: ...

    def estimate(self, specification: CovarianceSpecification) -> Estimates:
        assert isinstance(specification, PointSpecification)
        covariance = specification.covariance
        has_free_ellipse = any(
            isinstance(specification.parameters[name], Angle | AxisRatio) for name in specification.free_names
        )
        if covariance.random or not specification.expression.is_spatial or has_free_ellipse:
            raise InputError(
                f"method={self.method!r} fits one curve to the semivariogram, so it needs a spatial covariance and "
                "cannot estimate random effects or anisotropy. Use method='reml', or give rotate and scale in fixed=."
            )
        return super().estimate(specification)

    def _estimate(self, specification: CovarianceSpecification) -> Estimates:
        assert isinstance(specification, PointSpecification)
        regression = regression_of(specification)
        y = specification.response[specification.table.observed]
        residuals = residuals_of(specification.observed_design, y, specification.observed_sites)
        criterion = self._criterion(specification, residuals)
        variance = regression.variance
        if residuals.variances is not None:  # that of a typical row
            variance = float(np.mean(residuals.values**2 / residuals.variances))
        axes = specification.covariance.axes(specification.fixed, variance, floored=False)
        search = CovarianceSearch(specification, variance, Parametrisation(axes, specification.fixed))
        optimum = search.run(criterion, specification.start)
        if optimum.theta[NUGGET] > 0 and criterion(optimum.theta) > optimum.value + 1e-3:
            # A vast range and variance have raised the nugget to its floor, so the search must respect that floor.
            optimum = CovarianceSearch(specification, variance).run(criterion, specification.start)
        optimum = replace(optimum, covered=())
        gls = Gls.under(specification.field(optimum.theta), regression)
        beta, cov = coefficients(specification, gls, optimum.theta)
        estimates = estimates_at(specification, self.method, optimum, beta, cov, np.nan)
        return replace(estimates, arrays={"objective": np.array(criterion.value(optimum.theta))})


@dataclass(frozen=True)
class WeightedLeastSquares(CurveFit):
    """A curve through the bins of the empirical semivariogram."""

    weights: str = noted(
        "cressie", ", where it weighs the semivariogram's bins; case weights go in the model's case_weights="
    )
    bins: int = 15
    cutoff: float | None = None
    methods = ("sv-wls",)

    def _bins(self, specification: PointSpecification, residuals: Residuals) -> tuple[pd.DataFrame, PairNuggets]:
        """The bins that hold pairs, and their nuggets."""
        ellipse = _common_ellipse(specification)
        if ellipse is None:
            raise InputError(
                f"method='sv-wls' bins the pairs by distance and time, and {specification.expression.written!r} "
                "depends on more than that. Use method='sv-cl', which takes each pair as it is, or 'reml'."
            )
        sites = specification.observed_sites
        points = points_for_distances(specification, sites, ellipse)
        cutoff = float(np.linalg.norm(np.ptp(points, axis=0))) / 2 if self.cutoff is None else self.cutoff
        time_lags = time_lags_of(specification, None, self.bins, finely=True)
        table, nuggets = empirical(points, sites, residuals, Classes(self.bins, cutoff, time_lags=time_lags))
        has_pairs = table["np"].to_numpy() > 0
        table = table[has_pairs]
        if len(table) < 3:
            raise InputError(f"Only {len(table)} bins hold pairs, too few to fit a curve. Raise bins= or cutoff=.")
        return table, PairNuggets(nuggets.share[has_pairs], nuggets.known[has_pairs])

    def _criterion(self, specification: PointSpecification, residuals: Residuals) -> Criterion:
        check_choice("weights", self.weights, WEIGHTS)
        table, nuggets = self._bins(specification, residuals)
        pairs = table["np"].to_numpy(float)
        distances = table["dist"].to_numpy()
        observed = table["gamma"].to_numpy()
        if self.weights in ("pairs-invd", "pairs-invrd") and not distances.all():
            raise InputError(
                f"weights={self.weights!r} divides by the distance, which is zero for the pairs at one site and two "
                "times. Use weights='cressie' or 'pairs'."
            )
        weights = WEIGHTS[self.weights]

        def loss(gamma: Array) -> float:
            return float(weights(pairs, distances, gamma) @ (observed - gamma) ** 2)

        level = np.full(len(table), observed.mean())
        time_lags = table["time_dist"].to_numpy() if "time_dist" in table else None
        unit = float(weights(pairs, distances, level) @ level**2) / 1000
        return Criterion(_radial(specification, distances, time_lags, nuggets), loss, unit)


@dataclass(frozen=True)
class CompositeLikelihood(CurveFit):
    """The likelihood of every pair's difference, as if the pairs were independent."""

    methods = ("sv-cl",)

    def _criterion(self, specification: PointSpecification, residuals: Residuals) -> Criterion:
        n = len(residuals.values)
        sites = specification.observed_sites
        ellipse = _common_ellipse(specification)
        copies = 10.0 if ellipse is None else 5.0
        require_memory(copies * n**2, f"Composite likelihood over all pairs of {n:,} sites", "Use method='sv-wls'.")
        strips = distinct_pairs(points_for_distances(specification, sites, ellipse), sites)
        first, second, distances = (np.concatenate(part) for part in zip(*strips, strict=True))
        halved_squares = (residuals.values[first] - residuals.values[second]) ** 2 / 2

        def pair_by_pair(theta: Theta) -> Array:
            return model_semivariances(specification.covariance.kernel(theta), sites, first, second)

        def loss(gamma: Array) -> float:
            return float((halved_squares / gamma + np.log(gamma)).sum())

        time_lags = None
        for name in specification.expression.times:
            time_lags = np.abs(sites.columns[name][first] - sites.columns[name][second])
        semivariances: Callable[[Theta], Array] = pair_by_pair
        if ellipse is not None:
            semivariances = _radial(specification, distances, time_lags, PairNuggets.of(sites, first, second))
        shift = len(distances) * (1 + np.log(halved_squares.mean()))
        return Criterion(semivariances, loss, unit=len(distances) / 1000, shift=shift)
