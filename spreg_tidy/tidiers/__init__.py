"""The verbs. They know results only through `protocol.Fitted`."""
