"""The result of a subset search: a table of models, any of which can be fitted in full."""

from collections.abc import Collection
from functools import cached_property
from numbers import Integral
from typing import Any

import pandas as pd

from stepformula.criteria.rule import PENALISED, Rule
from stepformula.data.memory.intake import editable_copy
from stepformula.errors import InputError, format_count, warn
from stepformula.options import check_criterion
from stepformula.results import records
from stepformula.results.step_results import StepResults, fitted
from stepformula.search.problem import Problem
from stepformula.storage import Storable
from stepformula.subsets.averaging.results import AveragedResults, average
from stepformula.subsets.listing import Listing
from stepformula.subsets.methods import space_of
from stepformula.subsets.penalties import INFORMATION, terms_follow_rank

_SEARCH = "criterion", "exact", "complete", "within"


class SubsetResults(Storable, stored_as="subset results"):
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
        listing: Listing,
        criterion: str | float | None = None,
        exact: bool = True,
        complete: bool = False,
        within: float | None = None,
    ) -> None:
        self._problem, self._listing, self._criterion = problem, listing, criterion
        self._exact, self._complete, self._within = exact, complete, within

    @property
    def exact(self) -> bool:
        """False if the search stopped at its time limit, so that better models may exist."""
        return self._exact

    @property
    def table(self) -> pd.DataFrame:
        """A row a model: by size and then best first, or best first by the search's criterion."""
        return editable_copy(self._table)

    @cached_property
    def _table(self) -> pd.DataFrame:
        extended = "ebic" if "gamma" in self._problem.options else None
        return self._listing.table(self._problem, self._criterion, extended)

    def best(self, criterion: str | float | None = None) -> StepResults:
        """The table's best model by a criterion, fitted.

        Parameters
        ----------
        criterion : {"aic", "aicc", "bic", "ebic", "cp", "adjr2"} or float, optional
            A number is the penalty for each coefficient. The default is the search's own
            criterion if it had one, and else "aic".

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).best("bic").params.round(3).to_dict()
        {'Intercept': 52.577, 'x1': 1.468, 'x2': 0.662}
        """
        criterion = self._checked(criterion, PENALISED)
        title = Rule("both", criterion).title
        row = (
            0 if self._criterion == criterion else self._listing.best_row(self._problem, criterion)
        )
        if row is None:
            raise InputError(f"criterion: every model of the table is too large for {title}.")
        self._warn_if_kept_otherwise(criterion)
        return self._fitted(row, criterion, f"has the best {title} in")

    def _checked(self, given: Any, names: Collection[str]) -> str | float:
        criterion = check_criterion(self._default if given is None else given, names)
        assert criterion is not None
        self._problem.model.check_rule(Rule("both", criterion))
        return criterion

    def _warn_if_kept_otherwise(self, criterion: str | float) -> None:
        if self._complete or self._criterion == criterion:
            return
        kept = "of each size"
        if self._criterion is not None:
            kept = f"by {Rule('both', self._criterion).title}"
        elif criterion != "ebic" or terms_follow_rank(space_of(self._problem.sample)):
            return
        warn(
            f"The search kept only the best models {kept}, so the best by "
            f"{Rule('both', criterion).title} may not be among them. Search with "
            f"criterion={criterion!r}."
        )

    def at_row(self, row: int) -> StepResults:
        """The model in a row of the table, fitted. Negative numbers count from the end.

        Examples
        --------
        >>> from stepformula import best_subsets, datasets
        >>> best_subsets("y ~ .", datasets.hald()).at_row(3).selected
        ['x1', 'x2', 'x4']
        """
        count = len(self._listing.rank)
        if isinstance(row, bool) or not isinstance(row, Integral) or not -count <= int(row) < count:
            raise InputError(f"at_row: expected a row from 0 to {count - 1}, not {row!r}.")
        return self._fitted(row, self._default, f"is row {row % count} of")

    @property
    def _default(self) -> str | float:
        return "aic" if self._criterion is None else self._criterion

    def _fitted(self, row: int, criterion: str | float, standing: str) -> StepResults:
        reason = (
            f"This model {standing} a table of {format_count(len(self._listing.rank), 'subset')}."
        )
        if not self._exact:
            reason += " Their search stopped at its time limit."
        return fitted(self._problem, self._listing.terms(row), Rule("both", criterion), reason)

    def average(
        self, criterion: str | float | None = None, *, count_variance: bool = False
    ) -> AveragedResults:
        """Average the table's models, with weights proportional to exp(-criterion / 2).

        It fits every model, and refuses more than 100,000.

        Parameters
        ----------
        criterion : {"aic", "aicc", "bic", "ebic"} or float, optional
            A number is the penalty for each coefficient. The default is the search's own
            criterion if it had one, and else "aic".
        count_variance : bool
            Count the error variance or the dispersion as a parameter, as Burnham and Anderson
            and R's MuMIn do. Of all the weights, only those of "aicc" change.

        Examples
        --------
        >>> from stepformula import best_subsets, datasets
        >>> near = best_subsets("y ~ .", datasets.hald(), criterion="bic", within=2)
        >>> near.average().weights.round(2).tolist()
        [0.28, 0.27, 0.26, 0.18]
        """
        criterion = self._checked(criterion, INFORMATION)
        if not self._complete and self._criterion not in (None, criterion):
            self._warn_if_kept_otherwise(criterion)
        kept = "all the legal ones" if self._complete else f"the best by {self._order}"
        if self._within is not None:
            kept = f"all that are within {self._within:g} of the best by {self._order}"
        cut = "" if self._exact else ", of those found before the time limit"
        note = f"The models are {kept}{cut}."
        return average(self._problem, self._listing, criterion, count_variance, note)

    def plot_cp(self, ax: Any = None) -> Any:
        """Draw each model's Cp against its size, on `ax` or on new axes, and return them.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).plot_cp().has_data()
        True
        """
        from stepformula.plots import subsets

        return subsets.plot_cp_by_size(self.table, ax)

    def plot_terms(self, criterion: str = "bic", ax: Any = None) -> Any:
        """Draw which terms the best models hold, on `ax` or on new axes, and return them.

        Parameters
        ----------
        criterion : str
            What the models are ordered by: "adjr2", or a column of the table.
        ax : matplotlib axes, optional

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

    def _record(self) -> dict[str, Any]:
        problem = records.problem_record(
            self._problem, self._problem.sample.design.formula.usable_terms
        )
        search = {name: getattr(self, f"_{name}") for name in _SEARCH}
        return {"problem": problem} | self._listing._asdict() | search

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "SubsetResults":
        problem = records.read_problem(record.pop("problem"))
        search = {name: record.pop(name) for name in _SEARCH if name in record}
        return cls(problem, Listing(**record), **search)

    @property
    def _order(self) -> str:
        return "size" if self._criterion is None else Rule("both", self._criterion).title

    def _heading(self) -> str:
        cut = "" if self._exact else ", not exact"
        return (
            f"SubsetResults: {format_count(len(self._listing.rank), 'model')} by {self._order}{cut}"
        )

    def _repr_html_(self) -> str:
        from stepformula.display.summary_tables import frame_to_html

        return f"<p>{self._heading()}</p>{frame_to_html(self.table)}"

    def __repr__(self) -> str:
        return f"<{self._heading()}>"
