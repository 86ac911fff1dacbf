"""`compare`: several models and predictors on the same folds."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._typing import Array, Seed
from ..errors import InputError, check_level
from ..predictors import registry
from ..predictors.base import PredictorLike
from ..tidiers.protocol import Fit
from ..tidiers.tables import named
from .folds import Fold, FoldsLike, folds_unless_closed_form
from .result import HeldOut
from .run import run

PAIRED = ("rmse", "crps", "log_score")


@dataclass(frozen=True)
class _Candidate:
    """One model with one predictor. `rows` puts its predictions in an order that all the candidates share."""

    model: str
    held_out: HeldOut
    rows: Array


def compare(
    models: object,
    predictors: PredictorLike | Sequence[PredictorLike] = None,
    folds: FoldsLike = 10,
    *,
    refit: bool | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    groups: Hashable | ArrayLike | None = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Cross-validate every pair of model and predictor on the same folds.

    Only the rows that every pair predicts are scored.

    Parameters
    ----------
    models
        Results or a model, a list of them, or a dict by name. They must share their observed rows.
    predictors
        One or a list. A predictor is skipped for the models where it has no meaning.
    folds, refit, seed, n_jobs, groups
        As for `cross_validate`.
    level
        The coverage that the intervals aim at, to set beside `coverage`.

    Returns
    -------
    DataFrame
        A row per pair, with the best CRPS first. After `model, predictor, n, coverage` come `rmse`, `crps` and
        `log_score`. Each has its `_diff` from the first row's, and the `_diff_se` of that paired difference over the
        folds.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> df = st.datasets.load("columbus")
    >>> res = st.SAR.from_formula("CRIME ~ INC + HOVAL", df).fit()
    >>> st.compare(res, ["TC", "BP"], folds="loo").set_index("predictor")["rmse"].round(1).to_dict()
    {'BP': 10.7, 'TC': 12.1}
    """
    check_level(level)
    fits = named(models if isinstance(models, list | tuple) else [models], {})
    if not fits:
        raise InputError("compare() got no models. Pass some, as in compare({'lag': res1, 'error': res2}).")
    wanted: Sequence[Any] = predictors if isinstance(predictors, list | tuple) else [predictors or "BP"]
    first = next(iter(fits.values()))
    shared_folds = folds_unless_closed_form(first, folds, groups, refit, seed)
    candidates = []
    for name, fit in fits.items():
        positions = _positions(first, fit, name)
        own_folds = None
        if shared_folds is not None:
            own_folds = [Fold(fold.label, positions[fold.test], positions[fold.hidden]) for fold in shared_folds]
        tested = np.concatenate([fold.test for fold in own_folds]) if own_folds else positions
        usable = [p for p in map(registry.get, wanted) if p.needs in (None, *fit.features)]
        if usable:
            results, _ = run(fit, own_folds, usable, refit, n_jobs, back_transform=False)
            rows = np.argsort(np.argsort(tested, kind="stable"))
            candidates += [_Candidate(name, held_out, rows) for held_out in results]
    if not candidates:
        raise InputError("None of these predictors has meaning for these models. See predictors.available(res).")
    return _paired_scores(candidates, level)


def _paired_scores(candidates: list[_Candidate], level: float) -> pd.DataFrame:
    """Score the rows that every candidate predicts, and set each candidate against the one with the best CRPS."""
    complete = np.all([candidate.held_out.predicted[candidate.rows] for candidate in candidates], axis=0)
    # The first row of each table is for all the rows together, and the others are for the folds.
    tables = [one.held_out.statistics(level, by_fold=True, rows=one.rows[complete]) for one in candidates]
    best = min(tables, key=lambda table: table["crps"][0])
    rows = []
    for candidate, table in zip(candidates, tables, strict=True):
        row = {
            "model": candidate.model,
            "predictor": candidate.held_out.frame.attrs["predictor"],
            "n": int(complete.sum()),
            "coverage": table["coverage"][0],
        }
        for score in PAIRED:
            difference = table[score] - best[score]
            row[score] = table[score][0]
            row[f"{score}_diff"] = difference[0]
            row[f"{score}_diff_se"] = difference[1:].sem()
        rows.append(row)
    return pd.DataFrame(rows).sort_values("crps", kind="stable", ignore_index=True)


def _observed_responses(fit: Fit) -> tuple[pd.Index, Array]:
    """The labels and the responses of the observed rows."""
    table = fit.table
    return table.index[table.observed], table.y[table.observed]


def _positions(first: Fit, other: Fit, name: str) -> Array:
    """Where each observed row of `first` is among those of `other`."""
    ours, y = _observed_responses(first)
    theirs, other_y = _observed_responses(other)
    by_position = ours.equals(theirs) or not theirs.is_unique
    positions = np.arange(len(ours)) if by_position else theirs.get_indexer(ours)
    if (
        len(ours) != len(theirs)
        or (positions < 0).any()
        or not np.allclose(y, other_y[positions], rtol=1e-12, atol=0, equal_nan=True)
    ):
        raise InputError(
            f"The model {name!r} has other rows or another response than the first ({len(theirs):,} observed rows "
            f"against {len(ours):,}), so their scores cannot be paired. Fit all of them to the same rows and response."
        )
    return positions
