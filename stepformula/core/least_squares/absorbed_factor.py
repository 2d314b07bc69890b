"""Least squares beside the indicators of a factor that is in every model.

By the theorem of Frisch, Waugh and Lovell, the other columns have the same coefficients and leave
the same residuals if they and the response are first demeaned within the factor's levels. The
search then runs on those few columns, and only has to count the factor's rank.
"""

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit
from stepformula.core.least_squares.engine import LeastSquaresEngine
from stepformula.core.least_squares.qr import QR
from stepformula.core.least_squares.standardised import StandardisedReduction


class AbsorbingEngine(LeastSquaresEngine):
    """A least-squares engine on data that is demeaned within the levels of a factor.

    Parameters
    ----------
    within
        The demeaned columns, in which those of the factor are zero.
    absorbed
        The numbers of the factor's columns, which are in every model.
    levels
        The rank of those columns together with the constant.
    between
        Each column's sum of squares about its mean, over its sum of squares within the levels.
    """

    def __init__(
        self, within: StandardisedReduction, absorbed: Ints, levels: int, between: Floats
    ) -> None:
        super().__init__(
            QR(within.matrix()),
            within.noise,
            within.total_ss,
            intercept=True,
            tolerance=None,
            independent=False,
        )
        self._absorbed = absorbed.tolist()
        self._absorbed_rank = levels
        self._total_over_within = between

    def fit(self) -> EngineFit:
        return super().fit()._replace(rank=len(self.active) + self._absorbed_rank)

    @property
    def basis(self) -> list[int]:
        return self._absorbed + self.active

    def basis_after(self, columns: Ints, adding: bool) -> list[int]:
        return self._absorbed + super().basis_after(columns, adding)

    def inflation(self) -> Floats:
        """Return the variance inflation factors of the basis.

        Those of the absorbed columns are not known, and are given as 1.
        """
        factors = self._active_inflation() * self._total_over_within[self.active]
        return np.append(np.ones(len(self._absorbed)), factors)

    def unexplained(self, columns: Ints) -> Floats:
        return super().unexplained(columns) / self._total_over_within[columns]
