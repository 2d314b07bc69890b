"""Following a search as it runs: events for a function, or tables on the screen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stepformula.criteria.rule import Rule
from stepformula.display.formats import truncate_text
from stepformula.results import tables
from stepformula.search.path import COLLINEAR, Round, Step
from stepformula.search.stepwise import Search


@dataclass(frozen=True)
class Event:
    """One thing that happened in a search. A function given as `trace` receives these.

    Attributes
    ----------
    kind : str
        "start"; "forward" or "backward", as a round begins; "candidate" or "collinear", for
        each term weighed; "added", "dropped" or "nothing_dropped"; "finished".
    step : int
        The number of the move being weighed or made.
    selected : tuple of str
        The model's terms when it happened.
    term, df, f_value, p_value, score
        As in `StepResults.candidates`, where the event is about a term. For a GLM, `f_value`
        is the test's statistic.
    note : str
        Why a term is refused, or why the search finished.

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


class Reporter:
    """Turns each step into events."""

    def __init__(self, search: Search, receive: Callable[[Event], object]) -> None:
        self._problem, self._search, self._receive = search.problem, search, receive

    def _selected(self, toggled: int | None = None) -> tuple[str, ...]:
        terms = set(self._search.model.terms) ^ set(
            () if toggled is None else self._search.model.moved(toggled)
        )
        return tuple(self._problem.scope.labels[term] for term in sorted(terms))

    def started(self, rule: Rule) -> None:
        self._receive(Event("start", 0, self._selected(), note=rule.title))

    def _rounds(self, step: Step | None) -> list[Round]:
        number = len(self._search.steps) + (step is None)
        return [scored for scored in self._search.rounds[-2:] if scored.step == number]

    def stepped(self, step: Step | None) -> None:
        for event in self._events(step):
            self._receive(event)

    def _events(self, step: Step | None) -> Iterator[Event]:
        before, made = self._selected(step.term if step else None), []
        statistic = self._problem.criteria.headings.statistic
        for scored in self._rounds(step):
            number = scored.step
            yield Event("forward" if scored.adding else "backward", number, before)
            rows = tables.candidates(self._problem, [scored]).itertuples(index=False)
            for row, note in zip(rows, scored.scores.status.tolist()):
                figures = (
                    row.term,
                    row.df,
                    getattr(row, statistic),
                    row.p_value,
                    row.score,
                    row.note,
                )
                yield Event(
                    "collinear" if note in COLLINEAR else "candidate", number, before, *figures
                )
                if row.chosen:
                    kind = "added" if scored.adding else "dropped"
                    made.append(Event(kind, number, self._selected(), *figures))
            if not scored.adding and scored.chosen < 0:
                yield Event("nothing_dropped", number, before)
        yield from made
        if step is None:
            yield Event("finished", len(self._search.steps), before, note=self._search.stop_reason)


class Printer(Reporter):
    """Prints each step's table instead, with the best moves first."""

    _ROWS = 25

    def __init__(self, search: Search) -> None:
        super().__init__(search, print)

    def _model(self, criterion: str | float) -> str:
        fit, criteria, rule = self._search.fit, self._problem.criteria, Rule("both", criterion)
        figures = f"{criteria.headings.loss} {fit.loss:.6g}"
        if not rule.by_tests:
            with np.errstate(all="ignore"):
                measure = criteria.value if criteria.ranks_as_reported else criteria.key
                value = measure(criterion, self._search.figures)
            figures += f", {tables.deciding_column(criteria, rule)} {float(value):.6g}"
        return (
            f"{truncate_text(self._problem.format_formula(self._search.model.terms))}  ({figures})"
        )

    def started(self, rule: Rule) -> None:
        print(f"Start: {self._model(rule.criterion)}")

    def stepped(self, step: Step | None) -> None:
        rounds = self._rounds(step)
        if rounds:
            print(f"\n{self._table(rounds)}")
        if step is None:
            print(f"Stop: {self._search.stop_reason}")
        else:
            move = f"{'add' if step.adding else 'drop'} {self._problem.move_labels[step.term]}"
            print(f"Step {rounds[0].step}, {move}: {self._model(rounds[0].criterion)}")

    def _table(self, rounds: list[Round]) -> str:
        rule, table = Rule("both", rounds[0].criterion), tables.candidates(self._problem, rounds)
        if "criterion" in table:
            table["score"] = table.pop("criterion")
        adding = table.action == "add"
        keys = {
            "f": [table.score.where(~adding, -table.score), adding],
            "p": [table.score.where(adding, -table.score), adding],
            "adjr2": [-table.score],
        }.get(str(rule.criterion), [table.score])
        table.index = np.where(adding, "+ ", "- ") + table.term.astype(object)
        table = table.iloc[np.lexsort([*keys, ~table.chosen.to_numpy()])].rename_axis(None)
        hidden = ["step", "action", "term", "chosen"] + ["score"] * rule.by_tests
        table = table.drop(columns=hidden + ["note"] * (not table.note.any()))
        shown = table.rename(
            columns={"score": tables.deciding_column(self._problem.criteria, rule)}
        ).head(self._ROWS)
        more = f"\n... and {len(table) - self._ROWS:,} more" if len(table) > self._ROWS else ""
        return shown.to_string(float_format="{:.6g}".format) + more
