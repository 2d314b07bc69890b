"""Least squares by the sweep operator, QR or Gram-Schmidt. Start at `engine.py`.

It works on the *reduction*, a small matrix with the same cross-products as the data.
"""
