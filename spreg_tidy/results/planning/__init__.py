"""Plans: what the rows of new data are to each kind of model."""
