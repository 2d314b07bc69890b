"""Least squares that *absorbs* a categorical factor which is in every model, as for fixed effects.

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
    """Holds a search's current model, on data that is demeaned within the levels of a factor.

    The base class adds, removes and scores columns, and lists the model's independent ones in
    `active`. The methods here put the factor back into what is reported.

    Parameters
    ----------
    within
        The demeaned columns, in which those of the factor are zero.
    absorbed
        The indices of the factor's columns, which are in every model.
    levels
        The rank of those columns together with the constant.
    total_over_within
        Each column's sum of squares about its mean, over its sum of squares within the levels.
    """

    def __init__(
        self, within: StandardisedReduction, absorbed: Ints, levels: int, total_over_within: Floats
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
        self._total_over_within = total_over_within

    def fit(self) -> EngineFit:
        """Return the residual sum of squares, and a rank that counts the factor."""
        return super().fit()._replace(rank=len(self.active) + self._absorbed_rank)

    @property
    def basis(self) -> list[int]:
        """The factor's columns, followed by the model's other independent columns."""
        return self._absorbed + self.active

    def basis_after(self, columns: Ints, adding: bool) -> list[int]:
        """Return what `basis` would be after adding or removing these columns."""
        return self._absorbed + super().basis_after(columns, adding)

    def inflation(self) -> Floats:
        """Return the variance inflation factors of the basis.

        Those of the absorbed columns are not known, and are given as 1.
        """
        inflation = self._active_inflation() * self._total_over_within[self.active]
        return np.append(np.ones(len(self._absorbed)), inflation)

    def unexplained(self, columns: Ints) -> Floats:
        """Return 1 - R² on the model, the factor included, for some columns that are not in it."""
        return super().unexplained(columns) / self._total_over_within[columns]
