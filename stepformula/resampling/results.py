"""What `cross_validate` and `stability` return. Their state is plain arrays, lists and text."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.errors import format_count
from stepformula.resampling.cross_validation.folds import pooled
from stepformula.storage import Storable


class CrossValidationResults(Storable, stored_as="cross-validation results"):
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
        # By fold; errors and sizes have a column for each step of the longest search.
        self._measure, self._terms, self._steps, self._nobs = measure, terms, steps, nobs
        self._weights, self._errors, self._sizes, self._repeats = weights, errors, sizes, repeats
        self._kept = kept  # the step that choose="cv1se" keeps on these folds

    def _record(self) -> dict[str, Any]:
        names = "measure", "terms", "steps", "nobs", "weights", "errors", "sizes", "repeats", "kept"
        return {name: getattr(self, f"_{name}") for name in names}

    def _pooled(self) -> tuple[Floats, Floats]:
        return pooled(self._errors, self._weights, self._repeats)

    @property
    def score(self) -> float:
        """The mean squared error, or a GLM's mean deviance, of the folds' selected models."""
        return float(self._pooled()[0][-1])

    @property
    def standard_error(self) -> float:
        """Of the score, from its spread over the folds; NaN for a single split."""
        return float(self._pooled()[1][-1])

    @property
    def folds(self) -> pd.DataFrame:
        """By fold: its selected `terms`, `n_steps`, the `nobs` held out and their `error`."""
        table = {
            "terms": [tuple(terms) for terms in self._terms],
            "n_steps": self._steps.copy(),
            "nobs": self._nobs.astype(np.int64),
            "error": self._errors[:, -1],
        }
        return pd.DataFrame(table).rename_axis("fold")

    @property
    def table(self) -> pd.DataFrame:
        """By `step`: `error`, `standard_error`, mean `n_terms`, and the `n_folds` that got so far.

        A fold whose search has ended keeps its last model, so the last row holds the score.
        """
        errors, spreads = self._pooled()
        steps = np.arange(len(errors))
        table = {
            "step": steps,
            "error": errors,
            "standard_error": spreads,
            "n_terms": self._sizes.mean(axis=0),
            "n_folds": (self._steps[:, None] >= steps).sum(axis=0),
        }
        return pd.DataFrame(table)

    def plot(self, ax: Any = None) -> Any:
        """Draw the error by step with a band of one standard error, and return the axes.

        It marks the least error, and the step that ``choose="cv1se"`` keeps on the same folds.

        Examples
        --------
        >>> from stepformula import cross_validate, datasets
        >>> ax = cross_validate("y ~ .", datasets.hald(), random_state=0).plot()
        """
        from stepformula.plots.resampling import plot_error_by_step

        return plot_error_by_step(self.table, ax, self._kept)

    def __repr__(self) -> str:
        return (
            f"<CrossValidationResults: {self._measure} {self.score:.4g}, standard error "
            f"{self.standard_error:.2g}, {format_count(len(self._terms), 'fold')}>"
        )


class StabilityResults(Storable, stored_as="stability results"):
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
        # By term and by coefficient. The last of each three has a row for each resample.
        self._labels, self._selected, self._inside = labels, selected, inside
        self._names, self._estimates, self._params = names, estimates, params
        self._owners = owners  # each coefficient's term, or -1 for the intercept

    def _record(self) -> dict[str, Any]:
        names = "labels", "selected", "inside", "names", "owners", "estimates", "params"
        return {name: getattr(self, f"_{name}") for name in names}

    def _terms(self, inside: Bools) -> list[str]:
        return [self._labels[term] for term in np.flatnonzero(inside)]

    @property
    def n_resamples(self) -> int:
        """The number of resamples behind the figures."""
        return len(self._inside)

    @property
    def selected(self) -> list[str]:
        """The terms that the search selects on the data itself."""
        return self._terms(self._selected)

    @property
    def inclusion(self) -> pd.Series:
        """By term, in formula order: the share of the resamples that select it."""
        index = pd.Index(self._labels, name="term")
        return pd.Series(self._inside.mean(axis=0), index, name="inclusion")

    @property
    def models(self) -> pd.DataFrame:
        """Each model met, the most frequent first: `terms`, `n_terms`, `count` and `share`."""
        counts = Counter(tuple(np.flatnonzero(row).tolist()) for row in self._inside)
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
        """By coefficient, its spread over the resamples that estimate it.

        `estimate` is from the data itself, and `inclusion` is the share of its term. Then come
        `mean`, `std`, the 2.5% and 97.5% points `lower` and `upper`, and `sign_agreement`, the
        share that has the more common sign.
        """
        params = self.params
        majority = np.maximum((params > 0).sum(), (params < 0).sum())
        table = {
            "estimate": self._estimates,
            "inclusion": np.append(self._inside.mean(axis=0), 1.0)[self._owners],
            "mean": params.mean(),
            "std": params.std(),
            "lower": params.quantile(0.025),
            "upper": params.quantile(0.975),
            "sign_agreement": majority / params.count(),
        }
        return pd.DataFrame(table, params.columns)

    def plot(self, ax: Any = None) -> Any:
        """Draw each term's inclusion share, and return the axes.

        Examples
        --------
        >>> from stepformula import datasets, stability
        >>> ax = stability("y ~ .", datasets.hald(), random_state=0).plot()
        """
        from stepformula.plots.resampling import plot_inclusion_shares

        return plot_inclusion_shares(self.inclusion, ax)

    def __repr__(self) -> str:
        same = (self._inside == self._selected).all(axis=1).mean()
        return (
            f"<StabilityResults: {format_count(len(self.models), 'model')} in "
            f"{format_count(self.n_resamples, 'resample')}, the selected one in {same:.0%}>"
        )
