"""The search in every fold, and the folds' errors pooled."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.reduction import Reduction
from stepformula.criteria.rule import Rule
from stepformula.data.reduction.reduce_rows import can_merge, reduce_rows
from stepformula.data.sample import Sample
from stepformula.display.progress import Progress
from stepformula.errors import InputError
from stepformula.resampling import parallel
from stepformula.resampling.cross_validation.splits import Split, Splits
from stepformula.resampling.held_out import held_out
from stepformula.resampling.repeated_search import parameters_along
from stepformula.search import start_model
from stepformula.search.convergence import ConvergenceWarnings
from stepformula.search.path import Path
from stepformula.search.problem import Problem

_MERGED_FROM = 10  # rows a column, from which merging factors beats reading rows again


class Fold(NamedTuple):
    terms: list[int]  # of the last model
    sizes: Ints  # the number of terms, by step
    errors: Floats  # by step
    weight: float
    nobs: float


Keep = Callable[[Problem, int, Path], int]  # picks a step of the path of a fold, given its number


def run_folds(
    problem: Problem,
    splits: Splits,
    start: list[int],
    rule: Rule,
    progress: bool | None,
    keep: Keep | None = None,
    jobs: int | None = None,
) -> tuple[list[Fold], list[str]]:
    """Also the sentences of a warning, if one is due."""
    folds, troubles = [], ConvergenceWarnings()
    make = partial(_FoldSearch, start=start, rule=rule, keep=keep)
    tasks = zip(range(len(splits.each)), splits.each, _merged_reductions(problem.sample, splits))
    with (
        Progress(progress, "Cross-validating", "folds", len(splits.each)) as bar,
        parallel.mapped(make, problem, tasks, jobs) as results,
    ):
        for fold, met in bar.track(results):
            folds.append(fold)
            troubles.merge(met)
    sentences = troubles.sentences(len(folds), "folds")
    if sentences:
        sentences.append(
            "Such fits can make the held-out deviance very large. Merge rare levels, or exclude "
            "the terms at fault."
        )
    if lost := sum(np.isinf(fold.errors).any() for fold in folds):
        sentences.append(
            f"In {lost:,} of {len(folds):,} folds the error of some step is infinite, as its "
            "model does not converge or predicts outside the family's range. Try another link."
        )
    return folds, sentences


class _FoldSearch:
    """Searches on a fold's training rows, and scores each step on the rows held out."""

    def __init__(self, problem: Problem, start: list[int], rule: Rule, keep: Keep | None) -> None:
        self._problem, self._start, self._rule, self._keep = problem, start, rule, keep
        self._rows = problem.sample.require_rows("Cross-validation")

    def __call__(
        self, task: tuple[int, Split, Reduction | None]
    ) -> tuple[Fold, ConvergenceWarnings]:
        (number, split, reduction), problem, rule = task, self._problem, self._rule
        train, test = self._rows.subset(*split.training(self._rows)), self._rows.subset(*split.test)
        if reduction is None:
            reduction = reduce_rows(problem.sample.design, train, problem.sample.factorisation)
        training, troubles = problem.with_observations(reduction, train), ConvergenceWarnings()
        try:
            path = troubles.run(start_model.begin(training, self._start, rule), rule)
        except InputError as error:
            raise InputError(
                f"cv: the search cannot start on the {reduction.nobs:,.0f} training "
                f"observations of fold {number}; more folds would leave it more. {error}"
            ) from None
        if self._keep is not None:
            path = path.until(self._keep(problem, number, path), path.stop_reason)
        score = partial(held_out, training, path.met, parameters_along(training, path))
        if problem.model.loss_couples_rows:
            scored = score(test, beside=(split.joined(self._rows), train))
        else:
            scored = score(test)
        return Fold(path.terms(), np.array(path.sizes), *scored), troubles


def _merged_reductions(sample: Sample, splits: Splits) -> Iterator[Reduction | None]:
    """The reduction of each fold's training rows, where one pass can give them all."""
    design, rows = sample.design, sample.require_rows("Cross-validation")
    if not (splits.partition and can_merge(rows)) or len(rows) < _MERGED_FROM * design.width:
        return repeat(None)
    tests = [rows.subset(*split.test) for split in splits.each]
    with parallel.blas_for(sample, None):
        return all_but_one([reduce_rows(design, test, sample.factorisation) for test in tests])


def all_but_one(parts: Sequence[Reduction]) -> Iterator[Reduction]:
    """For each of two or more parts, the merger of the others, in three merges a part.

    Nothing is subtracted from a total, which would lose the digits that show collinearity.
    """
    if len(parts) == 2:
        yield from reversed(parts)
        return
    pairs = [parts[at : at + 2] for at in range(0, len(parts), 2)]
    joined = [pair[0].merge(pair[1]) if len(pair) == 2 else pair[0] for pair in pairs]
    for pair, outside in zip(pairs, all_but_one(joined)):
        if len(pair) == 1:
            yield outside
        else:
            yield from (outside.merge(partner) for partner in reversed(pair))


def by_step(values: Sequence[Floats], length: int) -> Floats:
    """A row for each fold. One whose search has ended keeps its last model."""
    steps = np.arange(length)
    return np.array([fold[np.minimum(steps, len(fold) - 1)] for fold in values])


def repeats(sample: Sample, folds: Sequence[Fold]) -> float:
    """How often an observation is held out, if that is more than once."""
    return max(1.0, sum(fold.nobs for fold in folds) / sample.reduction.nobs)


def pooled(errors: Floats, weights: Floats, repeats: float) -> tuple[Floats, Floats]:
    """The folds' weighted mean and its standard error, sqrt(weighted variance / (K - 1)).

    Holding the same rows out again brings no new data, so K - 1 is divided by the repeats.
    """
    with np.errstate(all="ignore"):
        mean = np.average(errors, axis=0, weights=weights)
        variance = np.average((errors - mean) ** 2, axis=0, weights=weights)
        return mean, np.sqrt(variance / ((len(errors) - 1) / repeats or np.nan))
