"""Cross-validation and scores. They know results only through `tidiers.protocol.Fitted`."""
