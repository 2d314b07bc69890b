"""`Stepper`: a stepwise search that the analyst drives, one move at a time.

A `Stepper` sets up the same problem and the same `Search` as `step` does, but makes a move only
when asked. A *move* adds or removes one term. This module translates between the user's labels
and the indices by which the search knows terms, and explains why a move cannot be made.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepformula.calls.first_argument import read_first_argument
from stepformula.calls.search_runner import SearchRunner
from stepformula.core.engine import FitStatus
from stepformula.display.formats import truncate_text
from stepformula.errors import InputError
from stepformula.options import check_criterion, validate_options
from stepformula.results import tables
from stepformula.results.step_results import StepResults
from stepformula.search import start_model
from stepformula.search.build_problem import build_problem
from stepformula.search.legal_moves import ConstraintStatus
from stepformula.search.path import Step

# Why a move cannot be made, for each status that rules one out.
_REFUSALS: dict[int, str] = {
    FitStatus.ALIASED: "it is collinear with the model, and adds no rank",
    FitStatus.TOLERANCE: "it is collinear with the model: its 1 - R² is within the tolerance",
    FitStatus.INFLATION: (
        "it would push a variance inflation factor in the model past 1 / tolerance"
    ),
    FitStatus.SATURATED: "it would leave no residual degrees of freedom",
    FitStatus.DIVERGED: "the fit would not converge",
    FitStatus.NOT_POOLABLE: "some imputed tables could not estimate all the model's coefficients",
    ConstraintStatus.WRONG_SIGN: "a coefficient would have another sign than signs= gives it",
    ConstraintStatus.ALTERNATIVE: "one of its alternatives is in the model, and must leave first",
}


@dataclass(frozen=True)
class Move:
    """One move of a `Stepper`: the addition or removal of a term, with its test.

    Attributes
    ----------
    action : {"add", "drop"}
        Whether the term entered or left.
    term : str
        The term's label. Terms that move together are joined, as in "a + b".
    df : int
        The change in rank.
    ss_change : float
        The change in the residual sum of squares, or in a GLM's deviance.
    f_value : float
        The F ratio, or the statistic of a GLM's test. Across imputations it is the pooled F.
    p_value : float
        The p-value of that test, with no allowance for the selection.

    Examples
    --------
    >>> from stepformula import Stepper, datasets
    >>> move = Stepper("y ~ .", datasets.hald()).step()
    >>> move.action, move.term, round(move.f_value, 2)
    ('add', 'x4', 22.8)
    """

    action: str
    term: str
    df: int
    ss_change: float
    f_value: float
    p_value: float


class Stepper:
    """A stepwise search under manual control.

    `add1` and `drop1` show the candidate moves. `step` makes the one that the criterion calls for,
    and `add`, `drop` and `undo` make moves of your own. Iterating runs the search to its end.
    `result` returns the current model at any time.

    Parameters
    ----------
    formula, data, scope, **options
        As for `step`, without the options that choose by out-of-sample error.

    Examples
    --------
    >>> from stepformula import Stepper, datasets
    >>> stepper = Stepper("y ~ .", datasets.hald(), f_enter=4, f_remove=2)
    >>> [f"{move.action} {move.term}" for move in stepper]
    ['add x4', 'add x1', 'add x2', 'drop x4']
    >>> stepper.result().formula
    'y ~ x1 + x2'
    """

    def __init__(
        self, formula: Any, data: Any = None, *, scope: Any = None, **options: Any
    ) -> None:
        checked = validate_options("Stepper", options)
        missing_given = options.get("missing") is not None
        formula, data, self._options = read_first_argument(
            formula, data, scope, checked, missing_given
        )
        self._problem = build_problem(formula, data, self._options)
        self._runner = SearchRunner(self._problem, self._options)
        self._search = self._runner.search
        self._runner.convergence_warnings.warn()

    def step(
        self,
        *,
        direction: str | None = None,
        criterion: str | float | None = None,
        k: float | None = None,
        f_enter: float | None = None,
        f_remove: float | None = None,
        p_enter: float | None = None,
        p_remove: float | None = None,
    ) -> Move | None:
        """Make the search's next move and return it, or return None if there is none.

        The arguments replace the options of the same names for this call only.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> stepper = Stepper("y ~ .", datasets.hald(), start="x1 + x2", f_enter=4)
        >>> stepper.step() is None
        True
        >>> stepper.step(f_enter=1.0).term
        'x4'
        """
        if k is not None:
            criterion = check_criterion(criterion, names=(), k=k)
        rule = self._options.override_rule(
            direction,
            criterion,
            f_enter=f_enter,
            f_remove=f_remove,
            p_enter=p_enter,
            p_remove=p_remove,
        )
        start_model.check_rule(self._problem, rule)

        step = self._search.step(rule)
        self._report(step)
        return None if step is None else self._last_move()

    def __iter__(self) -> Iterator[Move]:
        """Make the search's remaining moves, and yield each in turn."""
        while (move := self.step()) is not None:
            yield move

    def add(self, term: str) -> Move:
        """Add a term, whatever it scores. An illegal move is an error, and changes nothing.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> round(Stepper("y ~ .", datasets.hald()).add("x3").f_value, 3)
        4.403
        """
        return self._make_manual_move(term, adding=True)

    def drop(self, term: str) -> Move:
        """Drop a term, whatever it scores. An illegal move is an error, and changes nothing.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> round(Stepper("y ~ .", datasets.hald(), start="full").drop("x3").ss_change, 4)
        0.1091
        """
        return self._make_manual_move(term, adding=False)

    def undo(self) -> Move:
        """Take back the last move, remove it from the history, and return it.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> stepper = Stepper("y ~ .", datasets.hald())
        >>> stepper.step() == stepper.undo(), stepper.selected
        (True, [])
        """
        if not self._search.steps:
            raise InputError("Cannot undo: the search is at its start.")
        move = self._last_move()
        self._search.undo()
        return move

    @property
    def selected(self) -> list[str]:
        """The current model's terms, in formula order."""
        return [self._problem.scope.labels[term] for term in self._search.term_set.terms]

    def add1(self) -> pd.DataFrame:
        """Return a table of what each legal addition would do, with a row for each term.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> Stepper("y ~ .", datasets.hald()).add1().f_value.idxmax()
        'x4'
        """
        return self._tabulate_legal_moves(adding=True)

    def drop1(self) -> pd.DataFrame:
        """Return a table of what each legal removal would do, with a row for each term.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> Stepper("y ~ .", datasets.hald(), start="full").drop1().f_value.idxmin()
        'x3'
        """
        return self._tabulate_legal_moves(adding=False)

    def result(self) -> StepResults:
        """Return the current model and the path to it. Later moves do not alter this result.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> Stepper("y ~ .", datasets.hald(), start="x2").result()
        <StepResults: y ~ x2>
        """
        path = self._search.path(self._options.rule)
        self._runner.warn_of_unreliable_fit(path)
        return StepResults(self._problem, path)

    def __repr__(self) -> str:
        formula = self._problem.format_formula(self._search.term_set.terms)
        return f"<Stepper: {truncate_text(formula)}>"

    def _tabulate_legal_moves(self, adding: bool) -> pd.DataFrame:
        """Score all legal additions, or all legal removals, and return their table."""
        moves = self._search.score_legal_moves(adding, self._options.rule.criterion)
        return tables.moves_table(self._problem, moves)

    def _make_manual_move(self, label: str, adding: bool) -> Move:
        """Add or drop the term with this label, or raise an error that says why it cannot move."""
        verb = "add" if adding else "drop"
        term = self._find_term(label, verb)

        reason = self._why_illegal(term, adding)
        if reason is None:
            move = self._search.score_moves(np.array([term]), adding, self._options.rule.criterion)
            reason = _REFUSALS.get(move.scores.status.item(0))
        if reason is not None:
            raise InputError(f"Cannot {verb} {self._problem.move_labels[term]!r}: {reason}.")

        self._report(self._search.make_manual_move(move))
        return self._last_move()

    def _find_term(self, label: str, verb: str) -> int:
        """Return the one term that a label names, or the first term of the one group it names."""
        named = self._problem.sample.design.formula.find_terms(label, verb)
        terms = {self._search.term_set.moving_with(term)[0] for term in named}
        if len(terms) != 1:
            raise InputError(f"{verb}: expected one term, but {label!r} names {len(terms)}.")
        return terms.pop()

    def _why_illegal(self, term: int, adding: bool) -> str | None:
        """Return why `force`, `exclude`, hierarchy or `max_terms` forbids a move, or else None."""
        term_set = self._search.term_set
        reason = term_set.why_illegal(term, adding)
        if reason is not None or not adding:
            return reason

        rule = self._options.rule
        if term_set.is_full(rule):
            return f"the model already has max_terms={rule.max_terms}"
        if term_set.is_full(rule, n_entering=len(term_set.moving_with(term))):
            return f"max_terms={rule.max_terms} leaves no room"
        return None

    def _report(self, step: Step | None) -> None:
        """Pass a step, or None for the end of the search, to the trace, and issue any warning."""
        self._runner.report_step(step)
        self._runner.convergence_warnings.warn()

    def _last_move(self) -> Move:
        """Return the search's last step as a `Move`, with its test."""
        step = self._search.steps[-1]
        # Each round holds scored moves, and `chosen` is the position of the one made, or -1.
        moves = next(moves for moves in reversed(self._search.rounds) if moves.chosen >= 0)
        criteria = self._problem.criteria
        with np.errstate(all="ignore"):
            statistic = moves.statistics(criteria).item(moves.chosen)
            p_value = float(np.exp(moves.log_p(criteria)[moves.chosen]))

        return Move(
            action="add" if step.adding else "drop",
            term=self._problem.move_labels[step.term],
            df=step.df,
            ss_change=step.change,
            f_value=statistic,
            p_value=p_value,
        )
