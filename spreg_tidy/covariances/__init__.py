"""Covariances for points, built from components that add and multiply. Pass one as `cov=`."""

from ..parameters import Parameter
from .component import Component
from .pairs import Pairs
from .radial import Spatial, Temporal

__all__ = ["Component", "Pairs", "Parameter", "Spatial", "Temporal"]
