"""What the estimators that take `approximation=` share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

from ..._typing import Array
from ...errors import quietly
from ...estimates import Estimates
from ...fields.chain import Vecchia
from ...fields.vecchia import VecchiaField
from ...parameters import Theta
from ...specifications.approximations import Approximation, chosen_approximation
from ...specifications.covariance import CovarianceSpecification
from ...specifications.points import PointSpecification
from ..base import Estimator
from .sandwich import with_sandwich


@dataclass(frozen=True)
class Approximating(Estimator[CovarianceSpecification]):
    """An estimator that works under an approximation for points. Areas need none, and theirs stays None."""

    approximation: Approximation | None = None

    def _chosen(self, specification: PointSpecification) -> Approximation:
        has_random_effects = bool(specification.covariance.random)
        return chosen_approximation(self.approximation, len(specification.observed_sites), has_random_effects)

    def settled(self, specification: CovarianceSpecification) -> Self:
        if not isinstance(specification, PointSpecification):
            return self
        return replace(self, approximation=self._chosen(specification))

    @abstractmethod
    def _estimate(self, specification: CovarianceSpecification) -> Estimates:
        """Fit a model that is under its approximation already."""

    def _first_guess(self, specification: CovarianceSpecification) -> Theta:
        """Parameters that are good enough to tell which rows are near each other."""
        return self._estimate(specification).theta

    def _noise(self, specification: CovarianceSpecification, estimates: Estimates) -> Array | None:
        """The variance that the observed rows have on top of the covariance."""
        return None

    def estimate(self, specification: CovarianceSpecification) -> Estimates:
        if self.approximation is None or not isinstance(specification, PointSpecification):
            return self._estimate(specification)
        model = specification.approximated(self.approximation)
        if model.nearness_is_provisional:  # fit once to learn which rows are near, and again with those as neighbours
            with quietly():
                theta = self._first_guess(model)
            model = model.approximated(self.approximation, theta).holding(model.fixed, start=theta)
        estimates = self._estimate(model)
        may_be_poor = model.expression.plain is None or (model.family is not None and model.expression.is_spatial)
        if isinstance(self.approximation, Vecchia) and may_be_poor:
            field = model.field(estimates.theta, self._noise(model, estimates))
            assert isinstance(field, VecchiaField)
            estimates = with_sandwich(estimates, field, model.observed_design)
        return replace(estimates, arrays=estimates.arrays | model.approximation_arrays())
