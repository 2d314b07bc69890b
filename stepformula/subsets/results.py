"""The result of a subset search: a table of models, any of which can be fitted in full."""

from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.subsets.ordering import ranked, term_counts
from stepformula.core.subsets.space import Models
from stepformula.errors import InputError, counted, warn
from stepformula.formula.frames import snapshot
from stepformula.models.criteria import Figures, LeastSquaresCriteria
from stepformula.options import check_criterion
from stepformula.problem import Problem
from stepformula.results import records
from stepformula.results.step_results import StepResults, fitted
from stepformula.rule import PENALISED, Rule
from stepformula.storage import Storable
from stepformula.subsets.penalties import largest_rank, penalty_of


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
        members: Ints,
        rank: Ints,
        ssr: Floats,
        constant: Bools,
        criterion: str | float | None = None,
        exact: bool = True,
    ) -> None:
        self._problem, self._criterion, self._exact = problem, criterion, exact
        self._members, self._rank, self._ssr, self._constant = members, rank, ssr, constant

    @property
    def exact(self) -> bool:
        """False if the search stopped at its time limit, so that better models may exist."""
        return self._exact

    @property
    def table(self) -> pd.DataFrame:
        """A row a model: by size and then best first, or best first by the search's criterion."""
        return snapshot(self._table)[0]

    @cached_property
    def _table(self) -> pd.DataFrame:
        criteria, rank, constant = (
            LeastSquaresCriteria.of(self._problem),
            self._rank,
            self._constant,
        )
        intercept = self._problem.design.formula.intercept
        total = criteria.centred_total if intercept else criteria.raw_total
        # The model of no columns leaves the total itself, so that its R-squared is exactly 0.
        ssr = np.where(rank == intercept, 1.0, np.minimum(self._ssr, 1.0)) * total
        columns = {
            "terms": _tuples(self._members, self._problem.scope.labels),
            "n_terms": term_counts(self._members),
            "n_params": rank,
            "ssr": ssr,
            "rsquared": criteria.value("r2", Figures(ssr, rank, constant)),
        }
        with np.errstate(all="ignore"):
            for criterion in dict.fromkeys(["adjr2", "cp", "aic", "bic", self._criterion]):
                if criterion is not None:
                    values = criteria.value(criterion, Figures(ssr, rank, constant))
                    columns[Rule("both", criterion).column] = values
        return pd.DataFrame(columns)

    def best(self, criterion: str | float | None = None) -> StepResults:
        """The table's best model by a criterion, fitted.

        Parameters
        ----------
        criterion : {"aic", "aicc", "bic", "cp", "adjr2"} or float, optional
            A number is the penalty for each coefficient. The default is the search's own
            criterion if it had one, and else "aic".

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).best("bic").params.round(3).to_dict()
        {'Intercept': 52.577, 'x1': 1.468, 'x2': 0.662}
        """
        asked = check_criterion(criterion, PENALISED)
        criterion = self._default if asked is None else asked
        title, price = Rule("both", criterion).title, penalty_of(self._problem, criterion)
        models = Models.plain(self._members, self._rank, self._ssr, self._constant)
        models = models.take(models.rank <= largest_rank(self._problem, criterion))
        if not len(models.rank):
            raise InputError(f"criterion: every model of the table is too large for {title}.")
        standing = f"has the best {title} in"
        if self._criterion == criterion:
            return self._fitted(self._members[0], criterion, standing)
        if self._criterion is not None:
            warn(
                f"The search kept only the best models by {Rule('both', self._default).title}, so "
                f"the best by {title} may not be among them. Search with criterion={criterion!r}, "
                "or with no criterion."
            )
        scores = price.of(models)
        winner = ranked(models.take(scores <= scores.min() + 1e-3), price).members[0]
        return self._fitted(winner, criterion, standing)

    def at_row(self, row: int) -> StepResults:
        """The model in a row of the table, fitted. Negative numbers count from the end.

        Examples
        --------
        >>> from stepformula import best_subsets, datasets
        >>> best_subsets("y ~ .", datasets.hald()).at_row(3).selected
        ['x1', 'x2', 'x4']
        """
        count = len(self._rank)
        if isinstance(row, bool) or not isinstance(row, Integral) or not -count <= int(row) < count:
            raise InputError(f"at_row: expected a row from 0 to {count - 1}, not {row!r}.")
        return self._fitted(self._members[row], self._default, f"is row {row % count} of")

    @property
    def _default(self) -> str | float:
        return "aic" if self._criterion is None else self._criterion

    def _fitted(self, members: Ints, criterion: str | float, standing: str) -> StepResults:
        reason = f"This model {standing} a table of {counted(len(self._rank), 'subset')}."
        if not self._exact:
            reason += " Their search stopped at its time limit."
        terms = np.flatnonzero(np.unpackbits(members)).tolist()
        return fitted(self._problem, terms, Rule("both", criterion), reason)

    def plot_cp(self, ax: Any = None) -> Any:
        """Draw each model's Cp against its size, on `ax` or on new axes, and return them.

        Examples
        --------
        >>> from stepformula import all_subsets, datasets
        >>> all_subsets("y ~ .", datasets.hald()).plot_cp().has_data()
        True
        """
        from stepformula.plots import subsets

        return subsets.cp_by_size(self.table, ax)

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
        labels = [scope.labels[term] for term in scope.full]
        return subsets.terms_grid(self.table, labels, criterion, ax)

    def remove_data(self) -> None:
        """Forget the rows, so that a pickle is small. See `StepResults.remove_data`.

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
        names = "members", "rank", "ssr", "constant", "criterion", "exact"
        problem = records.problem_record(self._problem, self._problem.design.formula.usable)
        return {"problem": problem} | {name: getattr(self, f"_{name}") for name in names}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "SubsetResults":
        return cls(records.read_problem(record.pop("problem")), **record)

    def _heading(self) -> str:
        order = "size" if self._criterion is None else Rule("both", self._criterion).title
        cut = "" if self._exact else ", not exact"
        return f"SubsetResults: {counted(len(self._rank), 'model')} by {order}{cut}"

    def _repr_html_(self) -> str:
        return f"<p>{self._heading()}</p>{self.table.to_html(max_rows=60)}"

    def __repr__(self) -> str:
        return f"<{self._heading()}>"


def _tuples(members: Ints, labels: list[str]) -> Any:
    """Each model's labels, joined from those of each byte of its bits."""
    joined = np.empty(len(members), object)
    joined.fill(())
    for at, column in enumerate(members.T):
        names, pieces = labels[8 * at : 8 * at + 8], np.empty(256, object)
        for byte in np.flatnonzero(np.bincount(column)).tolist():
            pieces[byte] = tuple([name for bit, name in enumerate(names) if byte & (128 >> bit)])
        joined += pieces[column]
    return joined
