"""The arguments of `fit` that ask for a sandwich covariance: `cov_type`, `groups`, `bandwidth` and `kernel`."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..._typing import Array
from ...errors import InputError, check_choice, count, examples, warn_unused
from ...inputs import frames
from ...inputs.per_row import per_row
from ...inputs.rules import KNN, DistanceBand
from ...inputs.table import Table
from ...specifications.econometric import LatticeSpecification
from ...specifications.panel import DynamicSpecification, PanelSpecification
from ...specifications.panel_effects import EffectsRegression
from ..base import Estimator, Model
from .dependence import KERNELS, Clusters, Dependence, Nearby
from .sandwich import Sandwich

SANDWICHES = ("robust", "cluster", "hac")
KERNEL = "triangular"


@dataclass(frozen=True)
class WithSandwich(Estimator[Model]):
    """An estimator that offers sandwich covariances beside its `plain_types`."""

    cov_type: str | None = None
    groups: Any = None
    bandwidth: float | KNN | None = None
    kernel: str | None = KERNEL
    plain_types: ClassVar[tuple[str, ...]]

    @property
    def has_sandwich(self) -> bool:
        return self.cov_type in SANDWICHES

    def settled(self, specification: Model) -> Self:
        """Only the arguments that this covariance uses are kept. Labels given as an array become codes."""
        assert isinstance(specification, LatticeSpecification)
        check_choice("cov_type", self.cov_type, (None, *self.plain_types, *SANDWICHES))
        owners = {"groups": "cluster", "bandwidth": "hac"}
        for name, owner in owners.items():
            if getattr(self, name) is not None and self.cov_type != owner:
                raise InputError(
                    f"{name}= belongs to cov_type={owner!r}, and this fit has {self.cov_type!r}. Pass that."
                )
        if self.cov_type == "hac":
            check_choice("kernel", self.kernel, KERNELS)
            return replace(self, bandwidth=_bandwidth(self.bandwidth))
        if self.kernel not in (None, KERNEL):
            warn_unused("kernel=", "it belongs to cov_type='hac'")
        groups = _stored_groups(self.groups, specification) if self.cov_type == "cluster" else None
        return replace(self, groups=groups, kernel=None)

    def sandwich(self, specification: LatticeSpecification) -> Sandwich | None:
        """The sandwich that was asked for, if any, unless the model rules it out."""
        if not self.has_sandwich:
            return None
        assert self.cov_type is not None
        observed = specification.table.observed
        dependence: Dependence
        if self.cov_type == "hac":
            assert self.bandwidth is not None and self.kernel is not None
            dependence = Nearby(*_places(specification, self.bandwidth), self.bandwidth, self.kernel)
            reach = f"{self.bandwidth.k} nearest" if isinstance(self.bandwidth, KNN) else f"{self.bandwidth:g}"
            description = f"HAC, {self.kernel}, {reach}"
        elif self.cov_type == "cluster":
            dependence = Clusters(_cluster_codes(self.groups, specification.table), observed)
            names = " and ".join(self.groups) if isinstance(self.groups, tuple) else "groups"
            description = f"clustered by {names} ({', '.join(f'{number:,}' for number in dependence.counts)})"
        else:
            dependence = Clusters([np.arange(len(observed))], observed)
            description = "robust"

        layout = specification.graphs.layout
        holds_entities = dependence.holds_together(layout.entity)
        if not holds_entities and (specification.effects.is_random or isinstance(specification, DynamicSpecification)):
            raise InputError(
                "Under random effects or dynamic=True an entity's periods depend on each other, so they must lie in "
                "one cluster. Pass cov_type='cluster', which clusters by entity and allows unequal variances too."
            )
        on_effects = EffectsRegression(specification.effects.fixed, layout, observed * 1.0)
        effects = 0 if holds_entities else on_effects.entity_count
        if on_effects.period_count and not dependence.holds_together(layout.period):
            effects += on_effects.period_count
        return Sandwich(
            self.cov_type,
            dependence,
            description,
            specification.lattice.w.w,
            effects,
            specification.names,
            specification.basis,
        )


def _bandwidth(given: object) -> float | KNN:
    if isinstance(given, DistanceBand):
        return float(given.d)
    if isinstance(given, KNN):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and 0 < float(given) < np.inf:
        return float(given)
    raise InputError(
        f"cov_type='hac' needs to know how far errors are correlated, and got bandwidth={given!r}. Pass a distance in "
        "the units of the CRS (metres for longitude and latitude), or weights.KNN(k) for that to the k-th nearest."
    )


def _places(specification: LatticeSpecification, bandwidth: float | KNN) -> tuple[Array, Array]:
    """The coordinates of the units or, in a panel, of the entities, and each unit's position among those."""
    table = specification.table
    if table.places is None:
        raise InputError(
            "cov_type='hac' needs the distances between rows, and the data has no geometry. Pass a GeoDataFrame, as "
            "from geopandas.GeoDataFrame(df, geometry=geopandas.points_from_xy(df.x, df.y), crs=...)."
        )
    units = np.arange(len(table.rows))
    if isinstance(specification, PanelSpecification):
        units = specification.panel.first_units
    places = table.places.take(units)
    frames.refuse_rows(table.index[units], ~places.present, "The geometry is missing", "cov_type='hac' needs it")
    if isinstance(bandwidth, KNN) and bandwidth.k >= len(places):
        raise InputError(f"bandwidth={bandwidth!r} needs more than {count(len(places), 'place')}. Pass a smaller k.")
    return places.coordinates, specification.graphs.layout.entity


def _stored_groups(given: Any, specification: LatticeSpecification) -> tuple[str, ...] | Array:
    """The names of one or two columns, or else codes for the rows of the data, with a column for each way."""
    data = specification.table.data
    if given is None:
        if not isinstance(specification, PanelSpecification):
            raise InputError("cov_type='cluster' needs groups=. Pass the name of a column, or a label for each row.")
        entity = specification.panel.entity
        given = entity if isinstance(entity, str) else frames.column_or_level(data, entity, "the data")
    if isinstance(given, str):
        return (given,)
    if isinstance(given, list | tuple) and 0 < len(given) <= 2 and all(isinstance(name, str) for name in given):
        return tuple(dict.fromkeys(given))
    if isinstance(given, pd.DataFrame):
        ways = [given.iloc[:, k] for k in range(given.shape[1])]
    else:
        ways = list(given.T) if isinstance(given, np.ndarray) and given.ndim == 2 else [given]
    if not 0 < len(ways) <= 2 or (isinstance(given, list | tuple) and len(given) != len(data)):
        raise InputError(
            "groups= takes the name of a column, a list of two names for two-way clusters, or a label for each of the "
            f"data's {count(len(data), 'row')}. Pass one of those."
        )
    return np.column_stack([_codes(per_row(way, data, "groups")) for way in ways])


def _codes(labels: pd.Series) -> Array:
    """A number for each label, and NaN for a missing one."""
    return np.where(frames.blank(labels), np.nan, pd.factorize(labels)[0])


def _cluster_codes(groups: tuple[str, ...] | Array, table: Table) -> list[Array]:
    """Each unit's cluster, for each way. A unit without a response needs no label."""
    if isinstance(groups, np.ndarray):
        ways = list(groups.T)
    else:
        ways = [_codes(frames.column_or_level(table.data, name, "the data")) for name in groups]
    found = []
    for way in ways:
        codes = way[table.rows]
        is_blank = np.isnan(codes)
        advice = "Give those rows a cluster, or drop them"
        frames.refuse_rows(table.index, is_blank & table.observed, "The label for groups= is missing", advice)
        if len(np.unique(codes[table.observed])) < 2:
            name = "groups=" if isinstance(groups, np.ndarray) else f"groups={examples(groups)}"
            raise InputError(f"{name} puts every row in one cluster, which tells no variance. Use smaller clusters.")
        codes[is_blank] = -1 - np.arange(is_blank.sum())
        found.append(np.unique(codes, return_inverse=True)[1])
    return found
