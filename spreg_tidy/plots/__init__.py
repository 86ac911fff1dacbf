"""Plots: tables in, matplotlib Axes out. Each takes `ax=`, so that several can share one."""

from .maps import map

__all__ = ["map"]
