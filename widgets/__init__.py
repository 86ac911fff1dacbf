"""Notebook front-ends. They use spreg_tidy's public API only."""

from .explorer import Explorer, ExplorerError, explore

__all__ = ["Explorer", "ExplorerError", "explore"]
