"""Functions of the covariance parameters that an estimator minimises."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ...errors import SingularError
from ...fields.base import JointField
from ...fields.gls import Gls, Regression
from ...linalg.newton import Score
from ...parameters import Parametrisation, Theta


class Objective(ABC):
    """A function of the covariance parameters to minimise.

    Attributes
    ----------
    tolerance
        The search ends once a step promises less than this.
    difference
        The step for numerical derivatives.
    is_costly
        Whether each value takes so long that the search should spare what values it can.
    has_exact_hessian
        Whether `score` gives the Hessian itself.
    """

    tolerance = 1e-9
    difference = 2e-4
    is_costly = False
    has_exact_hessian = False

    @abstractmethod
    def __call__(self, theta: Theta) -> float: ...

    def rescaled(self, theta: Theta) -> tuple[float, float] | None:
        """The lowest value over multiples of the covariance, and that multiple, where they have a closed form."""
        return None

    def score(self, parametrisation: Parametrisation) -> Score | None:
        """The gradient and information in the search's position, where differences are not the best way to them."""
        return None

    def first_score(self, parametrisation: Parametrisation) -> Score | None:
        """A cheaper score, whose information is good enough to lead near the minimum."""
        return None

    def rough(self) -> "Objective | None":
        """A much cheaper objective whose minimum is a good start, if there is one."""
        return None


class Likelihood(Objective):
    """Minus the Gaussian log-likelihood."""

    def __init__(self, regression: Regression, reml: bool) -> None:
        self.regression = regression
        self.reml = reml

    @abstractmethod
    def gls(self, theta: Theta) -> Gls:
        """The regression under these parameters."""

    def __call__(self, theta: Theta) -> float:
        try:
            return -self.gls(theta).llf(self.reml)
        except SingularError:
            return np.inf

    def rescaled(self, theta: Theta) -> tuple[float, float]:
        try:
            gls = self.gls(theta)
        except SingularError:
            return np.inf, 1.0
        scale = gls.best_scale(self.reml)
        return -gls.llf(self.reml, scale), scale


class FieldLikelihood(Likelihood):
    """The likelihood under any field."""

    def __init__(self, regression: Regression, reml: bool, field: Callable[[Theta], JointField]) -> None:
        super().__init__(regression, reml)
        self._field = field

    def gls(self, theta: Theta) -> Gls:
        return Gls.under(self._field(theta), self.regression)
