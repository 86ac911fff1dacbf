"""Families: how a response is observed, given its linear predictor η."""

from .base import Family, Observations
from .counts import Binomial, NegativeBinomial, Poisson
from .names import family_named

__all__ = ["Binomial", "Family", "NegativeBinomial", "Observations", "Poisson", "family_named"]
