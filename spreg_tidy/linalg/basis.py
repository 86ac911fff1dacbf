"""An orthonormal basis for a design, in which all arithmetic on the coefficients is done.

Columns such as a year and its cube, or a northing and its square, are parallel to within a few parts in a billion.
Their coefficients' covariance then cancels to nothing in a prediction's variance. In an orthonormal basis of the same
columns nothing cancels, so the coefficients are converted only to be reported.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from .._typing import Array
from .dense import triangle, triangular_inverse

EPSILON = float(np.finfo(float).eps)
NEGLIGIBLE_SPREAD = 1e-10  # a column is dependent if the others leave this share of its spread unexplained
NEGLIGIBLE_SIZE = 1e-14  # or this share of the size of the numbers that cancel to leave it


@dataclass(frozen=True)
class Basis:
    """Working columns are `(columns - centre) @ transform`, so the reported coefficients are `transform @ working`.

    Attributes
    ----------
    transform, inverse
        A matrix and its inverse. Working column j is what column j adds to a constant column and to those before it.
    centre
        Zero, unless a panel's fixed effects absorb the columns' means.
    """

    transform: Array
    inverse: Array
    centre: Array

    @classmethod
    def identity(cls, size: int) -> "Basis":
        return cls(np.eye(size), np.eye(size), np.zeros(size))

    @classmethod
    def of(cls, x: Array, reduced: Array | None = None) -> "Basis":
        """The basis for independent columns x, in which each has a mean square of one. `reduced` is `triangle(x)`."""
        order = np.argsort(~is_constant(x), kind="stable")
        r = triangle((x if reduced is None else reduced)[:, order]) / np.sqrt(max(len(x), 1))
        r *= np.sign(np.diag(r))[:, None]
        restore = np.ix_(np.argsort(order), np.argsort(order))
        return cls(triangular_inverse(r)[restore], r[restore], np.zeros(len(r)))

    def working(self, columns: Array) -> Array:
        """The columns in this basis."""
        return (columns - self.centre if self.centre.any() else columns) @ self.transform

    def original(self, working: Array) -> Array:
        """The columns from which `working` was made."""
        return working @ self.inverse + self.centre

    def leading(self, working: Array, count: int) -> Array:
        """The working columns once all but the first `count` of the original ones are set to zero."""
        if count == len(self.centre):
            return working
        later = working @ self.inverse[:, count:] + self.centre[count:]
        return working - later @ self.transform[count:]

    def with_unit_column(self) -> "Basis":
        """The basis for a design that has one more column, which stays as it is."""
        return Basis(block_diag(self.transform, 1.0), block_diag(self.inverse, 1.0), np.r_[self.centre, 0.0])

    @property
    def log_determinant(self) -> float:
        """Half the amount by which log |X'AX| exceeds its value for the working columns, whatever A is."""
        return float(np.log(np.diag(self.inverse)).sum())

    @property
    def rounding(self) -> Array:
        """About how much of each working column is rounding error."""
        sizes = np.hypot(np.linalg.norm(self.inverse, axis=0), self.centre)
        return EPSILON * sizes @ np.abs(self.transform)

    @property
    def tolerance(self) -> float:
        """The share of a column made from the working ones that rounding could account for."""
        return max(NEGLIGIBLE_SPREAD, 10 * float(self.rounding.max(initial=0.0)))


def is_constant(x: Array) -> Array:
    """Mark the columns that have one value."""
    constant = (x[:64] == x[:1]).all(axis=0)
    constant[constant] = (x[:, constant] == x[:1, constant]).all(axis=0)
    return constant


def distinct_columns(x: Array, reduced: Array, sizes: Array | None = None) -> Array:
    """Mark each column that is no combination of earlier ones, whatever its units and its origin.

    Parameters
    ----------
    reduced
        `triangle(x)`.
    sizes
        The columns' norms before anything was subtracted from them, which set their rounding errors.
    """
    norms = np.linalg.norm(reduced, axis=0)
    sizes = norms if sizes is None else sizes
    spreads = np.sqrt(np.maximum(norms**2 - x.sum(axis=0) ** 2 / max(len(x), 1), 0.0))
    unreliable = spreads < 1e-4 * norms  # that difference has lost half its digits
    spreads[unreliable] = x[:, unreliable].std(axis=0) * np.sqrt(len(x))
    floors = np.where(is_constant(x), 1e-12 * norms, NEGLIGIBLE_SPREAD * spreads)

    keep = np.zeros(x.shape[1], bool)
    directions = np.zeros(reduced.shape)
    combinations = np.zeros(reduced.shape)  # each direction as a combination of the columns
    for j, column in enumerate(reduced.T):
        known = directions[:, :j]
        loadings = known.T @ column
        rest = column - known @ loadings
        rest -= known @ (known.T @ rest)
        combination = -combinations[:, :j] @ loadings
        combination[j] = 1.0
        length = np.linalg.norm(rest)
        if length > max(floors[j], NEGLIGIBLE_SIZE * sizes @ np.abs(combination)):
            keep[j] = True
            directions[:, j] = rest / length
            combinations[:, j] = combination / length
    return keep
