"""Predict new rows from a fitted model, also where they have unseen levels or aliased columns."""
