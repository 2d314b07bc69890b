"""Regression splines: B-splines, and the natural cubic splines of R's ns().

A natural spline has no curvature at its two boundary knots, and is a straight line beyond them.
With B the n x k cubic B-splines and C their 2 x k second derivatives at those knots, its basis is
B N. The k - 2 columns of N span the null space of C: they are the last ones of Q in C' = Q R
(Hastie 1992, in Statistical Models in S, chapter 7).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import warn
from stepformula.formula.centring import quantiles


@dataclass
class Splines:
    """patsy's B-splines, but continued past their outer knots as R continues them."""

    knots: Floats
    degree: int
    include_intercept: bool

    def warn_if_outside(self, x: Floats) -> None:
        low, high = self.knots[0], self.knots[-1]
        if x.min() < low or x.max() > high:
            warn(
                f"bs(): values from {x.min():g} to {x.max():g} reach past the outer knots "
                f"{low:g} and {high:g}; the spline is extrapolated there."
            )

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Floats:
        return self.curves()(x)

    def curves(self) -> Any:
        """The basis functions, as one of scipy's splines with a value for each."""
        from scipy.interpolate import BSpline

        low, high = self.knots[0], self.knots[-1]
        # An inner knot on a boundary leaves an empty basis function, and an end piece of no
        # length, which cannot be evaluated.
        order = self.degree + 1
        first = int(np.count_nonzero(self.knots == low)) - order
        knots = self.knots[first : len(self.knots) - np.count_nonzero(self.knots == high) + order]
        identity = np.eye(len(knots) - order, len(self.knots) - order, first)
        return BSpline(knots, identity[:, int(not self.include_intercept) :], self.degree)


def bs(
    counts: Floats,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    *,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> Splines:
    """patsy's bs, which also takes R's names for its arguments."""
    include_intercept = include_intercept or intercept
    if Boundary_knots is not None:
        lower_bound, upper_bound = sorted(Boundary_knots)
    if x.ndim != 1 or degree != int(degree) or degree < 0 or (df is None and knots is None):
        raise ValueError("bs takes one column, df or knots, and a whole degree of 0 or more")
    if df is not None:
        inner = df - int(degree) - include_intercept
        if inner < 0 or (knots is not None and np.size(knots) != inner):
            raise ValueError(f"df must be {degree + include_intercept} plus the number of knots")
        if knots is None:
            inside = np.ones(len(x), bool)
            if Boundary_knots is not None:  # R leaves out the rows beyond them, and patsy does not
                inside = (x >= lower_bound) & (x <= upper_bound)
            if not inside.any():
                raise ValueError("no value lies between the boundary knots")
            knots = quantiles(x[inside], counts[inside], np.linspace(0, 1, inner + 2)[1:-1])
    low = x.min() if lower_bound is None else lower_bound
    high = x.max() if upper_bound is None else upper_bound
    knots = np.ravel(knots)
    if not low < high or (knots < low).any() or (knots > high).any():
        raise ValueError(f"the knots must lie between two distinct bounds, here {low} and {high}")
    every = np.sort(np.concatenate([[low, high] * (int(degree) + 1), knots]).astype(float))
    return Splines(every, int(degree), bool(include_intercept))


@dataclass
class NaturalSplines:
    """Cubic B-splines, and the matrix N that combines them into natural ones."""

    splines: Splines
    combinations: Floats

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Floats:
        curves = self.splines.curves()
        nearest = np.clip(x, self.splines.knots[0], self.splines.knots[-1])
        basis, beyond = curves(nearest), x != nearest
        basis[beyond] += (x - nearest)[beyond, None] * curves(nearest[beyond], nu=1)
        return basis @ self.combinations


def ns(
    counts: Floats,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> NaturalSplines:
    """R's ns. Without knots, they are df - 1 quantiles of the column."""
    inner = np.size([] if knots is None else knots) if df is None else df - 1 - bool(intercept)
    if x.ndim != 1 or inner != int(inner) or inner < 0:
        raise ValueError(f"ns takes one column, and a whole df of {1 + bool(intercept)} or more")
    if knots is not None and np.size(knots) != inner:
        raise ValueError(f"df must be {1 + bool(intercept)} plus the number of knots")
    knots = knots if inner else []
    size = int(inner) + 3 + bool(intercept)
    splines = bs(counts, x, size, knots, intercept=intercept, Boundary_knots=Boundary_knots)
    ends = splines.knots[[0, -1]]
    if np.isin(splines.knots[4:-4], ends).any():
        raise ValueError(
            "a knot falls on a boundary, as when many rows have the least or greatest value. "
            "Lower df, or give knots between the boundaries"
        )
    rotation = np.linalg.qr(splines.curves()(ends, nu=2).T, mode="complete")[0]
    return NaturalSplines(splines, np.array(rotation[:, 2:]))
