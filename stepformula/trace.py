"""The option `trace`, which follows a stepwise search as it runs.

If `trace` is a function, `EventReporter` calls it with an `Event` for each thing that happens. If
it is True, `TablePrinter` prints a table of the candidate moves at each step. Both read the
search's record after each step, so the search itself knows nothing of them.

A *move* adds or removes a term. The record has up to two *rounds* for each step: the scored
additions, and the scored removals.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from stepformula.core.arrays import Ints
from stepformula.criteria.rule import Rule
from stepformula.display.formats import truncate_text
from stepformula.results import tables
from stepformula.results.random_history import list_random_removals, tabulate_random_removals
from stepformula.search.path import COLLINEAR_STATUSES, Round, Step
from stepformula.search.stepwise import Search

_MAX_PRINTED_MOVES = 25  # in the table of one step


@dataclass(frozen=True)
class Event:
    """One thing that happened in a search. A function given as `trace` receives these.

    Attributes
    ----------
    kind : str
        What happened:

        - "start": the search is at its first model.
        - "forward", "backward": the additions, or the removals, are about to be listed.
        - "candidate": one of those moves was scored.
        - "collinear": one of those moves is ruled out by collinearity.
        - "nothing_dropped": none of the listed removals is made.
        - "added", "dropped": a move was made.
        - "finished": the search has no further move.
    step : int
        The number of the step that is being considered or made.
    selected : tuple of str
        The model's terms when it happened.
    term, df, f_value, p_value, score
        As in `StepResults.candidates`, where the event is about a term. For a GLM, `f_value`
        is the test's statistic.
    note : str
        Why a term is refused, or why the search finished. At the start, the criterion.

    Examples
    --------
    >>> from stepformula import datasets, step
    >>> events = []
    >>> result = step("y ~ .", datasets.hald(), f_enter=4, trace=events.append)
    >>> [event.term for event in events if event.kind == "added"]
    ['x4', 'x1', 'x2']
    """

    kind: str
    step: int
    selected: tuple[str, ...]
    term: str | None = None
    df: int | None = None
    f_value: float | None = None
    p_value: float | None = None
    score: float | None = None
    note: str = ""


class EventReporter:
    """Turns the progress of a search into events, and passes each to the function `receive`."""

    def __init__(self, search: Search, receive: Callable[[Event], object]) -> None:
        self._problem = search.problem
        self._search = search
        self._receive = receive

    def report_start(self, rule: Rule) -> None:
        """Report the starting model."""
        selected = self._labels(self._search.term_set.terms)
        self._receive(Event("start", step=0, selected=selected, note=rule.title))

    def report_step(self, step: Step | None) -> None:
        """Report the step that was just made, or the end of the search if `step` is None."""
        for event in self._events(step):
            self._receive(event)

    def _events(self, step: Step | None) -> Iterator[Event]:
        """Yield the events of one step: the moves that were scored, and then the outcome.

        The search has made the step already, but the scored moves are reported with the terms of
        the model that they were scored from.
        """
        term_set = self._search.term_set
        after = self._labels(term_set.terms)
        before = after
        if step is not None:
            before = self._labels(set(term_set.terms) ^ set(term_set.moving_with(step.term)))

        outcome = []
        for moves in self._rounds_of(step):
            yield Event("forward" if moves.adding else "backward", moves.step, before)
            for position, event in enumerate(self._candidate_events(moves, before)):
                yield event
                if position == moves.chosen:
                    kind = "added" if moves.adding else "dropped"
                    outcome.append(replace(event, kind=kind, selected=after))
            if not moves.adding and moves.chosen < 0:  # -1 means that none was made
                yield Event("nothing_dropped", moves.step, before)

        yield from outcome
        if step is None:
            yield Event("finished", len(self._search.steps), before, note=self._search.stop_reason)

    def _candidate_events(self, moves: Round, selected: tuple[str, ...]) -> Iterator[Event]:
        """Yield an event for each move of a round, with its row of the table of candidates."""
        statistic_column = self._problem.criteria.headings.statistic
        rows = tables.candidates_table(self._problem, [moves]).itertuples(index=False)
        for row, status in zip(rows, moves.scores.status.tolist()):
            yield Event(
                kind="collinear" if status in COLLINEAR_STATUSES else "candidate",
                step=moves.step,
                selected=selected,
                term=row.term,
                df=row.df,
                f_value=getattr(row, statistic_column),
                p_value=row.p_value,
                score=row.score,
                note=row.note,
            )

    def _rounds_of(self, step: Step | None) -> list[Round]:
        """Return the rounds scored for the step just made, or those that ended the search."""
        n_steps = len(self._search.steps)
        number = n_steps + 1 if step is None else n_steps
        return [moves for moves in self._search.rounds[-2:] if moves.step == number]

    def _labels(self, terms: Iterable[int]) -> tuple[str, ...]:
        """Return the labels of these terms, in formula order."""
        return tuple(self._problem.scope.labels[term] for term in sorted(terms))


class TablePrinter(EventReporter):
    """Prints a table of the moves scored at each step, in place of sending events."""

    def __init__(self, search: Search) -> None:
        super().__init__(search, print)

    def report_start(self, rule: Rule) -> None:
        """Print any random effects that were dropped first, and the starting model."""
        if list_random_removals(self._problem):
            print(f"Random effects dropped:\n{tabulate_random_removals(self._problem)}\n")
        print(f"Start: {self._describe_model(rule.criterion)}")

    def report_step(self, step: Step | None) -> None:
        """Print the scored moves, and then the step that was made or the reason for stopping."""
        rounds = self._rounds_of(step)
        if rounds:
            print(f"\n{self._format_table(rounds)}")
        if step is None:
            print(f"Stop: {self._search.stop_reason}")
            return

        action = "add" if step.adding else "drop"
        label = self._problem.move_labels[step.term]
        description = self._describe_model(rounds[0].criterion)
        print(f"Step {rounds[0].step}, {action} {label}: {description}")

    def _describe_model(self, criterion: str | float) -> str:
        """Return the current formula with its SSR or deviance, and any criterion but a test."""
        criteria = self._problem.criteria
        rule = Rule.for_criterion(criterion)
        statistics = f"{criteria.headings.loss} {self._search.fit.loss:.6g}"
        if not rule.by_tests:
            # Show the value that the search goes by, where that is not the one usually reported.
            measure = (
                criteria.reported_value if criteria.ranks_as_reported else criteria.ranking_key
            )
            with np.errstate(all="ignore"):
                value = measure(criterion, self._search.statistics)
            statistics += f", {tables.deciding_column(criteria, rule)} {float(value):.6g}"

        formula = truncate_text(self._problem.format_formula(self._search.term_set.terms))
        return f"{formula}  ({statistics})"

    def _format_table(self, rounds: list[Round]) -> str:
        """Return the moves of one step's rounds as text, the best first, in rows like "+ x1"."""
        rule = Rule.for_criterion(rounds[0].criterion)
        table = tables.candidates_table(self._problem, rounds)
        if "criterion" in table:  # the value that the search goes by, where it is not the score
            table["score"] = table.pop("criterion")

        table.index = np.where(table.action == "add", "+ ", "- ") + table.term.astype(object)
        table = table.iloc[_best_first(table, rule.criterion)].rename_axis(None)

        hidden = ["step", "action", "term", "chosen"]
        if rule.by_tests:
            hidden.append("score")  # which repeats the statistic or the p-value
        if not table.note.any():
            hidden.append("note")
        score_heading = tables.deciding_column(self._problem.criteria, rule)
        table = table.drop(columns=hidden).rename(columns={"score": score_heading})

        text = table.head(_MAX_PRINTED_MOVES).to_string(float_format="{:.6g}".format)
        if len(table) > _MAX_PRINTED_MOVES:
            text += f"\n... and {len(table) - _MAX_PRINTED_MOVES:,} more"
        return text


def _best_first(candidates: pd.DataFrame, criterion: str | float) -> Ints:
    """Return the order in which to print candidate moves: the one that was made, then the best.

    Under F or p, all removals come before the additions, as the two face different thresholds.
    """
    score = candidates.score.to_numpy()
    adding = (candidates.action == "add").to_numpy()
    if criterion == "f":
        sort_keys = [np.where(adding, -score, score), adding]
    elif criterion == "p":
        sort_keys = [np.where(adding, score, -score), adding]
    elif criterion == "adjr2":
        sort_keys = [-score]
    else:
        sort_keys = [score]
    return np.lexsort([*sort_keys, ~candidates.chosen.to_numpy()])  # the last key sorts first
