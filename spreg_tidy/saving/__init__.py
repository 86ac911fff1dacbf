"""`res.save` and `load`. A file holds the data, what rebuilds the model from it, and the estimates."""
