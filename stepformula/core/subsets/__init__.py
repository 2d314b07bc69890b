"""Score every subset of some terms, or find the best subsets by branch and bound.

There are two searches: `least_squares` is the quick one for plain least squares, and `general`
handles any loss and any constraints.
"""
