"""Sparse and dense linear algebra. Knows nothing of statistics or pandas."""
