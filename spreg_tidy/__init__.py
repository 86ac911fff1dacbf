"""Spatial regression that predicts."""

import importlib
from types import ModuleType

from . import covariances, datasets, predictors, weights
from .covariances.functions import Covariance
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
from .fields.chain import Vecchia
from .inputs.arrow import as_pandas
from .inputs.learners import CrossFit
from .models.econometric import GNS, OLS, SAC, SAR, SDEM, SDM, SEM, SLX, SMC, SXM
from .models.generalised import ArealGLM, PointGLM
from .models.linear import ArealLM, PointLM
from .models.loading import load
from .results.base import Results
from .results.covariance import CovarianceResults, GeneralisedResults, LinearResults, RobustResults
from .results.econometric import EconometricResults, PanelResults
from .results.prediction import Prediction
from .specifications.approximations import LocalIndex
from .tidiers.aggregate import aggregate
from .tidiers.anova import anova
from .tidiers.augment import augment, simulate
from .tidiers.effects import marginal_effect
from .tidiers.regression_table import RegressionTable
from .tidiers.scenario import scenario
from .tidiers.summaries import summaries
from .tidiers.summary import Summary
from .tidiers.tables import glance, glances, tidy
from .validation.compare import compare
from .validation.folds import Buffered, SpatialBlocks
from .validation.loo import loocv
from .validation.loo_frame import augment_loo
from .validation.result import CrossValidation
from .validation.run import cross_validate
from .validation.scores import validate_predictions

__version__ = "1.4.0"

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
    "CrossFit",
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
    "RegressionTable",
    "Results",
    "RobustResults",
    "SingularError",
    "SpatialBlocks",
    "SpregTidyError",
    "SpregTidyWarning",
    "Summary",
    "TooLargeError",
    "Vecchia",
    "aggregate",
    "anova",
    "as_pandas",
    "augment",
    "augment_loo",
    "compare",
    "covariances",
    "cross_validate",
    "datasets",
    "glance",
    "glances",
    "load",
    "loocv",
    "marginal_effect",
    "predictors",
    "scenario",
    "simulate",
    "summaries",
    "tidy",
    "validate_predictions",
    "weights",
]


def __getattr__(name: str) -> ModuleType:
    """These modules load on first use, since matplotlib, ipywidgets and scikit-learn are slow to import."""
    if name in ("plots", "widgets", "sklearn"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
