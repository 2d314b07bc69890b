"""Least squares by the sweep operator or by QR. Start at `engine.py`.

It works on the *reduction*, a small matrix with the same cross-products as the data.
"""
