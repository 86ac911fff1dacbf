"""Plots: tables in, matplotlib Axes out. Each takes `ax=` and `label=`, so that models can be overlaid.

`res.plot(kind)` and `cross_validate(res).plot(kind)` build the tables and call these.
"""

from .chains import trace
from .fits import anisotropy, coefficients, cooks_distance, effect, leverage, moran, scale_location, variogram
from .maps import map
from .validation import brier, calibration, observed_predicted, pit, qq, residuals

__all__ = [
    "anisotropy",
    "brier",
    "calibration",
    "coefficients",
    "cooks_distance",
    "effect",
    "leverage",
    "map",
    "moran",
    "observed_predicted",
    "pit",
    "qq",
    "residuals",
    "scale_location",
    "trace",
    "variogram",
]
