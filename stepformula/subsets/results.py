"""The result of a subset search: a table of models, any of which can be fitted in full."""

from collections.abc import Collection
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepformula.criteria.rule import PENALISED_CRITERIA, Rule
from stepformula.data.memory.to_pandas import editable_copy
from stepformula.display.summarised import Summarised
from stepformula.errors import InputError, format_count, warn
from stepformula.options import check_count, check_criterion
from stepformula.results import records
from stepformula.results.random_history import describe_random_terms
from stepformula.results.step_results import StepResults, results_for_terms
from stepformula.search.problem import Problem
from stepformula.storage import Storable
from stepformula.subsets.averaging.results import AveragedResults, average_models
from stepformula.subsets.methods import make_model_space
from stepformula.subsets.model_list import ModelList
from stepformula.subsets.penalties import INFORMATION_CRITERIA, each_term_adds_one_rank

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stepformula.display.summary_tables import SelectionSummary

# The keys of a stored record that describe the search. Older records lack some of them.
_SEARCH_KEYS = "criterion", "exact", "complete", "within"


class SubsetResults(Summarised, Storable, stored_as="subset results"):
    """The models that `all_subsets` or `best_subsets` found.

    Examples
    --------
    >>> from stepformula import all_subsets, datasets
    >>> subsets = all_subsets("y ~ .", datasets.hald())
    >>> len(subsets.table), subsets.exact
    (16, True)
    >>> subsets.best("cp").selected
    ['x1', 'x2']
    """

    def __init__(
        self,
        problem: Problem,
        listing: ModelList,
        criterion: str | float | None = None,
        exact: bool = True,
        complete: bool = False,
        within: float | None = None,
    ) -> None:
        """Hold the `listing` of models that a search found.

        `problem` has the data, the terms and the kind of model, from which any row can be fitted.
        `criterion` is what the search ranked them by, or None if it kept the best of each size.
        `exact` says that the search finished, and `complete` that these are all the legal models.
        `within` is given if they are all the models whose criterion is that near the best.
        """
        self._problem = problem
        self._models = listing
        self._criterion = criterion
        self._exact = exact
        self._complete = complete
        self._within = within

    @property
    def exact(self) -> bool:
        """False if the search stopped at its time limit, so that better models may exist."""
        return self._exact

    @property
    def table(self) -> pd.DataFrame:
        """A table with a row for each model.

        If the search had a criterion, the best model comes first. Otherwise the models are in order
        of size, and best first within each size.
        """
        return editable_copy(self._table)

    @cached_property
    def _table(self) -> pd.DataFrame:
        """The table, of which users get only copies."""
        extra_criteria = [] if self._criterion is None else [self._criterion]
        if "gamma" in self._problem.options:
            extra_criteria.append("ebic")
        return self._models.to_frame(self._problem, extra_criteria)

    def best(self, criterion: str | float | None = None) -> StepResults:
        """Fit the table's best model by a criterion, and return its results.

        Parameters
        ----------
        criterion : {"aic", "aicc", "bic", "ebic", "cp", "adjr2"} or float, optional
            A number is the penalty for each coefficient. The default is the search's own
            criterion if it had one, and otherwise "aic".

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).best("bic").params.round(3).to_dict()
        {'Intercept': 52.577, 'x1': 1.468, 'x2': 0.662}
        """
        criterion = self._check_criterion(criterion, PENALISED_CRITERIA)
        title = _title(criterion)
        already_sorted = criterion == self._criterion
        row = 0 if already_sorted else self._models.best_row(self._problem, criterion)
        if row is None:
            raise InputError(f"criterion: every model of the table is too large for {title}.")
        self._warn_if_best_may_be_missing(criterion)
        return self._fit_row(row, criterion, f"has the best {title} in")

    def at_row(self, row: int) -> StepResults:
        """Fit the model in a row of the table, and return its results. Row -1 is the last.

        Examples
        --------
        >>> from stepformula import best_subsets, datasets
        >>> best_subsets("y ~ .", datasets.hald()).at_row(3).selected
        ['x1', 'x2', 'x4']
        """
        n_models = self._models.n_models
        is_integer = isinstance(row, Integral) and not isinstance(row, bool)
        if not is_integer or not -n_models <= int(row) < n_models:
            raise InputError(f"at_row: expected a row from 0 to {n_models - 1}, not {row!r}.")
        return self._fit_row(row, self._default_criterion, f"is row {row % n_models} of")

    def average(
        self, criterion: str | float | None = None, *, count_variance: bool = False
    ) -> AveragedResults:
        """Average the table's models, with weights proportional to exp(-criterion / 2).

        Every model is fitted, so a table of more than 100,000 models is refused.

        Parameters
        ----------
        criterion : {"aic", "aicc", "bic", "ebic"} or float, optional
            A number is the penalty for each coefficient. The default is the search's own
            criterion if it had one, and otherwise "aic".
        count_variance : bool
            Count the error variance or the dispersion as a parameter, as Burnham and Anderson
            and R's MuMIn do. This changes the weights only for "aicc".

        Examples
        --------
        >>> from stepformula import best_subsets, datasets
        >>> near = best_subsets("y ~ .", datasets.hald(), criterion="bic", within=2)
        >>> near.average().weights.round(2).tolist()
        [0.28, 0.27, 0.26, 0.18]
        """
        criterion = self._check_criterion(criterion, INFORMATION_CRITERIA)
        if self._criterion is not None:
            self._warn_if_best_may_be_missing(criterion)
        description = self._describe_models()
        return average_models(self._problem, self._models, criterion, count_variance, description)

    def summary(self, max_models: int = 20) -> "SelectionSummary":
        """Return a statsmodels Summary of at most `max_models` of the best models.

        If the search had no criterion, they are the best of each size.

        Examples
        --------
        >>> from stepformula import best_subsets, datasets
        >>> best_subsets("y ~ .", datasets.hald()).summary().tables[0].data[3]
        ['2', 'x1 + x2', '3', '0.9744', '*2.678', '62.31', '*64.98', '*64.01']
        """
        from stepformula.subsets.summary import summarise_subsets

        return summarise_subsets(
            self._table,
            title=f"Subsets: {self._heading()}",
            max_models=check_count("max_models", max_models, 1),
            notes=[self._describe_models()],
            is_ranked=self._criterion is not None,
        )

    def plot_cp(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each model's Cp against its size, on `ax` or on new axes, and return the axes.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).plot_cp().has_data()
        True
        """
        from stepformula.plots import subsets

        return subsets.plot_cp_by_size(self.table, ax)

    def plot_terms(self, criterion: str = "bic", ax: "Axes | None" = None) -> "Axes":
        """Draw which terms the best models hold, on `ax` or on new axes, and return the axes.

        Parameters
        ----------
        criterion : str
            What the models are ordered by: "adjr2", or a column of the table.
        ax : matplotlib axes, optional
            Where to draw.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).plot_terms("cp").has_data()
        True
        """
        from stepformula.plots import subsets

        scope = self._problem.scope
        labels = [scope.labels[term] for term in scope.full_model]
        return subsets.plot_terms_grid(self.table, labels, criterion, ax)

    def remove_data(self) -> None:
        """Forget the rows, so that a pickle is small. See `StepResults.remove_data`.

        The table stays, but only linear models can still be fitted or averaged.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> subsets = all_subsets("y ~ .", datasets.hald())
        >>> subsets.remove_data()
        >>> subsets.best("cp").selected
        ['x1', 'x2']
        """
        self._problem = self._problem.without_rows()

    @property
    def _default_criterion(self) -> str | float:
        """The search's criterion, or "aic" if it had none."""
        return "aic" if self._criterion is None else self._criterion

    def _check_criterion(self, given: Any, allowed_names: Collection[str]) -> str | float:
        """Return the user's criterion or the default, if it suits this kind of model."""
        criterion = check_criterion(
            self._default_criterion if given is None else given, allowed_names
        )
        assert criterion is not None
        self._problem.model.check_rule(Rule.for_criterion(criterion))
        return criterion

    def _warn_if_best_may_be_missing(self, criterion: str | float) -> None:
        """Warn if the search may have discarded the model that is best by this criterion."""
        if self._complete or self._criterion == criterion:
            return
        if self._criterion is not None:
            kept = f"by {_title(self._criterion)}"
        elif criterion == "ebic" and not each_term_adds_one_rank(
            make_model_space(self._problem.sample)
        ):
            kept = "of each size"
        else:  # the best by a criterion that counts coefficients is also the best of its size
            return
        warn(
            f"The search kept only the best models {kept}, so the best by "
            f"{_title(criterion)} may not be among them. Search with criterion={criterion!r}."
        )

    def _fit_row(self, row: int, criterion: str | float, place_in_table: str) -> StepResults:
        """Fit the model in a row.

        `place_in_table` is a phrase for the result's `stop_reason`, such as "is row 3 of".
        """
        n_subsets = format_count(self._models.n_models, "subset")
        reason = f"This model {place_in_table} a table of {n_subsets}."
        if not self._exact:
            reason += " Their search stopped at its time limit."
        return results_for_terms(
            self._problem, self._models.terms(row), Rule.for_criterion(criterion), reason
        )

    @property
    def _sorted_by(self) -> str:
        """What the table is sorted by, in words."""
        return "size" if self._criterion is None else _title(self._criterion)

    def _describe_models(self) -> str:
        """Return a sentence that says which models the table holds."""
        if self._within is not None:
            kept = f"all that are within {self._within:g} of the best by {self._sorted_by}"
        elif self._complete:
            kept = "all those that the formula and any constraints allow"
        else:
            kept = f"the best by {self._sorted_by}"
        unfinished = "" if self._exact else ", of those found before the time limit"
        return f"The models are {kept}{unfinished}.{describe_random_terms(self._problem)}"

    def _record(self) -> dict[str, Any]:
        """Return what a pickle stores. The keys are in users' files."""
        usable_terms = self._problem.sample.design.formula.usable_terms
        return {
            "problem": records.problem_record(self._problem, usable_terms),
            **self._models.to_record(),
            "criterion": self._criterion,
            "exact": self._exact,
            "complete": self._complete,
            "within": self._within,
        }

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "SubsetResults":
        """Rebuild the results from what `_record` returned."""
        problem = records.read_problem(record["problem"])
        search = {key: record[key] for key in _SEARCH_KEYS if key in record}
        return cls(problem, ModelList.from_record(record), **search)

    def _heading(self) -> str:
        """Return the one-line description that the summary and the repr show."""
        n_models = format_count(self._models.n_models, "model")
        unfinished = "" if self._exact else ", not exact"
        return f"{n_models} by {self._sorted_by}{unfinished}"

    def __repr__(self) -> str:
        return f"<SubsetResults: {self._heading()}>"


def _title(criterion: str | float) -> str:
    """Return a criterion's name as messages give it."""
    return Rule.for_criterion(criterion).title
