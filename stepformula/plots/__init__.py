"""Plots of results. matplotlib is optional, and is imported only when a plot is drawn."""
