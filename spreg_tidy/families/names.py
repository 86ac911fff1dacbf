"""Families by name."""

from ..errors import InputError, check_choice
from .base import Family
from .counts import Binomial, NegativeBinomial, Poisson

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Poisson, Binomial, NegativeBinomial)}
_ALIASES = {"negative_binomial": "nbinomial", "negativebinomial": "nbinomial", "bernoulli": "binomial"}


def family_named(name: str, has_trials: bool) -> Family:
    """The family that `family=` names."""
    if isinstance(name, str):
        name = _ALIASES.get(name.lower(), name.lower())
    check_choice("family", name, FAMILIES)
    if has_trials and not FAMILIES[name].has_trials:
        raise InputError(f"trials= is for family='binomial', not {name!r}. For an exposure, use offset='log(n)'.")
    return FAMILIES[name]()
