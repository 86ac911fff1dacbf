"""The covariance of the estimates, from the expected or the observed information."""

from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from ..._typing import Array, Sparse
from ...fields.autoregressive import AutoregressiveField
from ...linalg.dense import triangle, triangular_inverse
from ...linalg.differences import jacobian
from ...linalg.inverse import Inverse, trace_product
from ...linalg.sparse import batches, identity, pattern, selector
from ...progress import track
from .likelihood import Likelihood


def assemble(conditional: Array, slopes: Array, information: Array) -> Array:
    """The joint covariance of (a, b) from cov(a given b), da/db and the marginal information on b."""
    through = np.vstack([slopes, np.eye(len(information))])
    if not np.isfinite(information).all() or (np.linalg.eigvalsh(information) <= 0).any():
        return np.full((len(through),) * 2, np.nan)
    return block_diag(conditional, 0 * information) + through @ np.linalg.inv(information) @ through.T


def observed(
    likelihood: Likelihood, point: Array, free: list[int], hessian: Array, steps: Array, scaled: bool
) -> Array:
    """The covariance of β (less its drift), the free spatial parameters and (if `scaled`) log σ².

    The curvature of the concentrated likelihood is the marginal information on ρ and λ; the other
    estimates follow them.
    """

    def concentrated(x: Array) -> Array:
        at = point.copy()
        at[free] = x
        return np.r_[likelihood.departure(*at)[0], np.log(likelihood.sigma2(*at))]

    root, p = likelihood.regression(*point)[2], likelihood.p
    conditional = block_diag(likelihood.sigma2(*point) * root @ root.T, 2 / likelihood.n)
    joint = assemble(conditional, jacobian(concentrated, point[free], steps), -hessian)
    order = [*range(p), *range(p + 1, len(joint))] + [p] * scaled
    return joint[np.ix_(order, order)]


def expected(field: AutoregressiveField, beta: Array, drift: Array, free: list[int], scaled: bool) -> Array:
    """The same covariance, from the expected information."""
    p, process = len(beta), field.process
    # The mean's part: the whitened derivatives of μ in β and ρ.
    spill = process.w @ (field.lattice.w.solve(process.rho, field.trend @ beta)) if 0 in free else np.zeros(field.size)
    spill = spill + field.trend @ drift
    columns = np.column_stack([field.filtered_trend, spill - process.lam * (process.m @ spill)])
    r = triangle(field.project(columns)) / np.sqrt(field.sigma2)
    root = triangular_inverse(r[:p, :p])
    information = _covariance_information(field, free)
    slopes = np.zeros((p, len(information)))
    if 0 in free:
        information[0, 0] += r[p, p] ** 2
        slopes[:, 0] = -root @ r[:p, p]
    k = len(free) + scaled
    return assemble(root @ root.T, slopes[:, :k], information[:k, :k])


def _covariance_information(field: AutoregressiveField, free: list[int]) -> Array:
    """½ tr(Σ Qⱼ Σ Qₖ) for the free spatial parameters and log σ².

    It equals ½ tr(Σ Qⱼₖ) − ½ ∂ⱼ∂ₖ log |Q|, which needs Σ only where Qⱼₖ has entries.
    """
    process, a, k = field.process, field.filter, len(free)
    information = np.zeros((k + 1, k + 1))
    information[k, k] = field.size / 2
    slopes = {}  # ∂A
    if 0 in free:
        slopes[0] = -(process.error_filter(identity(field.size)) @ process.w)
    if 1 in free:
        slopes[1] = -(process.m - process.rho * (process.m @ process.w)) if process.rho else -process.m
    halves = {(i, j): slopes[i].T @ slopes[j] for i, j in combinations_with_replacement(free, 2)}
    if k == 2:
        halves[0, 1] = halves[0, 1] + a.T @ (process.m @ process.w)
    if k:
        wanted: Sparse = sum(pattern(half) for half in halves.values())
        elements = Inverse(a.T @ a).elements(wanted + wanted.T)
        for (i, j), half in halves.items():
            i, j = free.index(i), free.index(j)
            information[i, j] = information[j, i] = trace_product(elements, half)
    for position, which in enumerate(free):
        resolvent, value = ((field.lattice.w, process.rho), (field.lattice.m, process.lam))[which]
        first, second = resolvent.logdet_derivatives(value)
        information[position, position] -= second
        information[position, k] = information[k, position] = -first
    if len(field.hidden):
        changes = [(slopes[i].T @ a + a.T @ slopes[i]) / field.sigma2 for i in free]
        information -= _lost_information(field, [*changes, -field.precision])
    return information


def _lost_information(field: AutoregressiveField, changes: list[Sparse]) -> Array:
    """tr(K Qₖ (Σ − K/2) Qⱼ), with K the covariance of the missing responses given the others."""
    lost = np.zeros((len(changes),) * 2)
    for part in track(list(batches(np.full(len(field.hidden), field.size), 2e6)), "Information"):
        units = selector(field.hidden[part], field.size).T.toarray()
        given = field.hidden_solve(units)
        right = [change @ given for change in changes]
        for j, change in enumerate(changes):
            moved = change @ units
            left = field.dot(moved) - field.hidden_solve(moved) / 2
            lost[j] += [np.vdot(left, other) for other in right]
    return lost
