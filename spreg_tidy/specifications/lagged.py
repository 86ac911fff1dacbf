"""Spatially lagged covariates: which columns `durbin=` names, and what they are called."""

from collections.abc import Sequence

import numpy as np

from .._typing import Array
from ..errors import InputError, count, examples
from ..fields.form import ModelForm
from ..inputs.table import Table

STYLES = {"row": "row-standardised", "spectral": "spectral", None: "as given"}


def lagged_columns(table: Table, durbin: Sequence[str] | bool, style: str | None) -> Array:
    """The columns of X to lag. Under row standardisation a constant is its own lag."""
    if not isinstance(durbin, bool):
        return named_columns(table, durbin, "durbin")
    if not durbin:
        return np.arange(0)
    if style == "row":
        return np.flatnonzero((table.x != table.x[0]).any(axis=0))
    return np.arange(table.x.shape[1])


def named_columns(table: Table, names: Sequence[str], argument: str) -> Array:
    """A name is a term, one of its columns, or a data column, which stands for the terms that use it alone."""
    columns = np.arange(table.x.shape[1])
    owners: dict[str, list[int]] = {}
    for term, part in table.slices.items():
        used = table.terms.term_columns(term)
        if len(used) == 1:
            owners.setdefault(str(*used), []).extend(columns[part])
    owners |= {name: [j] for j, name in enumerate(table.names)}
    owners |= {term: list(columns[part]) for term, part in table.slices.items()}
    owners = {name.replace(" ", ""): found for name, found in owners.items()}
    wanted = [names] if isinstance(names, str) else list(names)
    unknown = [name for name in wanted if str(name).replace(" ", "") not in owners]
    if unknown and table.has_learner:
        raise InputError(
            f"{argument} names {examples(unknown)}, but with learner= the one covariate is 'learner', which takes the "
            "place of the formula's terms. Name that, or leave the learner out."
        )
    if unknown:
        raise InputError(
            f"{argument} names {count(len(unknown), 'term')} that the formula lacks ({examples(unknown)}). "
            f"Choose among {examples(table.slices, 20)}."
        )
    return np.unique([j for name in wanted for j in owners[str(name).replace(" ", "")]]).astype(int)


def design_names(form: ModelForm, table: Table) -> list[str]:
    """The names of the design's columns."""
    names = table.names
    return [names[j] for j in form.plain] + [f"W_{names[j]}" for j in form.lagged]
