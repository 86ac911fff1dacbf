"""What a fit with `learner=` does differently."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..inputs.learned_table import LearnedTable
from ..inputs.table import Table
from ..predictors.engine import Forecast
from .members import lacking_member


def facts(table: Table) -> dict[str, str]:
    """What the summary says of the learner."""
    if not isinstance(table, LearnedTable):
        return {}
    plan = table.learned.plan
    return {
        "Learner": type(plan.regressor).__name__,
        "Learner's folds": f"{plan.folds}, of {table.groups.of_units.max() + 1:,} groups",
        "Learner's R²": f"{table.learned_share:.3f}",
    }


def cautions(table: Table) -> list[str]:
    if not table.has_learner:
        return []
    return [
        "The covariate `learner` is a prediction from rows in other folds. Its test and the information criteria take "
        "it as given, so judge this fit by cross_validate()."
    ]


def learned_table(table: Table, member: str, model: str) -> LearnedTable:
    """The table of a fit that was asked for a member which needs a learner."""
    if not isinstance(table, LearnedTable):
        raise lacking_member(member, model)
    return table


def leave_one_out(table: LearnedTable, on_table: Callable[[Table], Forecast]) -> Forecast:
    """Each fold's rows are left out in turn from a fit whose learner has seen none of that fold's responses."""
    marks = []
    results = []
    for is_in_fold, other in table.without_each_fold():
        marks.append(is_in_fold[table.observed])
        results.append(on_table(other))
    fold = np.argmax(marks, axis=0)
    rows = np.arange(len(fold))

    def gathered(name: str) -> Any:
        values = [getattr(result, name) for result in results]
        return None if values[0] is None else np.array(values)[fold, rows]

    first = results[0]
    return Forecast(first.frame, first.predictor, gathered("fitted"), gathered("se"), gathered("moments"))
