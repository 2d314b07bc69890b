"""The penalised log-likelihood of Firth's logistic regression, and its derivatives.

A row has m trials, of which a share y succeed, and a probability p = 1 - q whose logit is
eta = offset + x'b. With the weights w = m p q and the information I = X'WX, the function is

    F(b) = sum(m (y log p + (1 - y) log q)) + log|I| / 2

(Firth 1993, Biometrika 80, 27). Its derivatives need the hat matrix H = W^½ X inv(I) X' W^½, whose
diagonal has the leverages h. With A = diag(q - p) X, and * for the product of like entries,

    gradient     X'(m (y - p) + h (1/2 - p))
    curvature    X' diag((m + h) p q) X  -  A' (diag(h) - H * H) A / 2

The curvature is minus the Hessian. Its first part is the *augmented information*: that of data in
which each row has h more trials. The second part is never negative, is costly, and matters only if
some rows have much leverage. It can outweigh the first, so F need not be concave.

A change of basis adds only a constant to F. So the columns are made orthonormal first, which keeps
the digits of log|I| when they are nearly collinear.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import Floats, invert_triangle, qr_triangle, split_range

# A Cholesky factor whose smallest pivot is below this share of its largest has lost too many
# digits, and is replaced by the R of a QR factorisation.
_MIN_PIVOT_RATIO = 1e-3
# The most entries in one block of an array that has a row or a column for each row of the data.
_MAX_BLOCK_CELLS = 2**20


class BinomialRows(NamedTuple):
    """The response of n rows. Each array has shape (n,), and the counts may be fractions."""

    successes: Floats
    failures: Floats
    trials: Floats  # their sum, which is positive
    offset: Floats


class Point(NamedTuple):
    """The penalised log-likelihood at some coefficients, and what its derivatives are made from."""

    coefficients: Floats  # (k,), of the orthonormal columns
    value: float  # F, which is minus infinity if the information is singular
    eta: Floats  # (n,), with the offset
    half_less_p: Floats  # (n,), 1/2 - p
    variances: Floats  # (n,), p q
    residuals: Floats  # (n,), m (y - p)
    information_root: Floats  # (k, k), the upper triangular R with R'R = I
    covariance_root: Floats  # (k, k), its inverse S, so that SS' = inv(I)


class Slope(NamedTuple):
    """The gradient at a `Point`, and what the curvature there is made from."""

    gradient: Floats  # (k,)
    leverages: Floats  # (n,)
    eta_variances: Floats  # (n,), x' inv(I) x: the variance of each row's linear predictor
    whitened: Floats  # (k, n), S'X'


class PenalisedLikelihood:
    """The function F of one model, in the coefficients of an orthonormal basis of its columns.

    Parameters
    ----------
    columns : shape (k, n)
        The model's linearly independent columns, transposed.
    rows
        The response and the offset.

    Attributes
    ----------
    basis : shape (k, n)
        Columns with the same span, which are orthonormal when the rows are weighted by the trials.
    to_basis, from_basis : shape (k, k)
        The upper triangular matrices that turn coefficients of `columns` into those of `basis`,
        and back.
    """

    def __init__(self, columns: Floats, rows: BinomialRows) -> None:
        self.rows = rows
        self.to_basis = _factorise(columns * np.sqrt(rows.trials))
        self.from_basis = invert_triangle(self.to_basis)
        self.basis = self.from_basis.T @ columns

    def coordinates(self, vectors: Floats) -> Floats:
        """Return the coefficients (k,) of a vector (n,) on the basis, or (k, m) of m vectors."""
        return self.basis @ (vectors * self.rows.trials).T

    def evaluate(self, coefficients: Floats) -> Point:
        """Return the penalised log-likelihood at these coefficients of the basis."""
        rows = self.rows
        eta = coefficients @ self.basis + rows.offset

        # Both p and q are found without subtraction, so that the smaller keeps its digits.
        softplus = np.log1p(np.exp(-np.abs(eta)))
        log_p = np.minimum(eta, 0.0) - softplus
        log_q = np.minimum(-eta, 0.0) - softplus
        p = np.exp(log_p)
        q = np.exp(log_q)
        variances = p * q
        residuals = rows.successes * q - rows.failures * p

        upper = _factorise(self.basis * np.sqrt(rows.trials * variances))
        penalty = np.log(np.abs(upper.diagonal())).sum()
        value = float(rows.successes @ log_p + rows.failures @ log_q + penalty)
        inverse = invert_triangle(upper)
        return Point(coefficients, value, eta, 0.5 - p, variances, residuals, upper, inverse)

    def differentiate(self, point: Point) -> Slope:
        """Return the gradient at a point, with the rows' leverages."""
        whitened = point.covariance_root.T @ self.basis
        eta_variances = np.einsum("ij,ij->j", whitened, whitened)
        leverages = self.rows.trials * point.variances * eta_variances
        gradient = self.basis @ (point.residuals + leverages * point.half_less_p)
        return Slope(gradient, leverages, eta_variances, whitened)

    def information(self, point: Point) -> Floats:
        """Return the information X'WX at a point."""
        return point.information_root.T @ point.information_root

    def augmented_information(self, point: Point, slope: Slope) -> Floats:
        """Return X' diag((m + h) p q) X, which is positive definite and at least the curvature."""
        weighted = self.basis * np.sqrt((self.rows.trials + slope.leverages) * point.variances)
        return weighted @ weighted.T

    def curvature_shortfall(self, point: Point, slope: Slope) -> Floats:
        """Return the augmented information less the curvature: A' (diag(h) - H * H) A / 2."""
        half_a = self.basis * point.half_less_p
        hat_root = slope.whitened * np.sqrt(self.rows.trials * point.variances)
        return 2 * ((half_a * slope.leverages) @ half_a.T - _squared_hat_form(hat_root, half_a))

    @property
    def shortfall_cost(self) -> float:
        """The arithmetic of `curvature_shortfall`, as a multiple of that of a gradient."""
        n_columns, n_rows = self.basis.shape
        return min(n_rows / max(n_columns, 1), n_columns / 2)


def _factorise(columns: Floats) -> Floats:
    """Return an upper triangular R with R'R = X'X, given the columns X transposed: (k, n)."""
    if not len(columns):
        return np.empty((0, 0))
    upper, failed = lapack.dpotrf(columns @ columns.T)
    pivots = upper.diagonal()
    if not failed and pivots.min() > _MIN_PIVOT_RATIO * pivots.max():
        return upper
    return qr_triangle(columns.T)


def _squared_hat_form(hat_root: Floats, columns: Floats) -> Floats:
    """Return A' (H * H) A, where H = Q Q', given Q and A transposed: each (k, n).

    Forming H costs n² k. But H * H = P P', where P has the products of all pairs of Q's columns,
    and working with P costs n k³. The cheaper way is taken, and neither is held whole if large.
    """
    n_columns, n_rows = columns.shape
    if not n_columns:
        return np.empty((0, 0))
    if n_rows <= n_columns**2 / 2:
        form = np.zeros((n_columns, n_columns))
        for block in _row_blocks(n_rows, width=n_rows):
            hat = hat_root.T @ hat_root[:, block]
            form += (columns @ (hat * hat)) @ columns[:, block].T
        return form

    projections = np.zeros((n_columns**2, n_columns))  # P'A
    for block in _row_blocks(n_rows, width=n_columns**2):
        pairs = hat_root[:, None, block] * hat_root[:, block]
        projections += pairs.reshape(n_columns**2, -1) @ columns[:, block].T
    return projections.T @ projections


def _row_blocks(n_rows: int, width: int) -> list[slice]:
    """Return ranges of rows that are few enough to hold `width` numbers for each."""
    return split_range(n_rows, max(_MAX_BLOCK_CELLS // width, 1))
