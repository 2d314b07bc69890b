"""Many least-squares searches at once, one on each bootstrap resample.

On a small problem a search spends its time in Python, not in arithmetic. But if every term is one
column, then under any criterion the best addition is the one that lowers the residual sum of
squares (the *loss*) most, and the best removal is the one that raises it least. A few array
operations find those two *moves* for all the searches, and `next_move` then decides between the two
for each. It compares their *keys*: their values of the criterion, arranged so that less is better.

Each search has a *tableau* T: the correlation matrix of the terms and the response y, swept on the
terms in the model (see `BatchedSearch._sweep`). With sums of squares as shares of the total,

    loss = T[y, y]
    change in loss from adding or removing term j = -T[y, j]**2 / T[j, j]
    standardised coefficient of a term j in the model = T[y, j]

One formula serves both kinds of move, because T[j, j] is negative for a term in the model.

The result must be that of the ordinary `Search`. So a search that meets a tie or a close call,
which rounding could decide either way, is abandoned here, and the caller runs it alone.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.core.engine import EngineFit, MoveScores
from stepformula.criteria.compare_models import ModelStatistics
from stepformula.criteria.rule import Rule
from stepformula.data.sample import Sample
from stepformula.models.kinds.linear import LinearModel
from stepformula.options import READING_AND_DISPLAY_OPTIONS
from stepformula.search import ranking
from stepformula.search.next_move import Candidate, next_move
from stepformula.search.path import Round
from stepformula.search.problem import Problem

_MAX_COLUMNS = 200  # in a wider design, the time goes to arithmetic, which batching does not save
_MAX_STEPS = 400  # after more sweeps than this, rounding errors might pile up

# Two keys or changes in loss that differ by less than these may differ by rounding alone.
_CLOSE = 1e-8
_CLOSE_SHARE_OF_LOSS = 1e-11

# With any other option or criterion, each search is run alone.
_SUPPORTED_OPTIONS = (
    READING_AND_DISPLAY_OPTIONS
    | {"direction", "criterion", "k", "f_enter", "f_remove", "p_enter", "p_remove"}
    | {"force", "exclude", "start", "hierarchy", "max_terms", "max_steps", "scale"}
)
_SUPPORTED_CRITERIA = ("aic", "aicc", "bic", "cp", "adjr2", "f", "p")


def is_supported(problem: Problem, start: Sequence[int], rule: Rule) -> bool:
    """Return whether searches on resamples of this problem can be batched.

    The model must be linear with an intercept, with one column for each term and with more
    observations than columns, and the search must use only the supported options.
    """
    scope = problem.scope
    width = problem.sample.design.width
    return (
        problem.model.has_batched_resampling
        and problem.options <= _SUPPORTED_OPTIONS
        and (rule.criterion in _SUPPORTED_CRITERIA or isinstance(rule.criterion, float))
        and problem.sample.design.formula.intercept
        and 1 < width <= _MAX_COLUMNS
        and width == len(scope.full_model) + 1
        and bool((scope.single_column[scope.full_model] >= 0).all())
        and problem.sample.reduction.nobs > width + 1
        and (rule.max_terms is None or len(start) <= rule.max_terms)
    )


def can_sweep(sample: Sample) -> bool:
    """Return whether one resample's columns all vary, and are far from linearly dependent."""
    return sample.standardised.has_independent_columns


class FinalModel(NamedTuple):
    """The model at which one search of a batch ended."""

    terms: list[int]
    coefficients: Floats  # of every column of the design; 0 for a term that is not in the model


class _BestMoves(NamedTuple):
    """The best addition, or the best removal, of each search. Each array is (n_searches,)."""

    adding: bool
    pivots: Ints  # the term's position in the tableau
    keys: Floats  # the move's value of the criterion or test; smaller is better
    exists: Bools  # whether the search has any legal move of this kind
    passes: Bools  # whether the move passes its test, or improves the criterion
    is_close_call: Bools  # whether rounding could change which move is best, or whether it passes

    def candidates(self) -> list[Candidate | None]:
        """Return each search's move as `next_move` takes it, with the pivot for the term."""
        adding = self.adding
        moves = zip(
            self.pivots.tolist(), self.keys.tolist(), self.exists.tolist(), self.passes.tolist()
        )
        return [
            Candidate(key, pivot, adding, passes) if exists else None
            for pivot, key, exists, passes in moves
        ]


class BatchedSearch:
    """Stepwise searches on several resamples of one problem, which all take their steps together.

    Parameters
    ----------
    problems
        The resamples. They have the same design and number of observations, and each passes
        `can_sweep`.
    start, rule
        The terms of the starting model and the rule of the search, which pass `is_supported`.
    """

    def __init__(self, problems: Sequence[Problem], start: Sequence[int], rule: Rule) -> None:
        """Stack the resamples' tableaux, and sweep the starting model's terms into each."""
        scope = problems[0].scope
        self._samples = [problem.sample for problem in problems]
        self._rule = rule
        self._searches = np.arange(len(problems))

        # A tableau has the terms in formula order, and then the response.
        self._terms = np.array(scope.full_model)
        self._columns = np.append(scope.single_column[scope.full_model], -1)
        correlations = np.array([sample.standardised.correlation for sample in self._samples])
        self._tableaux = np.ascontiguousarray(
            correlations[:, self._columns[:, None], self._columns]
        )
        self._in_model = np.zeros((len(problems), len(self._terms)), bool)

        self._is_free = scope.is_free[self._terms]
        self._must_enter_first = self._hierarchy_matrix(scope.margins)
        self._must_leave_first = self._hierarchy_matrix(scope.containers)

        # Losses are shares of each resample's total sum of squares, which changes no comparison.
        variances: Any = self._cp_variances() if rule.criterion == "cp" else np.nan
        self._criteria = replace(
            LinearModel().criteria(self._samples[0]),
            centred_tss=1.0,
            error_variance=lambda: variances,
        )

        for pivot in np.flatnonzero(np.isin(self._terms, start)):
            self._sweep(self._searches, np.full(len(problems), pivot))

    def run(self) -> list[FinalModel | None]:
        """Run the searches, and return each one's last model, or None if it met a close call.

        In each turn of the loop, every search that is still running makes one move. A search stops
        running when `next_move` finds no move for it, or when it is abandoned.
        """
        running = self._searches.tolist()
        just_added = [False] * len(running)
        abandoned = np.zeros(len(running), bool)
        n_steps = 0

        while running and n_steps != self._rule.max_steps:
            with np.errstate(all="ignore"):
                removals = self._find_best_moves(adding=False)
                additions = self._find_best_moves(adding=True)
                tied = additions.passes & removals.passes & _is_close(additions.keys, removals.keys)
            is_close_call = additions.is_close_call | removals.is_close_call | tied
            abandoned[running] |= is_close_call[running]
            abandoned[running] |= n_steps == _MAX_STEPS

            # Each pair is indexed by `adding`: False gives the removal, and True the addition.
            pairs = list(zip(removals.candidates(), additions.candidates()))
            pivot_by_search = {}
            for search in running:
                if abandoned[search]:
                    continue
                move = next_move(self._rule, just_added[search], pairs[search].__getitem__)
                if move is not None:
                    pivot_by_search[search] = move.term
                    just_added[search] = move.adding

            running = list(pivot_by_search)
            pivots = list(pivot_by_search.values())
            self._sweep(np.array(running, np.intp), np.array(pivots, np.intp))
            n_steps += 1

        outcomes = zip(abandoned, self._in_model, self._coefficients())
        return [
            None if is_abandoned else FinalModel(self._terms[in_model].tolist(), coefficients)
            for is_abandoned, in_model, coefficients in outcomes
        ]

    def _hierarchy_matrix(self, relatives: dict[int, list[int]]) -> Floats | None:
        """Return a matrix with 1 at [i, j] if term j must wait for term i to move, or None.

        `relatives` has the terms that each term contains, which must enter before it, or the
        interactions that contain it, which must leave before it. If it is empty, None is returned.
        """
        if not relatives:
            return None
        waits_for = [np.isin(self._terms, relatives.get(term, [])) for term in self._terms.tolist()]
        return np.array(waits_for, dtype=float).T

    def _cp_variances(self) -> Floats:
        """Return each search's error variance for Cp, as a share of its total sum of squares."""
        first = self._samples[0]
        if first.scale is not None:
            totals = np.array([sample.standardised.total_ss for sample in self._samples])
            return first.scale / totals

        # The last entry of the Cholesky triangle is the norm of y's residual on all the terms.
        full_model_losses = np.linalg.cholesky(self._tableaux)[:, -1, -1] ** 2
        df_resid = first.reduction.nobs - first.design.width
        return full_model_losses / df_resid

    def _legal_moves(self, adding: bool) -> Bools:
        """Return which terms each search may add, or may remove: (n_searches, n_terms)."""
        rule = self._rule
        movable = self._in_model != adding
        legal = movable & self._is_free & rule.allows(adding)

        hierarchy = self._must_enter_first if adding else self._must_leave_first
        if hierarchy is not None:
            n_awaited = movable @ hierarchy  # how many terms have yet to move before each term
            legal &= n_awaited == 0
        if adding and rule.max_terms is not None:
            legal &= self._in_model.sum(axis=1, keepdims=True) < rule.max_terms
        return legal

    def _find_best_moves(self, adding: bool) -> _BestMoves:
        """Return each search's best addition or best removal, and whether that move passes.

        A move is a close call if its key is all but equal to the threshold, or if it passes and
        another move changes the loss by nearly the same amount.
        """
        tableaux = self._tableaux
        loss = tableaux[:, -1, -1]
        legal = self._legal_moves(adding)
        exists = np.asarray(legal.any(axis=1))

        response_rows = tableaux[:, -1, :-1]
        diagonals = tableaux.diagonal(axis1=1, axis2=2)[:, :-1]
        changes = -(response_rows**2) / diagonals
        changes[~legal] = np.inf
        pivots = changes.argmin(axis=1)
        best_change = changes[self._searches, pivots]

        rank = self._in_model.sum(axis=1) + 1  # with the intercept
        keys = self._keys(adding, pivots, loss, rank, change=np.where(exists, best_change, 0.0))
        threshold = ranking.threshold(
            self._rule, adding, ModelStatistics(loss, rank), self._criteria
        )
        passes = exists & (keys < threshold)

        near_best = best_change + _CLOSE * np.abs(best_change) + _CLOSE_SHARE_OF_LOSS * loss
        has_rival = (changes <= near_best[:, None]).sum(axis=1) > 1
        is_close_call = (passes & has_rival) | (exists & _is_close(keys, threshold))
        return _BestMoves(
            adding=adding,
            pivots=pivots,
            keys=keys,
            exists=exists,
            passes=passes,
            is_close_call=is_close_call,
        )

    def _keys(self, adding: bool, pivots: Ints, loss: Floats, rank: Ints, change: Floats) -> Floats:
        """Return the key of one move of each search, given its model's loss and rank.

        A `Round` ordinarily holds one search's moves from one model. Here it holds a move of each
        search, with arrays for the loss and rank before it, so that the same formulas apply.
        """
        scores = MoveScores(
            df=np.ones(len(loss), int),
            change=np.abs(change),
            loss=loss + change,
            status=np.zeros(len(loss), int),
        )
        before = EngineFit(loss, rank, has_constant=True)  # type: ignore[arg-type]
        moves = Round(
            step=0,
            adding=adding,
            criterion=self._rule.criterion,
            before=before,
            terms=pivots,
            scores=scores,
        )
        return ranking.sort_keys(moves, self._criteria)

    def _sweep(self, searches: Ints, pivots: Ints) -> None:
        """Add or remove one term in each of these searches, by sweeping its tableau on the pivot.

        With pivot k, T[i, j] loses T[i, k] T[k, j] / T[k, k]. Row and column k are divided by
        abs(T[k, k]), and T[k, k] becomes -1 / T[k, k]. A second sweep on k undoes the first.
        """
        tableaux = self._tableaux
        pivot_rows = tableaux[searches, pivots]
        diagonal = (np.arange(len(searches)), pivots)
        inverses = 1 / pivot_rows[diagonal]

        for search, inverse, row in zip(searches.tolist(), inverses.tolist(), pivot_rows):
            # The transpose is in Fortran order, which BLAS updates in place.
            blas.dger(-inverse, row, row, a=tableaux[search].T, overwrite_a=True)

        pivot_rows *= np.abs(inverses)[:, None]
        pivot_rows[diagonal] = -inverses
        tableaux[searches, pivots] = pivot_rows
        tableaux[searches, :, pivots] = pivot_rows
        self._in_model[searches, pivots] ^= True

    def _coefficients(self) -> Floats:
        """Return each search's coefficients in the data's units: (n_searches, design width)."""
        samples = self._samples
        columns = self._columns
        norms = np.array([sample.standardised.norms for sample in samples])[:, columns]
        slopes = self._tableaux[:, -1, :-1] * self._in_model * norms[:, -1:] / norms[:, :-1]

        # A reduction is a triangle with the cross-products of [1 | X | y] - origin. So its first
        # row is proportional to the means less that origin.
        first_rows = np.array([sample.reduction.matrix[0] for sample in samples])
        origins = np.array([sample.reduction.origin for sample in samples])
        means = (first_rows / first_rows[:, :1] + origins)[:, columns]

        coefficients = np.empty((len(samples), len(columns)))
        coefficients[:, columns[:-1]] = slopes
        coefficients[:, 0] = means[:, -1] - (means[:, :-1] * slopes).sum(axis=1)
        return coefficients


def _is_close(first: Floats, second: Floats | float) -> Bools:
    """Return which keys are so close that rounding could reverse their order."""
    return np.isclose(first, second, rtol=_CLOSE / 10, atol=_CLOSE)
