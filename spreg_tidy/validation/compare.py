"""`compare`: several models and predictors on the same folds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Seed
from ..errors import InputError, check_level
from ..predictors import registry
from ..tidiers.protocol import Fitted
from ..tidiers.tables import named
from .folds import Fold, folds_unless_closed_form
from .run import run

PAIRED = ("rmse", "crps", "log_score")


def compare(
    models: Any,
    predictors: Any = None,
    folds: Any = 10,
    *,
    refit: bool | None = None,
    seed: Seed = 0,
    n_jobs: int | None = None,
    groups: Any = None,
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
    shared = folds_unless_closed_form(first, folds, groups, refit, seed)
    names, results = [], []
    for name, fit in fits.items():
        place = _places(first, fit, name)
        own = shared and [Fold(fold.label, place[fold.test], place[fold.hidden]) for fold in shared]
        usable = [p for p in map(registry.get, wanted) if p.needs in (None, *fit._features)]
        tested = np.concatenate([fold.test for fold in own]) if own else place
        back = np.argsort(np.argsort(tested, kind="stable"))  # each tested row's place in the predictions
        for result in run(fit, own, usable, refit, n_jobs, False) if usable else ():
            names.append({"model": name, "predictor": result._predictions.attrs["predictor"]})
            results.append((result, back))
    if not results:
        raise InputError("None of these predictors has meaning for these models. See predictors.available(res).")

    complete = np.all([result._predictions[".fitted"].notna().to_numpy()[back] for result, back in results], axis=0)
    tables = [result._table(level, False, True, back[complete]) for result, back in results]
    best = min(tables, key=lambda table: table["crps"][0])
    for row, table in zip(names, tables, strict=True):
        row |= {"n": int(complete.sum()), "coverage": table["coverage"][0]}
        for score in PAIRED:
            gap = table[score] - best[score]
            row |= {score: table[score][0], f"{score}_diff": gap[0], f"{score}_diff_se": gap[1:].sem()}
    return pd.DataFrame(names).sort_values("crps", kind="stable", ignore_index=True)


def _places(first: Fitted, other: Fitted, name: str) -> Array:
    """Where each observed row of `first` is among those of `other`."""
    (ours, y), (theirs, other_y) = ((t.index[t.observed], t.y[t.observed]) for t in (first._table, other._table))
    place = np.arange(len(ours)) if ours.equals(theirs) or not theirs.is_unique else theirs.get_indexer(ours)
    if len(ours) != len(theirs) or (place < 0).any() or not np.allclose(y, other_y[place], rtol=1e-12, atol=0):
        raise InputError(
            f"The model {name!r} has other rows or another response than the first ({len(theirs):,} observed rows "
            f"against {len(ours):,}), so their scores cannot be paired. Fit all of them to the same rows and response."
        )
    return place
