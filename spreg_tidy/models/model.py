"""What every model has, whatever its family."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, ClassVar, Self, TypeVar, cast

import numpy as np

from .._typing import Array
from ..errors import InputError, NotAvailableError, count, examples
from ..fields.autoregressive import Recipe
from ..inputs.expressions import caller_scope
from ..inputs.frames import as_frame
from ..inputs.geometry import Places
from ..inputs.neighbours import Neighbours
from ..inputs.source import Source
from ..inputs.table import Rows, Table
from ..linalg.basis import Basis
from ..linalg.blas import one_thread
from ..memory import explained_shortage

Method = TypeVar("Method", bound=Callable[..., Any])
SMALL_MODEL = 600  # units

_VERBS = frozenset(
    [
        "summary",
        "tidy",
        "glance",
        "augment",
        "predict",
        "get_prediction",
        "simulate",
        "anova",
        "impacts",
        "specification_tests",
        "cross_validate",
        "loocv",
        "posterior_predict",
        "marginal_effect",
        "plot",
    ]
)


class Model(ABC):
    """A model holds its data and never changes; `fit` returns separate results.

    The verbs of the results also work on the model, which then fits itself once with the defaults.
    """

    _title: ClassVar[str]
    _memory_advice: ClassVar[str] = (
        "Look for what is large: the links of each unit (weights.KNN(8) has few), a factor's levels, or a spline's df."
    )
    _features: frozenset[str]
    _table: Table
    _arguments: dict[str, Any]  # plain values that build the model again from its table's data
    _weights: Sequence[Neighbours] = ()
    exog_names: list[str]

    @classmethod
    def _from_formula(cls, formula: str, data: Any, *arguments: Any, **options: Any) -> Self:
        """Further arguments are those that the constructor takes after `endog` and `exog`."""
        with explained_shortage(f"Building this {cls.__name__}", cls._memory_advice):
            return cls(Source(formula, as_frame(data, "data"), caller_scope()), None, *arguments, **options)

    @abstractmethod
    def __init__(self, endog: Any, exog: Any) -> None: ...

    @staticmethod
    def _source(endog: Any, exog: Any) -> Source:
        return endog if isinstance(endog, Source) else Source.from_arrays(endog, exog, caller_scope())

    @abstractmethod
    def fit(self) -> Any:
        """Estimate the parameters."""

    @abstractmethod
    def _hiding(self, units: Array) -> Self:
        """The same model with the responses of some units unknown."""

    @property
    @abstractmethod
    def _recipe(self) -> Recipe:
        """The columns of the design."""

    @property
    def _basis(self) -> Basis:
        """That in which the estimators and the predictors see the design."""
        return self._recipe.basis

    @abstractmethod
    def _adopt_basis(self, basis: Basis) -> None:
        """Take the basis in which a saved fit's coefficients are expressed."""

    def _places(self, rows: Rows) -> Places | None:
        """Where every row of a frame lies, usable or not, in the fit's CRS."""
        own, places = self._table.all_places, Places.of(rows.frame)
        return None if own is None or places is None else own.conform(places)

    def _copy(self, table: Table) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("_default_results", None)
        other._table = table
        return other

    @cached_property
    def _default_results(self) -> Any:
        return self.fit()

    def __getattr__(self, name: str) -> Any:
        if name in _VERBS:
            return getattr(self._default_results, name)
        error = AttributeError if name.startswith("_") else NotAvailableError
        raise error(f"{type(self).__name__} has no attribute {name!r}. Estimates come from .fit().")

    @property
    def formula(self) -> str:
        """The formula as it was given, or the one that was made for arrays."""
        return self._table.formula

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._table.response_name

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {count(len(self._table.rows), 'unit')}>"


def formula_constructor(declaration: Method) -> Method:
    """Supply the body of a family's `from_formula`, whose declaration spells out its arguments for `help` and editors.

    Only the arguments that were given are passed on. So a user's subclass keeps its own defaults, and may add others.
    """

    @wraps(declaration)
    def from_formula(cls: type[Model], formula: str, data: Any, *arguments: Any, **options: Any) -> Model:
        return cls._from_formula(formula, data, *arguments, **options)

    return cast(Method, from_formula)


def estimator(fit: Method) -> Method:
    """What every `fit` method does around its own work.

    A small model keeps BLAS on one thread throughout. Otherwise its rounding would depend on whether another thread
    happened to hold that limit.
    """

    @wraps(fit)
    def guarded(model: Model, *arguments: Any, **options: Any) -> Any:
        is_small = len(model._table.rows) <= SMALL_MODEL
        with explained_shortage(f"Fitting this {type(model).__name__}", model._memory_advice), one_thread(is_small):
            return fit(model, *arguments, **options)

    return cast(Method, guarded)


def parameter_values(given: Any, allowed: list[str], argument: str) -> dict[str, float]:
    """Check the dict passed as `fixed=` or `start=`."""
    try:
        values = {str(name): float(value) for name, value in dict({} if given is None else given).items()}
    except (TypeError, ValueError):
        raise InputError(f"{argument}={given!r} is not a dict of numbers. Write {{{allowed[0]!r}: 0.5}}.") from None
    for name, value in values.items():
        if name not in allowed:
            raise InputError(f"{argument} names {name!r}, which this model lacks. It has {examples(allowed, 20)}.")
        if not np.isfinite(value):
            raise InputError(f"{argument} gives {name} = {value}. Pass a finite number.")
    return values
