"""The verbs. They know a fit only through `protocol.Fit`."""
