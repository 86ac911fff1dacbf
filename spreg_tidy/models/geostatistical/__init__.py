"""Regression with a spatial covariance, for points and for areas."""
