"""`AveragedResults`, the result of model averaging, and `average_models`, which makes one.

The arithmetic is in `estimates` and `prediction`. The models' fits are not kept: only their
coefficients are, from which the fits are rebuilt for each prediction. The `problem` that is needed
for that holds the data, the terms and the kind of model. `keys` are the models' values of the
criterion, which are infinite for a model with too many parameters for it, as can happen with AICc.
"""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from stepformula.core.arrays import Floats
from stepformula.criteria.compare_models import DispersionCriteria
from stepformula.criteria.rule import Rule
from stepformula.display.formats import select_warnings
from stepformula.display.progress import Progress
from stepformula.display.summarised import Summarised
from stepformula.errors import InputError, format_count, warn
from stepformula.models.fits.model_fit import ModelFit
from stepformula.options import check_alpha, check_flag
from stepformula.results import records
from stepformula.results.evaluate import evaluate_fits
from stepformula.results.report.build import ReportOptions, report_average
from stepformula.results.report.notes import describe_mixed_effects
from stepformula.results.report.results import Report
from stepformula.results.selection_method import SelectionMethod
from stepformula.search.problem import Problem
from stepformula.storage import Storable
from stepformula.subsets.averaging.caveats import find_varying_modifiers
from stepformula.subsets.averaging.estimates import (
    Averages,
    akaike_weights,
    average_fits,
    criterion_deltas,
)
from stepformula.subsets.averaging.prediction import (
    WeightedFits,
    mean_prediction,
    mean_prediction_results,
    mean_survival,
    with_stored_estimates,
    without_negligible,
)
from stepformula.subsets.methods import MAX_MODELS
from stepformula.subsets.model_list import ModelList

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stepformula.display.summary_tables import SelectionSummary


class AveragedResults(Summarised, Storable, stored_as="averaged results"):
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
        listing: ModelList,
        averages: Averages,
        criterion: str | float,
        keys: Floats,
        notes: list[str],
    ) -> None:
        """Hold the `averages` of the models in a `listing`.

        `keys` has each model's value of the `criterion`. `notes` are sentences for the summary.
        """
        self._problem = problem
        self._models = listing
        self._averages = averages
        self._criterion = criterion
        self._keys = keys
        self._notes = notes

    @property
    def weights(self) -> pd.Series:
        """Each model's weight, by its row in the table of subsets. They add up to 1."""
        return pd.Series(akaike_weights(self._keys), name="weight")

    @property
    def table(self) -> pd.DataFrame:
        """The models, best first, each with its `delta` from the best and its `weight`."""
        table = self._models.to_frame(self._problem)[["terms", "n_terms", "n_params"]]
        table = table.assign(delta=criterion_deltas(self._keys), weight=self.weights)
        return table.sort_values("delta", kind="stable")

    @property
    def importance(self) -> pd.Series:
        """For each term, the total weight of the models that have it."""
        scope = self._problem.scope
        weights = akaike_weights(self._keys)
        has_term = np.unpackbits(self._models.members, axis=1)
        # Dividing by the same kind of sum gives exactly 1 for a term that is in every model.
        total_weight = weights @ np.ones(len(has_term))
        importance = [weights @ has_term[:, term] / total_weight for term in scope.full_model]
        labels = [scope.labels[term] for term in scope.full_model]
        return pd.Series(importance, index=labels, dtype=float, name="importance").clip(upper=1.0)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The averaged coefficients, with 0 for a coefficient in the models that lack it."""
        return self._estimates("params")

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`, which count the differences between the models."""
        return self._estimates("bse")

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """The two-sided p-values of `params` over `bse`, from the normal distribution."""
        return 2 * special.ndtr(-abs(self.params / self.bse))

    @property
    def conditional_pvalues(self) -> pd.Series | pd.DataFrame:
        """The two-sided p-values of `conditional_params` over `conditional_bse`."""
        return 2 * special.ndtr(-abs(self.conditional_params / self.conditional_bse))

    @property
    def conditional_params(self) -> pd.Series | pd.DataFrame:
        """Each coefficient averaged over only the models that have it."""
        return self._estimates("conditional_params")

    @property
    def conditional_bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `conditional_params`."""
        return self._estimates("conditional_bse")

    def _estimates(self, column: str) -> pd.Series | pd.DataFrame:
        """Return a copy of one column of the averages, shaped like one model's `params`.

        With several equations, that is a table with a column for each.
        """
        values = self._averages.estimates[column].rename(None).copy()
        if values.index.nlevels == 1:
            return values
        equations = values.index.unique(level=0)
        names = values.index.unique(level=1)
        by_equation = values.to_numpy().reshape(len(equations), -1).T
        return pd.DataFrame(by_equation, index=names, columns=equations)

    def conf_int(self, alpha: float = 0.05, conditional: bool = False) -> pd.DataFrame:
        """Return normal intervals at level 1 - alpha, about `params` or `conditional_params`.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).average().conf_int().loc["x1"].round(2).tolist()
        [0.67, 2.19]
        """
        check_flag("conditional", conditional)
        alpha = check_alpha(alpha)
        prefix = "conditional_" if conditional else ""
        estimates = self._averages.estimates[f"{prefix}params"]
        half_width = -special.ndtri(alpha / 2) * self._averages.estimates[f"{prefix}bse"]
        return pd.DataFrame({0: estimates - half_width, 1: estimates + half_width})

    def conditional_conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals at level 1 - alpha about `conditional_params`.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).average().conditional_conf_int().shape
        (5, 2)
        """
        return self.conf_int(alpha, conditional=True)

    def predict(
        self, new: Any = None, *, which: str | None = None, unseen: str = "raise"
    ) -> pd.Series | pd.DataFrame:
        """Return the weighted mean of the models' predictions, with NaN for an incomplete row.

        Parameters
        ----------
        new : DataFrame, dict or any other table, optional
            The rows to predict, with the columns of every term that is in some model. By default,
            the rows of the fit are predicted.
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
        return mean_prediction(self._problem, self._terms_in_any_model(), fits, new, which, unseen)

    def predict_survival(
        self, new: Any = None, times: Any = None, *, unseen: str = "raise"
    ) -> pd.DataFrame:
        """Return the weighted mean of Cox models' survival curves.

        The arguments are those of `StepResults.predict_survival`.

        Examples
        --------
        >>> from stepformula import all_subsets
        >>> data = {"t": [2, 3, 5, 7, 8, 9], "dead": [1, 1, 0, 1, 1, 0], "x": [3, 1, 2, 2, 0, 1]}
        >>> averaged = all_subsets("Surv(t, dead) ~ x", data).average()
        >>> averaged.predict_survival({"x": [0, 3]}, [2, 7]).shape
        (2, 2)
        """
        fits = self._weighted_fits()
        return mean_survival(self._problem, self._terms_in_any_model(), fits, new, times, unseen)

    def get_prediction(self, new: Any = None, weights: Any = None, *, unseen: str = "raise") -> Any:
        """Return the predictions of `predict` with standard errors and normal intervals.

        The errors count the differences between the models. The arguments and the result are those
        of `StepResults.get_prediction`. Each model is fitted again, for its covariance.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> hald = datasets.hald()
        >>> averaged = all_subsets("y ~ .", hald).average()
        >>> averaged.get_prediction(hald.head(1)).conf_int().round(1).tolist()
        [[75.2, 82.2]]
        """
        fits = self._fits_with_covariances("get_prediction()")
        terms = self._terms_in_any_model()
        return mean_prediction_results(self._problem, terms, fits, new, weights, unseen)

    def evaluate(
        self, new: Any, *, unseen: str = "raise", weights: Any = None, freq_weights: Any = None
    ) -> pd.Series:
        """Return measures of how well `predict` does on held-out rows.

        The arguments and the measures are those of `StepResults.evaluate`. The calibration slope is
        that of the averaged linear predictor.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> hald = datasets.hald()
        >>> all_subsets("y ~ .", hald[:9]).average().evaluate(hald[9:]).round(2).to_dict()
        {'rsquared': 0.96, 'mse': 6.92, 'calibration_slope': 0.89}
        """
        return evaluate_fits(
            self._problem,
            self._terms_in_any_model(),
            without_negligible(self._weighted_fits()),
            new,
            unseen=unseen,
            weights=weights,
            freq_weights=freq_weights,
        )

    def report(
        self,
        univariable: bool = False,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Return the table for a paper of the full averages, with each term's importance.

        The arguments are those of `StepResults.report`. Ratios are averaged as logarithms.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> report = all_subsets("y ~ .", datasets.hald()).average().report()
        >>> report.table[["term", "estimate", "importance"]].round(2)
          term  estimate  importance
        0   x1      1.43        0.98
        1   x2      0.43        0.79
        2   x3     -0.02        0.52
        3   x4     -0.23        0.56
        """
        problem = self._problem
        description, *other_notes = self._notes
        rule = f"The effects are those of {self._heading()}. {description}"
        method = SelectionMethod.of_problem(problem, rule)
        options = ReportOptions.check(problem, method, univariable, labels, alpha)

        importance = dict(zip(problem.scope.full_model, self.importance))
        in_some_model = {term: importance[term] for term in self._terms_in_any_model()}
        fits = without_negligible(self._fits_with_covariances("report()"))
        models = [self._models.terms(row) for row in np.flatnonzero(self._keys < np.inf).tolist()]
        mixed_terms = list(find_varying_modifiers(problem.sample, models))
        warnings = select_warnings(other_notes)
        warnings += describe_mixed_effects(options.names.of_terms(mixed_terms))
        return report_average(problem, method, in_some_model, fits, warnings, options)

    def _fits_with_covariances(self, needed_by: str) -> WeightedFits:
        """Return `_weighted_fits`, or raise an error if their covariances need discarded rows."""
        if self._problem.model.inference_needs_rows:
            self._problem.sample.require_rows(f"An average's {needed_by}")
        return self._weighted_fits()

    def _weighted_fits(self) -> WeightedFits:
        """Return the weight and the fit of each model that is not too large for the criterion."""
        weights = akaike_weights(self._keys)[self._keys < np.inf].tolist()
        fits = _usable_fits(self._problem, self._models, self._keys)
        return zip(weights, with_stored_estimates(fits, self._averages))

    def _terms_in_any_model(self) -> list[int]:
        """Return the terms that at least one of the models has."""
        packed_bits = np.bitwise_or.reduce(self._models.members)  # a bit for each term
        return np.flatnonzero(np.unpackbits(packed_bits)).tolist()

    def summary(self, alpha: float = 0.05) -> "SelectionSummary":
        """Return a statsmodels Summary of the best models, the terms' importance and both averages.

        The intervals have level 1 - alpha.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> "Full average" in str(all_subsets("y ~ .", datasets.hald()).average().summary())
        True
        """
        from stepformula.subsets.averaging.summary import summarise_average

        full = self._averages.estimates[["params", "bse"]]
        conditional = self._averages.estimates[["conditional_params", "conditional_bse"]]
        tables = {
            "Full average": full.join(self.conf_int(alpha)),
            "Conditional average": conditional.join(self.conf_int(alpha, conditional=True)),
        }
        notes = self._notes + [f"Warning: {caveat}" for caveat in self._averages.caveats]
        return summarise_average(self._heading(), self.table, self.importance, tables, alpha, notes)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each term's importance, on `ax` or on new axes, and return the axes.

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
        if self._problem.model.has_random_terms:
            random_parts = [fit.random_part_record() for _, fit in self._weighted_fits()]
            self._averages = self._averages._replace(random_parts=random_parts)
        self._problem = self._problem.without_rows()

    def _record(self) -> dict[str, Any]:
        """Return what a pickle stores. The keys are in users' files."""
        return {
            "problem": records.problem_record(self._problem, self._terms_in_any_model()),
            "listing": self._models.to_record(),
            "averages": self._averages.to_record(),
            "criterion": self._criterion,
            "keys": self._keys,
            "notes": self._notes,
        }

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "AveragedResults":
        """Rebuild the results from what `_record` returned."""
        return cls(
            problem=records.read_problem(record["problem"]),
            listing=ModelList.from_record(record["listing"]),
            averages=Averages.from_record(record["averages"]),
            criterion=record["criterion"],
            keys=record["keys"],
            notes=record["notes"],
        )

    def _heading(self) -> str:
        """Return the one-line description that the summary and the repr show."""
        title = Rule.for_criterion(self._criterion).title
        return f"{format_count(len(self._keys), 'model')} averaged by {title}"

    def __repr__(self) -> str:
        return f"<AveragedResults: {self._heading()}>"


def average_models(
    problem: Problem,
    models: ModelList,
    criterion: str | float,
    count_variance: bool,
    description: str,
) -> AveragedResults:
    """Fit the models and average them, with a warning for each average that is doubtful.

    A model that is too large for the criterion gets no weight, and is not fitted. `criterion` and
    `count_variance` are as in `SubsetResults.average`. `description` is a sentence for the summary,
    which says how the models were chosen.
    """
    check_flag("count_variance", count_variance)
    if count_variance and not isinstance(problem.criteria, DispersionCriteria):
        raise InputError(
            "count_variance: this model has no variance or dispersion beyond the parameters that "
            "are counted already. Leave it out."
        )
    if models.n_models > MAX_MODELS:
        raise InputError(
            f"average() fits at most {MAX_MODELS:,} models, and the table has "
            f"{models.n_models:,}. Find those that matter with best_subsets(..., "
            f"criterion={criterion!r}, within=10)."
        )

    keys = models.criterion_keys(problem, criterion, extra_parameters=1 if count_variance else 0)
    is_usable = keys < np.inf
    if not is_usable.any():
        title = Rule.for_criterion(criterion).title
        raise InputError(f"criterion: every model of the table is too large for {title}.")

    progress = Progress(None, "Averaging", "models", int(is_usable.sum()))
    fits = progress.track(_usable_fits(problem, models, keys))
    averages = average_fits(problem, fits, keys[is_usable])
    for caveat in averages.caveats:
        warn(caveat)

    notes = [description]
    if count_variance:
        notes.append("The variance counts as a parameter.")
    has_separated_fit = models.status is not None and models.status.any()
    if has_separated_fit:
        notes.append(
            "Warning: the response is separated in some models, which spoils the averages."
        )
    else:
        best = int(np.argmin(keys))
        best_fit = problem.fit(models.terms(best), models.engine_fits(problem)[best])
        notes += best_fit.overdispersion_notes()
    return AveragedResults(problem, models, averages, criterion, keys, notes)


def _usable_fits(problem: Problem, models: ModelList, keys: Floats) -> Iterator[ModelFit]:
    """Return, one at a time, the fits of the models that are not too large for the criterion."""
    engine_fits = models.engine_fits(problem)
    rows = np.flatnonzero(keys < np.inf).tolist()
    return (problem.fit(models.terms(row), engine_fits[row]) for row in rows)
