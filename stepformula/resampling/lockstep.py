"""Many searches at once, on a stack of sweep tableaux.

On small problems a search spends its time in Python, not in arithmetic. Where every term is one
column, the best addition is the largest gain and the best removal the smallest cost under any
rule, so one round of array operations serves all the searches. This decides clear cases only:
a search that meets a tie or a close call is given up, and left to the ordinary `Search`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.problem import Problem
from stepformula.search.rule import Rule

_WIDEST = 200  # columns
_MOST_STEPS = 400  # beyond which rounding errors might pile up
_CLOSE = 1e-8


def applies(problem: Problem, start: Sequence[int], rule: Rule) -> bool:
    """Whether the lockstep knows every rule that these searches could meet."""
    scope, width = problem.scope, problem.design.width
    return (
        problem.family is None
        and problem.tolerance is None
        and problem.design.formula.intercept
        and 1 < width <= _WIDEST
        and width == len(scope.full) + 1
        and bool((scope.single[scope.full] >= 0).all())
        and problem.reduction.nobs > width + 1
        and (rule.max_terms is None or len(start) <= rule.max_terms)
    )


def is_safe(problem: Problem) -> bool:
    """Whether one resample's columns all vary, and are far from dependent."""
    standardised = problem.standardised
    return standardised.correlation is not None and bool(np.isfinite(standardised.noise[1:]).all())


class Lockstep:
    """Searches on problems of one design and one number of observations, each of them safe."""

    def __init__(self, problems: Sequence[Problem], start: Sequence[int], rule: Rule) -> None:
        first, scope = problems[0], problems[0].scope
        self._problems, self._rule, self._terms = problems, rule, np.array(scope.full)
        # A tableau has the terms in formula order, and then the response.
        self._columns = np.append(scope.single[scope.full], -1)
        stack = np.array([problem.standardised.correlation for problem in problems])
        self._tables = np.ascontiguousarray(stack[:, self._columns[:, None], self._columns])
        self._all = np.arange(len(problems))
        self._inside = np.zeros((len(problems), len(self._terms)), bool)
        self._free = scope.free[self._terms]
        self._margins, self._containers = self._links(scope.margins), self._links(scope.containers)
        self._doubtful = np.zeros(len(problems), bool)
        # Losses are in units of each total sum of squares, which changes no comparison.
        variances = self._variances() if rule.criterion == "cp" else np.nan
        variance: Any = lambda: variances  # noqa: E731
        self._criteria = replace(first.criteria, centred_total=1.0, variance=variance)
        for place in np.flatnonzero(np.isin(self._terms, start)):
            self._pivot(self._all, np.full(len(problems), place))

    def _links(self, links: dict[int, list[int]]) -> Floats | None:
        """A matrix with a one where the term of the column waits on the term of the row."""
        if not links:
            return None
        waits = [np.isin(self._terms, links.get(term, [])) for term in self._terms.tolist()]
        return np.array(waits, dtype=float).T

    def _variances(self) -> Floats:
        first = self._problems[0]
        if first.scale is not None:
            return first.scale / np.array([each.standardised.total for each in self._problems])
        left = first.reduction.nobs - first.design.width
        return np.linalg.cholesky(self._tables)[:, -1, -1] ** 2 / left

    def run(self) -> list[tuple[list[int], Floats] | None]:
        """For each search that was clear: its terms, and the design's coefficients."""
        rule, going = self._rule, np.ones(len(self._all), bool)
        just_added, steps = ~going, 0
        while going.any() and steps != rule.max_steps:
            with np.errstate(all="ignore"):
                entering, entry_key, enters, unsure_in = self._best(adding=True)
                leaving, exit_key, leaves, unsure_out = self._best(adding=False)
                level = enters & leaves & _close(entry_key, exit_key)
            adding = enters & ~(leaves & (just_added if rule.by_tests else exit_key < entry_key))
            self._doubtful |= going & (unsure_in | unsure_out | level | (steps == _MOST_STEPS))
            going &= (enters | leaves) & ~self._doubtful
            self._pivot(self._all[going], np.where(adding, entering, leaving)[going])
            just_added, steps = adding, steps + 1
        return [
            None if doubtful else (self._terms[inside].tolist(), found)
            for doubtful, inside, found in zip(self._doubtful, self._inside, self._coefficients())
        ]

    def _legal(self, adding: bool) -> Bools:
        rule, inside = self._rule, self._inside
        movable = inside != adding
        legal = movable & self._free & (rule.direction != ("backward" if adding else "forward"))
        if (links := self._margins if adding else self._containers) is not None:
            legal &= movable @ links == 0
        if adding and rule.max_terms is not None:
            legal &= inside.sum(axis=1, keepdims=True) < rule.max_terms
        return legal

    def _best(self, adding: bool) -> tuple[Ints, Floats, Bools, Bools]:
        """Each search's best move of one kind, its key, whether it passes, and any doubt."""
        tables, legal = self._tables, self._legal(adding)
        # A swept pivot is negative, so this is the change in loss for both kinds of move.
        changes = -(tables[:, -1, :-1] ** 2) / tables.diagonal(axis1=1, axis2=2)[:, :-1]
        changes[~legal] = np.inf
        places = changes.argmin(axis=1)
        change, loss = changes[self._all, places], tables[:, -1, -1]
        key, bar = self._keys(adding, loss, np.where(np.isfinite(change), change, 0.0))
        able, passes = legal.any(axis=1), key < bar
        tied = (changes <= (change + _CLOSE * np.abs(change) + 1e-11 * loss)[:, None]).sum(axis=1)
        return places, key, able & passes, able & ((passes & (tied > 1)) | _close(key, bar))

    def _keys(self, adding: bool, loss: Floats, change: Floats) -> tuple[Floats, Any]:
        """As in `ranking`: a move is made if its key is under the bar."""
        rule, criteria, sign = self._rule, self._criteria, 1 if adding else -1
        rank = self._inside.sum(axis=1) + 1
        if not rule.by_tests:
            after = criteria.key(rule.criterion, loss + change, rank + sign)
            return after, criteria.key(rule.criterion, loss, rank)
        threshold: Any = rule.enter if adding else rule.remove
        ratio = criteria.statistic(np.abs(change), 1, loss + change * adding, rank + adding, None)
        if rule.criterion == "f":
            return -sign * ratio, -sign * threshold
        return sign * criteria.log_p(ratio, 1, rank + adding), sign * np.log(threshold)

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
        norms = np.array([problem.standardised.norms for problem in problems])[:, columns]
        tops = np.array([problem.reduction.factor[0] for problem in problems])
        origins = np.array([problem.reduction.origin for problem in problems])
        means = (tops / tops[:, :1] + origins)[:, columns]
        slopes = self._tables[:, -1, :-1] * self._inside * norms[:, -1:] / norms[:, :-1]
        found = np.empty((len(problems), len(columns)))
        found[:, columns[:-1]] = slopes
        found[:, 0] = means[:, -1] - (means[:, :-1] * slopes).sum(axis=1)
        return found


def _close(first: Floats, second: Any) -> Bools:
    return np.isclose(first, second, rtol=_CLOSE / 10, atol=_CLOSE)
