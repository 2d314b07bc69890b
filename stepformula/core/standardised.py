"""A reduction scaled to unit-length columns, and the choice of engine for it."""

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import Floats, Ints, safe_cholesky, symmetric
from stepformula.core.engine import Factorisation, Fit
from stepformula.core.least_squares import LeastSquares
from stepformula.core.qr import QR
from stepformula.core.reduction import Reduction
from stepformula.core.sweep import DeferredSweep, Sweep


class Standardised:
    """Columns of unit length, centred if there is an intercept; null columns are zero."""

    def __init__(self, reduction: Reduction, intercept: bool, kind: str) -> None:
        self.reduction, self.intercept = reduction, intercept
        centred, raw = reduction.norms()
        self.norms = centred if intercept else raw
        rounding = reduction.precision * self.norms + reduction.stored_rounding * raw
        live = self.norms > rounding
        self._divisors = np.where(live, self.norms, np.inf)
        self.noise = np.where(live, rounding / self._divisors, np.inf)
        self.total = float(self.norms[-1]) ** 2
        self.correlation: Floats | None = None  # present only where the sweep is safe
        tall = min(len(reduction.factor), reduction.nobs) >= live.sum() + intercept
        if kind != "qr" and tall and live[-1] and self.noise[live].max() < 3e-5:
            correlation = symmetric(blas.dsyrk(1.0, self.matrix(), trans=1))
            if (upper := safe_cholesky(correlation)) is not None:
                self.correlation = correlation
                self._whole = Fit(
                    upper.item(-1, -1) ** 2 * self.total, len(upper) - 1 + intercept, True
                )

    def matrix(self, columns: Ints | slice = slice(None)) -> Floats:
        """A new array with these columns."""
        reduction = self.reduction
        source = reduction.factor[1:, columns] if self.intercept else reduction.uncentred(columns)
        return np.divide(source, self._divisors[columns], order="F")

    def engine(self, tolerance: float | None = None) -> LeastSquares:
        """A new engine, on the model of the intercept alone or of nothing."""
        solver: Factorisation
        if self.correlation is not None:
            solver = (Sweep if len(self.correlation) < 90 else DeferredSweep)(self.correlation)
        else:  # sweeping would lose the digits that tell these columns apart
            solver = QR(self.matrix())
        safe = self.correlation is not None
        return LeastSquares(solver, self.noise, self.total, self.intercept, tolerance, safe)

    def fit(self, columns: Ints) -> Fit:
        """The model of these columns, however many they are."""
        if self.correlation is not None:
            if np.isfinite(self.noise[columns]).sum() + self.intercept == self._whole.rank:
                return self._whole
            engine = self.engine()
            engine.add(columns)
            return engine.fit()
        # Of very many columns, the first few usually reach every row already.
        for count in sorted({min(len(columns), 2 * len(self.reduction.factor)), len(columns)}):
            engine = self._engine_of(columns[:count])
            if engine.fit().rank >= self.reduction.nobs:
                break
        return engine.fit()

    def independent(self, columns: Ints) -> Ints:
        """Those of the columns that are neither null nor aliased with the ones before them."""
        if self.correlation is not None or len(columns) < 2:
            return columns[np.isfinite(self.noise[columns])]
        return columns[np.array(self._engine_of(columns).basis, np.intp) - 1]

    def _engine_of(self, columns: Ints) -> LeastSquares:
        """An engine at the model of these columns, which it numbers from 1 and has alone."""
        kept = np.concatenate([[0], columns, [-1]]).astype(np.intp)
        solver = QR(self.matrix(kept))
        engine = LeastSquares(solver, self.noise[kept], self.total, self.intercept, None, False)
        engine.add(np.arange(1, len(columns) + 1))
        return engine

    def coefficients(self, engine: LeastSquares) -> tuple[Ints, Floats]:
        """The columns of an engine's model, with the intercept, and their coefficients."""
        basis = np.array(engine.basis, dtype=np.intp)
        slopes = engine.coefficients() * self.norms[-1] / self.norms[basis]
        if not self.intercept:
            return basis, slopes
        means = self.reduction.column_means()
        return np.append(0, basis), np.append(means[-1] - means[basis] @ slopes, slopes)
