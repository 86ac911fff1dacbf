"""This package's own classes, as a file names them."""

from collections.abc import Callable
from typing import Any

from ...fields.vecchia import Vecchia
from ...inputs.contiguity import Queen, Rook
from ...inputs.rules import KNN, DistanceBand
from ...inputs.weights import Graph
from ...linalg.basis import Basis
from ..fit import Fit
from ..geostatistical.large import LocalIndex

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


def own_classes(base: type[object]) -> dict[str, Any]:
    """This package's own subclasses, by name."""
    found: dict[str, Any] = {base.__name__: base} if base.__module__.startswith("spreg_tidy.") else {}
    for child in base.__subclasses__():
        found |= own_classes(child)
    return found


def own_name(instance: object, base: type) -> str:
    """The name of the instance's class or, if that is the user's, of the one that it extends."""
    known = own_classes(base)
    return next(cls.__name__ for cls in type(instance).__mro__ if known.get(cls.__name__) is cls)
