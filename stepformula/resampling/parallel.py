"""The option `n_jobs`: one job on many resamples or folds, with the same result on any cores."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.threads import one_blas_thread
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.values.table_columns import TableColumns
from stepformula.search.problem import Problem

# Below so many cells in the design, BLAS's threads cost more in waiting than they gain.
_THREADED_CELLS = 2**21


def read_jobs(n_jobs: Any) -> int | None:
    """The number of processes, which is never more than the cores. None leaves them to BLAS."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise InputError(
            f"n_jobs: expected a number of processes, or -1 for one on each core, not {n_jobs!r}."
        )
    allowed = getattr(os, "sched_getaffinity", None)
    cores, asked = len(allowed(0)) if allowed else os.cpu_count() or 1, int(n_jobs)
    return min(asked, cores) if asked > 0 else max(cores + 1 + asked, 1)


def cells(sample: Sample) -> int:
    """The size of a sample's design."""
    return len(sample.require_rows("Resampling")) * sample.design.width


def blas_for(sample: Sample, jobs: int | None) -> AbstractContextManager[Any]:
    """With `n_jobs`, BLAS has one thread a process, and so rounds alike whatever their number."""
    large = jobs is None and cells(sample) >= _THREADED_CELLS
    return nullcontext() if large else one_blas_thread()


@contextmanager
def mapped(
    make: Callable[[Problem], Callable[[Any], Any]],
    problem: Problem,
    tasks: Iterable[Any],
    jobs: int | None,
) -> Iterator[Iterator[Any]]:
    """`make(problem)(task)` for each task in order. `make` and the tasks must pickle."""
    with blas_for(problem.sample, jobs):
        if jobs is None or jobs == 1:
            yield map(make(problem), tasks)
            return
        from stepformula.resampling.workers import shared

        results: Any = shared(make(problem), partial(make, _numbers_of(problem)), tasks, jobs - 1)
        with closing(results):
            yield results


def _numbers_of(problem: Problem) -> Problem:
    """Without the user's table and functions, which may not pickle: the terms are evaluated."""
    design, rows = problem.sample.design, problem.sample.require_rows("Resampling")
    variables = [replace(v, names={}, stateful=()) for v in design.formula.variables]
    formula = replace(design.formula, variables=variables)
    codings = {
        v: replace(coding, levels=list(map(str, coding.levels)))
        for v, coding in design.codings.items()
    }
    design = replace(design, formula=formula, codings=codings, transform_states={}, categories={})
    # Of the table, a reduction looks only at the precision of the floats in expressions.
    table, blank = TableColumns(rows.frame), np.zeros(len(rows.frame), np.int8)
    computed = formula.columns_of(
        v for v in formula.needed_variables if variables[v].source is not None
    )
    found = {name: table.numeric_view(name) for name in computed}
    columns = {name: blank if values is None else values for name, values in found.items()}
    rows = replace(rows, frame=pd.DataFrame(columns, range(len(blank))), checksums={})
    reduction: Any = problem.sample.reduction
    if problem.sample.absorption:
        reduction = replace(problem.sample.absorption, design=design, rows=rows)
    return replace(
        problem, sample=replace(problem.sample, design=design, rows=rows, reduction=reduction)
    )
