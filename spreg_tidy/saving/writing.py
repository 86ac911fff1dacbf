"""Write a fit to a file."""

import sys
from collections.abc import Mapping
from typing import Any

from .._typing import FilePath, Scope
from ..covariances.component import Summand
from ..covariances.functions import BUILT_IN, Covariance
from ..errors import DataWarning, InputError, warn
from ..estimates import Estimates
from ..estimators.base import Estimator
from ..specifications.base import Specification
from ..specifications.points import PointSpecification
from ..storage import archive
from ..storage.decoding import Decoder
from ..storage.encoding import Encoder, UnstorableError
from . import components
from .digest import changes, digest, instruments_of
from .rebuilding import rebuild
from .records import RECORDS

REHEARSED_ROWS = 100_000  # a fit to more rows is rebuilt before it is written only if something was converted


def _own_class(cls: type) -> type:
    """The class or, if it is the user's, the one of this package that it extends."""
    return next(base for base in cls.__mro__ if base.__module__.startswith("spreg_tidy."))


def save(
    path: FilePath,
    model_class: type,
    results_class: type,
    specification: Specification,
    estimator: Estimator[Any],
    estimates: Estimates,
) -> None:
    if specification.table.has_learner:
        raise InputError(
            "The fit cannot be saved: its learner is a scikit-learn object, which only a pickle can hold, and these "
            "files hold none so that they are safe to open. Use pickle or joblib.dump, and load it under the same "
            "versions of the libraries."
        )
    model_class = _own_class(model_class)
    content = {"model": model_class.__name__, "results": _own_class(results_class).__name__}
    encoder = Encoder(RECORDS)
    try:
        encoded = encoder.encode(content | _content(specification, estimator, estimates))
    except UnstorableError as error:
        raise InputError(
            f"The fit cannot be saved: among its arguments is {error}, which a file cannot hold. Pass plain numbers, "
            "text or one of scipy's own distributions in its place, or use pickle."
        ) from None
    converted = "; ".join(f"{label} as {result}" for label, result in encoder.conversions.items())
    if converted or len(specification.table.data) <= REHEARSED_ROWS:
        stored = archive.Archive(archive.VERSION, encoded, encoder.arrays, sys.maxsize)
        _rehearse(stored, model_class, _own_code(specification, estimator), converted)
    archive.write(path, encoded, encoder.arrays)
    if converted:
        warn(
            f"The file cannot hold some of the data as it is, and has {converted}. If the model uses any of that, "
            "convert newdata alike for the loaded fit.",
            DataWarning,
        )


def _content(specification: Specification, estimator: Estimator[Any], estimates: Estimates) -> dict[str, Any]:
    table = specification.table
    arguments = dict(specification.arguments)
    cov = arguments.get("cov")
    own_covariance = None
    if isinstance(cov, Summand):
        arguments["cov"] = components.described(cov)
    elif isinstance(cov, Covariance):
        arguments["cov"] = cov.name
        own_covariance = None if cov in BUILT_IN.values() else cov.name
    options = estimator.options
    if not hasattr(options.get("seed", 0), "__index__"):  # a generator has moved on since the fit
        options["seed"] = None
    instruments = instruments_of(estimator)
    if "instruments" in options:
        options["instruments"] = instruments.written
    values, left_behind = _split(table.borrowed)
    is_renamed = specification.labels.shown != specification.labels.written
    return {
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
        "fixed": specification.fixed,
        "start": specification.start,
        "coefficients": specification.written_names,
        "labels": [str(name) for name in specification.labels.shown] if is_renamed else None,
        "basis": specification.basis,
        "fit": estimates,
        "options": options,
        "digest": digest(specification, estimator, estimates),
    }


def _split(borrowed: Mapping[str, object]) -> tuple[dict[str, object], list[str]]:
    """The values that a file holds exactly, and the names of the others, such as functions and modules."""
    values = {name: value for name, value in borrowed.items() if _is_storable(value)}
    return values, [name for name in borrowed if name not in values]


def _is_storable(value: object) -> bool:
    encoder = Encoder(RECORDS)
    try:
        encoder.encode(value)
    except UnstorableError:
        return False
    return not encoder.conversions


def _own_code(specification: Specification, estimator: Estimator[Any]) -> Scope:
    """All that the user would have to define again for `load`."""
    own_code = instruments_of(estimator).borrowed | specification.table.borrowed
    if isinstance(specification, PointSpecification):
        own_code |= {f"_cov_{k}": value for k, value in enumerate(components.code_in(specification.expression))}
    return own_code


def _rehearse(stored: archive.Archive, model_class: type, own_code: Scope, converted: str) -> None:
    """Rebuild the fit as `load` will, so that no file is written that would not open or would give other numbers."""
    try:
        content = Decoder(RECORDS, stored, True).decode(stored.content)
        rebuilt = rebuild(content, model_class, own_code)
        changed = changes(rebuilt.specification, rebuilt.estimator, rebuilt.estimates, content["digest"])
        if changed:
            raise ValueError(f"its {' and '.join(changed)} would have other values")
    except MemoryError:  # the file is worth more than the check
        return
    except Exception as error:
        cause = "A function or an object that it uses may have changed since the fit"
        if converted:
            cause = f"It would have {converted}"
        raise InputError(
            f"The fit was not saved, because the file would not open as the same fit ({error}). {cause}. Compute what "
            "the model uses as columns of text or numbers and fit again, or use pickle."
        ) from error
