"""One part of a model, as a likelihood-ratio test must know it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import scipy.sparse as sp

from .._typing import Array, Sparse
from ..linalg.sparse import submatrix

SPATIAL_PART = "spatial covariance"  # the name of such a part; the further terms of a sum add their numbers to it


@dataclass(frozen=True)
class NestedPart:
    """One part of a model beside its mean: a spatial lag, a term of a covariance or a random effect.

    Attributes
    ----------
    form
        Its functional form, such as `"exponential"`.
    values
        Its parameters, with None for those that are estimated.
    layout
        What ties it to the rows: weights, coordinates or group codes.
    switch
        The parameter at whose zero the part vanishes, if there is one.
    boundaries
        The values at which a parameter is on the edge of its range. A switch's zero is one unless this is given.
    independent_at
        The values, if any, at which the part is a nugget whose variance is its switch.
    prefix
        What the names of its parameters begin with in the model's tables.
    """

    form: str
    values: Mapping[str, float | None]
    layout: Sparse | Array | None = None
    switch: str | None = None
    boundaries: Mapping[str, float] | None = None
    independent_at: Mapping[str, float] | None = None
    prefix: str = ""

    @property
    def edges(self) -> Mapping[str, float]:
        if self.boundaries is not None:
            return self.boundaries
        return {} if self.switch is None else {self.switch: 0.0}

    @property
    def is_switched_off(self) -> bool:
        return self.switch is not None and self.values[self.switch] == 0

    def reordered(self, order: Array) -> "NestedPart":
        if self.layout is None:
            return self
        return replace(self, layout=submatrix(self.layout, order) if sp.issparse(self.layout) else self.layout[order])
