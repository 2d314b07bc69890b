"""Average the models of a subset search, with weights from an information criterion."""
