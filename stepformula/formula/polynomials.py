"""R's poly(): polynomials that are orthonormal on the rows of the fit.

They follow the three-term recurrence b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1], which starts
from b[0] p[0] = 1. Lanczos' method finds a and b (Gautschi 2004, section 2.2). In several
variables, the columns are the products of each variable's own polynomials up to a total degree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats


@dataclass
class Polynomials:
    """Orthonormal polynomials in one variable, as the coefficients of their recurrence."""

    a: Floats
    b: Floats

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Floats:
        columns = [np.zeros(len(x)), np.full(len(x), 1 / self.b[0])]
        for k in range(len(self.b) - 1):
            columns.append(
                ((x - self.a[k]) * columns[-1] - self.b[k] * columns[-2]) / self.b[k + 1]
            )
        return np.column_stack(columns[2:])


@dataclass
class Powers:
    """The plain powers of raw=TRUE."""

    degree: int

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Floats:
        return np.float_power(x[:, None], np.arange(1, self.degree + 1))  # ** can be 1 ulp off


@dataclass
class Products:
    """Polynomials in several variables: a basis for each, and their products in R's order."""

    bases: list[Polynomials | Powers]

    def apply(self, x: Floats, /, *args: Any, **kwargs: Any) -> Floats:
        own = [[np.ones(len(x)), *basis.apply(v).T] for basis, v in zip(self.bases, x.T)]
        degrees = list(_degrees(len(own), len(own[0]) - 1))[1:]
        return np.column_stack([np.prod([p[k] for p, k in zip(own, d)], axis=0) for d in degrees])


def _degrees(variables: int, total: int) -> Iterator[tuple[int, ...]]:
    """All degrees that sum to at most the total. The first variable's changes fastest."""
    if not variables or not total:
        yield (0,) * variables
        return
    for last in range(total + 1):
        yield from ((*others, last) for others in _degrees(variables - 1, total - last))


def recurrence(x: Floats, counts: Floats, degree: int) -> tuple[Floats, Floats]:
    """The coefficients a[0..degree] and b[0..degree] for points with these frequencies."""
    shifted = x - x[0]
    a, b = [], [np.sqrt(counts.sum())]
    basis = np.sqrt(counts)[None, :] / b[0]
    for k in range(degree + 1):
        following = shifted * basis[k]
        a.append(following @ basis[k])
        if k < degree:
            for _ in range(2):
                following -= (basis @ following) @ basis
            b.append(np.linalg.norm(following))
            basis = np.vstack([basis, following / b[-1]])
    return np.array(a) + x[0], np.array(b)


def poly(counts: Floats, x: Floats, degree: int = 1, *, raw: bool = False) -> Any:
    """The polynomials of a column, or of a matrix with a column for each variable."""
    if np.ndim(degree) or degree != int(degree) or degree < 1:
        raise ValueError("poly takes a whole degree of 1 or more")
    if x.ndim == 2:
        return Products([poly(counts, column, degree, raw=raw) for column in x.T])
    if raw:
        return Powers(int(degree))
    if degree >= len(np.unique(x)):
        raise ValueError("the degree must be less than the number of distinct values")
    return Polynomials(*recurrence(x, counts, int(degree)))
