"""Least squares beside the indicators of a factor that is in every model.

By the theorem of Frisch, Waugh and Lovell, the other columns have the same coefficients and leave
the same residuals if they and the response are first demeaned within the factor's levels. The
search then runs on those few columns, and only has to count the factor's rank.
"""

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import Fit
from stepformula.core.least_squares import LeastSquares
from stepformula.core.qr import QR
from stepformula.core.standardised import Standardised


class AbsorbingLeastSquares(LeastSquares):
    """An engine on demeaned data, in which the `absorbed` columns are zero and always in.

    `levels` is the rank of those columns with the constant, and `between` is each column's sum of
    squares about its mean, over that within the levels.
    """

    def __init__(self, within: Standardised, absorbed: Ints, levels: int, between: Floats) -> None:
        super().__init__(QR(within.matrix()), within.noise, within.total, True, None, False)
        self._absorbed, self._levels, self._between = absorbed.tolist(), levels, between

    def fit(self) -> Fit:
        return super().fit()._replace(rank=len(self.active) + self._levels)

    @property
    def basis(self) -> list[int]:
        return self._absorbed + self.active

    def basis_after(self, columns: Ints, adding: bool) -> list[int]:
        return self._absorbed + super().basis_after(columns, adding)

    def inflation(self) -> Floats:
        """The factors of the basis, with 1 for the absorbed columns, whose own are not known."""
        own = self._active_inflation() * self._between[self.active]
        return np.append(np.ones(len(self._absorbed)), own)

    def unexplained(self, columns: Ints) -> Floats:
        return super().unexplained(columns) / self._between[columns]
