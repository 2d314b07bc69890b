"""Stepwise search: the legal moves from a model, the choice among them, and the path taken."""
