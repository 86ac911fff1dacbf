"""What the observed rows can estimate: which columns of the design, and whether the response leaves an error."""

from dataclasses import replace

import numpy as np

from .._typing import Array
from ..errors import DataWarning, InputError, count, examples, warn
from ..fields.form import ModelForm
from ..inputs.table import Table
from ..linalg.basis import Basis, is_constant
from ..linalg.dense import triangle
from .lagged import design_names

_CENTRE = "Subtract a round number from the variable first, as in I((year - 2000)**2), which changes no prediction."


def estimable_form(
    form: ModelForm, table: Table, columns: Array, reserved: tuple[str, ...] = (), within: Array | None = None
) -> ModelForm:
    """The form without the columns that the observed rows cannot estimate, and with a basis for the others.

    Parameters
    ----------
    columns
        The form's columns, for every unit.
    reserved
        The names of the model's other parameters.
    within
        What a panel's fixed effects leave of the columns.
    """
    names = np.array(design_names(form, table), dtype=object)
    x = columns if within is None else within
    x = x if table.observed.all() else x[table.observed]
    _refuse_impossible(len(x), list(names), reserved)
    reduced = triangle(x)
    sizes = None if within is None else np.linalg.norm(columns[table.observed], axis=0)
    keep = table.distinct_columns(x, reduced, sizes)
    if not keep.all():
        dropped = x[:, ~keep]
        far_from_origin = ~is_constant(dropped) & (dropped.std(axis=0) < 1e-2 * np.abs(dropped.mean(axis=0)))
        advice = f" Powers of large numbers can lose all their digits. {_CENTRE}" if far_from_origin.any() else ""
        warn(
            f"Dropped {count(dropped.shape[1], 'column')} that earlier ones already determine on the observed rows: "
            f"{examples(names[~keep], 10)}.{advice}",
            DataWarning,
        )
        x = x[:, keep]

    basis = Basis.of(x, reduced[:, keep])
    if within is not None:
        basis = replace(basis, centre=columns.mean(axis=0)[keep])
    blurred = basis.rounding > 1e-3
    if blurred.any():
        warn(
            f"The other columns so nearly determine {examples(names[keep][blurred])} that rounding makes up about "
            f"{basis.rounding.max():.1%} of what is left, and the results are no more exact than that. {_CENTRE}",
            DataWarning,
        )
    plain, lagged = np.split(keep, [len(form.plain)])
    return replace(form, plain=form.plain[plain], lagged=form.lagged[lagged], known_basis=basis)


def _refuse_impossible(rows: int, names: list[str], reserved: tuple[str, ...]) -> None:
    if rows <= len(names):
        raise InputError(
            f"The model has {count(len(names), 'coefficient')} and the data {count(rows, 'observed row')}, so nothing "
            "is left to estimate the error from. Use fewer terms or more rows."
        )
    every = [*names, *reserved]
    if clash := [name for name in dict.fromkeys(every) if every.count(name) > 1]:
        raise InputError(f"Two parameters would be called {clash[0]!r}. Rename the column, or wrap it in I().")


def check_response_varies(y: Array, name: str, all_fixed: bool = False) -> None:
    """Refuse a constant response. With `all_fixed` only warn, since the errors may be all that is wanted."""
    low = np.nanmin(y)
    if np.nanmax(y) - low > 1e-14 * abs(low):
        return
    message = f"The response {name} is {low:g} in every observed row, so there is no variation to model."
    if not all_fixed:
        raise InputError(f"{message} Check that it is the right column, and that no filter left only one value.")
    warn(f"{message} Only the standard errors mean anything, and they follow from fixed= alone.", DataWarning)


def refuse_exact_fit(squares: float, y: Array) -> None:
    """`squares` is the sum of the squared least-squares residuals."""
    if squares <= 1e-26 * np.nansum(y**2):
        raise InputError(
            "The covariates determine the response exactly, so there is no error to model. Check that the "
            "response varies, and that it is not among the covariates."
        )
