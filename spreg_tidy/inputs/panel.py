"""Panels: which row is which entity in which period."""

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from .._typing import Array
from ..errors import DataWarning, InputError, count, examples, warn
from ..memory import require_memory
from . import frames
from .calendar import Calendar
from .neighbours import Neighbours
from .source import Source
from .table import Rows, Table
from .weights import Graph


class Panel:
    """The entities and periods of a table's units.

    Attributes
    ----------
    entities
        In the order in which a bare matrix of weights is matched to them.
    has_clear_order
        Whether the rows leave no doubt about that order.
    cells
        Periods × entities: the table's unit for each, or −1.
    calendar
        How far apart the periods are, if that matters to the model.
    """

    def __init__(self, table: Table, entity: Hashable, time: Hashable, calendar: Calendar | None = None) -> None:
        self.entity = entity
        self.time = time
        self.calendar = calendar
        ids, times = self.keys(table.units)
        if calendar is None:
            self.periods = times.unique().sort_values()
        else:
            self.periods = times[np.unique(calendar.positions(table.units.labels(time)), return_index=True)[1]]
        self.entities = ids.unique()
        self.has_clear_order = True
        if len(ids) < len(self.entities) * len(self.periods):
            self.entities, self.has_clear_order = self._order_with_gaps(ids, times)
        period = frames.locate(times, self.periods)
        position = frames.locate(ids, self.entities)
        self.refuse_duplicates(table.units, "The data")
        if len(self.periods) < 2:
            raise InputError(f"The column {time!r} has one period. For a cross-section, leave out entity= and time=.")
        require_memory(
            3.0 * len(self.periods) * len(self.entities),
            f"A panel of {len(self.entities):,} entities in {len(self.periods):,} periods",
            f"The data has only {count(len(period), 'row')}. Check entity= and time=.",
        )
        self.cells = np.full((len(self.periods), len(self.entities)), -1)
        self.cells[period, position] = np.arange(len(period))

    def keys(self, rows: Rows) -> tuple[pd.Index, pd.Index]:
        """Each row's entity and time, as the frame has them."""
        ids = pd.Index(rows.labels(self.entity).tolist())
        times = pd.Index(rows.labels(self.time).tolist())
        return ids, times

    def _order_with_gaps(self, ids: pd.Index, times: pd.Index) -> tuple[pd.Index, bool]:
        """An order of the entities that every period's rows follow, and whether there is one.

        The order of first appearance would put an entity last merely because it enters late.
        """
        period = pd.factorize(times)[0]
        candidates = [ids[period == np.argmax(np.bincount(period))].unique(), self.entities]
        with suppress(TypeError):  # labels of mixed types have no order
            candidates.insert(0, self.entities.sort_values())
        by_period = np.argsort(period, kind="stable")
        is_same_period = np.diff(period[by_period]) == 0
        for order in candidates:
            steps = np.diff(order.get_indexer(ids)[by_period])
            if len(order) == len(self.entities) and (steps[is_same_period] > 0).all():
                return order, True
        return self.entities, False

    def warn_of_unclear_order(self, weights: Sequence[Neighbours]) -> None:
        """Weights that are matched by position need the entities' order, which absent rows can hide."""
        for one in weights:
            if not self.has_clear_order and isinstance(one.source, Graph) and "position" in str(one.source.matched):
                warn(
                    f"{one.name} is matched to the entities by position, and the periods list those in different "
                    f"orders. It was taken to follow their first appearance ({examples(self.entities)}). Sort the rows "
                    "into its order, or pass weights with ids.",
                    DataWarning,
                )

    def place(self, rows: Rows, periods: pd.Index) -> tuple[Array, Array]:
        """The position of each row's period among `periods`, and that of its entity. Either is −1 if unknown."""
        ids, times = self.keys(rows)
        return frames.locate(times, periods), frames.locate(ids, self.entities)

    def units_at(self, period: Array, entity: Array) -> Array:
        """The table's unit at each of these positions, or −1."""
        is_known = (period >= 0) & (entity >= 0) & (entity < len(self.entities))
        return np.where(is_known, self.cells[period * is_known, entity * is_known], -1)

    def refuse_duplicates(self, rows: Rows, where: str) -> None:
        ids, times = self.keys(rows)
        twice = pd.Index(pd.factorize(times)[0] * len(ids) + pd.factorize(ids)[0]).duplicated()
        if twice.any():
            pairs = zip(ids[twice].tolist(), times[twice].tolist(), strict=True)
            raise InputError(
                f"{where} has {count(twice.sum(), 'duplicate pair')} of entity and time ({examples(pairs)}). "
                f"Keep one row for each."
            )

    def describe_gaps(self, is_gap: Array, periods: pd.Index) -> str:
        """The number of marked cells among periods × entities, with some examples."""
        period, entity = np.nonzero(is_gap)
        pairs = zip(self.entities[entity].tolist(), periods[period].tolist(), strict=True)
        return f"{count(len(period), 'gap')} ({examples(pairs)})"

    @property
    def first_units(self) -> Array:
        """Each entity's unit in its earliest period."""
        return self.cells[np.argmax(self.cells >= 0, axis=0), np.arange(len(self.entities))]

    def entity_frame(self, rows: Rows, ids: pd.Index) -> pd.DataFrame:
        """Any geometry of these rows, under the ids of their entities."""
        frame = rows.frame.iloc[rows.rows]
        columns = [] if rows.places is None else [frame.active_geometry_name]
        return frame[columns].set_axis(ids.rename(self.entity) if ids.nlevels == 1 else ids)

    def cross_section(self, table: Table) -> Table:
        """One row per entity, labelled by it, for the weights to be matched with."""
        frame = self.entity_frame(table.units.take(self.first_units), self.entities)
        out = Table(Source("_entity ~ 0", frame.assign(_entity=0.0), {}, format_1=table.format_1))
        out.select()
        return out
