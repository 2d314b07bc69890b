"""What `validate` returns: tables of performance, built on request from a few plain arrays."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.display.summarised import Summarised
from stepformula.errors import format_count
from stepformula.storage import Storable
from stepformula.storage.migrations import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stepformula.display.summary_tables import SelectionSummary


def mean_of_finite(values: Floats) -> Floats:
    """Return the mean of each column's finite values, or NaN for a column without any."""
    finite = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(finite, values, 0.0).sum(axis=0) / finite.sum(axis=0)


class ValidationResults(Summarised, Storable, stored_as="validation results"):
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
        is_mixed: bool = False,
    ) -> None:
        """Store the values. The names of the arguments are the keys in saved results.

        Parameters
        ----------
        selected
            The labels of the terms selected on the original data.
        measures, apparent : (n_measures,)
            The names of the measures, and their values for that model on the original data.
        training, test : (n_resamples, n_measures)
            The measures of each resample's model, on the resample and on the original data.
        quantity
            What the calibration curve compares, such as "probability".
        curve : (3, n_grid_points)
            The predicted values of that quantity, and the apparent and corrected observed values.
        is_mixed
            Whether the model has random effects, which the predictions leave out.
        """
        self._selected = selected
        self._measures = measures
        self._apparent = apparent
        self._training = training
        self._test = test
        self._quantity = quantity
        self._curve = curve
        self._is_mixed = is_mixed

    def _record(self) -> Record:
        """Return the constructor's arguments, which are what a pickle stores."""
        return {
            "selected": self._selected,
            "measures": self._measures,
            "apparent": self._apparent,
            "training": self._training,
            "test": self._test,
            "quantity": self._quantity,
            "curve": self._curve,
            "is_mixed": self._is_mixed,
        }

    @property
    def selected(self) -> list[str]:
        """The terms that the search selects on the original data."""
        return list(self._selected)

    @property
    def n_resamples(self) -> int:
        """The number of resamples that the results are based on."""
        return len(self._test)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each measure, with its `apparent`, `optimism` and `corrected` values."""
        optimism = mean_of_finite(self._training - self._test)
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
        """The mean observed response at each `predicted` value, `apparent` and `corrected`."""
        names = ["predicted", "apparent", "corrected"]
        return pd.DataFrame(self._curve.T, columns=names, copy=True)

    def summary(self) -> "SelectionSummary":
        """Return a statsmodels Summary of the measures, with notes on what they mean.

        Examples
        --------
        >>> from stepformula import datasets, validate
        >>> validate("y ~ .", datasets.hald(), random_state=0).summary().tables[0].title
        'Performance corrected for optimism, by 200 resamples'
        """
        from stepformula.resampling.summaries import summarise_optimism

        return summarise_optimism(self.table, self.selected, self.n_resamples, self._is_mixed)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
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
