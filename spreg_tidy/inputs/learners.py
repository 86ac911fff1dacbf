"""Cross-fitting: copies of a scikit-learn regressor, each of which has never seen one fold of the rows."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from .._typing import Array
from ..errors import InputError, InputTypeError, check_count
from ..progress import track

UNSEEN = -1  # the fold of a row that no copy has seen


@dataclass(frozen=True)
class CrossFit:
    """A learner with its own folds and seed. `learner=regressor` means `learner=CrossFit(regressor)`.

    Parameters
    ----------
    regressor
        A scikit-learn regressor or pipeline. It is copied, and never fitted itself.
    folds
        The number of copies. Each learns from all the folds but one.
    seed
        For the folds, and for any `random_state` that the regressor leaves unset.
    groups
        A column whose levels, such as villages, each stay within one fold. By default the groups are found from the
        sites, the model's random effects and areas, and covariates that whole clusters of sites share.
    """

    regressor: Any
    folds: int = 5
    seed: int = 0
    groups: Hashable | None = None

    def __post_init__(self) -> None:
        from sklearn.base import is_classifier

        regressor = self.regressor
        if isinstance(regressor, type):
            raise InputTypeError(
                f"learner= got the class {regressor.__name__}. Pass an instance: {regressor.__name__}()."
            )
        if not all(hasattr(regressor, name) for name in ("fit", "predict", "get_params")):
            raise InputTypeError(
                f"learner= got a {type(regressor).__name__}, which lacks fit, predict or get_params. Pass a "
                "scikit-learn regressor, such as HistGradientBoostingRegressor()."
            )
        if hasattr(regressor, "__sklearn_tags__") and is_classifier(regressor):
            raise InputTypeError(
                f"{type(regressor).__name__} predicts classes, and a mean is a number. Pass a regressor."
            )
        check_count("folds", self.folds, 3)  # leave-one-out needs copies that lack two folds
        if not isinstance(self.groups, Hashable):
            raise InputTypeError(f"groups is a {type(self.groups).__name__}. Pass the name of a column of the data.")
        check_count("seed", self.seed, 0)


def seeded_copy(regressor: Any, seed: int) -> Any:
    """An unfitted copy that gives the same result each time."""
    from sklearn.base import clone

    copy = clone(regressor)
    unset = [name for name, value in copy.get_params().items() if name.endswith("random_state") and value is None]
    return copy.set_params(**dict.fromkeys(unset, seed))


def weight_argument(regressor: Any) -> str | None:
    """The name under which the regressor's `fit` takes a weight for each row, if it does."""
    from sklearn.utils.validation import has_fit_parameter

    if hasattr(regressor, "steps"):
        name, last = regressor.steps[-1]
        inner = weight_argument(last)
        return None if inner is None else f"{name}__{inner}"
    return "sample_weight" if has_fit_parameter(regressor, "sample_weight") else None


class CrossFitted:
    """The fitted copies.

    Parameters
    ----------
    features, targets, weights
        For each row. A row without a response has a target of NaN.
    folds
        Each row's fold, or `UNSEEN`.

    Attributes
    ----------
    copies
        Copy k has seen no row of fold k.
    """

    def __init__(self, plan: CrossFit, features: Array, targets: Array, weights: Array | None, folds: Array) -> None:
        self.plan = plan
        self.folds = folds
        self._features = features
        self._targets = targets
        self._weights = weights
        self.copies = [self._trained([fold]) for fold in track(range(plan.folds), "Fitting the learner")]

    def _trained(self, left_out: Collection[int]) -> Any:
        rows = ~np.isnan(self._targets) & ~np.isin(self.folds, list(left_out))
        copy = seeded_copy(self.plan.regressor, self.plan.seed)
        argument = weight_argument(copy)
        options = {} if self._weights is None or argument is None else {argument: self._weights[rows]}
        try:
            copy.fit(self._features[rows], self._targets[rows], **options)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The learner {type(copy).__name__} cannot be fitted to {rows.sum():,} rows of the formula's "
                f"{self._features.shape[1]} numeric columns, which it gets as an array: {error}"
            ) from error
        return copy

    @staticmethod
    def _predicted(copy: Any, features: Array) -> Array:
        if not len(features):
            return np.zeros(0)
        values = np.asarray(copy.predict(features), float)
        if values.size != len(features) or not np.isfinite(values).all():
            raise InputError(
                f"The learner {type(copy).__name__} did not predict one finite number for each row. Check its settings."
            )
        return values.ravel()

    def predict(self, features: Array, folds: Array) -> Array:
        """A row of a fold is predicted by the copy that never saw that fold, and any other row by the mean of all."""
        values = np.zeros(len(features))
        is_unseen = folds == UNSEEN
        for fold, copy in enumerate(self.copies):
            rows = is_unseen | (folds == fold)
            values[rows] += self._predicted(copy, features[rows])
        values[is_unseen] /= len(self.copies)
        return values

    def without_each_fold(self) -> Array:
        """Folds × rows: cross-fitted predictions in which no response of one fold has any part.

        The prediction for a row depends on the responses of the other folds. So it would tell a row that is left out
        about its own response, through its neighbours. Here those come from copies that lack both folds.
        """
        count = self.plan.folds
        values = np.empty((count, len(self.folds)))
        for fold, copy in enumerate(self.copies):
            rows = np.isin(self.folds, (fold, UNSEEN))
            values[fold, rows] = self._predicted(copy, self._features[rows])
        for pair in track(list(combinations(range(count), 2)), "Fitting the learner without two folds"):
            copy = self._trained(pair)
            for fold, other in (pair, pair[::-1]):
                rows = self.folds == other
                values[fold, rows] = self._predicted(copy, self._features[rows])
        return values
