"""Rules that make spatial weights from geometry. Pass one as `w`; `"queen"` and `"rook"` work too."""

from .inputs.contiguity import Queen, Rook
from .inputs.inverse_distance import InverseDistance
from .inputs.rules import KNN, DistanceBand

__all__ = ["KNN", "DistanceBand", "InverseDistance", "Queen", "Rook"]
