"""What every model has, whatever its family."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial, wraps
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

import pandas as pd
from numpy.typing import ArrayLike

from ..errors import InputError, InputTypeError, NotAvailableError, count, examples
from ..estimators.base import Estimator
from ..estimators.choice import choose_estimator
from ..inputs.expressions import caller_scope
from ..inputs.frames import as_frame
from ..inputs.source import Source
from ..linalg.blas import one_thread
from ..memory import explained_shortage
from ..results.base import Results
from ..results.cards import model_card
from ..results.fit import BaseFit
from ..results.kinds import results_of
from ..specifications.base import Labels, Specification
from ..tidiers.card import card_html

Endog: TypeAlias = ArrayLike | Source  # `from_formula` and `load` hand the constructor a Source in place of the arrays
PerRow: TypeAlias = str | ArrayLike | None  # a column, an expression in columns, or an array
Kind = TypeVar("Kind", bound=Results)
Method = TypeVar("Method", bound=Callable[..., Any])
SMALL_MODEL = 600  # units

_ELSEWHERE = {
    "weights": "Spatial weights are w=, and the precisions of a Gaussian model's rows are case_weights=",
    "case_weights": "It belongs to the Gaussian models. For the size of a row here, see offset= and trials=",
    "known_variance": "It belongs to PointLM and ArealLM. In the other Gaussian models, see case_weights=",
    "censored": "It belongs to PointGLM and ArealGLM, for counts",
    "learner": "It belongs to the Gaussian models. For amounts, fit PointLM or ArealLM to their logarithm",
    "area": "It belongs to ArealLM and ArealGLM. A panel has entity=, and points may share a site",
}
_VERBS = frozenset(
    [
        "summary",
        "tidy",
        "glance",
        "augment",
        "predict",
        "get_prediction",
        "simulate",
        "aggregate",
        "scenario",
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
    _specification: Specification

    @abstractmethod
    def __init__(self, endog: Endog, exog: ArrayLike | None) -> None: ...

    @classmethod
    def _from_formula(cls, formula: str, data: pd.DataFrame, *arguments: Any, **options: Any) -> Self:
        """Further arguments are those that the constructor takes after `endog` and `exog`."""
        for name in set(options) & set(_ELSEWHERE):
            parameters = inspect.signature(cls).parameters
            if name not in parameters and all(one.kind != one.VAR_KEYWORD for one in parameters.values()):
                raise InputTypeError(f"{cls.__name__} has no argument {name}=. {_ELSEWHERE[name]}.")
        with explained_shortage(f"Building this {cls.__name__}", cls._memory_advice):
            return cls(Source(formula, as_frame(data, "data"), caller_scope()), None, *arguments, **options)

    @staticmethod
    def _source(endog: Endog, exog: ArrayLike | None) -> Source:
        return endog if isinstance(endog, Source) else Source.from_arrays(endog, exog, caller_scope())

    def _adopt(self, specification: Specification, **arguments: object) -> None:
        """`arguments` are the plain values from which the constructor builds the same model again."""
        specification.title = self._title
        specification.arguments = arguments
        self._specification = specification
        specification.labels = Labels(specification.names, specification.names)

    @abstractmethod
    def fit(self) -> Results:
        """Estimate the parameters."""

    def _fitted(self, kind: type[Kind], **options: object) -> Kind:
        """What every `fit` does with its arguments.

        A small model keeps BLAS on one thread throughout. Otherwise its rounding would depend on whether another thread
        happened to hold that limit.
        """
        specification = self._specification
        is_small = len(specification.table.rows) <= SMALL_MODEL
        with explained_shortage(f"Fitting this {type(self).__name__}", self._memory_advice), one_thread(is_small):
            estimator = choose_estimator(specification, options)
            results = results_of(self, specification, estimator, estimator.estimate(specification))
        assert isinstance(results, kind)
        if not type(self).fit.__module__.startswith("spreg_tidy."):
            results.__spreg_fit__().own_fit = partial(_by_own_fit, self)
        return results

    @cached_property
    def _default_results(self) -> Results:
        return self.fit()

    def __spreg_fit__(self) -> BaseFit:
        return self._default_results.__spreg_fit__()

    def __spreg_specification__(self) -> Specification:
        return self._specification

    def __getattr__(self, name: str) -> Any:
        if name in _VERBS:
            return getattr(self._default_results, name)
        error = AttributeError if name.startswith("_") else NotAvailableError
        raise error(f"{type(self).__name__} has no attribute {name!r}. Estimates come from .fit().")

    @property
    def formula(self) -> str:
        """The formula as it was given, or the one that was made for arrays."""
        return self._specification.table.formula

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients. As in statsmodels, you may put others in their place."""
        return self._specification.labels.shown

    @exog_names.setter
    def exog_names(self, names: Sequence[str]) -> None:
        shown = self._specification.labels.shown
        if len(names) != len(shown) or isinstance(names, str):
            raise InputError(f"exog_names needs a list of {count(len(shown), 'name')}, and got {examples(names)}.")
        shown[:] = names

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._specification.table.response_name

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.formula}, {count(len(self._specification.table.rows), 'unit')}>"

    def _repr_html_(self) -> str | None:
        return card_html(lambda: model_card(self._specification, type(self).__name__))


def formula_constructor(declaration: Method) -> Method:
    """Supply the body of a family's `from_formula`, whose declaration spells out its arguments for `help` and editors.

    Only the arguments that were given are passed on. So a user's subclass keeps its own defaults, and may add others.
    """

    @wraps(declaration)
    def from_formula(cls: type[Model], formula: str, data: pd.DataFrame, *arguments: Any, **options: Any) -> Model:
        return cls._from_formula(formula, data, *arguments, **options)

    return cast(Method, from_formula)


def respecified(model: Model, specification: Specification) -> Model:
    """A copy of the model with the specification of a saved fit or of a fold."""
    other = copy.copy(model)
    vars(other).pop("_default_results", None)
    other._specification = specification  # noqa: SLF001 (a method for this would be a public member of every model)
    return other


def _by_own_fit(model: Model, specification: Specification, estimator: Estimator[Any]) -> BaseFit:
    options = {name: value for name, value in estimator.options.items() if value is not None}
    return respecified(model, specification).fit(**options).__spreg_fit__()
