"""The record of a stepwise search: the moves that it scored, and the ones that it made.

A *move* adds or removes a term. A `Path` has a `Step` for each move that was made, and a `Round`
for each set of additions or removals that was scored. The record holds arrays and the indices of
terms. A result's tables, such as `history` and `candidates`, are made from it on demand.

The *loss* of a model is its residual sum of squares, or its deviance.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.engine import EngineFit, FitStatus, MoveScores
from stepformula.criteria.compare_models import Criteria, ModelStatistics
from stepformula.criteria.rule import Rule

# The statuses of a move that is ruled out by collinearity, exact or beyond the user's limit.
COLLINEAR_STATUSES = (FitStatus.ALIASED, FitStatus.TOLERANCE, FitStatus.INFLATION)


@dataclass(slots=True)
class Round:
    """The scored additions to one model, or the scored removals from it.

    Attributes
    ----------
    step
        The number of the step that the moves are candidates for, counting from 1.
    adding
        Whether the moves are additions or removals.
    criterion
        The criterion that the moves are ranked by.
    before
        The fit of the model that the moves start from.
    terms : ndarray (m,)
        The term of each move. A move's *position* is its index in this array and in the scores.
    scores
        Each move's change in rank and in loss, and its status.
    chosen
        The position of the move that was made, or -1 if none was.
    sizes : ndarray (m,) or None
        The number of unforced terms after each move. Only the extended BIC needs it.
    signs_checked
        Whether every move was checked against the option `signs`, and not only the best ones.
    """

    step: int
    adding: bool
    criterion: str | float
    before: EngineFit
    terms: Ints
    scores: MoveScores
    chosen: int = -1
    sizes: Ints | None = None
    signs_checked: bool = True

    def ranks_after(self) -> Ints:
        """Return the rank of the model that each move leads to."""
        if self.adding:
            return self.before.rank + self.scores.df
        return self.before.rank - self.scores.df

    def models_after(self) -> ModelStatistics:
        """Return what an information criterion needs of the model that each move leads to."""
        scores = self.scores
        constant = self.before.has_constant if scores.has_constant is None else scores.has_constant
        return ModelStatistics(scores.loss, self.ranks_after(), constant, scores.llf, self.sizes)

    def statistics(self, criteria: Criteria) -> Floats:
        """Return each move's test statistic: an F ratio or a chi-squared."""
        scores = self.scores
        rank = self._larger_rank()
        if scores.statistic is not None:  # a Wald or score test
            statistic, _ = criteria.wald_or_score_test(scores.statistic, scores.df, rank)
            return statistic

        larger = scores if self.adding else self.before
        return criteria.change_statistic(
            scores.change, scores.df, larger.loss, rank, larger.dispersion
        )

    def log_p(self, criteria: Criteria) -> Floats:
        """Return the logarithm of each move's p-value."""
        scores = self.scores
        rank = self._larger_rank()
        if scores.statistic is not None:  # a Wald or score test
            _, log_p = criteria.wald_or_score_test(
                scores.statistic, scores.df, rank, scores.df_denom
            )
            return log_p
        return criteria.log_p_value(self.statistics(criteria), scores.df, rank)

    def criterion_values(self, criteria: Criteria) -> Floats:
        """Return each move's value of the round's criterion, as the tables report it."""
        if self.criterion == "f":
            return self.statistics(criteria)
        if self.criterion == "p":
            return np.exp(self.log_p(criteria))
        return criteria.reported_value(self.criterion, self.models_after())

    def _larger_rank(self) -> Ints | int:
        """Return the rank of the larger of each move's two models, whose residuals a test uses."""
        return self.ranks_after() if self.adding else self.before.rank


class Step(NamedTuple):
    """A move that was made."""

    term: int  # the term that moved, or the first of a group
    adding: bool  # whether it entered or left
    df: int  # the change in rank, never negative
    change: float  # the change in loss, never negative
    fit: EngineFit  # of the model that the move led to
    statistic: float | None = None  # the Wald or score chi-squared, if that was the test
    partners: tuple[int, ...] = ()  # the other terms that moved together with `term`
    df_denom: float | None = None  # of the F test, if it has a denominator of its own
    is_manual: bool = False  # whether the user made the move, with a `Stepper`, and not the rule


class ChosenStep(NamedTuple):
    """The step of a path whose model was kept for its out-of-sample error."""

    method: str  # how it was chosen: "cv", "cv1se" or "validation"
    step: int  # the number of the step; 0 is the starting model
    errors: Floats  # the out-of-sample error at each step, from step 0
    standard_errors: Floats | None  # of those errors, if they come from cross-validation
    reason: str  # why it was kept, as a sentence for the result's stop reason


@dataclass(frozen=True)
class Path:
    """A whole search: where it started, its moves, and all that it scored on the way.

    Attributes
    ----------
    rule
        The direction, criterion and limits of the search.
    start, start_fit
        The terms of the starting model, and its fit.
    steps
        The moves that were made, in order.
    rounds
        The additions and removals that were scored, in order. The last may have led to no move.
    stop_reason
        Why the search ended, as a sentence.
    stepwise
        False if the model was found by a search of subsets. It is then the start, with no steps.
    removed_from_start
        The terms that a constraint took out of the start that the user asked for. Each maps to
        the `ConstraintStatus` code of that constraint.
    """

    rule: Rule
    start: list[int]
    start_fit: EngineFit
    steps: list[Step]
    rounds: list[Round]
    stop_reason: str
    stepwise: bool = True
    removed_from_start: dict[int, int] = field(default_factory=dict)

    @property
    def fits(self) -> list[EngineFit]:
        """The fit of the starting model, and then that of the model after each step."""
        return [self.start_fit, *(step.fit for step in self.steps)]

    @property
    def sizes(self) -> Ints:
        """The number of terms in the starting model, and then in the model after each step."""
        changes = [len(self.start)]
        for step in self.steps:
            n_moved = 1 + len(step.partners)
            changes.append(n_moved if step.adding else -n_moved)
        return np.cumsum(changes)

    @property
    def visited_terms(self) -> list[int]:
        """The terms that are in any model of the path, in formula order."""
        terms = set(self.start)
        for step in self.steps:
            terms.update((step.term, *step.partners))
        return sorted(terms)

    def terms(self, step: int | None = None) -> list[int]:
        """Return the terms of the model after so many steps, or by default of the last model."""
        terms = set(self.start)
        for move in self.steps[:step]:
            terms ^= {move.term, *move.partners}
        return sorted(terms)

    def until(self, step: int, reason: str) -> "Path":
        """Return the path as it was after so many steps, with `reason` as its stop reason."""
        rounds = [moves for moves in self.rounds if moves.step <= step]
        return replace(self, steps=self.steps[:step], rounds=rounds, stop_reason=reason)
