"""The coefficients' covariance when they are estimated under Vecchia's approximation, where that may be poor.

Under one spatial correlation the nearest rows screen off the others, and (X'Σ̃⁻¹X)⁻¹ is nearly right. Where rows that
are far apart share a term, as those of one day do, it is far too small, as it is for a smooth effect beneath
counts. With A = Σ̃⁻¹X(X'Σ̃⁻¹X)⁻¹ the right one is A'ΣA.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ..._typing import Array
from ...errors import SpregTidyWarning
from ...estimates import Estimates, Notes
from ...fields.vecchia import VecchiaField

POOR = 1.25  # if a standard error must grow by more than this factor, the approximation gets a warning


def with_sandwich(estimates: Estimates, field: VecchiaField, design: Array) -> Estimates:
    """The same estimates, with the coefficients' covariance stretched from (X'Σ̃⁻¹X)⁻¹ to A'ΣA.

    It is stretched and not replaced because a generalised model's has further parts.
    """
    p = design.shape[1]
    if not p:
        return estimates
    solved = field.solve(design)
    assumed_root = np.linalg.cholesky(np.linalg.inv(design.T @ solved))
    # These combinations of the rows would have the identity as their covariance, if the approximation were exact.
    actual_root = np.linalg.cholesky(field.unapproximated_covariance(solved @ assumed_root))
    stretch = np.eye(len(estimates.cov))
    stretch[:p, :p] = assumed_root @ actual_root @ solve_triangular(assumed_root, np.eye(p), lower=True)

    notes = Notes(estimates.notes)
    growth = np.linalg.norm(actual_root, 2)
    if growth > POOR:
        notes.warn(
            "Vecchia's neighbours miss much of this covariance, because it is very smooth or rows that are far apart "
            f"share a term. The coefficients' standard errors allow for that, by a factor of up to {growth:.1f}. But "
            "predictions and slopes are less precise than they could be, and the likelihood and the covariance's "
            "limits are rough. Pass approximation='exact' if the memory allows, or else more neighbors.",
            SpregTidyWarning,
        )
    return replace(estimates, cov=stretch @ estimates.cov @ stretch.T, notes=tuple(notes))
