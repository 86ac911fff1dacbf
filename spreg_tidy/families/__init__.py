"""Families: how a response is observed, given its linear predictor η."""

from .base import Family
from .censoring import Truncated
from .counts import Binomial, NegativeBinomial, Poisson, UnboundedCounts
from .names import family_named, suitable_family
from .observations import Observations

__all__ = [
    "Binomial",
    "Family",
    "NegativeBinomial",
    "Observations",
    "Poisson",
    "Truncated",
    "UnboundedCounts",
    "family_named",
    "suitable_family",
]
