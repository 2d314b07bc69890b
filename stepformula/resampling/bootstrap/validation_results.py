"""What `validate` returns. Its state is plain arrays, lists and text."""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.errors import format_count
from stepformula.storage import Storable


def mean_of_known(values: Floats) -> Floats:
    """Each column's mean over the resamples in which it is defined."""
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(known, values, 0.0).sum(axis=0) / known.sum(axis=0)


class ValidationResults(Storable, stored_as="validation results"):
    """A selected model's performance, corrected for optimism, as `validate` returns it.

    Examples
    --------
    >>> from stepformula import datasets, validate
    >>> validate("y ~ .", datasets.hald(), random_state=0, f_enter=4)
    <ValidationResults: rsquared 0.979, corrected 0.961, 200 resamples>
    """

    def __init__(
        self,
        *,
        selected: list[str],
        measures: list[str],
        apparent: Floats,
        training: Floats,
        test: Floats,
        quantity: str,
        curve: Floats,
    ) -> None:
        self._selected, self._measures, self._apparent = selected, measures, apparent
        self._training, self._test = training, test  # by resample and measure
        # The curve's rows are the predicted, the apparent and the corrected values of the quantity.
        self._quantity, self._curve = quantity, curve

    def _record(self) -> dict[str, Any]:
        names = "selected", "measures", "apparent", "training", "test", "quantity", "curve"
        return {name: getattr(self, f"_{name}") for name in names}

    @property
    def selected(self) -> list[str]:
        """The terms that the search selects on the data itself."""
        return list(self._selected)

    @property
    def n_resamples(self) -> int:
        """The number of resamples behind the figures."""
        return len(self._test)

    @property
    def table(self) -> pd.DataFrame:
        """By measure: its `apparent` value, its `optimism`, and the first less the second."""
        optimism = mean_of_known(self._training - self._test)
        table = {
            "apparent": self._apparent,
            "optimism": optimism,
            "corrected": self._apparent - optimism,
        }
        return pd.DataFrame(table, pd.Index(self._measures, name="measure"), copy=True)

    @property
    def resamples(self) -> pd.DataFrame:
        """Each resample's measures on its own rows (`training`) and the original ones (`test`)."""
        columns = pd.MultiIndex.from_product([["training", "test"], self._measures])
        values = np.hstack([self._training, self._test])
        return pd.DataFrame(values, columns=columns).rename_axis("resample")

    @property
    def calibration(self) -> pd.DataFrame:
        """The calibration curve: by `predicted` value, the `apparent` and `corrected` observed."""
        names = ["predicted", "apparent", "corrected"]
        return pd.DataFrame(self._curve.T, columns=names, copy=True)

    def plot(self, ax: Any = None) -> Any:
        """Draw the calibration curve, apparent and corrected, and return the axes.

        Examples
        --------
        >>> from stepformula import datasets, validate
        >>> ax = validate("y ~ .", datasets.hald(), random_state=0).plot()
        """
        from stepformula.plots.resampling import plot_calibration_curve

        return plot_calibration_curve(self.calibration, self._quantity, ax)

    def __repr__(self) -> str:
        first = self.table.iloc[0]
        return (
            f"<ValidationResults: {first.name} {first.apparent:.3f}, corrected "
            f"{first.corrected:.3f}, {format_count(self.n_resamples, 'resample')}>"
        )
