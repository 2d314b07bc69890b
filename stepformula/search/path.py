"""What a search scored and what it did, as arrays. Tables are made from this on demand."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit, FitStatus, MoveScores
from stepformula.criteria.definitions import Criteria, Figures
from stepformula.criteria.rule import Rule

COLLINEAR = (FitStatus.ALIASED, FitStatus.TOLERANCE, FitStatus.INFLATION)


@dataclass(slots=True)
class Round:
    """All additions to one model, or all removals from it."""

    step: int  # the number that the next move gets
    adding: bool
    criterion: str | float
    before: EngineFit
    terms: Ints
    scores: MoveScores
    chosen: int = -1  # position of the move that was made
    sizes: Ints | None = None  # the free terms after each move, if the criterion needs that
    # Whether the note of every move says if it breaks a sign, and not only that of the best.
    signs_checked: bool = True

    def ranks(self) -> Ints:
        """The rank of the model that each move leads to."""
        return (
            self.before.rank + self.scores.df if self.adding else self.before.rank - self.scores.df
        )

    def _larger(self) -> tuple[Any, Any, Any]:
        """The loss, rank and dispersion of the larger of each move's two models."""
        if self.adding:
            return self.scores.loss, self.ranks(), self.scores.dispersion
        return self.before.loss, self.before.rank, self.before.dispersion

    def statistics(self, criteria: Criteria) -> Floats:
        """Each move's F ratio or chi-squared."""
        if self.scores.statistic is not None:
            return criteria.own_test(self.scores.statistic, self.scores.df, self._larger()[1])[0]
        return criteria.statistic(self.scores.change, self.scores.df, *self._larger())

    def log_p(self, criteria: Criteria) -> Floats:
        """The logarithm of each move's p-value."""
        if self.scores.statistic is not None:
            return criteria.own_test(self.scores.statistic, self.scores.df, self._larger()[1])[1]
        return criteria.log_p(self.statistics(criteria), self.scores.df, self._larger()[1])

    def values(self, criteria: Criteria) -> Floats:
        """Each move's score under the round's criterion."""
        if self.criterion == "f":
            return self.statistics(criteria)
        if self.criterion == "p":
            return np.exp(self.log_p(criteria))
        return criteria.value(self.criterion, self.models())

    def models(self) -> Figures:
        """The figures of the model that each move leads to."""
        scores = self.scores
        constant = self.before.has_constant if scores.has_constant is None else scores.has_constant
        return Figures(scores.loss, self.ranks(), constant, scores.llf, self.sizes)


class Step(NamedTuple):
    """A move that was made."""

    term: int
    adding: bool
    df: int
    change: float
    fit: EngineFit  # of the model that it leads to
    statistic: float | None = None  # Wald or score chi-squared, if that was the test
    partners: tuple[int, ...] = ()  # the terms that moved together with `term`


class Choice(NamedTuple):
    """A step of the path that was kept for its out-of-sample error."""

    method: str
    step: int
    errors: Floats  # by step
    standard_errors: Floats | None
    reason: str


@dataclass(frozen=True)
class Path:
    """A whole search: where it started, its moves, and all that it scored on the way."""

    rule: Rule
    start: list[int]
    start_fit: EngineFit
    steps: list[Step]
    rounds: list[Round]
    stop_reason: str
    stepwise: bool = True  # False where a search of subsets chose the start
    # The terms that the start had to do without, each with the code of the constraint.
    held_out: dict[int, int] = field(default_factory=dict)

    @property
    def fits(self) -> list[EngineFit]:
        return [self.start_fit, *(step.fit for step in self.steps)]

    def terms(self, step: int | None = None) -> list[int]:
        """The model after so many steps, by default all."""
        inside = set(self.start)
        for move in self.steps[:step]:
            inside ^= {move.term, *move.partners}
        return sorted(inside)

    @property
    def met(self) -> list[int]:
        """The terms that are in any model of the path."""
        return sorted(
            {*self.start, *(t for step in self.steps for t in (step.term, *step.partners))}
        )

    @property
    def sizes(self) -> Ints:
        """The number of terms at each step."""
        changes = ((2 * step.adding - 1) * (1 + len(step.partners)) for step in self.steps)
        return np.cumsum([len(self.start), *changes])

    def until(self, step: int, reason: str) -> "Path":
        """The path as it was after so many steps."""
        rounds = [scored for scored in self.rounds if scored.step <= step]
        return replace(self, steps=self.steps[:step], rounds=rounds, stop_reason=reason)
