"""Families by name."""

import numpy as np

from .._typing import Array
from ..errors import InputError, check_choice
from .base import Family
from .continuous import Beta, Gamma, InverseGaussian
from .counts import Binomial, NegativeBinomial, Poisson, UnboundedCounts
from .tweedie import Tweedie

FAMILIES: dict[str, type[Family]] = {
    family.name: family for family in (Poisson, Binomial, NegativeBinomial, Gamma, InverseGaussian, Beta, Tweedie)
}
_ALIASES = {
    "negative_binomial": "nbinomial",
    "negativebinomial": "nbinomial",
    "bernoulli": "binomial",
    "inverse.gaussian": "inverse_gaussian",
    "inversegaussian": "inverse_gaussian",
}


def family_named(name: str, has_trials: bool, is_censored: bool = False) -> Family:
    """The family that `family=` names."""
    if isinstance(name, str):
        name = _ALIASES.get(name.lower(), name.lower())
    check_choice("family", name, FAMILIES)
    if has_trials and not FAMILIES[name].has_trials:
        raise InputError(f"trials= is for family='binomial', not {name!r}. For an exposure, use offset='log(n)'.")
    if is_censored and not issubclass(FAMILIES[name], UnboundedCounts):
        raise InputError(
            f"censored= is for family='poisson' and 'nbinomial', not {name!r}. For rare events among n people, use "
            "one of those with offset='log(n)'."
        )
    return FAMILIES[name]()


def suitable_family(y: Array) -> str:
    """A sentence that names what would take all these responses."""
    y = y[~np.isnan(y)]
    if (y < 0).any():
        choice = "the Gaussian models PointLM and ArealLM"
    elif not (y % 1).any():
        choice = "family='binomial'" if y.max() <= 1 else "family='poisson' or 'nbinomial'"
    elif not y.all():
        choice = "family='tweedie'"
    else:
        choice = "family='beta'" if y.max() < 1 else "family='gamma' or 'inverse_gaussian'"
    return f"As they are, the responses would suit {choice}"
