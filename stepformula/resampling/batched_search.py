"""Many searches at once, on a stack of sweep tableaux.

On small problems a search spends its time in Python, not in arithmetic. Where every term is one
column, the best addition is the largest gain and the best removal the smallest cost under any
rule, so one round of array operations finds them for all the searches, and `next_move` decides
between them. This takes clear cases only: a search that meets a tie or a close call is given up,
and left to the ordinary `Search`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit, MoveScores
from stepformula.criteria.definitions import Figures, LeastSquaresCriteria
from stepformula.criteria.rule import Rule
from stepformula.data.sample import Sample
from stepformula.options import READING
from stepformula.search import ranking
from stepformula.search.next_move import Candidate, next_move
from stepformula.search.path import Round
from stepformula.search.problem import Problem

_WIDEST = 200  # columns
_MOST_STEPS = 400  # beyond which rounding errors might pile up
_CLOSE = 1e-8


# What the lockstep honours. With any other option or criterion, each search is run alone.
_OPTIONS = READING | {"direction", "criterion", "k", "f_enter", "f_remove", "p_enter", "p_remove"}
_OPTIONS |= {"force", "exclude", "start", "hierarchy", "max_terms", "max_steps", "scale"}
_CRITERIA = ("aic", "aicc", "bic", "cp", "adjr2", "f", "p")


def applies(problem: Problem, start: Sequence[int], rule: Rule) -> bool:
    """Whether these are least-squares searches of one-column terms, by options that it knows."""
    scope, width = problem.scope, problem.sample.design.width
    return (
        problem.model.has_batched_resampling
        and problem.options <= _OPTIONS
        and (rule.criterion in _CRITERIA or isinstance(rule.criterion, float))
        and problem.sample.design.formula.intercept
        and 1 < width <= _WIDEST
        and width == len(scope.full_model) + 1
        and bool((scope.single_column[scope.full_model] >= 0).all())
        and problem.sample.reduction.nobs > width + 1
        and (rule.max_terms is None or len(start) <= rule.max_terms)
    )


def is_safe(sample: Sample) -> bool:
    """Whether one resample's columns all vary, and are far from dependent."""
    standardised = sample.standardised
    return standardised.correlation is not None and bool(np.isfinite(standardised.noise[1:]).all())


class _Best(NamedTuple):
    """The best addition, or the best removal, of each search."""

    places: Ints
    keys: Floats
    able: Bools  # whether there is any such move
    passes: Bools
    unsure: Bools  # whether rounding could change the move or its verdict

    def candidates(self, adding: bool) -> list[Candidate | None]:
        moves = zip(*(part.tolist() for part in self[:4]))
        return [
            Candidate(key, at, adding, passes) if able else None for at, key, able, passes in moves
        ]


class Lockstep:
    """Searches on problems of one design and one number of observations, each of them safe."""

    def __init__(self, problems: Sequence[Problem], start: Sequence[int], rule: Rule) -> None:
        first, scope = problems[0], problems[0].scope
        self._problems, self._rule, self._terms = problems, rule, np.array(scope.full_model)
        # A tableau has the terms in formula order, and then the response.
        self._columns = np.append(scope.single_column[scope.full_model], -1)
        stack = np.array([problem.sample.standardised.correlation for problem in problems])
        self._tables = np.ascontiguousarray(stack[:, self._columns[:, None], self._columns])
        self._all = np.arange(len(problems))
        self._inside = np.zeros((len(problems), len(self._terms)), bool)
        self._free = scope.is_free[self._terms]
        self._margins, self._containers = self._links(scope.margins), self._links(scope.containers)
        self._doubtful = np.zeros(len(problems), bool)
        # Losses are in units of each total sum of squares, which changes no comparison.
        variances = self._variances() if rule.criterion == "cp" else np.nan
        variance: Any = lambda: variances  # noqa: E731
        self._criteria = replace(
            LeastSquaresCriteria.of(first.sample), centred_total=1.0, variance=variance
        )
        for place in np.flatnonzero(np.isin(self._terms, start)):
            self._pivot(self._all, np.full(len(problems), place))

    def _links(self, links: dict[int, list[int]]) -> Floats | None:
        """A matrix with a one where the term of the column waits on the term of the row."""
        if not links:
            return None
        waits = [np.isin(self._terms, links.get(term, [])) for term in self._terms.tolist()]
        return np.array(waits, dtype=float).T

    def _variances(self) -> Floats:
        first = self._problems[0].sample
        if first.scale is not None:
            return first.scale / np.array(
                [problem.sample.standardised.total_ss for problem in self._problems]
            )
        left = first.reduction.nobs - first.design.width
        return np.linalg.cholesky(self._tables)[:, -1, -1] ** 2 / left

    def run(self) -> list[tuple[list[int], Floats] | None]:
        """For each search that was clear: its terms, and the design's coefficients."""
        going, just_added, steps = self._all.tolist(), [False] * len(self._all), 0
        while going and steps != self._rule.max_steps:
            with np.errstate(all="ignore"):
                removals, additions = self._best(adding=False), self._best(adding=True)
                level = additions.passes & removals.passes & _close(additions.keys, removals.keys)
            self._doubtful[going] |= (additions.unsure | removals.unsure | level)[going]
            self._doubtful[going] |= steps == _MOST_STEPS
            offers = list(zip(removals.candidates(False), additions.candidates(True)))
            moves = {}
            for search in (search for search in going if not self._doubtful[search]):
                if move := next_move(self._rule, just_added[search], offers[search].__getitem__):
                    moves[search], just_added[search] = move.term, move.adding
            going, steps = list(moves), steps + 1
            self._pivot(np.array(going, np.intp), np.array(list(moves.values()), np.intp))
        return [
            None if doubtful else (self._terms[inside].tolist(), found)
            for doubtful, inside, found in zip(self._doubtful, self._inside, self._coefficients())
        ]

    def _legal(self, adding: bool) -> Bools:
        rule, inside = self._rule, self._inside
        movable = inside != adding
        legal = movable & self._free & rule.allows(adding)
        if (links := self._margins if adding else self._containers) is not None:
            legal &= movable @ links == 0
        if adding and rule.max_terms is not None:
            legal &= inside.sum(axis=1, keepdims=True) < rule.max_terms
        return legal

    def _best(self, adding: bool) -> _Best:
        """Each search's best move of one kind."""
        tables, legal = self._tables, self._legal(adding)
        # A swept pivot is negative, so this is the change in loss for both kinds of move.
        changes = -(tables[:, -1, :-1] ** 2) / tables.diagonal(axis1=1, axis2=2)[:, :-1]
        changes[~legal] = np.inf
        places = changes.argmin(axis=1)
        change, loss = changes[self._all, places], tables[:, -1, -1]
        able, rank = np.asarray(legal.any(axis=1)), self._inside.sum(axis=1) + 1
        # One round, whose moves are the best of each search.
        moved, ones = np.where(able, change, 0.0), np.ones(len(loss), int)
        scores = MoveScores(ones, np.abs(moved), loss + moved, 0 * ones)
        before: Any = EngineFit(loss, rank, True)  # type: ignore[arg-type]
        keys = ranking.keys(
            Round(0, adding, self._rule.criterion, before, places, scores), self._criteria
        )
        limit = ranking.threshold(self._rule, adding, Figures(loss, rank), self._criteria)
        passes = able & (keys < limit)
        tied = (changes <= (change + _CLOSE * np.abs(change) + 1e-11 * loss)[:, None]).sum(axis=1)
        return _Best(
            places, keys, able, passes, (passes & (tied > 1)) | (able & _close(keys, limit))
        )

    def _pivot(self, searches: Ints, places: Ints) -> None:
        """Sweep one pivot in or out in each of these tableaux, as `Sweep` does in one."""
        tables, each = self._tables, np.arange(len(searches))
        rows = tables[searches, places]
        inverses = 1 / rows[each, places]
        for search, inverse, row in zip(searches.tolist(), inverses.tolist(), rows):
            blas.dger(-inverse, row, row, a=tables[search].T, overwrite_a=True)
        rows *= np.abs(inverses)[:, None]
        rows[each, places] = -inverses
        tables[searches, places] = tables[searches, :, places] = rows
        self._inside[searches, places] ^= True

    def _coefficients(self) -> Floats:
        problems, columns = self._problems, self._columns
        norms = np.array([problem.sample.standardised.norms for problem in problems])[:, columns]
        tops = np.array([problem.sample.reduction.factor[0] for problem in problems])
        origins = np.array([problem.sample.reduction.origin for problem in problems])
        means = (tops / tops[:, :1] + origins)[:, columns]
        slopes = self._tables[:, -1, :-1] * self._inside * norms[:, -1:] / norms[:, :-1]
        found = np.empty((len(problems), len(columns)))
        found[:, columns[:-1]] = slopes
        found[:, 0] = means[:, -1] - (means[:, :-1] * slopes).sum(axis=1)
        return found


def _close(first: Floats, second: Any) -> Bools:
    return np.isclose(first, second, rtol=_CLOSE / 10, atol=_CLOSE)
