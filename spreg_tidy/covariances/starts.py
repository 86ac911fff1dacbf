"""The grid from which the search for a point covariance starts."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from ..parameters import ModelParameter, Theta, Values

MOST_STARTS = 96


def shape_grid(parameters: Sequence[ModelParameter], fixed: Values, is_plain: bool) -> list[Theta]:
    """Combinations of the parameters that are not variances, in which the first one changes fastest.

    A `plain` covariance gets every combination. Others would get too many, so their ellipses turn together, their
    ladders of ranges are thinned, and if that is not enough a sample is taken, always the same one.
    """
    held = {parameter.name: fixed[parameter.name] for parameter in parameters if parameter.name in fixed}
    free = [parameter for parameter in parameters if parameter.name not in fixed]
    choices: list[list[Theta]] = []
    for parameter in free:
        if not parameter.is_angle:
            values = parameter.start_values(fixed)
            choices.append([{parameter.name: value} for value in (values if is_plain else _thinned(values))])
    angles = [parameter for parameter in free if parameter.is_angle]
    if angles:
        names = [angle.name for angle in angles]
        choices.append([dict.fromkeys(names, value) for value in angles[0].start_values(fixed)])

    sizes = [len(choice) for choice in reversed(choices)]
    if is_plain or math.prod(sizes) <= MOST_STARTS:
        picks = list(product(*map(range, sizes)))
    else:
        sample = np.random.default_rng(0).integers(0, sizes, (MOST_STARTS, len(sizes)))
        picks = sorted({tuple(row) for row in sample.tolist()})
    grid = []
    for pick in picks:
        theta = dict(held)
        for choice, k in zip(reversed(choices), pick, strict=True):
            theta |= choice[k]
        grid.append(theta)
    return grid


def _thinned(values: Sequence[float]) -> list[float]:
    most = 4 if len(values) <= 8 else 8
    kept = np.unique(np.round(np.linspace(0, len(values) - 1, most)).astype(int))
    return [values[k] for k in kept]
