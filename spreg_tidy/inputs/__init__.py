"""What users bring: frames, formulas, weights and coordinates. Knows nothing of models."""
