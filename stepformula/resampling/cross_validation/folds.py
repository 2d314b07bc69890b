"""The loop of cross-validation: search each fold's training rows, and score its held-out rows.

A search starts from the *reduction* of its rows, a small matrix with the same cross-products. The
training rows of K folds overlap, and reducing each set anew would read the data K - 1 times. So
where the folds are a partition, each held-out part is reduced once, and a fold merges the
reductions of the other parts.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import count, repeat
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.least_squares.reduction import Reduction
from stepformula.criteria.rule import Rule
from stepformula.data.reduction.reduce_rows import can_merge_reductions, reduce_rows
from stepformula.data.sample import Sample
from stepformula.display.progress import Progress
from stepformula.errors import InputError
from stepformula.resampling import parallel
from stepformula.resampling.cross_validation.splits import Split, Splits
from stepformula.resampling.held_out import score_path
from stepformula.search import start_model
from stepformula.search.convergence_warnings import ConvergenceWarnings
from stepformula.search.path import Path
from stepformula.search.problem import Problem

# With fewer rows than this for each column, reading the rows again is quicker than merging.
_MIN_ROWS_PER_COLUMN_TO_MERGE = 10

# Returns the step at which to cut a fold's path, given the whole problem, the fold's number and
# that path.
StepChooser = Callable[[Problem, int, Path], int]


class FoldOutcome(NamedTuple):
    """One fold's search, and the errors of its models on the rows that it held out."""

    terms: list[int]  # of the last model
    n_terms: Ints  # at each step, from 0
    errors: Floats  # at each step: the weighted mean squared error or mean deviance
    weight: float  # the total weight of the held-out rows
    nobs: float  # the number of observations in them


def run_folds(
    problem: Problem,
    splits: Splits,
    start: list[int],
    rule: Rule,
    *,
    progress: bool | None,
    chooser: StepChooser | None = None,
    n_jobs: int | None = None,
) -> tuple[list[FoldOutcome], str]:
    """Run the search in every fold, and score each of its steps on the held-out rows.

    Parameters
    ----------
    problem, splits
        The problem on all the rows, and their division into folds.
    start, rule
        The terms of each search's starting model, and the rule of the search.
    progress, n_jobs
        The user's option for a progress bar, and the number of processes.
    chooser
        Picks the step at which each fold's path ends. By default the whole path is scored.

    Returns
    -------
    folds : list of FoldOutcome
        Each fold's selected terms, and its held-out error at each step.
    warning : str
        The text of a warning about fits that failed, for the caller to give; empty if none did.
    """
    n_folds = len(splits.folds)
    make_runner = partial(_FoldRunner, start=start, rule=rule, chooser=chooser)
    tasks = map(_FoldTask, count(), splits.folds, _training_reductions(problem.sample, splits))

    folds = []
    convergence = ConvergenceWarnings()
    with (
        Progress(progress, "Cross-validating", "folds", n_folds) as bar,
        parallel.run_tasks(make_runner, problem, tasks, n_folds, n_jobs) as outcomes,
    ):
        for fold, fold_convergence in bar.track(outcomes):
            folds.append(fold)
            convergence.merge(fold_convergence)
    return folds, _describe_failures(folds, convergence)


def _describe_failures(folds: list[FoldOutcome], convergence: ConvergenceWarnings) -> str:
    """Return the text of a warning about failed fits and infinite errors, or "" if none."""
    sentences = convergence.summarise(len(folds), "folds")
    if sentences:
        sentences.append(
            "Such fits can make the held-out deviance very large. Merge rare levels, or exclude "
            "the terms at fault."
        )
    if convergence.separation_remedy:
        sentences.append(convergence.separation_remedy)
    n_infinite = sum(np.isinf(fold.errors).any() for fold in folds)
    if n_infinite:
        sentences.append(
            f"In {n_infinite:,} of {len(folds):,} folds the error of some step is infinite, as its "
            "model does not converge or predicts outside the family's range. Try another link."
        )
    return " ".join(sentences)


class _FoldTask(NamedTuple):
    """One fold that is to be searched and scored."""

    number: int
    split: Split
    reduction: Reduction | None  # of the training rows, or None if they have yet to be reduced


class _FoldRunner:
    """A function that searches and scores one fold. The arguments are those of `run_folds`."""

    def __init__(
        self, problem: Problem, start: list[int], rule: Rule, chooser: StepChooser | None
    ) -> None:
        self._problem = problem
        self._start = start
        self._rule = rule
        self._chooser = chooser
        self._rows = problem.sample.require_rows("Cross-validation")

    def __call__(self, task: _FoldTask) -> tuple[FoldOutcome, ConvergenceWarnings]:
        """Search the fold's training rows, and score each step on its held-out rows.

        The second value returned is the record of the fits that failed in the search.
        """
        problem = self._problem
        split = task.split
        training_rows = split.training_draw(self._rows).take_from(self._rows)
        test_rows = split.test.take_from(self._rows)
        reduction = task.reduction
        if reduction is None:
            sample = problem.sample
            reduction = reduce_rows(sample.design, training_rows, sample.factorisation)
        training = problem.with_observations(reduction, training_rows)

        convergence = ConvergenceWarnings()
        try:
            search = start_model.start_search(training, self._start, self._rule)
            path = convergence.run_and_inspect(search, self._rule)
        except InputError as error:
            raise InputError(
                f"cv: the search cannot start on the {reduction.nobs:,.0f} training "
                f"observations of fold {task.number}; more folds would leave it more. {error}"
            ) from None
        if self._chooser is not None:
            chosen_step = self._chooser(problem, task.number, path)
            path = path.until(chosen_step, path.stop_reason)

        # A Cox model's deviance is no sum over rows, so the held-out rows cannot be scored alone.
        all_rows = split.training_and_test(self._rows) if problem.model.loss_couples_rows else None
        held_out = score_path(training, path, test_rows, all_rows)
        outcome = FoldOutcome(
            terms=path.terms(),
            n_terms=np.array(path.sizes),
            errors=held_out.errors,
            weight=held_out.weight,
            nobs=held_out.nobs,
        )
        return outcome, convergence


def _training_reductions(sample: Sample, splits: Splits) -> Iterator[Reduction | None]:
    """Return each fold's training reduction, or None for each if merging is of no use here."""
    design = sample.design
    rows = sample.require_rows("Cross-validation")
    is_tall = len(rows) >= _MIN_ROWS_PER_COLUMN_TO_MERGE * design.width
    if not (splits.is_partition and can_merge_reductions(rows) and is_tall):
        return repeat(None)

    test_rows = [split.test.take_from(rows) for split in splits.folds]
    with parallel.limit_blas(sample, n_jobs=None):
        parts = [reduce_rows(design, each, sample.factorisation) for each in test_rows]
    return _merge_all_but_one(parts)


def _merge_all_but_one(parts: Sequence[Reduction]) -> Iterator[Reduction]:
    """Yield, for each of two or more parts in turn, the merger of all the other parts.

    The parts are merged in pairs, and recursion gives everything outside each pair. Merging that
    with one member of the pair leaves out just the other member. This takes three merges a part.
    Subtracting each part from the total would lose the digits that show collinearity.
    """
    if len(parts) == 2:
        yield from reversed(parts)
        return

    pairs = [parts[first : first + 2] for first in range(0, len(parts), 2)]
    merged_pairs = [pair[0].merge(pair[1]) if len(pair) == 2 else pair[0] for pair in pairs]
    for pair, outside in zip(pairs, _merge_all_but_one(merged_pairs)):
        if len(pair) == 1:
            yield outside
        else:
            yield outside.merge(pair[1])
            yield outside.merge(pair[0])
