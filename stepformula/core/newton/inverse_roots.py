"""Roots of the inverse of an information matrix: matrices S such that SS' is that inverse.

`compute_inverse_root` is for a matrix that is safely positive definite. The other two give an
approximate root of one that is not, by which its columns can be made nearly orthogonal.
"""

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import SAFE_INVERSE_NORM, Floats, invert_triangle

_MIN_INFORMATION = 1e-280  # a smaller diagonal entry is too near underflow to be scaled
_TINY = 1e-100  # keeps a divisor positive where a matrix is all zeros
# Eigenvalues, relative to the largest or to a unit diagonal.
_EIGENVALUE_ROUNDING = 1e-15  # a smaller one is rounding error
_CHOLESKY_SHIFT = 1e-14  # adding this much lets a Cholesky factorisation succeed
_CLEARLY_NEGATIVE = -1e-6  # rounding cannot explain a lower one


def compute_inverse_root(information: Floats, limit: float = SAFE_INVERSE_NORM) -> Floats | None:
    """Return S with SS' = inv(information), or None unless the matrix is safely positive definite.

    `limit` is the largest acceptable norm of the inverse, after scaling to a unit diagonal.
    """
    if not len(information):
        return information
    diagonal = information.diagonal()
    if not diagonal.min() > _MIN_INFORMATION:
        return None
    scale = np.sqrt(diagonal)
    row_scale = scale[:, None]
    upper, failed = lapack.dpotrf((information / (row_scale * scale)).T, overwrite_a=True)
    if failed:
        return None

    # The inverse's trace is quick to find, and bounds its norm. dpocon estimates 1 / the norm.
    root = invert_triangle(upper)
    entries = root.ravel("K")
    is_surely_safe = entries.dot(entries) * len(root) < limit
    if not (is_surely_safe or lapack.dpocon(upper, 1.0)[0] > 1 / limit):
        return None
    return root / row_scale


def is_indefinite(information: Floats) -> bool:
    """Return whether some direction has more negative information than rounding could explain."""
    scale = np.sqrt(np.abs(information.diagonal())) + _TINY
    return bool(np.linalg.eigvalsh(information / scale / scale[:, None])[0] < _CLEARLY_NEGATIVE)


def clipped_inverse_root(information: Floats) -> Floats:
    """Return a root of the inverse, after raising tiny eigenvalues to the level of rounding error.

    Its columns run from the best determined direction to the worst.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    eigenvalues = np.abs(eigenvalues)
    smallest = _EIGENVALUE_ROUNDING * eigenvalues.max(initial=0.0) + _TINY
    root = eigenvectors / np.sqrt(np.maximum(eigenvalues, smallest))
    return root[:, ::-1]


def shifted_inverse_root(information: Floats) -> Floats:
    """Return a root of the inverse, after adding enough to the diagonal to make it definite.

    The root is triangular, so the directions keep their order.
    """
    eigenvalues = np.linalg.eigvalsh(information)
    shift = _CHOLESKY_SHIFT * eigenvalues.max(initial=0.0) - 2 * eigenvalues.min(initial=0.0)
    shifted = information + (shift + _TINY) * np.eye(len(eigenvalues))
    return invert_triangle(np.linalg.cholesky(shifted).T)
