"""`augment` for a Dask DataFrame of targets."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, require
from ..predictors import registry
from .protocol import Fit


def is_lazy(newdata: object) -> bool:
    """Whether this is a Dask frame, which is told without importing Dask."""
    return hasattr(type(newdata), "map_partitions")


def _partition(
    frame: pd.DataFrame, work: Callable[..., pd.DataFrame], fit: Fit, options: dict[str, Any]
) -> pd.DataFrame:
    return work(fit, frame, **options)


def by_partition(work: Callable[..., pd.DataFrame], fit: Fit, newdata: Any, options: dict[str, Any]) -> Any:
    """Apply `work` lazily to each partition of a Dask frame. The fit travels once, as a task of its own."""
    dask = require("dask", "dask")
    predictor = registry.get(options["predictor"] or "BP")  # a worker may not know a registered name
    if options["y_obs"] is not None or np.ndim(options["effects"]) or np.ndim(options["threshold"]):
        raise InputError(
            "A value per row concerns all the rows at once, and Dask takes them in parts. Pass a pandas frame."
        )
    if fit.links is not None and predictor.joint and predictor.condset != "X":
        raise InputError(
            f"{predictor.name} links the new units to each other, but Dask takes them in parts, which would cut those "
            "links. Use a one-at-a-time predictor (KP1, KP2, KP3), or pass a pandas frame."
        )
    if options["predictor"] is not None:
        options = options | {"predictor": predictor}
    meta = work(fit, newdata._meta, **options)  # noqa: SLF001, RUF100 (Dask's documented empty frame of the columns)
    return newdata.map_partitions(_partition, work, dask.delayed(fit, traverse=False), options, meta=meta)
