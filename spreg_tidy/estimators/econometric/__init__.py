"""The estimators of the econometric models."""
