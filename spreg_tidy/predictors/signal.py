"""Targets that stand for a continuous area, over which the nugget averages out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._typing import Array
from ..fields.points import PointField
from ..parameters import Values
from .base import Task
from .engine import Part, Plan


def _without_nugget(part: Part) -> Part:
    def task(theta: Values) -> Task:
        whole = part.task(theta)
        assert isinstance(whole.field, PointField)
        return replace(whole, field=whole.field.with_signal_targets())

    return replace(part, task=task)


def signal_plan(plan: Plan) -> Plan:
    """A point model's plan, with targets that have no nugget."""
    together = plan.together
    assert together is not None
    return replace(
        plan, parts=lambda joint: map(_without_nugget, plan.parts(joint)), together=lambda: _without_nugget(together())
    )


def over_nugget(function: Callable[[Array], Array], signal: Array, nugget: Array) -> Array:
    """The mean of a function of the signal plus a normal error of variance `nugget`, by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(5 if nugget.max() < 0.5 else 15)
    total = np.zeros(signal.shape)
    for node, weight in zip(nodes, weights / weights.sum(), strict=True):
        total += weight * function(signal + node * np.sqrt(nugget))
    return total
