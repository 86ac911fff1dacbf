"""Any of the models as a scikit-learn regressor. It uses the public API only."""

import copy
import inspect
import re
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from spreg_tidy import GeneralisedResults, InputError, InputTypeError, as_pandas

__all__ = ["SpatialRegressor"]

# The columns that these options name describe a row in some other way than as a covariate.
_NAMING_COLUMNS = (
    *("coords", "random", "partition", "area", "entity", "time"),
    *("offset", "trials", "case_weights", "known_variance", "censored"),
)


class SpatialRegressor(RegressorMixin, BaseEstimator):
    """A spatial model for `Pipeline`, `cross_val_score` and `GridSearchCV`.

    X holds the places as well as the covariates: a geometry column, or the columns that `options["coords"]` names. The
    columns of an array are called `x0`, `x1`, ….

    Parameters
    ----------
    model
        A class such as `PointLM`, `SAR` or `ArealGLM`.
    formula
        The right side of a formula, such as `"rooms + log(area)"`. The default is every column of X but the geometry
        and those that the options name.
    options
        Arguments for the model's `from_formula`, such as `{"cov": "matern", "coords": ["east", "north"]}`. A search
        sets one of them as `options__cov`.
    fit_options
        Arguments for the model's `fit`, such as `{"method": "ml"}`.

    Attributes
    ----------
    results_
        The fit, with its `summary()`, `augment()` and all the rest.

    Examples
    --------
    >>> import spreg_tidy as st
    >>> from spreg_tidy.sklearn import SpatialRegressor
    >>> df = st.datasets.load("columbus")
    >>> X = df[["INC", "HOVAL", "geometry"]]
    >>> lag = SpatialRegressor(st.SAR).fit(X[:44], df["CRIME"][:44])
    >>> lag.predict(X[44:])[0].round(1).item()
    39.3
    """

    def __init__(
        self,
        model: Any,
        formula: str | None = None,
        options: Mapping[str, Any] | None = None,
        fit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.model = model
        self.formula = formula
        self.options = options
        self.fit_options = fit_options

    def set_params(self, **params: Any) -> Self:
        """Set parameters, among them one option as `options__cov`, or a learner's as `options__learner__max_depth`.

        Parameters
        ----------
        **params
            The new values. The dicts and the learner that were given before are copied, and stay as they are.

        Returns
        -------
        SpatialRegressor
            This one.
        """
        nested = {name: value for name, value in params.items() if name.startswith(("options__", "fit_options__"))}
        super().set_params(**{name: value for name, value in params.items() if name not in nested})
        for name, value in sorted(nested.items()):
            attribute, option, *within = name.split("__", 2)
            options = dict(getattr(self, attribute) or {})
            if within and not hasattr(options.get(option), "set_params"):
                raise InputError(
                    f"{name} sets a parameter of {attribute}[{option!r}], which is no estimator. Pass one."
                )
            options[option] = copy.deepcopy(options[option]).set_params(**{within[0]: value}) if within else value
            setattr(self, attribute, options)
        return self

    def _frame(self, x: Any, is_new: bool) -> pd.DataFrame:
        """X as a frame whose columns have names, and whose shapes are its geometry."""
        if not isinstance(x, pd.DataFrame) and hasattr(x, "to_pandas"):
            x = as_pandas(x)
        if not isinstance(x, pd.DataFrame) or not all(isinstance(name, str) for name in x.columns):
            index = x.index if isinstance(x, pd.DataFrame) else None
            values = validate_data(self, x, reset=not is_new, ensure_min_samples=1 if is_new else 2)
            names = getattr(self, "feature_names_in_", [f"x{column}" for column in range(values.shape[1])])
            return pd.DataFrame(values, index, names)
        validate_data(self, x, reset=not is_new, skip_check_array=True)
        if is_new and not hasattr(self, "feature_names_in_"):
            x = x.set_axis([f"x{column}" for column in range(x.shape[1])], axis=1)
        return _with_geometry(x)

    def _right_side(self, frame: pd.DataFrame) -> str:
        if self.formula is not None:
            if "~" in self.formula:
                raise InputError(f"formula={self.formula!r} has a left side, and y is the response. Leave it out.")
            return self.formula
        texts = [text for name in _NAMING_COLUMNS for text in _texts((self.options or {}).get(name))]
        named = {*texts, *re.findall(r"[\w.]+", " ".join(texts))}
        covariates = [name for name, kind in frame.dtypes.items() if name not in named and kind.name != "geometry"]
        return " + ".join(name if name.isidentifier() else f"Q({name!r})" for name in covariates) or "1"

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fit the model.

        Parameters
        ----------
        X
            A frame or an array, with a row per unit and no missing covariate.
        y
            The responses, in the same order.

        Returns
        -------
        SpatialRegressor
            This one, which now has `results_`.
        """
        if not inspect.isclass(self.model) or not hasattr(self.model, "from_formula"):
            raise InputTypeError(f"model={self.model!r} is no model class. Pass one such as spreg_tidy.PointLM.")
        response = str(getattr(y, "name", None) or "y")
        y = validate_data(self, y=y, y_numeric=True)
        frame = self._frame(X, is_new=False)
        check_consistent_length(frame, y)
        right_side = self._right_side(frame)
        if not response.isidentifier():
            response = "y"
        while response in frame.columns:
            response += "_"
        options = {"missing": "raise", **(self.options or {})}
        if not isinstance(X, pd.DataFrame) and _has_own_units(options.get("w")):
            raise InputError(
                "Ready-made weights cannot follow rows that are split into folds, unless those have labels. Pass X as "
                "a pandas frame whose index holds the weights' ids, or give it geometry and a rule such as 'queen'."
            )
        model = self.model.from_formula(f"{response} ~ {right_side}", frame.assign(**{response: y}), **options)
        self.results_ = model.fit(**(self.fit_options or {}))
        return self

    def predict(self, X: Any, return_std: bool = False) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Predict with the best predictor, on the scale of y.

        Parameters
        ----------
        X
            Rows with the columns that `fit` had.
        return_std
            Whether to give the standard error of each prediction of a new observation too.

        Returns
        -------
        ndarray, or a pair of them
            The predictions, and any standard errors. A row that lacks a covariate has NaN.
        """
        check_is_fitted(self)
        frame = self._frame(X, is_new=True)
        scale = "response" if isinstance(self.results_, GeneralisedResults) else "link"
        if not return_std:
            return self.results_.predict(frame, scale=scale).to_numpy(copy=True)
        out = self.results_.augment(frame, se_fit=True, scale=scale, drop=True)
        return out[".fitted"].to_numpy(copy=True), out[".se_fit"].to_numpy(copy=True)


def _has_own_units(w: object) -> bool:
    """Whether the weights are a graph, a matrix or a file, and not a rule that links whatever rows it is given."""
    is_named_rule = isinstance(w, str) and w.lower() in ("queen", "rook")
    return not (w is None or is_named_rule or callable(getattr(w, "links", None)))


def _texts(option: object) -> list[str]:
    """The text in an option that is a name, an expression or a list of names."""
    return [one for one in (option if isinstance(option, list | tuple) else [option]) if isinstance(one, str)]


def _with_geometry(frame: pd.DataFrame) -> pd.DataFrame:
    """A transformer hands on a GeoDataFrame as a plain frame, in which one column still holds the shapes."""
    if hasattr(frame, "active_geometry_name") or frame.empty:
        return frame
    shapes = [name for name in frame.columns if isinstance(frame[name].iloc[0], shapely.Geometry)]
    if len(shapes) != 1:
        return frame
    import geopandas

    return geopandas.GeoDataFrame(frame, geometry=shapes[0])
