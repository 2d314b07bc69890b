"""What `stability` returns: tables of terms, models and coefficients, built on request."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.display.summarised import Summarised
from stepformula.errors import format_count
from stepformula.storage import Storable
from stepformula.storage.migrations import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stepformula.display.summary_tables import SelectionSummary


class StabilityResults(Summarised, Storable, stored_as="stability results"):
    """A selection on many bootstrap resamples, as `stability` returns it.

    Examples
    --------
    >>> from stepformula import datasets, stability
    >>> stability("y ~ .", datasets.hald(), f_enter=4, random_state=0)
    <StabilityResults: 7 models in 200 resamples, the selected one in 52%>
    """

    def __init__(
        self,
        *,
        labels: list[str],
        selected: Bools,
        inside: Bools,
        names: list[str],
        owners: Ints,
        estimates: Floats,
        params: Floats,
    ) -> None:
        """Store the values. The names of the arguments are the keys in saved results.

        Parameters
        ----------
        labels, selected : (n_terms,)
            Each term's label, and whether the search selects it on the original data.
        inside : (n_resamples, n_terms)
            Whether each resample selects each term.
        names, owners : (n_coefficients,)
            Each coefficient's name, and the index of its term, which is -1 for an intercept.
        estimates : (n_coefficients,)
            The coefficients on the original data.
        params : (n_resamples, n_coefficients)
            The coefficients on each resample.
        """
        self._labels = labels
        self._selected = selected
        self._included = inside
        self._names = names
        self._coefficient_terms = owners
        self._estimates = estimates
        self._params = params

    def _record(self) -> Record:
        """Return the constructor's arguments, which are what a pickle stores."""
        return {
            "labels": self._labels,
            "selected": self._selected,
            "inside": self._included,
            "names": self._names,
            "owners": self._coefficient_terms,
            "estimates": self._estimates,
            "params": self._params,
        }

    @property
    def n_resamples(self) -> int:
        """The number of resamples that the results are based on."""
        return len(self._included)

    @property
    def selected(self) -> list[str]:
        """The terms that the search selects on the original data."""
        return [self._labels[term] for term in np.flatnonzero(self._selected)]

    @property
    def inclusion(self) -> pd.Series:
        """The share of the resamples that select each term, in formula order."""
        index = pd.Index(self._labels, name="term")
        return pd.Series(self._included.mean(axis=0), index, name="inclusion")

    @property
    def models(self) -> pd.DataFrame:
        """A row for each model that some resample selects, the most frequent first.

        The columns are its `terms`, `n_terms`, and the `count` and `share` of the resamples.
        """
        counts = Counter(tuple(np.flatnonzero(row).tolist()) for row in self._included)
        models = sorted(counts, key=lambda model: (-counts[model], len(model), model))
        table = {
            "terms": [tuple(self._labels[term] for term in model) for model in models],
            "n_terms": [len(model) for model in models],
            "count": [counts[model] for model in models],
            "share": [counts[model] / self.n_resamples for model in models],
        }
        return pd.DataFrame(table)

    @property
    def params(self) -> pd.DataFrame:
        """Each resample's coefficients; NaN where one is not selected, or not determined."""
        return pd.DataFrame(self._params, columns=self._names, copy=True).rename_axis("resample")

    @property
    def coefficients(self) -> pd.DataFrame:
        """A row for each coefficient, with its spread over the resamples that estimate it.

        `estimate` is from the original data, and `inclusion` is the share of the resamples that
        select its term. Then come the `mean`, the `std`, the 2.5% and 97.5% points `lower` and
        `upper`, and `sign_agreement`, the share of the estimates that have the more common sign.
        """
        params = self.params
        inclusion = np.append(self._included.mean(axis=0), 1.0)  # the last is the intercept's
        n_with_common_sign = np.maximum((params > 0).sum(), (params < 0).sum())
        table = {
            "estimate": self._estimates,
            "inclusion": inclusion[self._coefficient_terms],
            "mean": params.mean(),
            "std": params.std(),
            "lower": params.quantile(0.025),
            "upper": params.quantile(0.975),
            "sign_agreement": n_with_common_sign / params.count(),
        }
        return pd.DataFrame(table, params.columns)

    def summary(self) -> "SelectionSummary":
        """Return a statsmodels Summary of the terms, the commonest models and the coefficients.

        Examples
        --------
        >>> from stepformula import datasets, stability
        >>> stability("y ~ .", datasets.hald(), random_state=0).summary().tables[0].title
        'Stability in 200 resamples'
        """
        from stepformula.resampling.summaries import summarise_stability

        return summarise_stability(self.inclusion, self.selected, self.models, self.coefficients)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each term's inclusion share, with the selected terms in colour. Return the axes.

        Examples
        --------
        >>> from stepformula import datasets, stability
        >>> ax = stability("y ~ .", datasets.hald(), random_state=0).plot()
        """
        from stepformula.plots.resampling import plot_inclusion_shares

        return plot_inclusion_shares(self.inclusion, ax, self.selected)

    def __repr__(self) -> str:
        share = (self._included == self._selected).all(axis=1).mean()
        return (
            f"<StabilityResults: {format_count(len(self.models), 'model')} in "
            f"{format_count(self.n_resamples, 'resample')}, the selected one in {share:.0%}>"
        )
