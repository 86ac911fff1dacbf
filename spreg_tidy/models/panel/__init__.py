"""Spatial panels: the econometric model in each period, with entity and period effects."""
