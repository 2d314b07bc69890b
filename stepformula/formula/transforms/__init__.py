"""Stateful transforms, such as splines, which are fitted once and then applied to new rows."""
