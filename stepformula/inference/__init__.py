"""Inference that allows for the selection."""
