"""The numbers that a model on a graph has for its units."""

from dataclasses import dataclass, fields

import numpy as np

from .._typing import Array


@dataclass(frozen=True)
class UnitValues:
    """All the numbers that a model on a graph has for some units, apart from their responses."""

    x: Array
    offset: Array
    case_weights: Array
    known_variance: Array

    def __len__(self) -> int:
        return len(self.x)

    @property
    def arrays(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)]

    def take(self, which: Array | slice) -> "UnitValues":
        return UnitValues(*[values[which] for values in self.arrays])

    def join(self, other: "UnitValues") -> "UnitValues":
        return UnitValues(*[np.concatenate(pair) for pair in zip(self.arrays, other.arrays, strict=True)])

    def replacing(self, positions: Array, other: "UnitValues") -> "UnitValues":
        """The same units, with the values of `other` at these positions."""
        source = np.arange(len(self))
        source[positions] = len(self) + np.arange(len(other))
        return self.join(other).take(source)

    @property
    def of_mean(self) -> Array:
        """The columns on which the mean depends."""
        return np.column_stack([self.x, self.offset])

    def equals(self, other: "UnitValues") -> bool:
        pairs = zip(self.arrays, other.arrays, strict=True)
        return other is self or all(np.array_equal(first, second, equal_nan=True) for first, second in pairs)
