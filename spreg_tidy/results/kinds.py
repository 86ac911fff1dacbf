"""Which kind of results a model and an estimator give."""

from typing import Any

from ..estimates import Estimates
from ..estimators.base import Estimator
from ..estimators.covariance.robust import RobustReml
from ..specifications.base import Specification
from ..specifications.covariance import CovarianceSpecification
from ..specifications.panel import DynamicSpecification, PanelSpecification
from .base import FittedBy, Results
from .covariance import GeneralisedResults, LinearResults, RobustResults
from .dynamic_fit import DynamicFit
from .econometric import EconometricResults, PanelResults
from .generalised_fit import GeneralisedFit
from .lattice_fit import LatticeFit
from .linear_fit import LinearFit, RobustFit
from .panel_fit import PanelFit


def results_of(
    model: FittedBy, specification: Specification, estimator: Estimator[Any], estimates: Estimates
) -> Results:
    if isinstance(specification, DynamicSpecification):
        return PanelResults(model, DynamicFit(specification, estimator, estimates))
    if isinstance(specification, PanelSpecification):
        return PanelResults(model, PanelFit(specification, estimator, estimates))
    if not isinstance(specification, CovarianceSpecification):
        return EconometricResults(model, LatticeFit(specification, estimator, estimates))
    if specification.family is not None:
        return GeneralisedResults(model, GeneralisedFit(specification, estimator, estimates))
    if isinstance(estimator, RobustReml):
        return RobustResults(model, RobustFit(specification, estimator, estimates))
    return LinearResults(model, LinearFit(specification, estimator, estimates))
