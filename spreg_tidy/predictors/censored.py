"""Plans that hold some of a fit's censored rows."""

from dataclasses import replace

import numpy as np

from ..inputs.table import Table
from .engine import Part, Plan


def with_bounds(plan: Plan, table: Table) -> Plan:
    """The plan with the bounds of those of its rows that the fit knows to be censored.

    With another exposure a row keeps its rate, but is no longer the count that was bounded.
    """
    if plan.own is None or not (table.is_censored[plan.own] & (plan.own >= 0)).any():
        return plan
    bounds = np.full(len(plan.rows.frame), np.nan)
    has_own_exposure = np.isclose(plan.offset, table.numbers("offset", table.units)[plan.own], rtol=0, atol=1e-6)
    bounds[plan.rows.rows] = np.where((plan.own >= 0) & has_own_exposure, table.bounds[plan.own], np.nan)
    nodes = np.flatnonzero(table.is_censored)

    def marked(part: Part) -> Part:
        return replace(part, task=lambda theta: replace(part.task(theta), _censored=nodes))

    together = plan.together
    assert together is not None
    return replace(
        plan, parts=lambda joint: map(marked, plan.parts(joint)), together=lambda: marked(together()), bounds=bounds
    )
