"""The true values of a model's own rows, each given its own noisy response too."""

from dataclasses import dataclass

import numpy as np

from ..fields.base import Affine, merge
from .base import Predictor, Task
from .engine import apply


@dataclass(frozen=True)
class Smoothing(Predictor):
    """An observed target is its response, or its working response, less its best-predicted noise.

    `others` predicts the rest.
    """

    others: Predictor
    name = "smoothing"
    condset = "XWy"

    def rule(self, task: Task) -> Affine:
        is_observed = task.field.observed[task.targets]
        parts = []
        if is_observed.any():
            parts.append((np.flatnonzero(is_observed), task.joint.smooth(task.targets[is_observed])))
        if not is_observed.all():
            parts.append((np.flatnonzero(~is_observed), apply(self.others, task.take(~is_observed))))
        return merge(parts, len(is_observed))
