"""What an estimator is."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Generic, Self, TypeVar

from .._typing import Seed
from ..errors import warn_unused
from ..estimates import Estimates
from ..specifications.base import Specification
from .bayes.priors import Priors

Model = TypeVar("Model", bound=Specification)
Value = TypeVar("Value")


def essential(default: Value, refusal: str) -> Value:
    """Declare an option that changes what is estimated, so that another estimator must refuse it and not ignore it.

    `refusal` is the message, in which `{method}` stands for the method that was asked for.
    """
    return field(default=default, metadata={"refusal": refusal})


def noted(default: Value, note: str) -> Value:
    """Declare an option with a `note` for the warning that another estimator ignores it."""
    return field(default=default, metadata={"note": note})


@dataclass(frozen=True)
class Estimator(ABC, Generic[Model]):
    """One way to estimate a model. Its fields are the arguments of `fit` that it takes, with their defaults.

    Attributes
    ----------
    methods
        The values of `method=` that it answers to.
    chosen_by
        An option that must be given too, where another estimator answers to the same method.
    """

    method: str
    methods: ClassVar[tuple[str, ...]]
    chosen_by: ClassVar[str | None] = None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `fit` that make this estimator."""
        return {option.name: getattr(self, option.name) for option in fields(self)}

    def settled(self, specification: Model) -> Self:
        """The same estimator with any defaults that depend on the model filled in, unless it refuses the model."""
        return self

    @abstractmethod
    def estimate(self, specification: Model) -> Estimates:
        """Fit the model. The estimator has been `settled` for it."""

    def for_coefficients_alone(self) -> Self:
        """The estimator for a model in which every other parameter has been fixed."""
        return self

    def full_likelihood(self) -> "Estimator[Model]":
        """The estimator whose likelihood is at its maximum in the coefficients too."""
        return self

    @property
    def likelihood_advice(self) -> str:
        """What to do if its fits have no likelihood."""
        return f"It was made by method={self.method!r}; fit with method='ml'."


@dataclass(frozen=True)
class Sampler(Estimator[Model]):
    """What the Bayesian estimators share."""

    draws: int = 4000
    chains: int = 4
    seed: Seed = None
    priors: Priors = None
    methods = ("bayes",)

    def settled(self, specification: Model) -> Self:
        if specification.start:
            warn_unused("start=", "the sampler finds its own starting values")
        if isinstance(self.priors, dict):  # the caller may go on to change it, and refits must not follow
            return replace(self, priors=dict(self.priors))
        return self

    def for_coefficients_alone(self) -> Self:
        return replace(self, priors=None)

    @property
    def likelihood_advice(self) -> str:
        return "Its posterior is in tidy(conf_int=True), waic() and psis_loo(); or fit with method='ml'."
