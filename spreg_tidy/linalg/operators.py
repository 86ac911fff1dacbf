"""Linear maps that are applied and never stored."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator

from .._typing import Array

Map = Callable[[Array], Array]


def operator(shape: tuple[int, int], apply: Map, transpose: Map) -> LinearOperator:
    """Wrap two functions that each take and return a matrix of columns."""
    return LinearOperator(
        shape,
        matvec=lambda v: apply(v.reshape(-1, 1)),
        rmatvec=lambda v: transpose(v.reshape(-1, 1)),
        matmat=apply,
        rmatmat=transpose,
        dtype=np.dtype(float),
    )
