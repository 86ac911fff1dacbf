"""ArviZ and nutpie: the one module that imports them, and knows how ArviZ 0.x differs from ArviZ 1."""

import os
import tempfile
import threading
import warnings
from contextlib import suppress
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..._typing import Array
from ...errors import require

_IMPORTING = threading.Lock()


@cache
def arviz() -> ModuleType:
    """ArviZ 0.23 announces its successor on import, and fails unless it can note that in the user's cache folder."""
    with _IMPORTING, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        try:
            return require("arviz", "bayes")
        except OSError:
            return _import_with_temporary_cache()


def _import_with_temporary_cache() -> ModuleType:
    before = os.environ.get("XDG_CACHE_HOME")
    with tempfile.TemporaryDirectory() as folder:
        try:
            os.environ["XDG_CACHE_HOME"] = folder
            return require("arviz", "bayes")
        finally:
            if before is None:
                del os.environ["XDG_CACHE_HOME"]
            else:
                os.environ["XDG_CACHE_HOME"] = before


def nutpie(module: str = "nutpie") -> ModuleType:
    """nutpie, or one of its modules."""
    arviz()  # which nutpie would import without our precautions
    return require(module, "bayes")


def _is_first_series() -> bool:
    return arviz().__version__.startswith("0.")


def smoothed_weights(log_densities: Array) -> tuple[Array, Array]:
    """For leaving out each row of rows × draws: Pareto-smoothed log weights that sum to one, and Pareto's k."""
    if _is_first_series():
        return arviz().psislw(-log_densities)
    smooth = require("arviz_stats.base", "bayes").array_stats.psislw
    weights = -log_densities
    k = np.full(len(weights), np.inf)
    for row, densities in enumerate(log_densities):
        # Where there are too few distinct draws to fit a tail, 0.x keeps the raw weights and 1 raises.
        with suppress(ValueError):
            weights[row], k[row] = smooth(densities)  # it takes the densities, where 0.x takes the raw weights
    return weights - logsumexp(weights, axis=1, keepdims=True), k


def inference_data(groups: dict[str, dict[str, Array]]) -> Any:
    """ArviZ's container for draws: `InferenceData` in 0.x, and xarray's `DataTree` in 1."""
    if _is_first_series():
        return arviz().from_dict(**groups)
    # In a DataTree a slash separates groups, so no name may have one.
    renamed = {
        group: {name.replace("/", "÷"): values for name, values in variables.items()}
        for group, variables in groups.items()
    }
    return arviz().from_dict(renamed)
