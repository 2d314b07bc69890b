"""A search that the analyst drives, one move at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepformula.calls.build_problem import build_problem
from stepformula.calls.first_argument import read_origin
from stepformula.calls.search_runner import WatchedSearch
from stepformula.core.engine import FitStatus
from stepformula.display.formats import truncate_text
from stepformula.errors import InputError
from stepformula.options import check_criterion, validate_options
from stepformula.results import tables
from stepformula.results.step_results import StepResults
from stepformula.search import start_model
from stepformula.search.legal_moves import Held
from stepformula.search.path import Step

_REFUSALS: dict[int, str] = {
    FitStatus.ALIASED: "it is collinear with the model, and adds no rank",
    FitStatus.TOLERANCE: "it is collinear with the model: its 1 - R² is within the tolerance",
    FitStatus.INFLATION: (
        "it would push a variance inflation factor in the model past 1 / tolerance"
    ),
    FitStatus.SATURATED: "it would leave no residual degrees of freedom",
    FitStatus.DIVERGED: "the fit would not converge",
    Held.WRONG_SIGN: "a coefficient would have another sign than signs= gives it",
    Held.ALTERNATIVE: "one of its alternatives is in the model, and must leave first",
}


@dataclass(frozen=True)
class Move:
    """One move of a `Stepper`.

    Attributes
    ----------
    action : {"add", "drop"}
    term : str
    df : int
        The change in rank.
    ss_change : float
        The change in the residual sum of squares, or in a GLM's deviance.
    f_value : float
        The F ratio, or the statistic of a GLM's test.
    p_value : float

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
        formula, data, self._options = read_origin(
            formula, data, scope, checked, "missing" in options
        )
        self._problem = build_problem(formula, data, self._options)
        self._watched = WatchedSearch(self._problem, self._options)
        self._search = self._watched.search
        self._watched.warnings.warn()

    def _last_move(self) -> Move:
        search, criteria = self._search, self._problem.criteria
        step = search.steps[-1]
        scored = next(r for r in reversed(search.rounds) if r.chosen >= 0)
        with np.errstate(all="ignore"):
            statistic = scored.statistics(criteria).item(scored.chosen)
            p_value = float(np.exp(scored.log_p(criteria)[scored.chosen]))
        action, label = "add" if step.adding else "drop", self._problem.move_labels[step.term]
        return Move(action, label, step.df, step.change, statistic, p_value)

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
        rule = self._options.rule_with(
            direction,
            criterion if k is None else check_criterion(criterion, (), k),
            f_enter=f_enter,
            f_remove=f_remove,
            p_enter=p_enter,
            p_remove=p_remove,
        )
        start_model.check_rule(self._problem, rule)
        return self._made(self._search.step(rule))

    def _made(self, step: Step | None) -> Move | None:
        self._watched.noted(step)
        self._watched.warnings.warn()
        return None if step is None else self._last_move()

    def __iter__(self) -> Iterator[Move]:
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
        return self._move(term, adding=True)

    def drop(self, term: str) -> Move:
        """Drop a term, whatever it scores. An illegal move is an error, and changes nothing.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> round(Stepper("y ~ .", datasets.hald(), start="full").drop("x3").ss_change, 4)
        0.1091
        """
        return self._move(term, adding=False)

    def _move(self, term: str, adding: bool) -> Move:
        search, verb = self._search, "add" if adding else "drop"
        found = self._problem.sample.design.formula.find_terms(term, verb)
        found = list(dict.fromkeys(search.model.moved(at)[0] for at in found))
        if len(found) != 1:
            raise InputError(f"{verb}: expected one term, but {term!r} names {len(found)}.")
        why, rule = search.model.obstacle(found[0], adding), self._options.rule
        if why is None and adding and search.model.is_full(rule, len(search.model.moved(found[0]))):
            why = f"the model already has max_terms={rule.max_terms}"
            why = (
                why if search.model.is_full(rule) else f"max_terms={rule.max_terms} leaves no room"
            )
        if why is None:
            scored = search.score_moves(np.array(found), adding, rule.criterion)
            why = _REFUSALS.get(scored.scores.status.item(0))
        if why is not None:
            raise InputError(f"Cannot {verb} {self._problem.move_labels[found[0]]!r}: {why}.")
        self._made(search.apply_move(scored))
        return self._last_move()

    def undo(self) -> Move:
        """Take back the last move, out of the history too, and return it.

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
        return [self._problem.scope.labels[term] for term in self._search.model.terms]

    def add1(self) -> pd.DataFrame:
        """What each legal addition would do.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> Stepper("y ~ .", datasets.hald()).add1().f_value.idxmax()
        'x4'
        """
        return tables.moves(
            self._problem, self._search.score_legal_moves(True, self._options.rule.criterion)
        )

    def drop1(self) -> pd.DataFrame:
        """What each legal removal would do.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> Stepper("y ~ .", datasets.hald(), start="full").drop1().f_value.idxmin()
        'x3'
        """
        return tables.moves(
            self._problem, self._search.score_legal_moves(False, self._options.rule.criterion)
        )

    def result(self) -> StepResults:
        """The current model and the path to it. Later moves do not alter this result.

        Examples
        --------
        >>> from stepformula import Stepper, datasets
        >>> Stepper("y ~ .", datasets.hald(), start="x2").result()
        <StepResults: y ~ x2>
        """
        path = self._search.path(self._options.rule)
        self._watched.warn_of_doubts(path)
        return StepResults(self._problem, path)

    def __repr__(self) -> str:
        return f"<Stepper: {truncate_text(self._problem.format_formula(self._search.model.terms))}>"
