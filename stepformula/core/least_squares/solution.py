"""The least-squares coefficients of one model, for reporting once a search has chosen it.

They are solved by QR from a small matrix that has the same cross-products as the weighted [X | y].
Where the columns are so collinear that this loses digits, `refine_solution` recovers them by
iterative refinement on the original rows. `ssr` is the residual sum of squares.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import (
    Floats,
    column_norms,
    invert_triangle,
    qr_triangle,
    solve_triangle,
)
from stepformula.core.least_squares import double_double
from stepformula.core.least_squares.reduction import RowBatch

_EPSILON = np.finfo(float).eps
_MAX_REFINEMENTS = 8


class LeastSquaresSolution(NamedTuple):
    """The coefficients of a regression, a root of their unscaled covariance, and the ssr."""

    coefficients: Floats
    root: Floats  # S with SS' the (pseudo-)inverse of X'WX
    ssr: float


def solve_least_squares(matrix: Floats, basis: Floats | None = None) -> LeastSquaresSolution:
    """Regress the last column of a matrix on the others.

    If those are dependent, `basis` holds independent columns with the same span, and the
    solution is the one of least norm, as a pseudo-inverse gives it.
    """
    if basis is None:
        rank = matrix.shape[1] - 1
        upper = qr_triangle(matrix)
        root = invert_triangle(upper[:rank, :rank])
        coefficients = solve_triangle(upper[:rank, :rank], upper[:rank, -1])
    else:
        rank = basis.shape[1]
        upper = qr_triangle(np.column_stack([basis, matrix]))[:, rank:]
        root = least_norm_inverse(upper[:rank, :-1])
        coefficients = root @ upper[:rank, -1]
    return LeastSquaresSolution(coefficients, root, float(upper[rank:, -1] @ upper[rank:, -1]))


def regress_targets(columns: Floats, targets: Floats, basis: Floats | None = None) -> Floats:
    """Return the coefficients (columns, targets) of the regression of each target on the columns.

    If the columns are dependent, `basis` holds independent columns with the same span, and the
    coefficients are those of least norm.
    """
    width = columns.shape[1]
    if basis is None:
        upper = qr_triangle(np.column_stack([columns, targets]))[:width]
        return solve_triangle(upper[:, :width], upper[:, width:])
    rank = basis.shape[1]
    upper = qr_triangle(np.column_stack([basis, columns, targets]))[:rank, rank:]
    return least_norm_inverse(upper[:, :width]) @ upper[:, width:]


def least_norm_inverse(wide: Floats) -> Floats:
    """Return the pseudo-inverse of a matrix of full row rank, with no cut-off to misjudge it."""
    # Householder QR copes with rows of very different sizes if the large ones come first.
    order = np.argsort(-column_norms(wide))
    orthogonal, upper = np.linalg.qr(wide.T[order])
    inverse = np.empty(wide.T.shape)
    inverse[order] = solve_triangle(upper, orthogonal.T).T
    return inverse


def largest_inflation(matrix: Floats, solution: LeastSquaresSolution) -> float:
    """Return the largest uncentred variance inflation factor: about the loss of precision."""
    scaled = solution.root * column_norms(matrix[:, :-1])[:, None]
    return float((scaled * scaled).sum(axis=1).max(initial=1.0))


def refine_solution(
    solution: LeastSquaresSolution, batches: Callable[[], Iterable[RowBatch]], inflation: float
) -> LeastSquaresSolution:
    """Improve a solution by iterative refinement: b += SS' X'W(y - Xb), with S its `root`.

    Residuals and their products are taken in double-double arithmetic, so the limit is the
    exact solution for the stored data even when the residuals are large.

    Parameters
    ----------
    solution
        The solution by QR.
    batches
        Returns the rows of [X | y] and their weights, anew for each iteration.
    inflation
        The design's `largest_inflation`. Each iteration multiplies the error by about this
        times epsilon, or less.
    """
    coefficients, root, ssr = solution
    previous_gain = np.inf
    for _ in range(_MAX_REFINEMENTS):
        gradient, current_ssr = _gradient(coefficients, batches())
        effects = root.T @ gradient
        gain = float(effects @ effects)  # the fall in ssr that the correction gives
        if not gain < previous_gain / 4:  # the corrections have stopped shrinking
            break

        correction = root @ effects
        coefficients = coefficients + correction
        ssr = max(current_ssr - gain, 0.0)
        previous_gain = gain

        remaining_error = np.abs(correction) * min(1.0, 100 * _EPSILON * inflation)
        if (remaining_error <= _EPSILON * np.abs(coefficients)).all():
            break
    return LeastSquaresSolution(coefficients, root, ssr)


def _gradient(coefficients: Floats, batches: Iterable[RowBatch]) -> tuple[Floats, float]:
    """Return X'Wr and r'Wr for the residuals r = y - Xb, which are taken in double-double."""
    multipliers = np.append(-coefficients, 1.0)[:, None]
    gradient = (np.zeros(len(coefficients)),) * 2
    ssr = 0.0
    for columns, weights in batches:
        residuals = weighted = double_double.total(
            double_double.two_product(columns, multipliers), axis=0
        )
        if weights is not None:
            weighted = double_double.multiply(residuals, (weights, np.zeros(1)))
        high, low = double_double.two_product(columns[:-1], weighted[0])
        low += columns[:-1] * weighted[1]
        gradient = double_double.add(gradient, double_double.total((high, low), axis=1))
        ssr += float(np.einsum("i,i", residuals[0], weighted[0]))
    return gradient[0], ssr
