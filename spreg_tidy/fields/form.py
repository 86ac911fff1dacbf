"""The form of a model: which spatial terms it has, and the columns of its design."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..linalg.basis import Basis


@dataclass(frozen=True)
class ModelForm:
    """Which terms a model has, and how its design Z = [X, WX] and its W are made."""

    lag: bool
    error: bool
    style: str | None
    plain: Array  # the columns of X that enter as they are
    lagged: Array  # and those that enter lagged
    known_basis: Basis | None = None  # found once the columns are settled
    has_offset: bool = False  # whether a field's designs end with a column for the offset, whose coefficient is one

    @property
    def basis(self) -> Basis:
        """The working basis of Z, which is the identity until one is known."""
        return self.known_basis or Basis.identity(len(self.plain) + len(self.lagged))

    def columns(self, x: Array, lagged: Array) -> Array:
        """Z as the user knows it. `lagged` holds the lags of the lagged columns."""
        return np.hstack([x[:, self.plain], lagged])

    def design(self, x: Array, lagged: Array) -> Array:
        """Z in the working basis."""
        return self.basis.working(self.columns(x, lagged))

    def with_offset(self, design: Array, offset: Array) -> Array:
        """The design as a field has it."""
        return np.column_stack([design, offset]) if self.has_offset else design

    @property
    def field_basis(self) -> Basis:
        return self.basis.with_unit_column() if self.has_offset else self.basis

    def without_lags(self, design: Array) -> Array:
        """The design of Xβ alone, and of any offset."""
        width = len(self.plain) + len(self.lagged)
        return np.hstack([self.basis.leading(design[:, :width], len(self.plain)), design[:, width:]])

    @property
    def spatial(self) -> bool:
        """Whether any term uses the weights."""
        return self.lag or self.error or bool(len(self.lagged))
