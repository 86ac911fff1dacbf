"""What the specifications for points and for areas share: a regression whose errors have a covariance structure."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from .._typing import Array, Sparse
from ..covariances.sites import Groups
from ..covariances.structure import CovarianceStructure, Remark
from ..errors import InputError, examples, warn_unused
from ..families import Family, Observations, suitable_family
from ..fields.base import JointField
from ..inputs import censoring, precisions
from ..inputs.frames import refuse_rows
from ..inputs.groups import Grouping
from ..inputs.table import Rows, Table
from ..parameters import ModelParameter, Parametrisation, Theta, Values, parameter_values
from .base import Specification

LikelihoodFields: TypeAlias = Callable[[Values], Callable[[Array], JointField]]  # of the parameters, then the noise


class Sample(NamedTuple):
    """The positions of some rows among the observed ones, and the fields of those alone."""

    rows: Array
    fields: LikelihoodFields


class CovarianceSpecification(Specification):
    """Xβ plus a Gaussian error. That is the response itself or, under a family, its linear predictor."""

    covariance: CovarianceStructure

    def __init__(self, table: Table, grouping: Grouping, family: Family | None) -> None:
        self.table = table
        self.grouping = grouping
        self.family = family

    def read_groups(self, batches: list[Rows]) -> Groups:
        return Groups(*self.grouping.read(self.table, batches))

    @abstractmethod
    def field(self, theta: Values, noise: Array | None = None) -> JointField:
        """The distribution of the error, whose first nodes are the units.

        The observed ones have their known variances, or else the `noise` of a generalised model's working data.
        """

    @abstractmethod
    def fields_for_likelihood(self, theta: Values) -> Callable[[Array], JointField]:
        """The field as a function of the noise, of which only the observed units' covariance need be right."""

    def sample(self) -> Sample | None:
        """Some of the observed rows, on which to start the search, if each likelihood of them all is very costly."""
        return None

    @property
    @abstractmethod
    def links(self) -> Sparse:
        """The W that lags covariates."""

    @abstractmethod
    def facts(self) -> dict[str, str]:
        """What the summary says of the model."""

    @property
    def likelihood_kind(self) -> Hashable:
        """What approximates the likelihood, or None if it is exact."""
        return None

    def data_remarks(self, theta: Values) -> list[Remark]:
        """Whatever in the data these parameters cannot describe."""
        return []

    # The parameters.

    @property
    def family_parameters(self) -> dict[str, ModelParameter]:
        return {} if self.family is None else {parameter.name: parameter for parameter in self.family.parameters}

    @property
    def parameters(self) -> dict[str, ModelParameter]:
        """All but the coefficients."""
        return self.covariance.parameters | self.family_parameters

    @property
    def held(self) -> Theta:
        """The parameters that are not estimated unless the user starts them, with their values."""
        return self.covariance.held

    @property
    def free_names(self) -> list[str]:
        return [name for name in self.parameters if name not in self.fixed]

    def parametrisation(self, variance: float) -> Parametrisation:
        """The axes of a search for the free parameters. `variance` is a typical value for the variances' sum."""
        axes = self.covariance.axes(self.fixed, variance)
        if self.family is not None:
            of_family = self.family.axes(self.observations.y, variance)
            axes |= {name: axis for name, axis in of_family.items() if name not in self.fixed}
        return Parametrisation(axes, self.fixed)

    def _read_parameters(self, fixed: object, start: object, released: Collection[str] = ()) -> None:
        """Take the user's `fixed=` and `start=`. `released` names held parameters that are to be estimated anyway."""
        for name in set(self.covariance.parameters) & set(self.family_parameters):
            raise InputError(f"Both cov= and the family have a parameter called {name!r}. Rename the component's.")
        given = self._checked_values(fixed, "fixed")
        starts = self._checked_values(start, "start")
        self.start = {name: value for name, value in starts.items() if name not in given}
        overruled = [name for name in starts if name in given and starts[name] != given[name]]
        if overruled:
            warn_unused(f"The start for {examples(overruled)}", "fixed= holds it at another value")
        # Starting a parameter that is held by default asks for it to be estimated. Its held value does not, if it comes
        # among the starts of others, as it does when they are an earlier fit's estimates.
        held = self.held
        is_all_held = set(starts) <= set(held)
        started = [name for name, value in starts.items() if is_all_held or value != held.get(name)]
        released = self.covariance.released_with([*released, *started])
        still_held = {name: value for name, value in held.items() if name not in released}
        self.fixed = self.covariance.without_idle(still_held | given, given)

    def _checked_values(self, given: object, argument: str) -> Theta:
        if isinstance(given, Mapping | pd.Series):
            given = {self._parameter_name(key): value for key, value in dict(given).items()}
        parameters = self.parameters
        values = parameter_values(given, list(parameters), argument)
        for name, value in values.items():
            lower = parameters[name].lower
            upper = parameters[name].upper
            if not lower <= value <= upper:
                raise InputError(
                    f"{argument} gives {name} = {value:g}. It must lie between {lower:.4g} and {upper:.4g}."
                )
        return values

    def _parameter_name(self, key: Hashable) -> Hashable:
        """A random term may be written with brackets or without spaces, and an intercept by its factor alone."""
        if key in self.covariance.spatial:
            return key
        random = {name.replace(" ", ""): name for name in self.covariance.random}
        short = str(key).replace(" ", "").removeprefix("(").removesuffix(")")
        return random.get(short, random.get(f"1|{short}", key))

    # The family.

    def trials(self, rows: Rows) -> Array:
        """Each row's number of trials, which is one unless the model was given any."""
        trials = self.table.numbers("trials", rows, 1.0)
        refuse_rows(rows.index, (trials < 0) | (trials % 1 > 0), "trials is no count", "Pass whole numbers")
        return trials

    def family_for(self, rows: Rows) -> Family:
        """The family with the trials of these rows."""
        assert self.family is not None
        return self.family.with_trials(self.trials(rows))

    @property
    def observations(self) -> Observations:
        """The observed rows under the family."""
        table = self.table
        seen = table.observed
        y = np.where(table.is_censored, table.bounds, table.y)
        return Observations(
            y[seen], self.offset[seen], self.family_for(table.units.take(seen)), table.is_censored[seen]
        )

    def check_responses(self) -> None:
        """Refuse responses that the family cannot take, or that lack what they need."""
        table = self.table
        precisions.check_observed_rows(table)
        if self.family is None:
            return
        censoring.check_bounds(table)
        advice = "Without exposure nothing can be observed. Make the response of those rows NaN"
        refuse_rows(table.index, np.isinf(self.offset) & table.observed, "The offset is the logarithm of 0", advice)
        for rows, fault, advice in self.family_for(table.units).invalid(table.y):
            is_about_trials = "trials" in fault
            refuse_rows(
                table.index, rows, fault, advice if is_about_trials else f"{advice}. {suitable_family(table.y)}"
            )

    def draw(self, theta: Values, beta: Array, rng: np.random.Generator, size: int) -> Array:
        """Units × `size` responses under these parameters."""
        mean = self.design @ beta + self.offset
        link = mean[:, None] + self.field(theta).draw(rng, size)[: len(mean)]
        if self.family is None:
            return link
        return self.family_for(self.table.units).at(theta).draw(link.T, rng).T
