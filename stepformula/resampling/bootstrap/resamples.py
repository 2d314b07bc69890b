"""The search on every bootstrap resample, with what the caller wants to know of its model."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import safe_cholesky, symmetric_from_upper
from stepformula.core.engine import FitStatus
from stepformula.core.least_squares.reduction import Reduction
from stepformula.criteria.rule import Rule
from stepformula.data.reduction.reduce_rows import can_merge, reduce_rows
from stepformula.display.progress import Progress
from stepformula.errors import InputError, warn
from stepformula.models.model import Parameters
from stepformula.resampling import batched_search, draws, parallel
from stepformula.resampling.draws import Resample
from stepformula.search import start_model
from stepformula.search.convergence import ConvergenceWarnings
from stepformula.search.problem import Problem

_HELD_CELLS = 2**22  # the largest design that is formed once and kept
_STACKED_CELLS = 2**19  # in the tableaux of one lockstep
_BLOCK_CELLS, _LOCKSTEP_CELLS = 2**16, 2**24  # in all the resamples that make one task


class Selection(NamedTuple):
    """The model that a search ended at."""

    problem: Problem
    terms: list[int]
    parameters: Parameters
    status: int = FitStatus.NONE
    full_rank: bool = False  # True if it is known that none of the model's columns is aliased


def select(
    problem: Problem, start: list[int], rule: Rule, troubles: ConvergenceWarnings
) -> Selection:
    """Run one search."""
    search = start_model.begin(problem, start, rule)
    troubles.run(search, rule)
    parameters = problem.model.parameters(problem.sample, search.engine)
    return Selection(problem, search.model.terms, parameters, search.fit.status)


# Given the original problem, makes a function of a resample's selection and its rows' positions.
Summary = Callable[[Problem], Callable[[Selection, Any], Any]]


def run_resamples(
    problem: Problem,
    start: list[int],
    rule: Rule,
    summary: Summary,
    *,
    count: int,
    rng: np.random.Generator,
    jobs: int | None,
    progress: bool | None,
    consequence: str,
) -> list[Any]:
    """The summary of each resample on which the search can start.

    All that went wrong gives one warning, where `consequence` says what became of failed fits.
    """
    cells = parallel.cells(problem.sample)
    size = min(_BLOCK_CELLS // cells, 5)
    if batched_search.applies(problem, start, rule):
        size = min(_STACKED_CELLS // problem.sample.design.width**2, _LOCKSTEP_CELLS // cells, 500)
    parts = draws.resamples(problem.sample.require_rows("Resampling"), count, rng)
    blocks = iter(lambda: list(islice(parts, max(size, 1))), [])
    make = partial(_Searches, start=start, rule=rule, summary=summary)
    found, refusals, troubles = [], [], ConvergenceWarnings()
    with (
        Progress(progress, "Resampling", "resamples", count) as bar,
        parallel.mapped(make, problem, blocks, jobs) as results,
    ):
        for summaries, refused, met in results:
            found += summaries
            refusals += refused
            troubles.merge(met)
            bar.advance(len(summaries) + len(refused))
    if not found:
        raise InputError(f"The search cannot start on any resample. {refusals[0]}")
    if sentences := troubles.sentences(count, "resamples"):
        sentences.append(f"{consequence} Merge rare levels, or exclude the terms at fault.")
    if refusals:
        sentences.append(
            f"{len(refusals):,} of {count:,} resamples are left out, as the search cannot "
            f"start on them. {refusals[0]}"
        )
    if sentences:
        warn(" ".join(sentences))
    return found


class _Searches:
    """One rule on blocks of resamples of one problem."""

    def __init__(self, problem: Problem, start: list[int], rule: Rule, summary: Summary) -> None:
        self._problem, self._start, self._rule = problem, start, rule
        self._summarise, self._together = (
            summary(problem),
            batched_search.applies(problem, start, rule),
        )
        self._rows, self._held = problem.sample.require_rows("Resampling"), None
        small = parallel.cells(problem.sample) <= _HELD_CELLS
        if small and problem.sample.well_conditioned and can_merge(self._rows):
            design = problem.sample.design
            pieces = [design.block_product(block) for block in design.blocks]
            ((columns, _),) = self._rows.batches(design, pieces, len(self._rows))
            self._held = np.subtract(columns.T, problem.sample.reduction.origin, order="C")

    def _resampled(self, part: Resample) -> Problem:
        """From one copy of the design where that is small and cross-products are safe."""
        problem, drawn, factor = self._problem, part.of(self._rows), None
        if self._held is not None:
            scaled = self._held.take(part.chosen, axis=0)
            if drawn.combined_weights is not None:
                scaled *= np.sqrt(drawn.combined_weights)[:, None]
            factor = safe_cholesky(symmetric_from_upper(blas.dsyrk(1.0, scaled.T)))
        if factor is None:
            return problem.with_observations(
                reduce_rows(problem.sample.design, drawn, problem.sample.factorisation), drawn
            )
        origin, rounding = problem.sample.reduction.origin, problem.sample.reduction.rounding
        return problem.with_observations(
            Reduction(factor, origin, *drawn.totals(), rounding=rounding), drawn
        )

    def _in_lockstep(self, problems: list[Problem]) -> Iterator[tuple[int, Selection]]:
        """The searches that the lockstep can decide, by their places."""
        safe = [
            at
            for at, each in enumerate(problems)
            if self._together and batched_search.is_safe(each.sample)
        ]
        if not safe:
            return
        stack = batched_search.Lockstep([problems[at] for at in safe], self._start, self._rule)
        columns = np.arange(self._problem.sample.design.width)
        for at, found in zip(safe, stack.run()):
            if found is not None:
                parameters = Parameters(columns, found[1][None])
                yield at, Selection(problems[at], found[0], parameters, full_rank=True)

    def __call__(self, parts: list[Resample]) -> tuple[list[Any], list[str], ConvergenceWarnings]:
        """The summaries in order, the reasons for those that are left out, and what was met."""
        problems = [self._resampled(part) for part in parts]
        clear = dict(self._in_lockstep(problems))
        summaries, refusals, troubles = [], [], ConvergenceWarnings()
        for at, (problem, part) in enumerate(zip(problems, parts)):
            try:
                selection = clear.get(at) or select(problem, self._start, self._rule, troubles)
            except InputError as error:
                refusals.append(str(error))
            else:
                summaries.append(self._summarise(selection, part.chosen))
        return summaries, refusals, troubles
