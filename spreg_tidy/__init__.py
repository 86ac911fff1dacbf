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
from .fields.covariance import Covariance
from .models.econometric.model import GNS, OLS, SAC, SAR, SDEM, SDM, SEM, SLX, SMC, SXM
from .models.geostatistical.model import ArealLM, PointLM
from .tidiers.anova import anova
from .tidiers.augment import augment, simulate
from .tidiers.tables import glance, glances, tidy
from .validation.loo import loocv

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
    "ArealLM",
    "BoundaryWarning",
    "ConvergenceWarning",
    "Covariance",
    "DataWarning",
    "IslandWarning",
    "PointLM",
    "SpregTidyError",
    "SpregTidyWarning",
    "anova",
    "augment",
    "datasets",
    "glance",
    "glances",
    "loocv",
    "predictors",
    "simulate",
    "tidy",
    "weights",
]
