"""What the Bayesian estimators share: priors and samplers."""
