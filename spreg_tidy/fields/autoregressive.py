"""The field of the general spatial econometric model."""

import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._typing import Array, Sparse
from ..linalg.full import inner_products, times
from ..linalg.resolvent import Resolvent, SimilarResolvent, out_of_range, standardized
from ..linalg.sparse import submatrix
from .base import Process
from .form import ModelForm
from .sparse import SparseField
from .unit_values import UnitValues


class Lattice:
    """Units with their raw links, covariates, offsets and case weights: all of a model but y and the parameters."""

    def __init__(self, form: ModelForm, values: UnitValues, w_links: Sparse, m_links: Sparse | None = None) -> None:
        self.form = form
        self.values = values
        self.w_links = w_links
        self.m_links = m_links
        self.kept: dict[str, Array] = {}  # what fields have computed from the weights and case weights alone
        self.w = Resolvent(standardized(w_links, form.style))
        self.m = self.w if m_links is None else Resolvent(standardized(m_links, form.style))

    @property
    def x(self) -> Array:
        return self.values.x

    @property
    def offset(self) -> Array:
        return self.values.offset

    @property
    def case_weights(self) -> Array | None:
        """The units' weights, or None if they are all one."""
        weights = self.values.case_weights
        return None if (weights == 1).all() else weights

    @property
    def is_dense(self) -> bool:
        return self.w.is_dense or self.m.is_dense

    def process(self, rho: float, lam: float) -> Process:
        return Process(self.w.w, self.m.w, rho, lam, self.case_weights)

    def columns(self) -> Array:
        """Z as the user knows it."""
        return self.form.columns(self.x, times(self.w.w, self.x[:, self.form.lagged]))

    @cached_property
    def design(self) -> Array:
        """Z in the working basis."""
        return self.form.basis.working(self.columns())

    def with_form(self, form: ModelForm, values: UnitValues | None = None) -> "Lattice":
        """Other terms or covariates on the same graph, whose factorisations are shared."""
        other = copy.copy(self)
        other.form = form
        if values is not None:
            other.values = values
            other.kept = {}
        other.__dict__.pop("design", None)
        return other

    def with_design(self, design: Array) -> "Lattice":
        """The same graph with these working columns, for a likelihood alone."""
        other = copy.copy(self)
        other.__dict__["design"] = design
        return other

    def among(self, units: Array) -> "Lattice":
        """The lattice of some of the units, without their links to the others."""
        links = [submatrix(part, units) for part in (self.w_links, self.m_links) if part is not None]
        return Lattice(self.form, self.values.take(units), *links)

    @property
    def scales(self) -> Array:
        """The diagonal of S, which is the root of each case weight."""
        return np.sqrt(self.values.case_weights)

    def with_equal_variances(self) -> "Lattice":
        """The model for Sy, which has the same parameters and no case weights.

        Its design is SZ, and its weights are SWS⁻¹ and SMS⁻¹. So no estimator needs to know of case weights.
        """
        if self.case_weights is None:
            return self
        scales = self.scales
        values = self.values
        scaled = replace(values, x=scales[:, None] * values.x, offset=scales * values.offset, case_weights=scales**0)
        other = self.with_form(self.form, scaled).with_design(scales[:, None] * self.design)
        other.w = SimilarResolvent(self.w, scales)
        other.m = other.w if self.m is self.w else SimilarResolvent(self.m, scales)
        return other

    def log_scale(self, observed: Array) -> float:
        """What turns a log-likelihood of Sy into that of y."""
        return float(np.log(self.scales[observed]).sum())

    def check(self, rho: float, lam: float) -> None:
        """Refuse parameters that are out of range for these links, as they can be on a larger graph."""
        for name, value, resolvent in (("rho", rho, self.w), ("lambda", lam, self.m)):
            safe = abs(value) * resolvent.largest_row_sum < 1
            if not safe and resolvent.margin(value) <= 0:
                raise out_of_range(name, value, f" ({resolvent.lower:.4g} to {resolvent.upper:.4g})")


class AutoregressiveField(SparseField):
    """y with mean (I − ρW)⁻¹Zβ and precision A'A/σ², where A = S(I − λM)(I − ρW)."""

    process: Process
    is_kept = False  # whether it serves one prediction after another

    def __init__(self, lattice: Lattice, rho: float, lam: float, sigma2: float, observed: Array) -> None:
        self.lattice = lattice
        self.sigma2 = sigma2
        self.observed = observed
        self.links = lattice.w.w
        self.process = lattice.process(rho, lam)
        self._scales = lattice.scales[:, None]
        self.trend = lattice.form.with_offset(lattice.design, lattice.offset)
        self.covariates = lattice.form.without_lags(self.trend)

    @cached_property
    def filter(self) -> Sparse:
        """The matrix A = S(I − λM)(I − ρW), which takes y − μ to innovations of one variance."""
        return self.process.filter()

    @cached_property
    def filtered_trend(self) -> Array:
        """The filtered design S(I − λM)Z."""
        return replace(self.process, rho=0.0).filtered(self.trend)

    @cached_property
    def precision(self) -> Sparse:
        return inner_products(self.filter) / self.sigma2

    @cached_property
    def potential(self) -> Array:
        return self.process.filtered(self.filtered_trend, transpose=True) / self.sigma2

    @cached_property
    def mean(self) -> Array:
        return self.lattice.w.solve(self.process.rho, self.trend)

    def _unfilter(self, v: Array) -> Array:
        """Solve A x = v."""
        return self.lattice.w.solve(self.process.rho, self.lattice.m.solve(self.process.lam, self._unscaled(v)))

    def _unscaled(self, v: Array) -> Array:
        return v / self._scales.reshape(-1, *[1] * (v.ndim - 1))

    def dot(self, v: Array) -> Array:
        v = self.lattice.w.solve(self.process.rho, v, transpose=True)
        return self.sigma2 * self._unfilter(self._unscaled(self.lattice.m.solve(self.process.lam, v, transpose=True)))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return np.sqrt(self.sigma2) * self._unfilter(rng.standard_normal((size, self.size)).T)

    def precision_logdet(self) -> float:
        jacobian = self.lattice.w.logdet(self.process.rho) + self.lattice.m.logdet(self.process.lam)
        return 2 * (jacobian + np.log(self._scales).sum()) - self.size * np.log(self.sigma2)

    def project(self, innovations: Array) -> Array:
        """What is left of innovations once the unobserved responses have absorbed all they can."""
        if not len(self.hidden):
            return innovations
        absorbed = self.hidden_solve(self.process.filtered(innovations, transpose=True))
        return innovations - self.process.filtered(absorbed) / self.sigma2

    def absorbed_shares(self) -> Array:
        """The share of each observed unit's innovation variance that the unobserved responses absorb."""
        return self.hidden_inverse.sandwich(self.filter[self.observed][:, self.hidden]) / self.sigma2
