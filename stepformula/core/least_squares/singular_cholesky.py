"""An accurate factor of cross-products that are singular because some columns are aliased.

Let the independent columns Z1 have the Cholesky factor R, and let B be the coefficients of the
aliased columns Z2 on them. Cross-products give B to only about ten digits, and so cannot tell an
aliased column from one that nearly is. But the residuals E = Z2 - Z1 B can be computed from the
rows. With C = inv(R') Z1'E, the factor of [Z1 | Z2] is

    [ R    R B + C ]
    [ 0    D       ]    where D'D = E'E - C'C.

This is one step of iterative refinement, after which D is as small as rounding allows.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats, matrix_root, qr_triangle, safe_cholesky, solve_triangle

_ALIASED = 1e-10  # a column whose 1 - R² on the independent ones is below this is among Z2


def factorise_with_aliased_columns(
    gram: Floats, transformed_gram: Callable[[Floats], Floats]
) -> Floats | None:
    """Return a triangular F with F'F = gram, or None if Z1 is itself ill-conditioned.

    Parameters
    ----------
    gram : ndarray (p, p)
        The cross-products of the columns Z, of which some may be all zeros.
    transformed_gram
        Given a (p, p) matrix A, returns the cross-products of Z A as computed from the rows.
    """
    norms = np.sqrt(np.abs(gram.diagonal()))
    is_nonzero = norms > 0
    if not np.isfinite(gram).all() or gram[~is_nonzero].any():  # overflow or underflow
        return None

    scale = np.where(is_nonzero, norms, 1.0)
    _, pivots, rank, _ = lapack.dpstrf(gram / scale / scale[:, None], tol=_ALIASED)
    independent = np.sort(pivots[:rank] - 1)  # LAPACK counts from 1
    aliased = np.setdiff1d(np.flatnonzero(is_nonzero), independent)
    R = safe_cholesky(gram[np.ix_(independent, independent)])
    if R is None or len(R) < rank:
        return None

    between = np.ix_(independent, aliased)
    B = solve_triangle(R, solve_triangle(R, gram[between], transposed=True))
    to_residuals = np.eye(len(gram))
    to_residuals[between] = -B
    residual_gram = transformed_gram(to_residuals)
    C = solve_triangle(R, residual_gram[between], transposed=True)
    D = matrix_root(residual_gram[np.ix_(aliased, aliased)] - C.T @ C).T

    factor = np.zeros((rank + len(aliased), len(gram)))
    factor[:rank, independent] = R
    factor[:rank, aliased] = R @ B + C
    factor[rank:, aliased] = D
    return qr_triangle(factor)
