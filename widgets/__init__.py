"""Notebook front-ends. They use spreg_tidy's public API only."""

from .errors import ExplorerError
from .explorer import Explorer, explore

__all__ = ["Explorer", "ExplorerError", "explore"]
