"""Spatial weights from geometry or from a table of edges. Pass them as `w`; `"queen"` and `"rook"` work too."""

from .inputs.contiguity import Queen, Rook
from .inputs.inverse_distance import InverseDistance
from .inputs.rules import KNN, DistanceBand
from .inputs.weights import from_edges

__all__ = ["KNN", "DistanceBand", "InverseDistance", "Queen", "Rook", "from_edges"]
