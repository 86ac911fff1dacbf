"""Cross-validation and scores. They know a fit only through `tidiers.protocol.Fit`."""
