"""Models, their estimators and their results: one subpackage per family."""
