"""The covariance of the estimates, from the expected or the observed information."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.linalg import block_diag

from ..._typing import Array, Sparse
from ...fields.autoregressive import AutoregressiveField
from ...linalg.dense import triangle, triangular_inverse
from ...linalg.differences import jacobian
from ...linalg.inverse import Inverse, trace_product
from ...linalg.resolvent import Resolvent
from ...linalg.sparse import batches, identity, pattern, selector
from ...progress import track
from .likelihood import ConcentratedLikelihood

RHO = 0  # the spatial parameters' positions, by which `free` lists those that were estimated
LAMBDA = 1


def assemble(conditional: Array, slopes: Array, information: Array) -> Array:
    """The joint covariance of (a, b) from cov(a given b), da/db and the marginal information on b."""
    joint_slopes = np.vstack([slopes, np.eye(len(information))])
    # The units of ρ and λ are one over those of the weights, and so may be anything.
    is_usable = np.isfinite(information).all() and (np.diag(information) > 0).all()
    roots = np.sqrt(np.diag(information)) if is_usable else np.ones(len(information))
    scales = np.outer(roots, roots)
    if not is_usable or (np.linalg.eigvalsh(information / scales) <= 0).any():
        return np.full((len(joint_slopes), len(joint_slopes)), np.nan)
    through_b = joint_slopes @ (np.linalg.inv(information / scales) / scales) @ joint_slopes.T
    return block_diag(conditional, np.zeros_like(information)) + through_b


def observed(
    likelihood: ConcentratedLikelihood,
    point: Array,
    free: list[int],
    hessian: Array,
    steps: Array,
    estimates_sigma2: bool,
) -> Array:
    """The covariance of β (less its drift), the free spatial parameters and log σ², if that was estimated.

    The curvature of the concentrated likelihood is the marginal information on ρ and λ; the other
    estimates follow them.
    """

    def concentrated(x: Array) -> Array:
        at = point.copy()
        at[free] = x
        return np.r_[likelihood.departure(*at).beta, np.log(likelihood.sigma2(*at))]

    p = likelihood.p
    root = likelihood.regression(*point).root
    conditional = block_diag(likelihood.sigma2(*point) * root @ root.T, 2 / likelihood.n)
    joint = assemble(conditional, jacobian(concentrated, point[free], steps), -hessian)
    order = [*range(p), *range(p + 1, len(joint))]
    if estimates_sigma2:
        order.append(p)
    return joint[np.ix_(order, order)]


def expected(field: AutoregressiveField, beta: Array, drift: Array, free: list[int], estimates_sigma2: bool) -> Array:
    """The covariance of the estimates that `observed` covers, from the expected information."""
    p = len(beta)
    process = field.process
    # The mean's part: the whitened derivatives of μ in β and ρ.
    lattice = field.lattice
    by_rho = lattice.design @ drift
    if RHO in free:
        by_rho = process.w @ lattice.w.solve(process.rho, lattice.design @ beta + lattice.offset) + by_rho
    derivatives = np.column_stack([field.filtered_trend[:, :p], by_rho - process.lam * (process.m @ by_rho)])
    r = triangle(field.project(derivatives)) / np.sqrt(field.sigma2)
    root = triangular_inverse(r[:p, :p])
    information = _covariance_information(field, free)
    slopes = np.zeros((p, len(information)))
    if RHO in free:
        information[0, 0] += r[p, p] ** 2
        slopes[:, 0] = -root @ r[:p, p]
    k = len(free) + 1 if estimates_sigma2 else len(free)
    return assemble(root @ root.T, slopes[:, :k], information[:k, :k])


def _filter_slopes(field: AutoregressiveField, free: list[int]) -> list[Sparse]:
    """The derivative of A = (I − λM)(I − ρW) in each free parameter."""
    process = field.process
    slopes = []
    if RHO in free:
        slopes.append(-(process.error_filter(identity(field.size)) @ process.w))
    if LAMBDA in free:
        filtered_m = process.m - process.rho * (process.m @ process.w) if process.rho else process.m
        slopes.append(-filtered_m)
    return slopes


def _covariance_information(field: AutoregressiveField, free: list[int]) -> Array:
    """½ tr(Σ Qⱼ Σ Qₖ) for the free spatial parameters and log σ²."""
    k = len(free)
    information = np.zeros((k + 1, k + 1))
    information[k, k] = field.size / 2
    if k:
        traces, information[:k, :k] = filter_traces(field, free)
        information[:k, k] = traces
        information[k, :k] = traces
    if len(field.hidden):
        information -= _lost_information(field, free)
    return information


def filter_traces(field: AutoregressiveField, free: list[int]) -> tuple[Array, Array]:
    """tr Hⱼ and tr(HⱼHₖ + Hⱼ'Hₖ), where −HⱼA is the derivative of the filter A in a free parameter."""
    lattice = field.lattice
    if lattice.is_dense:
        return _dense_traces(field, free)
    if lattice.m is lattice.w or free == [LAMBDA] or (free == [RHO] and not field.process.lam):
        resolvent = lattice.w if RHO in free else lattice.m
        return _traces_of_one_graph(resolvent, [(field.process.rho, field.process.lam)[k] for k in free])
    return _traces_of_two_graphs(field, free)


def _traces_of_one_graph(resolvent: Resolvent, values: list[float]) -> tuple[Array, Array]:
    """The filters then commute, so that each H is W(I − ρW)⁻¹ at its own parameter's value."""
    first, second = np.transpose([resolvent.logdet_derivatives(value) for value in values])
    products = np.diag(-second)
    if len(values) == 2:  # H₁ − H₂ = (ρ − λ)H₁H₂
        rho, lam = values
        is_apart = abs(rho - lam) > 1e-4 * resolvent.margin(rho)
        products[0, 1] = products[1, 0] = (first[1] - first[0]) / (rho - lam) if is_apart else -second.mean()
    return -first, products + resolvent.multiplier_products(values)


def _dense_traces(field: AutoregressiveField, free: list[int]) -> tuple[Array, Array]:
    lattice = field.lattice
    process = field.process
    matrices = []
    if RHO in free:
        h = lattice.w.multiplier(process.rho)
        if process.lam and lattice.m is not lattice.w:  # the error's filter B does not commute with it, so H = BGB⁻¹
            h = lattice.m.solve(process.lam, replace(process, rho=0.0).filtered(h).T, transpose=True).T
        matrices.append(h)
    if LAMBDA in free:
        matrices.append(lattice.m.multiplier(process.lam))
    products = [[np.einsum("ij,ji->", h, g) + np.einsum("ij,ij->", h, g) for g in matrices] for h in matrices]
    return np.array([np.trace(h) for h in matrices]), np.array(products)


def _traces_of_two_graphs(field: AutoregressiveField, free: list[int]) -> tuple[Array, Array]:
    """The second is ½ tr(Σ Qⱼₖ) − ½ ∂ⱼ∂ₖ log |Q|, which needs Σ only where Qⱼₖ has entries."""
    process = field.process
    a = field.filter
    k = len(free)
    slopes = _filter_slopes(field, free)
    # Each of these and its transpose add up to a second derivative of A'A.
    halves = {(i, j): slopes[i].T @ slopes[j] for i, j in combinations_with_replacement(range(k), 2)}
    if k == 2:
        halves[0, 1] = halves[0, 1] + a.T @ (process.m @ process.w)
    wanted: Sparse = sum(pattern(half) for half in halves.values())
    elements = Inverse(a.T @ a).elements(wanted + wanted.T)
    traces = np.zeros(k)
    information = np.zeros((k, k))
    for (i, j), half in halves.items():
        information[i, j] = trace_product(elements, half)
        information[j, i] = information[i, j]
    for i, parameter in enumerate(free):
        if parameter == RHO:
            first, second = field.lattice.w.logdet_derivatives(process.rho)
        else:
            first, second = field.lattice.m.logdet_derivatives(process.lam)
        information[i, i] -= second
        traces[i] = -first
    return traces, information


def _precision_slopes(field: AutoregressiveField, free: list[int], v: Array) -> list[Array]:
    """Qⱼv for the free spatial parameters and log σ². The filter is linear in each of ρ and λ."""
    process = field.process
    filtered = process.filtered(v)
    back = process.filtered(filtered, transpose=True)
    products = []
    for parameter in free:
        if parameter == RHO:
            step = field.lattice.w.upper
            moved = replace(process, rho=process.rho + step)
        else:
            step = field.lattice.m.upper
            moved = replace(process, lam=process.lam + step)
        one_side = moved.filtered(filtered, transpose=True)
        other_side = process.filtered(moved.filtered(v), transpose=True)
        products.append((one_side + other_side - 2 * back) / step)
    return [one / field.sigma2 for one in (*products, -back)]


def _lost_information(field: AutoregressiveField, free: list[int]) -> Array:
    """The information lost with the missing responses.

    It is tr(K Qₖ (Σ − K/2) Qⱼ), with K the covariance of the missing responses given the others.
    """
    lost = np.zeros((len(free) + 1, len(free) + 1))
    for part in track(list(batches(np.full(len(field.hidden), field.size), 2e6)), "Information"):
        units = selector(field.hidden[part], field.size).T.toarray()
        right = _precision_slopes(field, free, field.hidden_solve(units))
        for j, moved in enumerate(_precision_slopes(field, free, units)):
            left = field.dot(moved) - field.hidden_solve(moved) / 2
            lost[j] += [np.vdot(left, other) for other in right]
    return lost
