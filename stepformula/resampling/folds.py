"""The search in every fold, and the folds' errors pooled."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.reduction import Reduction
from stepformula.data.reducing import reduce_rows
from stepformula.errors import InputError
from stepformula.formula.rows import Rows
from stepformula.problem import Problem
from stepformula.progress import Progress
from stepformula.resampling.held_out import held_out, stand_ins, terms_met
from stepformula.resampling.reruns import parameters_along
from stepformula.resampling.splits import Split, Splits
from stepformula.rule import Rule
from stepformula.search import starting
from stepformula.search.convergence import ConvergenceWarnings
from stepformula.search.record import Path

_MERGED_FROM = 10  # rows a column, from which merging factors beats reading rows again


class Fold(NamedTuple):
    terms: list[int]  # of the last model
    sizes: Ints  # the number of terms, by step
    errors: Floats  # by step
    weight: float
    nobs: float


def run_folds(
    problem: Problem,
    splits: Splits,
    start: list[int],
    rule: Rule,
    progress: bool | None,
    keep: Callable[[int, Path], int] | None = None,
) -> tuple[list[Fold], list[str]]:
    """Also the sentences of a warning, if one is due. `keep` picks a step of a fold's path."""
    rows, troubles = problem.rows_for("Cross-validation"), ConvergenceWarnings()
    folds: list[Fold] = []
    with Progress(progress, "Cross-validating", "folds", len(splits.each)) as bar:
        for split, training in zip(splits.each, _training_problems(problem, rows, splits)):
            try:
                path = troubles.run(starting.begin(training, start, rule), rule)
            except InputError as error:
                raise InputError(
                    f"cv: the search cannot start on the {training.reduction.nobs:,.0f} training "
                    f"observations of fold {len(folds)}; more folds would leave it more. {error}"
                ) from None
            if keep is not None:
                path = path.until(keep(len(folds), path), path.stop_reason)
            met, test = terms_met(path), rows.subset(*split.test)
            contrasts = stand_ins(problem, met, test, partial(_training_rows, rows, split))
            scored = held_out(problem, met, parameters_along(training, path), test, contrasts)
            sizes = np.cumsum([len(path.start), *(2 * step.adding - 1 for step in path.steps)])
            folds.append(Fold(path.terms(), sizes, *scored))
            bar.advance()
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


def _training_rows(rows: Rows, split: Split) -> Rows:
    return rows.subset(*split.training(rows))


def _training_problems(problem: Problem, rows: Rows, splits: Splits) -> Iterator[Problem]:
    design, kind = problem.design, problem.factorisation
    if not splits.partition or len(rows) < _MERGED_FROM * design.width:
        for split in splits.each:
            training = _training_rows(rows, split)
            yield problem.on(reduce_rows(design, training, kind), training)
        return
    parts = [reduce_rows(design, rows.subset(*split.test), kind) for split in splits.each]
    for split, reduction in zip(splits.each, all_but_one(parts)):
        yield problem.on(reduction, _training_rows(rows, split))


def all_but_one(parts: Sequence[Reduction]) -> Iterator[Reduction]:
    """For each of two or more parts, the merger of the others, in three merges a part.

    Nothing is subtracted from a total, which would lose the digits that show collinearity.
    """
    if len(parts) == 2:
        yield from reversed(parts)
        return
    pairs = [parts[at : at + 2] for at in range(0, len(parts), 2)]
    joined = [pair[0].merged(pair[1]) if len(pair) == 2 else pair[0] for pair in pairs]
    for pair, outside in zip(pairs, all_but_one(joined)):
        if len(pair) == 1:
            yield outside
        else:
            yield from (outside.merged(partner) for partner in reversed(pair))


def by_step(values: Sequence[Floats], length: int) -> Floats:
    """A row for each fold. One whose search has ended keeps its last model."""
    steps = np.arange(length)
    return np.array([fold[np.minimum(steps, len(fold) - 1)] for fold in values])


def repeats(problem: Problem, folds: Sequence[Fold]) -> float:
    """How often an observation is held out, if that is more than once."""
    return max(1.0, sum(fold.nobs for fold in folds) / problem.reduction.nobs)


def pooled(errors: Floats, weights: Floats, repeats: float) -> tuple[Floats, Floats]:
    """The folds' weighted mean and its standard error, sqrt(weighted variance / (K - 1)).

    Holding the same rows out again brings no new data, so K - 1 is divided by the repeats.
    """
    with np.errstate(all="ignore"):
        mean = np.average(errors, axis=0, weights=weights)
        variance = np.average((errors - mean) ** 2, axis=0, weights=weights)
        return mean, np.sqrt(variance / ((len(errors) - 1) / repeats or np.nan))
