"""The members that only some kinds of fit have, and what to use in their place."""

from ..errors import NotAvailableError

_COVARIANCE_MODELS = "the models for points and areas (PointLM, ArealLM, PointGLM and ArealGLM)"
_POINT_MODELS = "the models for points (PointLM and PointGLM)"
_GENERALISED_MODELS = "the generalised models (PointGLM and ArealGLM)"
_PANELS = "panels (an econometric model with entity= and time=)"

# For each member: the fits that have it, and the nearest thing in the others.
MEMBERS = {
    "spcov": (_COVARIANCE_MODELS, "tidy('spcov')"),
    "randcov": (_COVARIANCE_MODELS, "tidy('randcov')"),
    "varcomp": (_COVARIANCE_MODELS, "glance()"),
    "components": (_COVARIANCE_MODELS, "augment()"),
    "random_effects": (_COVARIANCE_MODELS, "a panel's entity_effects"),
    "covmatrix": (_COVARIANCE_MODELS, "simulate()"),
    "semivariogram": (_POINT_MODELS, "plot('moran')"),
    "covariance_curve": (_POINT_MODELS, "plot('moran')"),
    "effective_range": (_POINT_MODELS, "impacts(per_unit=True)"),
    "coefficients": (_POINT_MODELS, "params"),
    "grid": (_POINT_MODELS, "plot('map')"),
    "cells": (_POINT_MODELS, "rows()"),
    "objective": ("PointLM and ArealLM", "llf"),
    "robustness_weights": ("robust fits (PointLM's fit with tuning=)", "the .cooksd of augment()"),
    "dispersion": (_GENERALISED_MODELS, "scale"),
    "fitted_link": (_GENERALISED_MODELS, "fittedvalues"),
    "power": ("family='tweedie'", "tidy('spcov')"),
    "smoothed": (_COVARIANCE_MODELS, "predict()"),
    "entity_effects": (_PANELS, "C(g) in the formula"),
    "period_effects": (_PANELS, "C(year) in the formula"),
    "largest_root": ("dynamic panels (SAR or SDM with dynamic=True)", "params"),
    "learners": ("fits with learner=", "params"),
    "learner_columns": ("fits with learner=", "covariates"),
    "cov_type": ("the econometric models", "summary()"),
}


def lacking_member(name: str, model: str) -> AttributeError:
    """The error for asking a fit of the class `model` for a member that it lacks."""
    if name not in MEMBERS:
        return AttributeError(f"The results of {model} have no attribute {name!r}.")
    owners, alternative = MEMBERS[name]
    return NotAvailableError(f"This {model} fit has no {name}, which belongs to {owners}. See {alternative} instead.")
