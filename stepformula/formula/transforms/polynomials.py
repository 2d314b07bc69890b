"""R's poly(): polynomials that are orthonormal on the rows of the fit.

The polynomials p[0], p[1], ... follow the three-term recurrence::

    b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1],    with p[-1] = 0 and p[0] = 1 / b[0]

Lanczos' method finds a and b (Gautschi 2004, section 2.2). They are the fitted state, from which
the same polynomials are evaluated on new rows. In several variables, the columns are the products
of each variable's own polynomials up to a total degree.

`poly` returns one of three classes. Their `apply` is given all the arguments of the call in the
formula, and ignores those after x, such as the degree, which the fit has already used. Saved
results hold the fields of the classes by name, so those names must stay.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stepformula.core.arrays import Floats


@dataclass
class Polynomials:
    """Orthonormal polynomials in one variable, as the coefficients a and b of their recurrence."""

    a: Floats
    b: Floats

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Floats:
        """Return p[1], ..., p[degree] at x, in an array of shape (n_rows, degree)."""
        p = [np.zeros(len(x)), np.full(len(x), 1 / self.b[0])]  # p[-1] and p[0] of the recurrence
        for k in range(len(self.b) - 1):
            previous, current = p[-2:]
            p.append(((x - self.a[k]) * current - self.b[k] * previous) / self.b[k + 1])
        return np.column_stack(p[2:])


@dataclass
class Powers:
    """The plain powers x, x^2, ..., x^degree that raw=TRUE asks for."""

    degree: int

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Floats:
        """Return the powers of x, in an array of shape (n_rows, degree)."""
        return np.float_power(x[:, None], np.arange(1, self.degree + 1))  # ** can be 1 ulp off


@dataclass
class Products:
    """Polynomials in several variables, with one of the `bases` for each variable."""

    bases: list[Polynomials | Powers]

    def apply(self, x: Floats, /, *args: object, **kwargs: object) -> Floats:
        """Return the products in R's order, for x of shape (n_rows, n_variables)."""
        # polynomials[j][k] is variable j's polynomial of degree k, and is 1 for k = 0.
        polynomials = [
            [np.ones(len(x)), *basis.apply(column).T] for basis, column in zip(self.bases, x.T)
        ]
        max_degree = len(polynomials[0]) - 1
        combinations = list(_degree_combinations(len(polynomials), max_degree))

        columns = []
        for degrees in combinations[1:]:  # the first is the constant
            multiplicands = [of_variable[k] for of_variable, k in zip(polynomials, degrees)]
            columns.append(np.prod(multiplicands, axis=0))
        return np.column_stack(columns)


def _degree_combinations(n_variables: int, max_total: int) -> Iterator[tuple[int, ...]]:
    """Yield all degrees that sum to at most `max_total`. The first variable's changes fastest."""
    if not n_variables or not max_total:
        yield (0,) * n_variables
        return
    for last in range(max_total + 1):
        for others in _degree_combinations(n_variables - 1, max_total - last):
            yield (*others, last)


def compute_recurrence(x: Floats, counts: Floats, degree: int) -> tuple[Floats, Floats]:
    """Return the recurrence of the polynomials that are orthonormal on weighted points.

    Row k of `basis` is sqrt(counts) p[k](x). The next row is x times that one, orthogonalised
    against all the rows so far and scaled to length 1.

    Parameters
    ----------
    x, counts : arrays of shape (n_rows,)
        The points and their frequencies.
    degree
        The highest degree.

    Returns
    -------
    a, b : arrays of shape (degree + 1,)
        The coefficients of the recurrence in the module's docstring.
    """
    shifted = x - x[0]  # a column far from zero would lose digits; the shift only moves a
    a = []
    b = [np.sqrt(counts.sum())]
    basis = np.sqrt(counts)[None, :] / b[0]
    for k in range(degree + 1):
        next_row = shifted * basis[k]
        a.append(next_row @ basis[k])
        if k < degree:
            for _ in range(2):  # the second pass removes the rounding error of the first
                next_row -= (basis @ next_row) @ basis
            b.append(np.linalg.norm(next_row))
            basis = np.vstack([basis, next_row / b[-1]])
    return np.array(a) + x[0], np.array(b)


def poly(
    counts: Floats, x: Floats, degree: int = 1, *, raw: bool = False
) -> Polynomials | Powers | Products:
    """Fit poly() to a column, or to a matrix with a column for each variable.

    `counts` is the frequency of each row. With `raw`, the polynomials are plain powers.
    """
    if np.ndim(degree) or degree != int(degree) or degree < 1:
        raise ValueError("poly takes a whole degree of 1 or more")
    if x.ndim == 2:
        return Products([_fit_one_variable(counts, column, int(degree), raw) for column in x.T])
    return _fit_one_variable(counts, x, int(degree), raw)


def _fit_one_variable(counts: Floats, x: Floats, degree: int, raw: bool) -> Polynomials | Powers:
    """Return the polynomials of one column, up to this degree."""
    if raw:
        return Powers(degree)
    if degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    return Polynomials(*compute_recurrence(x, counts, degree))
