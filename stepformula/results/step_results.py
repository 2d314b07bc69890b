"""`StepResults`, the result of a search: the steps that it took, and the model that it selected.

This file has the tables of the search, the summary, refitting and pickling. A *move* in those
tables is the addition or removal of one term, and a *step* is a move that was made. The class
inherits its other methods from `interface/`, which has a file for each subject.
"""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepformula.criteria.rule import Rule
from stepformula.data.memory.to_pandas import editable_copy
from stepformula.data.records import Record
from stepformula.display.formats import truncate_text
from stepformula.errors import InputError
from stepformula.options import validate_options
from stepformula.results import records, tables
from stepformula.results.interface.fit_statistics import FitStatistics
from stepformula.results.interface.path_plots import PathPlots
from stepformula.results.interface.predictions import Predictions
from stepformula.results.interface.selective_tests import SelectiveTests
from stepformula.results.interface.statsmodels_access import StatsmodelsAccess
from stepformula.results.outcome import SearchOutcome
from stepformula.results.printing import format_brief
from stepformula.results.random_history import with_random_removals
from stepformula.results.refit import REFIT_OPTIONS, refit_outcome
from stepformula.results.report.build import report_outcome
from stepformula.results.report.results import Report
from stepformula.search.fit_warnings import warn_of_near_aliasing
from stepformula.search.path import ChosenStep, Path
from stepformula.search.problem import Problem
from stepformula.search.stepwise import Search
from stepformula.storage import Storable

if TYPE_CHECKING:
    from statsmodels.iolib.summary import Summary


class StepResults(
    FitStatistics,
    Predictions,
    SelectiveTests,
    PathPlots,
    StatsmodelsAccess,
    Storable,
    stored_as="step results",
):
    """A selected model: how the search got there, and its fit under statsmodels' names.

    `step`, `Stepper.result` and the subset searches return these. An attribute that is not
    listed here is looked up on `to_statsmodels()`.

    Examples
    --------
    >>> from stepformula import datasets, step
    >>> result = step("y ~ .", datasets.hald(), f_enter=4, f_remove=2)
    >>> result.selected
    ['x1', 'x2']
    >>> result.params.round(3).to_dict()
    {'Intercept': 52.577, 'x1': 1.468, 'x2': 0.662}
    """

    def __init__(self, problem: Problem, path: Path, choice: ChosenStep | None = None) -> None:
        self._outcome = SearchOutcome(problem, path, choice)

    @property
    def selected(self) -> list[str]:
        """The model's terms in formula order, including forced terms but not the intercept."""
        return [self._problem.scope.labels[term] for term in self._outcome.terms]

    @property
    def formula(self) -> str:
        """The model as a plain patsy formula, followed by any random terms."""
        return self._problem.format_formula(self._outcome.terms)

    @property
    def status(self) -> pd.Series:
        """Whether each term is in the model, and if not, what kept it out.

        The values are "forced", "selected", "not selected", "excluded", "collinear", "wrong sign"
        and "alternative".
        """
        return self._outcome.status.copy()

    @property
    def stop_reason(self) -> str:
        """Why the search ended at this model, as a sentence."""
        return self._outcome.stop_reason

    @property
    def chosen_step(self) -> int:
        """The number of this model's step: the last, unless validation kept an earlier one."""
        return self._outcome.step

    @property
    def history(self) -> pd.DataFrame:
        """A table with a row for each step. Row 0 is the starting model.

        Any random effects that `reduce_random` dropped have rows too, as part of step 0.
        """
        history = editable_copy(self._outcome.history)
        return with_random_removals(history, self._problem, self._path)

    @property
    def candidates(self) -> pd.DataFrame:
        """A table of every move that was scored, with the step at which it was considered."""
        return editable_copy(self._outcome.candidates)

    def add1(self) -> pd.DataFrame:
        """Return a table of what each allowed addition would do to this model.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).add1().f_value.round(3).to_dict()
        {'x3': 1.832, 'x4': 1.863}
        """
        return self._score_moves(adding=True)

    def drop1(self) -> pd.DataFrame:
        """Return a table of what each allowed removal would do to this model.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).drop1().f_value.round(1).to_dict()
        {'x1': 146.5, 'x2': 208.6}
        """
        return self._score_moves(adding=False)

    def _score_moves(self, adding: bool) -> pd.DataFrame:
        """Return the table of all legal additions to this model, or of all legal removals."""
        search = Search(self._problem, self._outcome.terms)
        scored = search.score_legal_moves(adding, self._path.rule.criterion)
        return tables.moves_table(self._problem, scored)

    def at_step(self, k: int) -> "StepResults":
        """Return the result as it stood after `k` steps. Negative numbers count from the end.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> step("y ~ .", datasets.hald(), f_enter=4).at_step(2).selected
        ['x1', 'x4']
        """
        last = len(self._path.steps)
        if isinstance(k, bool) or not isinstance(k, Integral) or not -last - 1 <= k <= last:
            raise InputError(f"at_step: expected a step from 0 to {last}, not {k!r}.")
        k %= last + 1

        reason = f"This is step {k} of a search that took {last}."
        path = self._path if k == last else self._path.until(k, reason)
        statistics = self._outcome.saved_statistics if k == self.chosen_step else {}
        outcome = replace(self._outcome, path=path, choice=None, saved_statistics=statistics)
        return self._from_outcome(outcome)

    def refit(self, data: Any, **options: Any) -> "StepResults":
        """Fit the selected terms on other data, and return that fit as a result of its own.

        A search drops every row that lacks any candidate. A refit on the same table drops only the
        rows that lack a selected term. It also serves to fit all the data after a split.

        The model keeps its family, offsets, weights and type of covariance. Its levels, centres
        and knots are learned from `data`.

        Parameters
        ----------
        data : DataFrame or anything else that `step` takes
            The rows to fit. With `Imputations`, the result is pooled.
        **options
            `weights`, `freq_weights`, `cov_kwds`, `missing`, `subset`, `progress` and `eval_env`,
            as for `step`. The first three are by default those of the search, and weights or
            clusters are read from the column of the same name. ``missing="indicator"`` is carried
            over too, but ``missing="raise"`` and a subset are not.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> data = datasets.hald()
        >>> data.loc[0, "x3"] = None
        >>> result = step("y ~ .", data, f_enter=4)
        >>> result.selected, result.nobs, result.refit(data).nobs
        (['x1', 'x4'], 12.0, 13.0)
        """
        checked = validate_options("refit", options, REFIT_OPTIONS)
        return self._from_outcome(refit_outcome(self._outcome, data, checked, given=options))

    def summary(self, alpha: float = 0.05) -> "Summary":
        """Return a report of the fit, the coefficients and the steps, as a statsmodels `Summary`.

        Print it, or use its `as_text`, `as_html`, `as_latex` or `as_csv`.

        Parameters
        ----------
        alpha : float
            The confidence intervals are at level 1 - alpha.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> summary = step("y ~ .", datasets.hald(), f_enter=4).summary()
        >>> summary.tables[1].data[2]
        ['x1', '1.4683', '0.1213', '12.105', '2.7e-07', '1.1980', '1.7386']
        """
        from stepformula.results.summary import build_summary

        return build_summary(self._outcome, alpha)

    def report(
        self,
        univariable: bool = False,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """Return the table for a paper: each term's effects, with notes on how it was chosen.

        Effects are odds, hazard or rate ratios where the link makes them so, and otherwise
        coefficients. A factor's levels are shown against its reference level, with their counts.

        Parameters
        ----------
        univariable : bool
            Whether to add each candidate's unadjusted effect, that of the unselected ones too.
        labels : dict, optional
            What to call the variables, such as ``{"bili": "Bilirubin"}``. A key is the name of a
            column, or a whole variable or term as the formula has it.
        alpha : float
            The confidence intervals are at level 1 - alpha.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("Surv(time, status == 'dead') ~ age + sex + log(bili)", datasets.pbc())
        >>> report = result.report(labels={"bili": "bilirubin"})
        >>> report.table[["term", "estimate", "ci_lower", "ci_upper"]].round(2)
                     term  estimate  ci_lower  ci_upper
        0             age      1.04      1.03      1.06
        1  log(bilirubin)      2.76      2.37      3.21
        """
        return report_outcome(self._outcome, univariable, labels, alpha)

    def remove_data(self) -> None:
        """Forget the rows, as statsmodels' method does, so that a pickle is small.

        The tables, the coefficients, the summary and predictions for new rows remain. What needs
        the rows, such as `resid` and `to_statsmodels()`, is then an error.

        Examples
        --------
        >>> from stepformula import datasets, step
        >>> result = step("y ~ .", datasets.hald(), f_enter=4)
        >>> result.remove_data()
        >>> result.predict({"x1": [7], "x2": [26]}).round(2).tolist()
        [80.07]
        """
        self._outcome = self._outcome.without_rows()
        self._forget_statsmodels_result()

    def _repr_html_(self) -> str:
        """Return the summary as HTML, which is how a notebook displays a result."""
        return self.summary().as_html()

    def __repr__(self) -> str:
        return f"<StepResults: {truncate_text(self.formula)}>"

    def __str__(self) -> str:
        return format_brief(self._outcome)

    def _record(self) -> Record:
        """Return the record, a dict of plain values, that a pickle of this result stores."""
        return records.outcome_record(self._outcome)

    @classmethod
    def _from_record(cls, record: Record) -> "StepResults":
        """Rebuild a result from the record in a pickle."""
        return cls._from_outcome(records.read_outcome(record))

    @classmethod
    def _from_outcome(cls, outcome: SearchOutcome) -> "StepResults":
        """Return the result that shows this outcome."""
        result = cls(outcome.problem, outcome.path)
        result._outcome = outcome
        return result


def outcome_of(result: StepResults) -> SearchOutcome:
    """Return the problem, the terms and the fit behind a result, for other modules' use."""
    return result._outcome


def results_for_terms(problem: Problem, terms: list[int], rule: Rule, reason: str) -> StepResults:
    """Return the result for a model that was chosen without steps, as by a search of subsets.

    `rule` has the criterion for the result's tables, and `reason` becomes its `stop_reason`.
    """
    search = Search(problem, terms)
    warn_of_near_aliasing(problem.sample, terms)
    path = replace(search.path(rule), stop_reason=reason, stepwise=False)
    return StepResults(problem, path)
