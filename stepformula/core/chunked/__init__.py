"""Maximum likelihood on rows that can only be reached by passes over their chunks."""
