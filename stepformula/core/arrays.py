"""Array types, and thin calls into LAPACK without scipy's checking overhead."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

# Solving with cross-products loses about log10 |inv(C)| digits, where C is their matrix scaled to a
# unit diagonal. Up to this norm, that loss is acceptable.
SAFE_INVERSE_NORM = 1e6
CACHED_NUMBERS = 2**16  # half a megabyte of doubles, which stays in the processor's cache
# Norms and sums of squares outside these ranges are too near to underflow or overflow to trust.
_MIN_NORM = 1e-140
_MAX_NORM = 1e140
_MIN_SQUARE = 1e-280
_MAX_SQUARE = 1e280


def split_range(count: int, size: int) -> list[slice]:
    """Return consecutive slices that cover `count` items, each of `size` items but the last."""
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def qr_triangle(matrix: Floats) -> Floats:
    """Return R of the Householder QR factorisation, with min(rows, columns) rows."""
    if min(matrix.shape) == 0:
        return matrix[:0]
    packed = lapack.dgeqrf(matrix, lwork=32 * matrix.shape[1])[0]
    return np.triu(packed[: matrix.shape[1]])


def invert_triangle(upper: Floats) -> Floats:
    """Return the inverse of an upper triangular matrix, which may be empty."""
    if len(upper) == 0:
        return np.empty((0, 0))
    return lapack.dtrtri(upper)[0]


def solve_triangle(upper: Floats, right: Floats, transposed: bool = False) -> Floats:
    """Solve `upper @ x = right`, or `upper.T @ x = right` if `transposed`, for x."""
    if right.size == 0:
        return np.empty(right.shape)
    if right.ndim == 2:  # dtrtrs would wake BLAS's threads however small the problem
        return blas.dtrsm(1.0, upper, right, trans_a=int(transposed))
    return lapack.dtrtrs(upper, right, trans=int(transposed))[0]


def symmetric_from_upper(upper: Floats) -> Floats:
    """Return the symmetric matrix with this upper triangle; the lower one must hold zeros."""
    matrix = upper + upper.T
    np.fill_diagonal(matrix, upper.diagonal())
    return matrix


def column_norms(matrix: Floats) -> Floats:
    """Return each column's Euclidean norm, even where its square would overflow or underflow."""
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    for column in np.flatnonzero((norms < _MIN_NORM) | (norms > _MAX_NORM)):
        norms[column] = np.hypot.reduce(matrix[:, column], initial=0.0)
    return norms


def matrix_root(covariance: Floats) -> Floats:
    """Return S with SS' = covariance, which may be singular; NaN if it is not finite."""
    if not np.isfinite(covariance).all():
        return np.full(covariance.shape, np.nan)
    deviations = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.where(deviations > 0, deviations, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return deviations[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def safe_cholesky(gram: Floats) -> Floats | None:
    """Return the Cholesky factor of cross-products, unless they have lost too many digits.

    Parameters
    ----------
    gram : ndarray (p, p)
        The cross-products X'X. Columns of X that are exactly zero are allowed.

    Returns
    -------
    ndarray (nonzero columns, p) or None
        F with F'F = gram. None if the matrix is ill-conditioned, or near overflow or underflow.
    """
    squares = gram.diagonal()
    nonzero = (squares > _MIN_SQUARE) & (squares < _MAX_SQUARE)
    all_nonzero = nonzero.all()
    if not nonzero.any() or (not all_nonzero and gram[~nonzero].any()):
        return None

    scale = np.sqrt(squares[nonzero])
    unit_diagonal = (
        (gram if all_nonzero else gram[np.ix_(nonzero, nonzero)]) / scale / scale[:, None]
    )
    upper, failed = lapack.dpotrf(unit_diagonal.T, overwrite_a=True)
    # dpocon estimates the reciprocal of the norm of the inverse.
    if failed or not lapack.dpocon(upper, 1.0)[0] > 1 / SAFE_INVERSE_NORM:
        return None

    upper *= scale
    if all_nonzero:
        return upper
    padded = np.zeros((len(upper), len(gram)), order="F")
    padded[:, nonzero] = upper
    return padded
