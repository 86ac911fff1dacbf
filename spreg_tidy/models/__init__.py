"""The model classes. They read their arguments, and pick the parts of a specification."""
