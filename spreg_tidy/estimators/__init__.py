"""Estimators. Each is a frozen dataclass of its options, which turns a specification into estimates."""
