"""The latent values of a generalised model's own rows, each given its own count too."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..fields.base import Affine, merge
from ..linalg.operators import operator
from ..linalg.sparse import scale_rows, selector
from .base import Predictor, Task
from .engine import apply


@dataclass(frozen=True)
class Smoothing(Predictor):
    """An observed target is its working response less its best-predicted noise. `others` predicts the rest."""

    others: Predictor
    name = "smoothing"
    condset = "XWy"

    def rule(self, task: Task) -> Affine:
        is_observed = task.field.observed[task.targets]
        parts = []
        if is_observed.any():
            parts.append((np.flatnonzero(is_observed), _smoothed(task.take(is_observed))))
        if not is_observed.all():
            parts.append((np.flatnonzero(~is_observed), apply(self.others, task.take(~is_observed))))
        return merge(parts, len(is_observed))


def _smoothed(task: Task) -> Affine:
    field = task.joint
    seen = selector(np.flatnonzero(field.observed), field.size)
    noise = np.zeros(len(task.targets)) + task.own_noise
    pick = task.own @ seen.T
    if not noise.any():  # a posterior draw knows its latent values
        return Affine(0 * field.mean[task.targets], task.own, lambda: noise)
    to_noise = scale_rows(pick.tocsr(), noise)

    def variance() -> Array:
        return noise - noise**2 * (pick @ field.precision_diagonal())

    weights = operator(
        (len(noise), field.size),
        lambda y: task.own @ y - to_noise @ field.solve(seen @ y),
        lambda v: task.own.T @ v - seen.T @ field.solve(to_noise.T @ v),
    )
    return Affine(to_noise @ field.solve(seen @ field.mean), weights, variance)
