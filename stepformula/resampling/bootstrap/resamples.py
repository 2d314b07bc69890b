"""The bootstrap loop of `stability` and `validate`: draw a resample, search it, and summarise.

Each of those functions supplies a *summariser*, which reduces the model selected on a resample to
the few numbers that it needs, so that no resample has to be kept. Resamples are handled in batches.
A batch is one task for `n_jobs`, and where possible its searches run together in a `BatchedSearch`.

A search starts from the *reduction* of its rows, a small matrix with the same cross-products as
[1 | X | y]. So each resample needs a reduction of its own.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from math import ceil
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import Floats, Ints, safe_cholesky, symmetric_from_upper
from stepformula.core.engine import FitStatus
from stepformula.core.least_squares.reduction import Reduction
from stepformula.core.newton.engine import NewtonEngine
from stepformula.criteria.rule import Rule
from stepformula.data.reduction.reduce_rows import can_merge_reductions, reduce_rows
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.display.progress import Progress
from stepformula.errors import InputError, warn
from stepformula.models.model import Parameters
from stepformula.resampling import batched_search, draws, parallel
from stepformula.resampling.bootstrap.settings import BootstrapSettings
from stepformula.resampling.draws import Resample
from stepformula.search import start_model
from stepformula.search.convergence_warnings import ConvergenceWarnings
from stepformula.search.current_model import CurrentModel
from stepformula.search.problem import Problem

# A design with up to so many cells is formed once, and each resample takes its rows from that.
_MAX_CACHED_CELLS = 2**22

# Limits on a batch whose searches run one by one: on its resamples, and the cells of their designs.
# Such a batch is small, so that the progress bar moves and the processes get equal shares.
_MAX_RESAMPLES_ONE_BY_ONE = 5
_MAX_CELLS_ONE_BY_ONE = 2**16

# Limits on a batch whose searches run together. Such a batch is as large as memory allows.
_MAX_RESAMPLES_TOGETHER = 500
_MAX_CELLS_TOGETHER = 2**24
_MAX_TABLEAU_CELLS = 2**19  # in all the batch's tableaux, the correlation matrices that it sweeps


class SelectedModel(NamedTuple):
    """The model at which a search ended."""

    problem: Problem  # on the rows that were searched
    terms: list[int]
    parameters: Parameters
    status: int = FitStatus.NONE  # whether the fit is separated, or does not converge
    known_full_rank: bool = False  # True spares the check for aliased columns


Summary = TypeVar("Summary")
# A summariser is called with a resample's model, and the indices of its rows among the original.
Summariser = Callable[[SelectedModel, Ints], Summary]


def select_model(
    problem: Problem, start: list[int], rule: Rule, convergence: ConvergenceWarnings
) -> SelectedModel:
    """Run one search and return its last model. Fits that fail are noted in `convergence`."""
    search = start_model.start_search(problem, start, rule)
    convergence.run_and_inspect(search, rule)
    parameters = problem.model.parameters(problem.sample, search.engine)
    return SelectedModel(problem, search.term_set.terms, parameters, search.fit.status)


def run_resamples(
    settings: BootstrapSettings,
    start: list[int],
    make_summariser: Callable[[Problem], Summariser[Summary]],
    failed_fit_note: str,
) -> list[Summary]:
    """Repeat the search on every resample, and return a summary of each selected model.

    A resample on which the search cannot start is left out. One warning reports all of those, and
    all fits that are separated or do not converge.

    Parameters
    ----------
    settings, start
        The problem and how to resample it, and the terms of each search's starting model.
    make_summariser
        Returns the summariser, given the original problem. Each process calls it once.
    failed_fit_note
        A sentence for the warning, which says how the summariser treats a fit that fails.
    """
    problem = settings.problem
    rule = settings.options.rule
    n_resamples = settings.n_resamples

    rows = problem.sample.require_rows("Resampling")
    batch_size = _choose_batch_size(problem, start, rule)
    batches = _in_batches(draws.draw_resamples(rows, n_resamples, settings.rng), batch_size)
    n_batches = ceil(n_resamples / batch_size)
    make_runner = partial(_BatchRunner, start=start, rule=rule, make_summariser=make_summariser)

    summaries: list[Summary] = []
    start_errors: list[str] = []
    convergence = ConvergenceWarnings()
    with (
        Progress(settings.options.progress, "Resampling", "resamples", n_resamples) as bar,
        parallel.run_tasks(make_runner, problem, batches, n_batches, settings.n_jobs) as outcomes,
    ):
        for outcome in outcomes:
            summaries += outcome.summaries
            start_errors += outcome.start_errors
            convergence.merge(outcome.convergence)
            bar.advance(len(outcome.summaries) + len(outcome.start_errors))

    if not summaries:
        raise InputError(f"The search cannot start on any resample. {start_errors[0]}")
    _warn_of_failures(convergence, start_errors, n_resamples, failed_fit_note)
    return summaries


def _choose_batch_size(problem: Problem, start: list[int], rule: Rule) -> int:
    """Return the number of resamples in a batch, which never depends on `n_jobs`."""
    n_cells = parallel.count_cells(problem.sample)
    if batched_search.is_supported(problem, start, rule):
        n_tableaux = _MAX_TABLEAU_CELLS // problem.sample.design.width**2
        size = min(n_tableaux, _MAX_CELLS_TOGETHER // n_cells, _MAX_RESAMPLES_TOGETHER)
    else:
        size = min(_MAX_CELLS_ONE_BY_ONE // n_cells, _MAX_RESAMPLES_ONE_BY_ONE)
    return max(size, 1)


def _in_batches(resamples: Iterator[Resample], size: int) -> Iterator[list[Resample]]:
    """Yield the resamples in lists of this size. The last list may be shorter."""
    while batch := list(islice(resamples, size)):
        yield batch


def _warn_of_failures(
    convergence: ConvergenceWarnings, start_errors: list[str], n_resamples: int, note: str
) -> None:
    """Give one warning for all failed fits and all searches that could not start, if any."""
    sentences = convergence.summarise(n_resamples, "resamples")
    if sentences:
        sentences.append(f"{note} Merge rare levels, or exclude the terms at fault.")
    if convergence.separation_remedy:
        sentences.append(convergence.separation_remedy)
    if start_errors:
        sentences.append(
            f"{len(start_errors):,} of {n_resamples:,} resamples are left out, as the search "
            f"cannot start on them. {start_errors[0]}"
        )
    if sentences:
        warn(" ".join(sentences))


class _BatchOutcome(NamedTuple, Generic[Summary]):
    """What came of one batch of resamples."""

    summaries: list[Summary]  # in the order of the resamples
    start_errors: list[str]  # the message for each resample on which the search could not start
    convergence: ConvergenceWarnings  # the fits that failed


class _BatchRunner(Generic[Summary]):
    """A function that searches and summarises a batch of resamples. See `run_resamples`."""

    def __init__(
        self,
        problem: Problem,
        start: list[int],
        rule: Rule,
        make_summariser: Callable[[Problem], Summariser[Summary]],
    ) -> None:
        self._problem = problem
        self._start = start
        self._rule = rule
        self._summarise = make_summariser(problem)
        self._can_search_together = batched_search.is_supported(problem, start, rule)
        self._rows = problem.sample.require_rows("Resampling")
        self._design_matrix = _form_design_matrix(problem.sample, self._rows)
        self._warm_start = _fit_starting_model(problem, start)

    def __call__(self, resamples: list[Resample]) -> _BatchOutcome[Summary]:
        """Search each resample, and summarise the model that it selects."""
        problems = [self._problem_on(resample) for resample in resamples]
        finished = self._search_together(problems) if self._can_search_together else {}

        summaries = []
        start_errors = []
        convergence = ConvergenceWarnings()
        for position, (problem, resample) in enumerate(zip(problems, resamples)):
            selected = finished.get(position)
            if selected is None:
                try:
                    selected = select_model(problem, self._start, self._rule, convergence)
                except InputError as error:
                    start_errors.append(str(error))
                    continue
            summaries.append(self._summarise(selected, resample.indices))
        return _BatchOutcome(summaries, start_errors, convergence)

    def _problem_on(self, resample: Resample) -> Problem:
        """Return the problem on a resample's rows."""
        sample = self._problem.sample
        rows = resample.take_from(self._rows)
        reduction = self._reduce_from_matrix(resample, rows)
        if reduction is None:
            reduction = reduce_rows(sample.design, rows, sample.factorisation)
        problem = self._problem.with_observations(reduction, rows)
        problem.sample.warm_start_cache.update(self._warm_start)
        return problem

    def _reduce_from_matrix(self, resample: Resample, rows: Rows) -> Reduction | None:
        """Return a resample's reduction as the Cholesky factor of Z'WZ, the quickest way.

        Z is the resample's rows of the design matrix, and W their weights. The result is None if
        that matrix was not formed, or if Z'WZ is too near singular to be accurate.
        """
        if self._design_matrix is None:
            return None

        weighted = self._design_matrix.take(resample.indices, axis=0)
        if rows.combined_weights is not None:
            weighted *= np.sqrt(rows.combined_weights)[:, None]
        cross_products = symmetric_from_upper(blas.dsyrk(1.0, weighted.T))
        cholesky = safe_cholesky(cross_products)
        if cholesky is None:
            return None

        original = self._problem.sample.reduction
        nobs, log_weights = rows.weight_totals()
        return Reduction(cholesky, original.origin, nobs, log_weights, rounding=original.rounding)

    def _search_together(self, problems: list[Problem]) -> dict[int, SelectedModel]:
        """Return the models that a batched search can select, by their positions in the batch."""
        positions = [
            position
            for position, problem in enumerate(problems)
            if batched_search.can_sweep(problem.sample)
        ]
        if not positions:
            return {}

        sweepable = [problems[position] for position in positions]
        models = batched_search.BatchedSearch(sweepable, self._start, self._rule).run()
        all_columns = np.arange(self._problem.sample.design.width)
        finished = {}
        for position, model in zip(positions, models):
            if model is not None:
                parameters = Parameters(all_columns, model.coefficients[None])
                finished[position] = SelectedModel(
                    problems[position], model.terms, parameters, known_full_rank=True
                )
        return finished


def _fit_starting_model(problem: Problem, start: list[int]) -> dict[Any, Any]:
    """Return a `warm_start_cache` with the starting model's fit to the original rows, if it helps.

    It helps only a fit by iteration, and is safe only if every start leads to the same optimum.
    """
    if problem.model.fits_from_reduction or not start:
        return {}
    # A new sample has no earlier fit, so every process finds the same digits.
    fresh = problem.with_observations(problem.sample.reduction, problem.sample.rows)
    engine = fresh.engine()
    if isinstance(engine, NewtonEngine) and engine.objective.likelihood.self_concordant:
        CurrentModel(fresh, start, engine)  # fits the model, which fills the cache
    return fresh.sample.warm_start_cache


def _form_design_matrix(sample: Sample, rows: Rows) -> Floats | None:
    """Return [1 | X | y], with a row for each row in use, shifted as the sample's reduction is.

    The shift, `origin`, brings the columns near 0, so that large means cost no digits. The result
    is None if the matrix would be large, if its cross-products would lose too many digits, or if
    the rows must be centred within groups, such as a Cox model's strata.
    """
    is_small = parallel.count_cells(sample) <= _MAX_CACHED_CELLS
    if not (is_small and sample.well_conditioned and can_merge_reductions(rows)):
        return None

    design = sample.design
    columns = rows.matrix(design, design.block_products, response=True)
    return np.subtract(columns.T, sample.reduction.origin, order="C")
