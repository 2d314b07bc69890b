"""Maximum likelihood for data that is not in memory, and is read in passes over its chunks."""
