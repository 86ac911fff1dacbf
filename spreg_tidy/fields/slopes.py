"""How the covariance K of the observed rows at points moves with the kernel's parameters."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from ..covariances.kernel import Kernel
from ..covariances.pairs import panels
from ..covariances.sites import Sites
from ..linalg.blas import one_thread
from ..parameters import NUGGET


class Slopes(NamedTuple):
    """What a likelihood's gradient needs of Kₖ, the derivative of K in parameter k.

    Attributes
    ----------
    traces
        tr(K⁻¹Kₖ), which is the derivative of log |K|.
    products
        Parameters × rows × vectors: Kₖ times some vectors.
    precision_diagonal
        The diagonal of K⁻¹, which is the derivative of log |K| in each row's noise. A field without noise may lack it.
    """

    traces: Array
    products: Array
    precision_diagonal: Array | None


def dense_slopes(kernel: Kernel, sites: Sites, names: list[str], inverse: Array, vectors: Array) -> Slopes:
    """`inverse` is the lower triangle of K⁻¹, with zeros above it."""
    traces = np.zeros(len(names))
    products = np.zeros((len(names), *vectors.shape))
    with one_thread():
        if NUGGET in names:
            traces[names.index(NUGGET)] = np.diag(inverse) @ sites.nugget_shares
            products[names.index(NUGGET)] = sites.nugget_shares[:, None] * vectors
        for rows, left in panels(len(sites)):
            for name, slope in kernel.derivatives(names, sites.take(rows), sites.take(left)).items():
                k = names.index(name)
                traces[k] += 2 * np.einsum("ij,ij->", slope, inverse[rows, left])
                traces[k] -= np.diag(slope[:, rows]) @ np.diag(inverse[rows, rows])
                products[k, rows] += slope @ vectors[left]
                products[k, : rows.start] += slope[:, : rows.start].T @ vectors[rows]
    return Slopes(traces, products, np.diag(inverse).copy())
