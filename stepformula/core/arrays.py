"""Array types, and thin calls into LAPACK without scipy's checking overhead."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

# Cross-products lose about log10 |C^-1| digits, C being their unit-diagonal form.
SAFE_INVERSE_NORM = 1e6


def triangle(matrix: Floats) -> Floats:
    """R of the Householder QR factorisation, with min(rows, columns) rows."""
    if min(matrix.shape) == 0:
        return matrix[:0]
    packed = lapack.dgeqrf(matrix, lwork=32 * matrix.shape[1])[0]
    return np.triu(packed[: matrix.shape[1]])


def invert_triangle(upper: Floats) -> Floats:
    if len(upper) == 0:
        return np.empty((0, 0))
    return lapack.dtrtri(upper)[0]


def solve_triangle(upper: Floats, right: Floats, transposed: bool = False) -> Floats:
    if right.size == 0:
        return np.empty(right.shape)
    if right.ndim == 2:  # dtrtrs would wake BLAS's threads however small the problem
        return blas.dtrsm(1.0, upper, right, trans_a=int(transposed))
    return lapack.dtrtrs(upper, right, trans=int(transposed))[0]


def symmetric(upper: Floats) -> Floats:
    """The symmetric matrix with this upper triangle; the lower one must hold zeros."""
    whole = upper + upper.T
    np.fill_diagonal(whole, upper.diagonal())
    return whole


def column_norms(matrix: Floats) -> Floats:
    """Euclidean norms, right also where the squares would overflow or underflow."""
    norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    for column in np.flatnonzero((norms < 1e-140) | (norms > 1e140)):
        norms[column] = np.hypot.reduce(matrix[:, column], initial=0.0)
    return norms


def matrix_root(covariance: Floats) -> Floats:
    """S with SS' = covariance, which may be singular; NaN if it is not finite."""
    if not np.isfinite(covariance).all():
        return np.full(covariance.shape, np.nan)
    errors = np.sqrt(np.abs(covariance.diagonal()))
    scale = np.where(errors > 0, errors, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return errors[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def safe_cholesky(gram: Floats) -> Floats | None:
    """F with F'F = gram, or None where cross-products would lose too many digits.

    Columns that are exactly zero do not count against the matrix; F has no row for them.
    """
    squares = gram.diagonal()
    live = (squares > 1e-280) & (squares < 1e280)
    whole = live.all()
    if not live.any() or (not whole and gram[~live].any()):
        return None
    scale = np.sqrt(squares[live])
    unit = (gram if whole else gram[np.ix_(live, live)]) / scale / scale[:, None]
    upper, failed = lapack.dpotrf(unit.T, overwrite_a=True)
    if failed or not lapack.dpocon(upper, 1.0)[0] > 1 / SAFE_INVERSE_NORM:
        return None
    upper *= scale
    if whole:
        return upper
    factor = np.zeros((len(upper), len(gram)), order="F")
    factor[:, live] = upper
    return factor
