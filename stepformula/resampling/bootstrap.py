"""How much a selection changes from one bootstrap resample to the next."""

from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas

from stepformula.core.arrays import Floats, safe_cholesky, symmetric
from stepformula.core.reduction import Reduction
from stepformula.data.reducing import reduce_rows
from stepformula.errors import InputError, warn
from stepformula.opening import open_problem
from stepformula.options import check_count, validate_options
from stepformula.problem import Problem
from stepformula.progress import Progress
from stepformula.resampling import draws, lockstep, reruns
from stepformula.resampling.draws import Draw
from stepformula.resampling.naming import Naming, free_directions
from stepformula.resampling.results import StabilityResults
from stepformula.rule import Rule
from stepformula.search import starting
from stepformula.search.convergence import ConvergenceWarnings

_HELD_CELLS = 2**22  # the largest design that is formed once and kept
_STACKED_CELLS = 2**19  # in the tableaux of one lockstep


def stability(
    formula: str, data: Any, n_resamples: int = 200, *, random_state: Any = None, **options: Any
) -> StabilityResults:
    """Rerun a search on bootstrap resamples, to see which terms and signs hold up.

    Parameters
    ----------
    formula : str
    data : DataFrame or other table in memory
    n_resamples : int
        Each draws as many observations as the data has, with replacement.
    random_state : int, numpy Generator or RandomState, optional
        Fixes the resamples.
    **options
        As for `step`, without `trace` and the options that choose by out-of-sample error.

    Returns
    -------
    StabilityResults

    Examples
    --------
    >>> from stepformula import datasets, stability
    >>> stable = stability("y ~ .", datasets.hald(), f_enter=4, random_state=0)
    >>> stable.inclusion.idxmax()
    'x1'
    """
    checked = validate_options("stability", options, reruns.OPTIONS)
    count = check_count("n_resamples", n_resamples, 1)
    rng = draws.generator(random_state)
    problem = open_problem(formula, reruns.in_memory(data, "stability()"), checked)
    start, naming = starting.start_terms(problem, checked.start, checked.rule), Naming(problem)
    original = _Searches(problem, start, checked.rule, naming).one(problem)
    searches = _Searches(problem, start, checked.rule, naming)
    parts = draws.resamples(problem.rows_for("stability()"), count, rng)
    with Progress(checked.progress, "Resampling", "resamples", count) as bar:
        outcomes = list(searches.many(_resampled(problem, bar.over(parts))))
    searches.report(count)
    inside = np.zeros((len(outcomes) + 1, len(problem.scope.labels) + 1), bool)
    inside[:, -1] = True  # the intercept
    for row, outcome in zip(inside, [original, *outcomes]):
        row[outcome.terms] = True
    params = np.array([outcome.params for outcome in [original, *outcomes]])
    params[~inside[:, naming.owners]] = np.nan
    return StabilityResults(
        labels=list(problem.scope.labels),
        selected=inside[0, :-1],
        inside=inside[1:, :-1],
        names=naming.names,
        owners=naming.owners,
        estimates=params[0],
        params=params[1:],
    )


def _resampled(problem: Problem, parts: Iterable[Draw]) -> Iterator[Problem]:
    """From one copy of the design where that is small and cross-products are safe."""
    design, origin, rows = problem.design, problem.reduction.origin, problem.rows_for("Resampling")
    held = None
    if problem.standardised.correlation is not None and len(rows) * design.width <= _HELD_CELLS:
        ((columns, _),) = rows.batches(design, [design.piece(b) for b in design.blocks], len(rows))
        held = np.subtract(columns.T, origin, order="C")
    for part in parts:
        drawn, factor = rows.subset(*part), None
        if held is not None:
            scaled = held.take(part.chosen, axis=0)
            scaled *= np.sqrt(np.asarray(drawn.combined_weights))[:, None]
            factor = safe_cholesky(symmetric(blas.dsyrk(1.0, scaled.T)))
        if factor is None:
            reduction = reduce_rows(design, drawn, problem.factorisation)
        else:
            reduction = Reduction(
                factor, origin, *drawn.totals(), rounding=problem.reduction.rounding
            )
        yield problem.on(reduction, drawn)


class _Outcome(NamedTuple):
    """One resample's selected terms and named coefficients."""

    terms: list[int]
    params: Floats


class _Searches:
    """One rule on many problems of one design."""

    def __init__(self, problem: Problem, start: list[int], rule: Rule, naming: Naming) -> None:
        self._problem, self._start, self._rule, self._naming = problem, start, rule, naming
        self._troubles = ConvergenceWarnings()
        self._refusals: list[str] = []

    def one(self, problem: Problem) -> _Outcome:
        search = starting.begin(problem, self._start, self._rule)
        self._troubles.run(search, self._rule)
        terms = search.model.terms
        if search.fit.note:
            return _Outcome(terms, np.full(len(self._naming.names), np.nan))
        basis, values, _ = problem.model.parameters(problem, search.engine)
        found = np.zeros((len(values), problem.design.width))
        found[:, basis] = values
        return _Outcome(terms, self._naming.named(found, free_directions(problem, terms, basis)))

    def many(self, problems: Iterator[Problem]) -> Iterator[_Outcome]:
        """In order, less those on which the search cannot start."""
        together = lockstep.applies(self._problem, self._start, self._rule)
        size = min(_STACKED_CELLS // self._problem.design.width**2, 500) if together else 1
        while block := list(islice(problems, size)):
            safe = [at for at, each in enumerate(block) if together and lockstep.is_safe(each)]
            clear = {}
            if safe:
                stack = lockstep.Lockstep([block[at] for at in safe], self._start, self._rule)
                clear = dict(zip(safe, stack.run()))
            for at, problem in enumerate(block):
                if (found := clear.get(at)) is not None:
                    yield _Outcome(found[0], self._naming.named(found[1][None]))
                    continue
                try:
                    yield self.one(problem)
                except InputError as error:
                    self._refusals.append(str(error))

    def report(self, count: int) -> None:
        """One warning for all that went wrong in so many resamples."""
        refusals, sentences = self._refusals, self._troubles.sentences(count, "resamples")
        if len(refusals) == count:
            raise InputError(f"The search cannot start on any resample. {refusals[0]}")
        if sentences:
            sentences.append(
                "A selected model with no finite fit counts for inclusion, but gives no "
                "coefficients. Merge rare levels, or exclude the terms at fault."
            )
        if refusals:
            sentences.append(
                f"{len(refusals):,} of {count:,} resamples are left out, as the search cannot "
                f"start on them. {refusals[0]}"
            )
        if sentences:
            warn(" ".join(sentences))
