"""Gaussian distributions over places. Knows nothing of pandas or estimation."""
