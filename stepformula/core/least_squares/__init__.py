"""Least squares on the reduction of the data, by sweep or QR. Start at `engine.py`."""
