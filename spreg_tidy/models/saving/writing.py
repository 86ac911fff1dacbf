"""Write a fit to a file."""

import sys
from collections.abc import Mapping
from typing import Any

from ...errors import DataWarning, InputError, warn
from ...fields.covariance import BUILT_IN, Covariance
from ...inputs.instruments import Instruments
from ...storage import archive
from ...storage.decoding import Decoder
from ...storage.encoding import Encoder, UnstorableError
from ..model import Model
from ..results import Results
from .digest import changes, digest
from .rebuilding import rebuild
from .records import RECORDS, own_name

REHEARSED_ROWS = 100_000  # a fit to more rows is rebuilt before it is written only if something was converted


def save(res: Results, path: Any) -> None:
    encoder = Encoder(RECORDS)
    try:
        encoded = encoder.encode(_content(res))
    except UnstorableError as error:
        raise InputError(
            f"The fit cannot be saved: among its arguments is {error}, which a file cannot hold. Pass plain numbers, "
            "text or one of scipy's own distributions in its place, or use pickle."
        ) from None
    converted = "; ".join(f"{label} as {result}" for label, result in encoder.conversions.items())
    if converted or len(res._table.data) <= REHEARSED_ROWS:
        _rehearse(res, archive.Archive(archive.VERSION, encoded, encoder.arrays, sys.maxsize), converted)
    archive.write(path, encoded, encoder.arrays)
    if converted:
        warn(
            f"The file cannot hold some of the data as it is, and has {converted}. If the model uses any of that, "
            "convert newdata alike for the loaded fit.",
            DataWarning,
        )


def _content(res: Results) -> dict[str, Any]:
    model = res.model
    table = res._table
    arguments = dict(model._arguments)
    own_covariance = None
    if isinstance(cov := arguments.get("cov"), Covariance):
        arguments["cov"] = cov.name
        own_covariance = None if cov in BUILT_IN.values() else cov.name
    options = dict(res._options)
    if not hasattr(options.get("seed", 0), "__index__"):  # a generator has moved on since the fit
        options["seed"] = None
    instruments = _instruments(res)
    if "instruments" in options:
        options["instruments"] = instruments.written
    values, left_behind = _split(table.borrowed)
    return {
        "model": own_name(model, Model),
        "results": own_name(res, Results),
        "formula": table.formula,
        "names": table.given_names,
        "labelled": table.labelled,
        "format 1": table.format_1,
        "data": table.data,
        "array keys": tuple(table.array_keys),
        "values": values,
        "left behind": left_behind,
        "instrument scope": None if instruments.lost else _split(instruments.borrowed),
        "own covariance": own_covariance,
        "arguments": arguments,
        "fixed": model._fixed,
        "start": getattr(model, "_start", {}),
        "coefficients": model.exog_names,
        "basis": model._basis,
        "fit": res._fit,
        "options": options,
        "digest": digest(res),
    }


def _instruments(res: Results) -> Instruments:
    return res._options.get("instruments", Instruments(()))


def _split(borrowed: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The values that a file holds exactly, and the names of the others, such as functions and modules."""
    values = {name: value for name, value in borrowed.items() if _is_storable(value)}
    return values, [name for name in borrowed if name not in values]


def _is_storable(value: Any) -> bool:
    encoder = Encoder(RECORDS)
    try:
        encoder.encode(value)
    except UnstorableError:
        return False
    return not encoder.conversions


def _rehearse(res: Results, stored: archive.Archive, converted: str) -> None:
    """Rebuild the fit as `load` will, so that no file is written that would not open or would give other numbers."""
    table = res._table
    own_code = _instruments(res).borrowed | table.borrowed | {"_covariance": res.model._arguments.get("cov")}
    try:
        content = Decoder(RECORDS, stored, True).decode(stored.content)
        if changed := changes(rebuild(content, own_code), content["digest"]):
            raise ValueError(f"its {' and '.join(changed)} would have other values")
    except MemoryError:  # the file is worth more than the check
        return
    except Exception as error:
        cause = (
            f"It would have {converted}"
            if converted
            else "A function or an object that it uses may have changed since the fit"
        )
        raise InputError(
            f"The fit was not saved, because the file would not open as the same fit ({error}). {cause}. Compute what "
            "the model uses as columns of text or numbers and fit again, or use pickle."
        ) from error
