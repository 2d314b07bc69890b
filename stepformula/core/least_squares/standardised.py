"""Scale the data's columns to unit length, and choose between the sweep operator and QR for them.

This is the step between reading the data and a least-squares search. The data comes as a
*reduction*, a small matrix with the same cross-products as [1 | X | y]. The search gets an
*engine*, which holds a model and adds and removes its columns.

If the correlation matrix is well conditioned, engines use the sweep operator on it. Otherwise they
use QR, which is slower but keeps the digits that tell nearly dependent columns apart. If there are
more columns than rows, only the model's columns are factorised, by Gram-Schmidt orthogonalisation.
"""

from contextlib import nullcontext

import numpy as np
from scipy.linalg import blas, lapack

from stepformula.core.arrays import Floats, Ints, safe_cholesky, symmetric_from_upper
from stepformula.core.engine import EngineFit, Factorisation
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.least_squares.gram_schmidt import GramSchmidt
from stepformula.core.least_squares.qr import QR
from stepformula.core.least_squares.reduction import Reduction
from stepformula.core.least_squares.sweep import DeferredSweep, Sweep
from stepformula.core.threads import one_blas_thread

# The sweep skips the tests for aliasing, so no column may have more rounding error than this.
_MAX_SWEEP_NOISE = 3e-5
_DEFERRED_SWEEP_COLUMNS = 90  # from this many columns, deferring the updates is faster
MIN_WIDE_NUMBERS = 2**16  # in a wide reduction, from which Gram-Schmidt is faster than Householder
_THREADED_ROWS = 1000  # from so many, the cross-products of the rows are worth BLAS's threads
_CLEAR_PIVOT = 1e-6  # a pivot of the rows' cross-products, beside the largest, that is no rounding


class StandardisedReduction:
    """The columns of a reduction at unit length, centred if there is an intercept.

    A null column, whose norm is no more than its rounding error, is set to zero. With `kind` "qr"
    the sweep operator is never used.

    Attributes
    ----------
    norms : ndarray (columns,)
        The length of each column before scaling.
    noise : ndarray (columns,)
        The rounding error of each scaled column; infinite for a null one.
    total_ss
        The response's total sum of squares.
    correlation : ndarray (columns, columns) or None
        The cross-products of the scaled columns, or None if the sweep is not to be used.
    """

    def __init__(self, reduction: Reduction, intercept: bool, kind: str) -> None:
        self.reduction = reduction
        self.intercept = intercept
        centred, raw = reduction.norms()
        self.norms = centred if intercept else raw
        rounding = reduction.precision * self.norms + reduction.stored_rounding * raw
        non_null = self.norms > rounding
        self._divisors = np.where(non_null, self.norms, np.inf)
        self.noise = np.where(non_null, rounding / self._divisors, np.inf)
        self.total_ss = float(self.norms[-1]) ** 2

        self.correlation: Floats | None = None  # present only where the sweep is safe
        tall = min(len(reduction.matrix), reduction.nobs) >= non_null.sum() + intercept
        may_sweep = kind != "qr" and tall and non_null[-1]  # the last column is the response
        if may_sweep and self.noise[non_null].max() < _MAX_SWEEP_NOISE:
            correlation = symmetric_from_upper(blas.dsyrk(1.0, self.matrix(), trans=1))
            upper = safe_cholesky(correlation)
            if upper is not None:
                self.correlation = correlation
                full_ssr = upper.item(-1, -1) ** 2 * self.total_ss
                full_rank = len(upper) - 1 + intercept
                self._full_fit = EngineFit(full_ssr, full_rank, has_constant=True)

    @property
    def has_independent_columns(self) -> bool:
        """Whether it is known that no column is zero, or anywhere near the span of the others."""
        # A column that is zero after any centring has infinite noise. Column 0 is the constant.
        return self.correlation is not None and bool(np.isfinite(self.noise[1:]).all())

    @property
    def _is_wide(self) -> bool:
        """Whether the reduction is large, and has more columns than rows."""
        n_rows, n_columns = self.reduction.matrix.shape
        return n_columns > n_rows and n_rows * n_columns >= MIN_WIDE_NUMBERS

    def matrix(self, columns: Ints | slice = slice(None)) -> Floats:
        """Return a new array, in Fortran order, with these scaled columns of the reduction."""
        reduction = self.reduction
        source = reduction.matrix[1:, columns] if self.intercept else reduction.uncentred(columns)
        return np.divide(source, self._divisors[columns], order="F")

    def make_engine(self, tolerance: float | None = None) -> LeastSquaresEngine:
        """Return a new engine whose model is the intercept alone, or empty if there is none."""
        factorisation: Factorisation
        if self.correlation is not None:
            small = len(self.correlation) < _DEFERRED_SWEEP_COLUMNS
            factorisation = Sweep(self.correlation) if small else DeferredSweep(self.correlation)
        elif self._is_wide:
            source = self.reduction.matrix[1:] if self.intercept else self.reduction.uncentred()
            factorisation = GramSchmidt(source, self._divisors)
        else:  # sweeping would lose the digits that tell these columns apart
            factorisation = QR(self.matrix())
        independent = self.correlation is not None
        return LeastSquaresEngine(
            factorisation, self.noise, self.total_ss, self.intercept, tolerance, independent
        )

    def fit(self, columns: Ints) -> EngineFit:
        """Fit the model of these columns, which may outnumber the rows."""
        if self.correlation is not None:
            n_non_null = np.isfinite(self.noise[columns]).sum()
            if n_non_null + self.intercept == self._full_fit.rank:
                return self._full_fit
            engine = self.make_engine()
            engine.add(columns)
            return engine.fit()

        if self._is_wide and self._is_clearly_saturated(columns):
            return EngineFit(0.0, int(self.reduction.nobs), has_constant=True)
        # Of very many columns, the first few usually have a rank of n already.
        for count in sorted({min(len(columns), 2 * len(self.reduction.matrix)), len(columns)}):
            engine = self._engine_of(columns[:count])
            if engine.fit().rank >= self.reduction.nobs:
                break
        return engine.fit()

    def _is_clearly_saturated(self, columns: Ints) -> bool:
        """Return whether the first few of these columns plainly have as high a rank as the rows.

        The rank is found by a pivoted Cholesky factorisation of the cross-products of the rows.
        """
        needed_rank = self.reduction.nobs - self.intercept
        n_rows = len(self.reduction.matrix)
        if not needed_rank <= min(len(columns), n_rows):
            return False
        n_tried = n_rows + n_rows // 8 + 8  # spare columns keep the last pivots well above zero
        with one_blas_thread() if n_rows < _THREADED_ROWS else nullcontext():
            products = blas.dsyrk(1.0, self.matrix(columns[:n_tried]))
            tolerance = _CLEAR_PIVOT * products.diagonal().max()
            _, _, rank, _ = lapack.dpstrf(products, tol=tolerance, overwrite_a=True)
        return rank == needed_rank

    def independent_columns(self, columns: Ints) -> Ints:
        """Return those of the columns that are neither null nor aliased with earlier ones."""
        if self.correlation is not None or len(columns) < 2:
            return columns[np.isfinite(self.noise[columns])]
        return columns[np.array(self._engine_of(columns).basis, np.intp) - 1]

    def _engine_of(self, columns: Ints) -> LeastSquaresEngine:
        """Return an engine that has only these columns, numbered from 1, all in its model."""
        kept = np.concatenate([[0], columns, [-1]]).astype(np.intp)
        factorisation = QR(self.matrix(kept))
        engine = LeastSquaresEngine(
            factorisation,
            self.noise[kept],
            self.total_ss,
            self.intercept,
            tolerance=None,
            independent=False,
        )
        engine.add(np.arange(1, len(columns) + 1))
        return engine

    def coefficients(self, engine: LeastSquaresEngine) -> tuple[Ints, Floats]:
        """Return an engine's basis, with any intercept, and its coefficients in original units."""
        basis = np.array(engine.basis, dtype=np.intp)
        slopes = engine.coefficients() * self.norms[-1] / self.norms[basis]
        if not self.intercept:
            return basis, slopes
        means = self.reduction.column_means()
        return np.append(0, basis), np.append(means[-1] - means[basis] @ slopes, slopes)
