"""This package's own classes, as a file names them."""

from collections.abc import Callable

from ..estimates import Estimates
from ..fields.chain import Vecchia
from ..inputs.contiguity import Queen, Rook
from ..inputs.inverse_distance import InverseDistance
from ..inputs.rules import KNN, DistanceBand
from ..inputs.weights import Graph
from ..linalg.basis import Basis
from ..specifications.approximations import LocalIndex

# These names, and the fields of these classes, are part of the file format.
RECORDS: dict[str, Callable[..., object]] = {
    "fit": Estimates,
    "basis": Basis,
    "graph": Graph,
    "queen": Queen,
    "rook": Rook,
    "contiguity": lambda rook: Rook(0.0) if rook else Queen(0.0),  # format 1, which does not snap
    "knn": KNN,
    "distance band": DistanceBand,
    "inverse distance": InverseDistance,
    "vecchia": Vecchia,
    "local index": LocalIndex,
}
