"""Spatial regression that predicts."""

import importlib
from types import ModuleType

from . import datasets, predictors, weights
from .errors import (
    AmbiguousRowsError,
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    InputError,
    InputTypeError,
    IslandWarning,
    MissingExtraError,
    NeedsTrustError,
    NoPlaceError,
    NotAvailableError,
    SingularError,
    SpregTidyError,
    SpregTidyWarning,
    TooLargeError,
)
from .fields.covariance import Covariance
from .fields.vecchia import Vecchia
from .models.econometric.model import GNS, OLS, SAC, SAR, SDEM, SDM, SEM, SLX, SMC, SXM
from .models.econometric.results import EconometricResults
from .models.geostatistical.glm import ArealGLM, PointGLM
from .models.geostatistical.glm_results import GeneralisedResults
from .models.geostatistical.large import LocalIndex
from .models.geostatistical.model import ArealLM, PointLM
from .models.geostatistical.results import CovarianceResults, LinearResults
from .models.geostatistical.robust import RobustResults
from .models.panel.results import PanelResults
from .models.prediction import Prediction
from .models.results import Results
from .models.saving.loading import load
from .tidiers.anova import anova
from .tidiers.augment import augment, simulate
from .tidiers.effects import marginal_effect
from .tidiers.summary import Summary
from .tidiers.tables import glance, glances, tidy
from .validation.compare import compare
from .validation.folds import Buffered, SpatialBlocks
from .validation.loo import loocv
from .validation.result import CrossValidation
from .validation.run import cross_validate
from .validation.scores import validate_predictions

__version__ = "1.1.0"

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
    "AmbiguousRowsError",
    "ArealGLM",
    "ArealLM",
    "BoundaryWarning",
    "Buffered",
    "ConvergenceWarning",
    "Covariance",
    "CovarianceResults",
    "CrossValidation",
    "DataWarning",
    "EconometricResults",
    "GeneralisedResults",
    "InputError",
    "InputTypeError",
    "IslandWarning",
    "LinearResults",
    "LocalIndex",
    "MissingExtraError",
    "NeedsTrustError",
    "NoPlaceError",
    "NotAvailableError",
    "PanelResults",
    "PointGLM",
    "PointLM",
    "Prediction",
    "Results",
    "RobustResults",
    "SingularError",
    "SpatialBlocks",
    "SpregTidyError",
    "SpregTidyWarning",
    "Summary",
    "TooLargeError",
    "Vecchia",
    "anova",
    "augment",
    "compare",
    "cross_validate",
    "datasets",
    "glance",
    "glances",
    "load",
    "loocv",
    "marginal_effect",
    "predictors",
    "simulate",
    "tidy",
    "validate_predictions",
    "weights",
]


def __getattr__(name: str) -> ModuleType:
    """`plots` and `widgets` load on first use, since matplotlib and ipywidgets are slow to import."""
    if name in ("plots", "widgets"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
