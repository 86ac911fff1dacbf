"""The estimators of the models for points and areas."""
