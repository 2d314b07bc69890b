"""The result of averaging over the models of a subset search."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Floats
from stepformula.criteria.definitions import DispersionCriteria
from stepformula.criteria.rule import Rule
from stepformula.display.progress import Progress
from stepformula.errors import InputError, format_count, warn
from stepformula.models.fits.model_fit import ModelFit
from stepformula.options import check_flag, check_number
from stepformula.results import records
from stepformula.search.problem import Problem
from stepformula.storage import Storable
from stepformula.subsets.averaging.estimates import Averages, average_fits, differences, weights_of
from stepformula.subsets.averaging.prediction import mean_prediction, mean_survival, with_estimates
from stepformula.subsets.listing import Listing
from stepformula.subsets.methods import MOST_WITHIN


class AveragedResults(Storable, stored_as="averaged results"):
    """Models averaged by their Akaike weights. `SubsetResults.average` returns one.

    Examples
    --------
    >>> from stepformula import all_subsets, datasets
    >>> averaged = all_subsets("y ~ .", datasets.hald()).average("aic")
    >>> averaged.importance.round(2).to_dict()
    {'x1': 0.98, 'x2': 0.79, 'x3': 0.52, 'x4': 0.56}
    """

    def __init__(
        self,
        problem: Problem,
        listing: Listing,
        averages: Averages,
        criterion: str | float,
        keys: Floats,
        notes: list[str],
    ) -> None:
        self._problem, self._listing, self._averages = problem, listing, averages
        self._criterion, self._keys, self._notes = criterion, keys, notes

    @property
    def weights(self) -> pd.Series:
        """Each model's weight, by its row in the table of subsets. They add up to 1."""
        return pd.Series(weights_of(self._keys), name="weight")

    @property
    def table(self) -> pd.DataFrame:
        """The models, best first, each with its `delta` from the best and its `weight`."""
        table = self._listing.table(self._problem)[["terms", "n_terms", "n_params"]]
        table = table.assign(delta=differences(self._keys), weight=self.weights)
        return table.sort_values("delta", kind="stable")

    @property
    def importance(self) -> pd.Series:
        """For each term, the total weight of the models that have it."""
        scope, weights = self._problem.scope, weights_of(self._keys)
        inside = np.unpackbits(self._listing.members, axis=1)
        totals = [
            weights @ inside[:, term] / (weights @ np.ones(len(inside)))
            for term in scope.full_model
        ]
        labels = [scope.labels[term] for term in scope.full_model]
        return pd.Series(totals, labels, float, "importance").clip(upper=1.0)

    @property
    def params(self) -> Any:
        """The averaged coefficients, with 0 for a coefficient in the models that lack it."""
        return self._shaped("params")

    @property
    def bse(self) -> Any:
        """The standard errors of `params`, which count the differences between the models."""
        return self._shaped("bse")

    @property
    def conditional_params(self) -> Any:
        """Each coefficient averaged over only the models that have it."""
        return self._shaped("conditional_params")

    @property
    def conditional_bse(self) -> Any:
        """The standard errors of `conditional_params`."""
        return self._shaped("conditional_bse")

    def _shaped(self, column: str) -> Any:
        """As in one model's result: with several equations, a table with a column for each."""
        values = self._averages.estimates[column].rename(None).copy()
        if values.index.nlevels == 1:
            return values
        equations, names = (values.index.unique(level) for level in (0, 1))
        return pd.DataFrame(values.to_numpy().reshape(len(equations), -1).T, names, equations)

    def conf_int(self, alpha: float = 0.05, conditional: bool = False) -> pd.DataFrame:
        """Normal intervals at level 1 - alpha, about `params` or about `conditional_params`.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).average().conf_int().loc["x1"].round(2).tolist()
        [0.67, 2.19]
        """
        check_flag("conditional", conditional)
        if not 0 < check_number("alpha", alpha) < 1:
            raise InputError(
                f"alpha: expected a number between 0 and 1, such as 0.05, not {alpha}."
            )
        table, prefix = self._averages.estimates, "conditional_" if conditional else ""
        middle, reach = table[f"{prefix}params"], -special.ndtri(alpha / 2) * table[f"{prefix}bse"]
        return pd.DataFrame({0: middle - reach, 1: middle + reach})

    def conditional_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals at level 1 - alpha about `conditional_params`.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).average().conditional_conf_int().shape
        (5, 2)
        """
        return self.conf_int(alpha, conditional=True)

    def predict(self, new: Any = None, *, which: str | None = None, unseen: str = "raise") -> Any:
        """The weighted mean of the models' predictions; NaN for a row that is incomplete.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            Needs the columns of every term that is in some model. By default, the rows of the fit.
        which : {"mean", "linear", "class", "risk"}, optional
            The scale on which to average, as for `StepResults.predict`. "class" is the class of
            the greatest averaged probability, and "risk" the exponential of the averaged linear
            predictor.
        unseen : {"raise", "average", "nan"}
            As for `StepResults.predict`.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> hald = datasets.hald()
        >>> all_subsets("y ~ .", hald).average().predict(hald.head(2)).round(1).tolist()
        [78.7, 73.0]
        """
        fits = self._weighted_fits()
        return mean_prediction(self._problem, self._terms(), fits, new, which, unseen)

    def predict_survival(
        self, new: Any = None, times: Any = None, *, unseen: str = "raise"
    ) -> pd.DataFrame:
        """The weighted mean of Cox models' curves, with `StepResults.predict_survival`'s arguments.

        Examples
        --------
        >>> from stepformula import all_subsets
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "dead": [1, 1, 0, 1, 1, 0], "x": [3, 1, 2, 2, 0, 1]}
        >>> averaged = all_subsets("Surv(t, dead) ~ x", data).average()
        >>> averaged.predict_survival({"x": [0, 3]}, [2, 7]).shape
        (2, 2)
        """
        fits = self._weighted_fits()
        return mean_survival(self._problem, self._terms(), fits, new, times, unseen)

    def _weighted_fits(self) -> Iterator[tuple[float, ModelFit]]:
        weights = weights_of(self._keys)[self._keys < np.inf].tolist()
        fits = with_estimates(_fits(self._problem, self._listing, self._keys), self._averages)
        return zip(weights, fits)

    def _terms(self) -> list[int]:
        """Those that are in some model."""
        return np.flatnonzero(np.unpackbits(np.bitwise_or.reduce(self._listing.members))).tolist()

    def summary(self, alpha: float = 0.05) -> Any:
        """The best models, the terms' importance and both averages, as a statsmodels Summary.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> "Full average" in str(all_subsets("y ~ .", datasets.hald()).average().summary())
        True
        """
        from stepformula.subsets.averaging.summary import summarise

        estimates, parts = self._averages.estimates, {}
        for title, prefix in {"Full": "", "Conditional": "conditional_"}.items():
            own = estimates[[f"{prefix}params", f"{prefix}bse"]]
            parts[f"{title} average"] = own.join(self.conf_int(alpha, bool(prefix)))
        notes = [*self._notes, *(f"Warning: {doubt}" for doubt in self._averages.doubts)]
        return summarise(self._heading(), self.table, self.importance, parts, alpha, notes)

    def plot(self, ax: Any = None) -> Any:
        """Draw each term's importance, on `ax` or on new axes, and return them.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).average().plot().has_data()
        True
        """
        from stepformula.plots import subsets

        return subsets.plot_importance(self.importance, ax)

    def remove_data(self) -> None:
        """Forget the rows, so that a pickle is small. `predict` then needs new data.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> averaged = all_subsets("y ~ .", datasets.hald()).average()
        >>> averaged.remove_data()
        >>> len(averaged.predict(datasets.hald()))
        13
        """
        self._problem = self._problem.without_rows()

    def _record(self) -> dict[str, Any]:
        return {
            "problem": records.problem_record(self._problem, self._terms()),
            "listing": self._listing._asdict(),
            "averages": self._averages._asdict(),
        } | {name: getattr(self, f"_{name}") for name in ("criterion", "keys", "notes")}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "AveragedResults":
        parts = Listing(**record.pop("listing")), Averages(**record.pop("averages"))
        return cls(records.read_problem(record.pop("problem")), *parts, **record)

    def _heading(self) -> str:
        title = Rule("both", self._criterion).title
        return f"{format_count(len(self._keys), 'model')} averaged by {title}"

    def _repr_html_(self) -> str:
        from stepformula.display.summary_tables import frame_to_html

        return f"<p>{self._heading()}</p>{frame_to_html(self._averages.estimates)}"

    def __repr__(self) -> str:
        return f"<AveragedResults: {self._heading()}>"


def average(
    problem: Problem, listing: Listing, criterion: str | float, count_variance: bool, note: str
) -> AveragedResults:
    """Fit and average the models of a table. `note` says which models those are."""
    check_flag("count_variance", count_variance)
    if count_variance and not isinstance(problem.criteria, DispersionCriteria):
        raise InputError(
            "count_variance: this model has no variance or dispersion beyond the parameters that "
            "are counted already. Leave it out."
        )
    if len(listing.rank) > MOST_WITHIN:
        raise InputError(
            f"average() fits at most {MOST_WITHIN:,} models, and the table has "
            f"{len(listing.rank):,}. Find those that matter with best_subsets(..., "
            f"criterion={criterion!r}, within=10)."
        )
    keys = listing.keys(problem, criterion, int(count_variance))
    if not (usable := keys < np.inf).any():
        title = Rule("both", criterion).title
        raise InputError(f"criterion: every model of the table is too large for {title}.")
    fits = Progress(None, "Averaging", "models", int(usable.sum())).track(
        _fits(problem, listing, keys)
    )
    averages = average_fits(problem, fits, keys[usable])
    for doubt in averages.doubts:
        warn(doubt)
    notes = [note] + ["The variance counts as a parameter."] * bool(count_variance)
    if listing.note is not None and listing.note.any():
        notes.append(
            "Warning: the response is separated in some models, which spoils the averages."
        )
    return AveragedResults(problem, listing, averages, criterion, keys, notes)


def _fits(problem: Problem, listing: Listing, keys: Floats) -> Iterator[ModelFit]:
    """The fit of each model that is not too large for the criterion."""
    found = listing.fits(problem)
    rows = np.flatnonzero(keys < np.inf).tolist()
    return (problem.fit(listing.terms(row), found[row]) for row in rows)
