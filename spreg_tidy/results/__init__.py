"""What `fit` returns. Each results class shows users one kind of `Fit`, which does the work."""
