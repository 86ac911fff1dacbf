"""Which estimator the arguments of `fit` ask for, and what becomes of those that it does not take."""

from collections.abc import Mapping, Sequence, Sized
from dataclasses import Field, fields
from typing import Any

import numpy as np

from ..errors import InputError, check_choice, warn_unused
from ..specifications.base import Specification
from ..specifications.econometric import LatticeSpecification
from ..specifications.panel import DynamicSpecification, PanelSpecification
from ..specifications.points import PointSpecification
from .base import Estimator
from .covariance.bayes import GaussianPosterior
from .covariance.curves import CompositeLikelihood, WeightedLeastSquares
from .covariance.gaussian import MaximumLikelihood, Reml
from .covariance.generalised import LaplaceApproximation
from .covariance.latent import LatentPosterior
from .covariance.robust import RobustReml
from .econometric.methods import (
    DynamicLikelihood,
    LatticeLikelihood,
    LatticePosterior,
    MethodOfMoments,
    PanelMaximumLikelihood,
)

Offer = Sequence[type[Estimator[Any]]]
_ECONOMETRIC: Offer = (LatticeLikelihood, MethodOfMoments, LatticePosterior)


def offered_for(specification: Specification) -> Offer:
    """The estimators that have meaning for a model."""
    if isinstance(specification, DynamicSpecification):
        return (DynamicLikelihood,)
    if isinstance(specification, PanelSpecification):
        return (PanelMaximumLikelihood, MethodOfMoments)
    if isinstance(specification, LatticeSpecification):
        return _ECONOMETRIC
    if specification.family is not None:
        return (LaplaceApproximation, LatentPosterior)
    if isinstance(specification, PointSpecification):
        return (RobustReml, Reml, MaximumLikelihood, WeightedLeastSquares, CompositeLikelihood, GaussianPosterior)
    return (Reml, MaximumLikelihood, GaussianPosterior)


def _related(specification: Specification) -> Offer:
    """The estimators whose options the model's `fit` lists."""
    if isinstance(specification, LatticeSpecification):
        return (*_ECONOMETRIC, DynamicLikelihood)
    return offered_for(specification)


def _option_names(estimator: type[Estimator[Any]]) -> set[str]:
    return {option.name for option in fields(estimator)}


def estimator_for(specification: Specification, options: Mapping[str, Any]) -> Estimator[Any]:
    """The estimator that `options["method"]` names, with those of the options that it takes."""
    method = options["method"]
    related = _related(specification)
    check_choice("method", method, list(dict.fromkeys(name for one in related for name in one.methods)))
    unknown = set(options).difference(*map(_option_names, related))
    if unknown:
        raise InputError(f"This model has no option {sorted(unknown)[0]!r}. Leave it out.")
    for estimator in offered_for(specification):
        if method in estimator.methods and (
            estimator.chosen_by is None or options.get(estimator.chosen_by) is not None
        ):
            return estimator(**{name: value for name, value in options.items() if name in _option_names(estimator)})
    offered = " or ".join(repr(one.methods[0]) for one in offered_for(specification))
    raise InputError(f"This panel is fitted by method={offered} only, and not by {method!r}. Leave out method=.")


def choose_estimator(specification: Specification, options: Mapping[str, Any]) -> Estimator[Any]:
    """The estimator for a call of `fit`. An option of another one is refused if it is essential, or else warned of."""
    estimator = estimator_for(specification, options)
    ignored = {}
    for name, value in options.items():
        owners = [one for one in _related(specification) if name in _option_names(one)]
        option = next(option for option in fields(owners[0]) if option.name == name)
        if name in estimator.options or _is_default(value, option):
            continue
        if "refusal" in option.metadata:
            raise InputError(option.metadata["refusal"].format(method=repr(estimator.method)))
        methods = " and ".join(dict.fromkeys(repr(method) for owner in owners for method in owner.methods))
        ignored[name] = f"it belongs to method={methods}{option.metadata.get('note', '')}"
    estimator = estimator.settled(specification)
    for name, reason in ignored.items():
        warn_unused(f"{name}=", reason)
    return estimator


def _is_default(value: object, option: Field[Any]) -> bool:
    if value is option.default or (option.default is False and value is None):
        return True
    if isinstance(value, Sized) and not len(value):
        return True
    return isinstance(value, str | int | tuple | np.bool_) and bool(value == option.default)
