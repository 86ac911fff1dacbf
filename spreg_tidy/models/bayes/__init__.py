"""Posteriors: priors, samplers, and what results read from the draws."""
