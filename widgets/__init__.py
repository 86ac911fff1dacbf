"""Notebook front-ends."""
