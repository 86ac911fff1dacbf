"""Spatial regression that predicts."""

from . import datasets, predictors, weights
from .errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    IslandWarning,
    SpregTidyError,
    SpregTidyWarning,
)
from .models.econometric.model import GNS, OLS, SAC, SAR, SDEM, SDM, SEM, SLX, SMC, SXM
from .tidiers.anova import anova
from .tidiers.augment import augment, simulate
from .tidiers.tables import glance, glances, tidy

__version__ = "0.1.0"

__all__ = [
    "GNS",
    "OLS",
    "SAC",
    "SAR",
    "SDEM",
    "SDM",
    "SEM",
    "SLX",
    "SMC",
    "SXM",
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "IslandWarning",
    "SpregTidyError",
    "SpregTidyWarning",
    "anova",
    "augment",
    "datasets",
    "glance",
    "glances",
    "predictors",
    "simulate",
    "tidy",
    "weights",
]
