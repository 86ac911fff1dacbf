"""What every specification has, whatever the kind of model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, Self

from .._typing import Array
from ..families import Family
from ..fields.form import ModelForm
from ..fields.unit_values import UnitValues
from ..inputs import precisions
from ..inputs.geometry import Places
from ..inputs.neighbours import Neighbours
from ..inputs.table import Rows, Table
from ..linalg.basis import Basis
from ..parameters import Theta
from .lagged import design_names


class Labels(NamedTuple):
    """The formula's names for the coefficients, and those that tables show, which a user may replace."""

    written: list[str]
    shown: list[str]


def values_of(table: Table, rows: Rows, own: Array | None = None) -> UnitValues:
    """The numbers of some rows. `own` gives the fit's unit that each is, or −1."""
    weights = precisions.case_weights(table, rows, own)
    return UnitValues(rows.x, table.numbers("offset", rows), weights, precisions.known_variance(table, rows, own))


class Specification(ABC):
    """All that an estimator or a prediction needs to know of a model. It never changes; its methods give copies.

    Attributes
    ----------
    title
        What the summary calls the model.
    features
        What the model has, for `Predictor.needs`.
    form
        The columns of the design, and their working basis.
    design
        Those columns for every unit, in that basis.
    fixed, start
        The parameters that are not estimated, and starting values for some others.
    family
        How the response is observed, or None where it is the Gaussian field itself.
    weights
        The sets of weights: W, and then M where it differs.
    arguments
        Plain values from which the model's constructor builds it again, given the table's data.
    """

    title: str
    features: frozenset[str]
    table: Table
    form: ModelForm
    design: Array
    fixed: Theta
    start: Theta
    family: Family | None = None
    weights: Sequence[Neighbours] = ()
    arguments: Mapping[str, object]
    labels = Labels([], [])

    @abstractmethod
    def _adopt(self, form: ModelForm) -> None:
        """Take these columns, in this basis, for the design."""

    @abstractmethod
    def _settle(self) -> None:
        """Adopt those of the form's columns that the observed rows can estimate."""

    def hiding(self, units: Array) -> Self:
        """The same model with the responses of some units unknown."""
        return self.on_table(self.table.hiding(units))

    def on_table(self, table: Table) -> Self:
        """The same model for the same units, with other responses or another learned covariate."""
        other: Self = copy.copy(self)
        other.table = table
        other._settle()
        return other

    def in_basis(self, basis: Basis) -> Self:
        """The same model in the basis in which a saved fit's coefficients are expressed."""
        other: Self = copy.copy(self)
        other._adopt(replace(self.form, known_basis=basis))
        return other

    def holding(self, fixed: Theta, start: Theta | None = None) -> Self:
        """The same model with other parameters fixed, and perhaps with other starting values."""
        other = copy.copy(self)
        other.fixed = dict(fixed)
        other.start = self.start if start is None else dict(start)
        return other

    @property
    def basis(self) -> Basis:
        """The basis in which the estimators and the predictors see the design."""
        return self.form.basis

    @property
    def names(self) -> list[str]:
        """The names of the coefficients."""
        shown = dict(zip(*self.labels, strict=False))
        return [shown.get(name, name) for name in self.written_names]

    @property
    def written_names(self) -> list[str]:
        """The names that the formula gives them."""
        return design_names(self.form, self.table)

    @property
    def offset(self) -> Array:
        """The known part of each unit's mean."""
        return self.table.numbers("offset", self.table.units)

    @property
    def added_offset(self) -> Array:
        """The offset, where it is simply added to the field. A spatial lag spreads it, so there it is in the field."""
        return self.offset

    @property
    def has_offset_column(self) -> bool:
        """Whether the designs of its fields end with a column for the offset, whose coefficient is one."""
        return False

    @property
    def response(self) -> Array:
        """Each unit's response less its `added_offset`, with NaN where it is missing."""
        return self.table.y - self.added_offset

    @property
    def is_weighted(self) -> bool:
        return precisions.CASE_WEIGHTS in self.table.declared

    @property
    def unit_values(self) -> UnitValues:
        return values_of(self.table, self.table.units)

    @property
    def noise(self) -> Array | None:
        """The known variance of each observed unit's sampling error, if the model has one."""
        if precisions.KNOWN_VARIANCE not in self.table.declared:
            return None
        return precisions.known_variance(self.table, self.table.units)[self.table.observed]

    @property
    def observed_design(self) -> Array:
        return self.design[self.table.observed]

    def places(self, rows: Rows) -> Places | None:
        """Where every row of a frame lies, usable or not, in the fit's CRS."""
        own = self.table.all_places
        places = Places.of(rows.frame)
        if own is None or places is None:
            return None
        return own.conform(places)


class HasSpecification(Protocol):
    """A model or its results. The method has a special name so as to stay out of their public members."""

    def __spreg_specification__(self) -> Specification: ...
