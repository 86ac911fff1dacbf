"""The specification of a model for points."""

import copy
import hashlib
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from .._typing import Array, Sparse
from ..covariances.nearness import Contour, Ellipse, nearness_under
from ..covariances.points import PointStructure
from ..covariances.sites import Sites
from ..covariances.structure import Remark
from ..covariances.terms import Expression
from ..errors import DataWarning, InputError, count, examples, warn, warn_unused
from ..families import Family
from ..fields.base import JointField
from ..fields.blocked import BlockedField
from ..fields.chain import Vecchia
from ..fields.form import ModelForm
from ..fields.latent_vecchia import NUGGET_IN_CHAIN, LatentVecchiaField
from ..fields.points import PointField
from ..fields.vecchia import VecchiaField
from ..inputs import changes
from ..inputs.coordinates import Coordinates
from ..inputs.covariance_columns import CovarianceColumns, column_key
from ..inputs.geometry import Places
from ..inputs.groups import Grouping
from ..inputs.precisions import case_weights, known_variance
from ..inputs.table import Rows, Table
from ..linalg.cholesky import Cholesky
from ..linalg.ordering import Ordering
from ..parameters import NUGGET, Theta, Values
from .approximations import EXACT, EXACT_COUNTS_UP_TO, Approximation, LocalIndex
from .covariance import CovarianceSpecification
from .estimability import estimable_form

ROUGH_NEIGHBOURS = 4


class _Latest:
    """The latest ordering, blocks or analysis, which a specification shares with its copies and so with its results."""

    def __init__(self) -> None:
        self._entry: tuple[Hashable, object] | None = None

    def get(self, key: Hashable, make: Callable[[], object]) -> object:
        entry = self._entry  # another thread may replace it at any moment
        if entry is None or entry[0] != key:
            entry = (key, make())
            self._entry = entry
        return entry[1]

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Latest, ()


class PointSpecification(CovarianceSpecification):
    """A regression at sites, whose covariance is a sum of products of components.

    Attributes
    ----------
    approximation
        How its fields and likelihood are computed. An estimator chooses one by `approximated`.
    nearness
        What counts as near when Vecchia's approximation chooses the neighbours of the observed rows.
    nugget_in_chain
        The share of a generalised model's nugget that Vecchia's approximation covers. Files before format 4 have all.
    """

    features = frozenset({"coordinates"})
    covariance: PointStructure
    approximation: Approximation = EXACT
    nearness: Ellipse | Contour = Ellipse()
    nugget_in_chain = NUGGET_IN_CHAIN

    def __init__(
        self,
        table: Table,
        grouping: Grouping,
        family: Family | None,
        coordinates: Coordinates,
        columns: CovarianceColumns,
        expression: Expression,
        *,
        fixed: object,
        start: object,
    ) -> None:
        super().__init__(table, grouping, family)
        self.coordinates = coordinates
        self.expression = expression
        self._columns = columns
        expression.check_dimensions(coordinates.dimensions)
        self.sites = self.read_sites([table.units])
        self.form = ModelForm(False, False, None, np.arange(table.x.shape[1]), np.arange(0))
        self._check_slopes()
        self._settle()
        self._read_parameters(fixed, start)
        if self.is_weighted and self.fixed.get(NUGGET) == 0:
            warn_unused("case_weights=", "they divide the nugget, and fixed= makes that 0")
        self.covariance.check_own_components(self.fixed | self.start)

    @property
    def held(self) -> Theta:
        """A continuous response has a dispersion of its own, from which a nugget can hardly be told."""
        has_own_dispersion = self.family is not None and not self.family.is_discrete
        if has_own_dispersion and self.expression.is_spatial:
            return self.covariance.held | {NUGGET: 0.0}
        return self.covariance.held

    def _check_slopes(self) -> None:
        for variance, by in self.expression.slopes.items():
            if self._columns.is_dated(by):
                raise InputError(f"by={by!r} holds dates, which have no zero. Pass a number, such as years since 2000.")
            values = self.sites.loadings[variance][self.table.observed]
            if not np.ptp(values):
                raise InputError(
                    f"by={by!r} is {values[0]:g} in every observed row, so it has no slope. Leave by= out."
                )
            if set(self.table.number_columns(column_key(by))) & set(self.table.response_columns):
                raise InputError(f"by={by!r} uses the response, which cannot explain itself. Name a covariate.")
            # A formula with no terms at all, as in a simulation, plainly asks for a mean of zero.
            if self.table.x.shape[1] and not changes.slopes_in(self.table, column_key(by), self.table.units).any():
                term = by if by.isidentifier() or by.endswith(")") else f"I({by})"
                warn(
                    f"The slope of {by} varies about a mean of zero, because the formula has no coefficient for it. "
                    f"For the mean to be estimated, give it one, as in '{self.table.formula} + {term}'."
                )

    def _settle(self) -> None:
        table = self.table
        self._adopt(estimable_form(self.form, table, table.x[:, self.form.plain]))
        is_latent = self.family is not None
        self.covariance = PointStructure(self.expression, self.sites, table.observed, is_latent, table.format_1)
        self._latest = _Latest()
        self._latest_analysis = _Latest()

    def _adopt(self, form: ModelForm) -> None:
        self.form = form
        self.design = self.design_of(self.table.x)

    def design_of(self, x: Array) -> Array:
        """The working design for rows of the formula's columns."""
        return self.form.design(x, x[:, :0])

    def read_sites(self, batches: list[Rows], own: Array | None = None) -> Sites:
        """What the covariance needs of the batches, end to end. `own` is the fit's unit for each row of the last."""
        table = self.table
        pairs = [*[(rows, None) for rows in batches[:-1]], (batches[-1], own)]
        return Sites(
            np.vstack([self.coordinates.read(table, rows) for rows in batches]),
            self.read_groups(batches),
            {name: self._columns.read(table, name, batches) for name in self.expression.columns},
            {variance: self._columns.read(table, by, batches) for variance, by in self.expression.slopes.items()},
            np.concatenate([case_weights(table, rows, own) for rows, own in pairs]) if self.is_weighted else None,
            None if self.noise is None else np.concatenate([known_variance(table, rows, own) for rows, own in pairs]),
        )

    @property
    def observed_sites(self) -> Sites:
        return self.covariance.observed_sites

    @property
    def dated_columns(self) -> list[str]:
        """The components' columns that hold dates."""
        return [name for name in self.expression.columns if self._columns.holds_dates(name)]

    def time_lags(self, lags: object) -> Array:
        """The user's `time_lags=`, in the units of the first `Temporal` component's time."""
        return self._columns.lags(self.expression.times[0], lags)

    def locating_columns(self) -> set[Hashable]:
        """The columns of the data that tell a row's site, its time and its level of the partition."""
        numbers = [column_key(name) for name in self.expression.columns if not self._columns.is_dated(name)]
        numbers += [key for key in self.table.declared if key.startswith("coords")]
        columns = {name for key in numbers for name in self.table.number_columns(key)}
        return columns | {*self.expression.columns, *self.grouping.partition}

    def places(self, rows: Rows) -> Places | None:
        places = super().places(rows)
        return self.coordinates.as_places(self.table, rows) if places is None else places

    @property
    def links(self) -> Sparse:
        return sp.csr_array((len(self.sites), len(self.sites)))

    def facts(self) -> dict[str, str]:
        is_exact = isinstance(self.approximation, Vecchia) and not self.expression.is_spatial
        return {
            "Covariance": self.covariance.description,
            "Approximation": "" if is_exact or isinstance(self.approximation, str) else self.approximation.label,
            "Distances": "chords on the globe, m" if self.coordinates.geographic else "",
            "Partition": ":".join(self.grouping.partition),
        }

    # The approximation.

    def approximated(self, approximation: Approximation, known: Values | None = None) -> Self:
        """The same model under an approximation, whose neighbours suit those parameters that are `known`."""
        other = copy.copy(self)
        other.approximation = approximation
        if isinstance(approximation, Vecchia):
            other.nearness = self._nearness(self.fixed if known is None else known)
        return other

    def _nearness(self, known: Values) -> Ellipse | Contour:
        if self.expression.plain is not None:
            return Ellipse(known.get("rotate", 0.0), known.get("scale", 1.0), format_1=self.table.format_1)
        if not self.covariance.shapes_nearness or not set(self.covariance.parameters) <= set(known):
            return Contour.by_extent(self.observed_sites)
        contour = nearness_under(self.covariance.kernel(known), self.observed_sites)
        assert isinstance(contour, Contour)
        return contour

    @property
    def nearness_is_provisional(self) -> bool:
        """Whether the estimates will tell better which rows are near each other."""
        if not isinstance(self.approximation, Vecchia):
            return False
        if self.expression.plain is not None:
            return bool({"rotate", "scale"} & set(self.free_names))
        return self.covariance.shapes_nearness and not set(self.covariance.parameters) <= set(self.fixed)

    def approximation_arrays(self) -> dict[str, Array]:
        """What a fit must keep, to have the same approximation again."""
        if isinstance(self.approximation, Vecchia) and self.family is not None:
            return self._nearness_arrays() | {"nugget in chain": np.array(self.nugget_in_chain)}
        return self._nearness_arrays()

    def _nearness_arrays(self) -> dict[str, Array]:
        if not isinstance(self.approximation, Vecchia):
            return {}
        if isinstance(self.nearness, Contour):
            return {"contour": self.nearness.matrix}
        return {"ellipse": np.array([self.nearness.rotate, self.nearness.scale])}

    def as_fitted(self, approximation: Approximation, arrays: Mapping[str, Array]) -> Self:
        """The model under the approximation of a fit that kept these arrays."""
        other = copy.copy(self)
        other.approximation = approximation
        if not isinstance(approximation, Vecchia):
            return other
        if self.family is not None:
            other.nugget_in_chain = float(arrays["nugget in chain"])
        if self.expression.plain is None:
            other.nearness = Contour(arrays["contour"])
        else:
            rotate, scale = arrays["ellipse"].tolist()
            other.nearness = Ellipse(rotate, scale, format_1=self.table.format_1)
        return other

    @property
    def _ordering_key(self) -> Hashable:
        return (self.approximation, *[array.tobytes() for array in self._nearness_arrays().values()])

    def _kept_analysis(self, make: Callable[[], Cholesky]) -> Cholesky:
        analysis = self._latest_analysis.get(self._ordering_key, make)
        assert isinstance(analysis, Cholesky)
        return analysis

    def ordering(self) -> Ordering:
        """The observed rows' order and neighbours under Vecchia's approximation."""
        options = self.approximation
        assert isinstance(options, Vecchia)
        sites = self.observed_sites
        ordering = self._latest.get(
            self._ordering_key, lambda: options.order(self.nearness.points(sites, sites), sites.groups.partition)
        )
        assert isinstance(ordering, Ordering)
        return ordering

    def blocks(self) -> list[Array]:
        """The observed rows' blocks under a local index."""
        options = self.approximation
        assert isinstance(options, LocalIndex)
        blocks = self._latest.get(options, lambda: options.blocks(self.table, self.observed_sites.spread_out()))
        assert isinstance(blocks, list)
        return blocks

    @property
    def likelihood_kind(self) -> Hashable:
        if isinstance(self.approximation, LocalIndex):
            return hashlib.sha1(np.concatenate([np.r_[rows, -1] for rows in self.blocks()]).tobytes()).hexdigest()
        return self.approximation.label if isinstance(self.approximation, Vecchia) else None

    # The fields.

    def field(self, theta: Values, noise: Array | None = None) -> PointField:
        observed = self.table.observed
        exact = PointField(self.covariance.kernel(theta), self.sites, self.design, observed, self.sites.noise(observed))
        if isinstance(self.approximation, Vecchia):
            if self.family is None and not self.covariance.random:
                return VecchiaField(exact, self.approximation, self.ordering)
            nugget_in_chain = None if self.family is None else self.nugget_in_chain
            latent = LatentVecchiaField(exact, self.approximation, nugget_in_chain, self.ordering, self._kept_analysis)
            return latent.with_noise(noise)
        if isinstance(self.approximation, LocalIndex):
            return BlockedField(exact, self.blocks())
        return exact.with_noise(noise)

    def fields_for_likelihood(self, theta: Values) -> Callable[[Array], JointField]:
        return self.field(theta).for_any_noise()

    def rough(self) -> Self | None:
        """The same model with very few neighbours, if that is much cheaper and still tells where to search."""
        options = self.approximation
        if not isinstance(options, Vecchia) or len(self.observed_sites) <= EXACT_COUNTS_UP_TO:
            return None
        neighbours = ROUGH_NEIGHBOURS if self.expression.plain is not None else 2 * ROUGH_NEIGHBOURS
        if options.neighbors < 2 * neighbours:
            return None
        other = copy.copy(self)
        other.approximation = replace(options, neighbors=neighbours)
        return other

    def data_remarks(self, theta: Values) -> list[Remark]:
        """Without a nugget, rows that the covariance cannot tell apart must have the same error."""
        has_nugget = theta[NUGGET] >= self.covariance.nugget(theta)
        if has_nugget or self.family is not None or not self.expression.is_spatial:
            return []
        sites = self.observed_sites
        resolution = 1e-7 * (np.ptp(sites.coordinates, axis=0).max() or 1.0)
        keys = [
            *sites.columns.values(),
            *sites.loadings.values(),
            *[codes for codes, _ in sites.groups.random.values()],
        ]
        if self.expression.uses_coordinates:
            keys += list(np.round(sites.coordinates.T / resolution))
        if sites.groups.partition is not None:
            keys.append(sites.groups.partition)
        is_repeated = pd.DataFrame(np.column_stack(keys)).duplicated(keep=False).to_numpy()
        if not is_repeated.any():
            return []
        labels = self.table.index[self.table.observed][is_repeated]
        message = (
            f"{count(len(labels), 'row')} lie at duplicate sites ({examples(labels, 6)}), and without a nugget rows at "
            "the same site must have the same error, which distorts every estimate. If they are separate measurements, "
            "let ie be estimated; if they are copies, keep one of each."
        )
        return [Remark(message, category=DataWarning)]
