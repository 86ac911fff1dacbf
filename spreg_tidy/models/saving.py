"""`res.save` and `load`. A file holds the data, what rebuilds the model from it, and the estimates."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..errors import InputError, SpregTidyWarning, examples
from ..fields.covariance import BUILT_IN, Covariance
from ..fields.vecchia import Vecchia
from ..inputs.contiguity import Queen, Rook
from ..inputs.expressions import Untrusted, caller_scope
from ..inputs.rules import KNN, DistanceBand
from ..inputs.source import Source
from ..inputs.weights import Graph
from ..linalg.basis import Basis
from ..storage import archive
from ..storage.codec import Codec
from .fit import Fit
from .geostatistical.large import LocalIndex
from .model import Model
from .results import Results

# These names, and the fields of these classes, are part of the file format.
RECORDS: dict[str, Callable[..., Any]] = {
    "fit": Fit,
    "basis": Basis,
    "graph": Graph,
    "queen": Queen,
    "rook": Rook,
    "contiguity": lambda rook: Rook(0.0) if rook else Queen(0.0),  # format 1, which does not snap
    "knn": KNN,
    "distance band": DistanceBand,
    "vecchia": Vecchia,
    "local index": LocalIndex,
}


def _classes(base: Any) -> dict[str, Any]:
    """This package's own subclasses, by name."""
    found = {base.__name__: base} if base.__module__.startswith("spreg_tidy.") else {}
    for child in base.__subclasses__():
        found |= _classes(child)
    return found


def _own_name(instance: Any, base: type) -> str:
    return next(cls.__name__ for cls in type(instance).__mro__ if _classes(base).get(cls.__name__) is cls)


def save(res: Results, path: Any) -> None:
    model, table, codec = res.model, res._table, Codec(RECORDS)
    arguments, own_covariance = dict(model._arguments), None
    if isinstance(cov := arguments.get("cov"), Covariance):
        arguments["cov"], own_covariance = cov.name, None if cov in BUILT_IN.values() else cov.name
    values = {}
    for name, value in table.borrowed.items():  # functions and modules stay behind
        try:
            Codec(RECORDS).encode(value)
            values[name] = value
        except InputError:
            continue
    seed = res._options.get("seed")
    content = {
        "model": _own_name(model, Model),
        "results": _own_name(res, Results),
        "formula": table.formula,
        "names": table.given_names,
        "labelled": table.labelled,
        "format 1": table.format_1,
        "data": table.data,
        "values": values,
        "left behind": [name for name in table.borrowed if name not in values],
        "own covariance": own_covariance,
        "arguments": arguments,
        "fixed": model._fixed,
        "start": getattr(model, "_start", {}),
        "coefficients": model.exog_names,
        "basis": model._basis,
        "fit": res._fit,
        "options": res._options | ({} if seed is None or hasattr(seed, "__index__") else {"seed": None}),
    }
    try:
        encoded = codec.encode(content)
    except InputError as error:
        raise InputError(f"The fit cannot be saved: {error}. Convert it to text or numbers, or drop it.") from None
    archive.write(path, encoded, codec.arrays)


def load(path: Any, trusted: bool = False) -> Any:
    """Open results that `res.save(path)` wrote.

    A formula is code, so by default only column names, patsy's transforms and numpy's mathematical
    functions are evaluated.

    Parameters
    ----------
    trusted
        Evaluate whatever the formula says. Your own functions, and your own `Covariance`, are not in the
        file: they are then looked up by name where you call `load`.
    """
    version, encoded, arrays = archive.read(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SpregTidyWarning)  # they were given when the model was built
            content = Codec(RECORDS, arrays).decode(encoded)
            return _rebuild(_from_format_1(content) if version == 1 else content, trusted)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError, IndexError, AttributeError) as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error


def _from_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """The content as format 2 holds it. Such a fit is rebuilt by format 1's rules, also once it is saved again."""
    # A graph was stored under the data's labels, by whatever match format 1 made.
    arguments = {
        name: replace(value, matched="") if isinstance(value, Graph) else value
        for name, value in content["arguments"].items()
    }
    options = content["options"]
    if content["results"] == "GeneralisedResults" and options["method"] != "bayes":
        options = options | {"coefficients": "mode"}
    basis = Basis.identity(len(content["coefficients"]))
    return content | {"arguments": arguments, "options": options, "basis": basis, "labelled": True, "format 1": True}


def _rebuild(content: dict[str, Any], trusted: bool) -> Results:
    scope = caller_scope() | content["values"] if trusted else Untrusted(content["values"])
    arguments, absent = content["arguments"], [name for name in content["left behind"] if name not in scope]
    if (name := content["own covariance"]) is not None:
        own = [value for value in scope.values() if isinstance(value, Covariance) and value.name == name]
        arguments["cov"], absent = own[0] if own else None, absent + [name] * (not own)
    if absent:
        raise InputError(
            f"This fit uses {examples(absent)}, which a file cannot hold. Define it as it was, and if you trust "
            "the file, call load(path, trusted=True)."
        )
    source = Source(
        content["formula"], content["data"], scope, content["names"], content["labelled"], content["format 1"]
    )
    model = _classes(Model)[content["model"]](source, None, **arguments)
    model._fixed, model._start = content["fixed"], content["start"]
    model._table.more_columns(content["options"].get("instruments", ()), scope)  # a later refit evaluates these
    if model.exog_names != content["coefficients"]:
        raise ValueError(f"its formula now gives {examples(model.exog_names)}, not {examples(content['coefficients'])}")
    model._adopt_basis(content["basis"])
    return _classes(Results)[content["results"]](model, content["fit"], **content["options"])
