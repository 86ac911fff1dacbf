"""The field of the general spatial econometric model."""

import copy
from functools import cached_property

import numpy as np

from .._typing import Array, Sparse
from ..linalg.resolvent import Resolvent, out_of_range, standardized
from .base import Process
from .form import ModelForm
from .sparse import SparseField


class Lattice:
    """Units with their raw links and covariates: all of a model but y and the parameters."""

    def __init__(self, form: ModelForm, x: Array, w_links: Sparse, m_links: Sparse | None = None) -> None:
        self.form = form
        self.x = x
        self.w_links = w_links
        self.m_links = m_links
        self.w = Resolvent(standardized(w_links, form.style))
        self.m = self.w if m_links is None else Resolvent(standardized(m_links, form.style))

    def columns(self) -> Array:
        """Z as the user knows it."""
        return self.form.columns(self.x, self.w.w @ self.x[:, self.form.lagged])

    @cached_property
    def design(self) -> Array:
        """Z in the working basis."""
        return self.form.basis.working(self.columns())

    def with_form(self, form: ModelForm, x: Array | None = None) -> "Lattice":
        """Other terms or covariates on the same graph, whose factorisations are shared."""
        other = copy.copy(self)
        other.form = form
        if x is not None:
            other.x = x
        other.__dict__.pop("design", None)
        return other

    def with_design(self, design: Array) -> "Lattice":
        """The same graph with these working columns, for a likelihood alone."""
        other = copy.copy(self)
        other.__dict__["design"] = design
        return other

    def check(self, rho: float, lam: float) -> None:
        """Refuse parameters that are out of range for these links, as they can be on a larger graph."""
        for name, value, resolvent in (("rho", rho, self.w), ("lambda", lam, self.m)):
            safe = abs(value) * resolvent.w.sum(axis=1).max(initial=0.0) < 1
            if not safe and resolvent.margin(value) <= 0:
                raise out_of_range(name, value, f" ({resolvent.lower:.4g} to {resolvent.upper:.4g})")


class AutoregressiveField(SparseField):
    """y with mean (I − ρW)⁻¹Zβ and precision A'A/σ², where A = (I − λM)(I − ρW)."""

    process: Process

    def __init__(self, lattice: Lattice, rho: float, lam: float, sigma2: float, observed: Array) -> None:
        self.lattice = lattice
        self.sigma2 = sigma2
        self.observed = observed
        self.links = lattice.w.w
        self.process = Process(lattice.w.w, lattice.m.w, rho, lam)
        self.trend = lattice.design
        self.covariates = lattice.form.without_lags(self.trend)

    @cached_property
    def filter(self) -> Sparse:
        """The matrix A = (I − λM)(I − ρW), which takes y − μ to the innovations."""
        return self.process.filter()

    @cached_property
    def filtered_trend(self) -> Array:
        """The filtered design (I − λM)Z."""
        return self.trend - self.process.lam * (self.process.m @ self.trend)

    @cached_property
    def precision(self) -> Sparse:
        return (self.filter.T @ self.filter).tocsr() / self.sigma2

    @cached_property
    def potential(self) -> Array:
        return self.filter.T @ self.filtered_trend / self.sigma2

    @cached_property
    def mean(self) -> Array:
        return self.lattice.w.solve(self.process.rho, self.trend)

    def _unfilter(self, v: Array) -> Array:
        """Solve A x = v."""
        return self.lattice.w.solve(self.process.rho, self.lattice.m.solve(self.process.lam, v))

    def dot(self, v: Array) -> Array:
        v = self.lattice.w.solve(self.process.rho, v, transpose=True)
        return self.sigma2 * self._unfilter(self.lattice.m.solve(self.process.lam, v, transpose=True))

    def draw(self, rng: np.random.Generator, size: int) -> Array:
        return np.sqrt(self.sigma2) * self._unfilter(rng.standard_normal((size, self.size)).T)

    def precision_logdet(self) -> float:
        jacobian = self.lattice.w.logdet(self.process.rho) + self.lattice.m.logdet(self.process.lam)
        return 2 * jacobian - self.size * np.log(self.sigma2)

    def project(self, innovations: Array) -> Array:
        """What is left of innovations once the unobserved responses have absorbed all they can."""
        if not len(self.hidden):
            return innovations
        return innovations - self.filter @ self.hidden_solve(self.filter.T @ innovations) / self.sigma2
