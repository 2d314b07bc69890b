"""Regression splines: the B-splines of bs(), and the natural cubic splines of R's ns().

Both are stateful transforms: the knots are placed once, on the rows of the fit, and kept for new
rows. `bs` and `ns` place the knots, and return an object whose `apply` evaluates the basis. Saved
results hold the fields of those two classes by name, so those names must stay.

A natural spline has no curvature at its two boundary knots, and is a straight line beyond them.
With B the n x k cubic B-splines and C their 2 x k second derivatives at those knots, its basis is
B N. The k - 2 columns of N span the null space of C: they are the last ones of Q in C' = Q R
(Hastie 1992, in Statistical Models in S, chapter 7).
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.errors import warn
from stepformula.formula.transforms.centring import weighted_quantiles

if TYPE_CHECKING:
    from scipy.interpolate import BSpline


@dataclass
class Splines:
    """patsy's B-splines, but continued past their boundary knots as R continues them.

    Attributes
    ----------
    knots
        All the knots in increasing order, with each boundary knot repeated degree + 1 times.
    degree
        The degree of the polynomial pieces.
    include_intercept
        Whether the first B-spline is kept, so that the basis spans the constant.
    """

    knots: Floats
    degree: int
    include_intercept: bool

    def warn_if_outside(self, x: Floats) -> None:
        """Warn if any value is beyond the boundary knots."""
        low = self.knots[0]
        high = self.knots[-1]
        if x.min() < low or x.max() > high:
            warn(
                f"bs(): values from {x.min():g} to {x.max():g} reach past the outer knots "
                f"{low:g} and {high:g}; the spline is extrapolated there."
            )

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Floats:
        """Return the basis at x, in an array of shape (n_rows, n_columns).

        The other arguments of the call in the formula, such as df=4, are passed in again. They are
        ignored, because they have already decided the knots.
        """
        return self.basis_functions()(x)

    def basis_functions(self) -> "BSpline":
        """Return a scipy spline that gives the values of all the basis functions at once."""
        from scipy.interpolate import BSpline

        # An inner knot on a boundary leaves a basis function that is zero everywhere, and an end
        # piece of no length, which cannot be evaluated. Drop such knots, but keep the columns.
        order = self.degree + 1
        n_extra_low = int(np.count_nonzero(self.knots == self.knots[0])) - order
        n_extra_high = int(np.count_nonzero(self.knots == self.knots[-1])) - order
        knots = self.knots[n_extra_low : len(self.knots) - n_extra_high]

        # Column j + n_extra_low is B-spline j on the remaining knots. The other columns are zero.
        n_splines = len(knots) - order
        n_columns = len(self.knots) - order
        coefficients = np.eye(n_splines, n_columns, k=n_extra_low)
        first_column = 0 if self.include_intercept else 1
        return BSpline(knots, coefficients[:, first_column:], self.degree)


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
    """Fit patsy's bs(), which here also takes R's names for its arguments.

    Parameters
    ----------
    counts, x : arrays of shape (n_rows,)
        The frequency of each row, and the column.
    df
        The number of columns: the degree plus the number of inner knots, plus 1 with an intercept.
    knots
        The inner knots. By default they are equally spaced quantiles, as many as `df` implies.
    degree
        The degree of the polynomial pieces.
    include_intercept, intercept
        Whether the basis spans the constant, under patsy's name and under R's.
    lower_bound, upper_bound
        The boundary knots, by default the least and the greatest value.
    Boundary_knots
        R's name for the pair of boundary knots. As in R, the quantiles then leave out the rows
        beyond them, which they do not under patsy's names.
    """
    include_intercept = include_intercept or intercept
    if Boundary_knots is not None:
        lower_bound, upper_bound = sorted(Boundary_knots)
    if x.ndim != 1 or degree != int(degree) or degree < 0 or (df is None and knots is None):
        raise ValueError("bs takes one column, df or knots, and a whole degree of 0 or more")

    if df is not None:
        n_inner = df - int(degree) - include_intercept
        if n_inner < 0 or (knots is not None and np.size(knots) != n_inner):
            raise ValueError(f"df must be {degree + include_intercept} plus the number of knots")
        if knots is None:
            inside = np.ones(len(x), bool)
            if Boundary_knots is not None:
                inside = (x >= lower_bound) & (x <= upper_bound)
            if not inside.any():
                raise ValueError("no value lies between the boundary knots")
            probabilities = np.linspace(0, 1, n_inner + 2)[1:-1]
            knots = weighted_quantiles(x[inside], counts[inside], probabilities)

    low = x.min() if lower_bound is None else lower_bound
    high = x.max() if upper_bound is None else upper_bound
    knots = np.ravel(knots)
    if not low < high or (knots < low).any() or (knots > high).any():
        raise ValueError(f"the knots must lie between two distinct bounds, here {low} and {high}")

    boundary_knots = [low, high] * (int(degree) + 1)
    all_knots = np.sort(np.concatenate([boundary_knots, knots]).astype(float))
    return Splines(all_knots, int(degree), bool(include_intercept))


@dataclass
class NaturalSplines:
    """Cubic B-splines `splines`, and the matrix N of `combinations` that makes them natural."""

    splines: Splines
    combinations: Floats

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Floats:
        """Return B N at x, with B continued along its tangents beyond the boundary knots.

        The other arguments of the call in the formula have decided the knots, and are ignored.
        """
        basis_functions = self.splines.basis_functions()
        clipped = np.clip(x, self.splines.knots[0], self.splines.knots[-1])
        B = basis_functions(clipped)

        beyond = x != clipped
        slopes = basis_functions(clipped[beyond], nu=1)
        B[beyond] += (x - clipped)[beyond, None] * slopes
        return B @ self.combinations


def ns(
    counts: Floats,
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
) -> NaturalSplines:
    """Fit R's ns(), a natural cubic spline.

    Parameters
    ----------
    counts, x : arrays of shape (n_rows,)
        The frequency of each row, and the column.
    df
        The number of columns: 1 plus the number of inner knots, plus 1 with an intercept.
    knots
        The inner knots. By default they are equally spaced quantiles, as many as `df` implies.
    intercept
        Whether the basis spans the constant.
    Boundary_knots
        The two boundary knots, by default the least and the greatest value.
    """
    n_given = 0 if knots is None else np.size(knots)
    n_inner = n_given if df is None else df - 1 - bool(intercept)
    if x.ndim != 1 or n_inner != int(n_inner) or n_inner < 0:
        raise ValueError(f"ns takes one column, and a whole df of {1 + bool(intercept)} or more")
    if knots is not None and n_given != n_inner:
        raise ValueError(f"df must be {1 + bool(intercept)} plus the number of knots")

    knots = knots if n_inner else []
    n_splines = int(n_inner) + 3 + bool(intercept)  # the df of bs() for the degree 3
    splines = bs(counts, x, n_splines, knots, intercept=intercept, Boundary_knots=Boundary_knots)
    boundary_knots = splines.knots[[0, -1]]
    inner_knots = splines.knots[4:-4]  # a cubic spline has each boundary knot four times
    if np.isin(inner_knots, boundary_knots).any():
        raise ValueError(
            "a knot falls on a boundary, as when many rows have the least or greatest value. "
            "Lower df, or give knots between the boundaries"
        )

    C = splines.basis_functions()(boundary_knots, nu=2)  # nu is the order of the derivative
    Q, _ = np.linalg.qr(C.T, mode="complete")
    return NaturalSplines(splines, np.array(Q[:, 2:]))
