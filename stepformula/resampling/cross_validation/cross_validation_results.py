"""What `cross_validate` returns: the error by fold and by step, in tables built on request."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats, Ints
from stepformula.display.summarised import Summarised
from stepformula.errors import format_count
from stepformula.resampling.cross_validation.pooling import PooledErrors, pool_errors
from stepformula.storage import Storable
from stepformula.storage.migrations import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stepformula.display.summary_tables import SelectionSummary


class CrossValidationResults(Summarised, Storable, stored_as="cross-validation results"):
    """The out-of-sample error of a selection, as `cross_validate` returns it.

    Examples
    --------
    >>> from stepformula import cross_validate, datasets
    >>> cross_validate("y ~ .", datasets.hald(), cv=13, f_enter=4)
    <CrossValidationResults: mean squared error 11.47, standard error 2.9, 13 folds>
    """

    def __init__(
        self,
        *,
        measure: str,
        terms: list[list[str]],
        steps: Ints,
        nobs: Floats,
        weights: Floats,
        errors: Floats,
        sizes: Ints,
        repeats: float,
        kept: int | None = None,
    ) -> None:
        """Store the values. The names of the arguments are the keys in saved results.

        Parameters
        ----------
        measure
            The name of the error, such as "mean squared error".
        terms, steps : (n_folds,)
            The labels of each fold's selected terms, and the number of steps that led to them.
        nobs, weights : (n_folds,)
            The number of observations that each fold holds out, and their total weight.
        errors, sizes : (n_folds, most steps + 1)
            The held-out error and the number of terms of each fold's model at each step.
        repeats
            How often an observation is held out on average, or 1 if that is less.
        kept
            The step that ``choose="cv1se"`` keeps on these folds, if the plot is to mark one.
        """
        self._measure = measure
        self._terms = terms
        self._n_steps = steps
        self._nobs = nobs
        self._weights = weights
        self._errors = errors
        self._n_terms = sizes
        self._repeats = repeats
        self._one_se_step = kept

    def _record(self) -> Record:
        """Return the constructor's arguments, which are what a pickle stores."""
        return {
            "measure": self._measure,
            "terms": self._terms,
            "steps": self._n_steps,
            "nobs": self._nobs,
            "weights": self._weights,
            "errors": self._errors,
            "sizes": self._n_terms,
            "repeats": self._repeats,
            "kept": self._one_se_step,
        }

    def _pool(self) -> PooledErrors:
        """Return the mean error over the folds at each step, with its standard error."""
        return pool_errors(self._errors, self._weights, self._repeats)

    @property
    def score(self) -> float:
        """The mean squared error, or a GLM's mean deviance, of the folds' selected models."""
        return float(self._pool().mean[-1])

    @property
    def standard_error(self) -> float:
        """The standard error of `score`, from the spread of the folds; NaN for a single split."""
        return float(self._pool().standard_error[-1])

    @property
    def folds(self) -> pd.DataFrame:
        """A row for each fold: its `terms` and `n_steps`, the `nobs` held out and their `error`."""
        table = {
            "terms": [tuple(terms) for terms in self._terms],
            "n_steps": self._n_steps.copy(),
            "nobs": self._nobs.astype(np.int64),
            "error": self._errors[:, -1],
        }
        return pd.DataFrame(table).rename_axis("fold")

    @property
    def table(self) -> pd.DataFrame:
        """A row for each `step` of the search, with the folds' mean `error` after that step.

        The other columns are its `standard_error`, the mean `n_terms`, and `n_folds`, the number
        of folds whose search got that far. A fold whose search has ended counts with its last
        model, so the last row's error is `score`.
        """
        pooled = self._pool()
        steps = np.arange(len(pooled.mean))
        table = {
            "step": steps,
            "error": pooled.mean,
            "standard_error": pooled.standard_error,
            "n_terms": self._n_terms.mean(axis=0),
            "n_folds": (self._n_steps[:, None] >= steps).sum(axis=0),
        }
        return pd.DataFrame(table)

    def summary(self) -> "SelectionSummary":
        """Return a statsmodels Summary of the error by step, and of the folds' models.

        Examples
        --------
        >>> from stepformula import cross_validate, datasets
        >>> cross_validate("y ~ .", datasets.hald(), cv=13).summary().tables[0].title
        'Cross-validation in 13 folds: mean squared error'
        """
        from stepformula.resampling.summaries import summarise_cross_validation

        return summarise_cross_validation(self._measure, self.table, self.folds, self._one_se_step)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the error by step with a band of one standard error, and return the axes.

        The plot marks the least error, and the step that ``choose="cv1se"`` keeps on these folds.

        Examples
        --------
        >>> from stepformula import cross_validate, datasets
        >>> ax = cross_validate("y ~ .", datasets.hald(), random_state=0).plot()
        """
        from stepformula.plots.resampling import plot_error_by_step

        return plot_error_by_step(self.table, ax, self._one_se_step)

    def __repr__(self) -> str:
        return (
            f"<CrossValidationResults: {self._measure} {self.score:.4g}, standard error "
            f"{self.standard_error:.2g}, {format_count(len(self._terms), 'fold')}>"
        )
