"""Notebook front-ends. They use spreg_tidy's public API only."""

from .explorer import Explorer, explore

__all__ = ["Explorer", "explore"]
