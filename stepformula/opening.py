"""Opening data of any kind as a problem, and refusing one that has no answer."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from stepformula.data.frame import from_frame
from stepformula.data.moments import Moments
from stepformula.data.partitions import Partitions, is_dask
from stepformula.data.passes import from_chunks
from stepformula.data.streams import Stream, is_stream
from stepformula.data.summaries import from_moments
from stepformula.errors import InputError, listing
from stepformula.formula.reading import constant_response
from stepformula.options import Options
from stepformula.problem import Problem
from stepformula.search.scope import TermSet

_EXTENDED_COLUMNS = 2_000


def open_problem(formula: str, data: Any, options: Options, aside: Iterable[Any] = ()) -> Problem:
    """`aside` are further by-row arguments, such as groups, whose columns a dot leaves out."""
    problem = _from_any(formula, data, options, aside)
    problem.kind, problem.tolerance, problem.scale = (
        options.engine,
        options.tolerance,
        options.scale,
    )
    _check_response(problem)
    _check_engine(problem)
    _check_forced(problem)
    return problem


def _from_any(formula: str, data: Any, options: Options, aside: Iterable[Any]) -> Problem:
    if isinstance(data, Moments):
        return from_moments(formula, data, options)
    if is_dask(data):
        return from_chunks(formula, Partitions(data), options, aside)
    if is_stream(data):
        with Stream(data) as stream:
            return from_chunks(formula, stream, options, aside)
    return from_frame(formula, data, options, aside)


def _check_response(problem: Problem) -> None:
    formula, reduction = problem.design.formula, problem.reduction
    label = formula.variables[formula.response].label
    centred, raw = (norms[-1] for norms in reduction.norms())
    if problem.family is None and not centred > 4e-15 * raw:
        raise constant_response(label)
    if raw and not 1e-140 < raw < 1e140:
        raise InputError(
            f"The response {label!r} is too {'large' if raw > 1 else 'small'} for its squares "
            "to be represented. Rescale it."
        )


def _check_engine(problem: Problem) -> None:
    unsafe = problem.kind == "sweep" and problem.standardised.correlation is None
    if unsafe and problem.design.width > _EXTENDED_COLUMNS:
        raise InputError(
            f"engine='sweep': these {problem.design.width:,} columns are nearly dependent, and "
            f"it copes with at most {_EXTENDED_COLUMNS:,} such. Use engine='auto'."
        )


def _check_forced(problem: Problem) -> None:
    scope = problem.scope
    if not scope.forced:
        return
    if flat := [scope.labels[term] for term in scope.forced if not scope.spans[term]]:
        raise InputError(
            f"force: {listing(flat)} has a factor with one level in the rows used, so it is "
            "collinear with the constant. Take it out of the forced terms."
        )
    engine, columns = problem.standardised.engine(), scope.columns(scope.forced)
    engine.add(columns)
    if engine.fit().rank > problem.criteria.max_rank:
        raise InputError(
            f"force: the forced terms leave no residual degrees of freedom in "
            f"{problem.reduction.nobs:,.0f} observations. Force fewer terms."
        )
    guilty: list[int] = []
    why = ""
    if len(engine.basis) < len(columns):
        # Empty cells cost a term some of its rank; it is an error only to have none left.
        model = TermSet(scope)
        for term in scope.forced:
            model.toggle(term)
        df = engine.score_removals(model.groups(np.array(scope.forced))).df
        widths = np.array([len(model.columns(term)) for term in scope.forced])
        if ((df == 0) & (widths > 0)).any():
            guilty = np.array(scope.forced)[df < widths].tolist()
    if not guilty and problem.tolerance:
        inflated = np.array(engine.basis)[engine.inflation() * problem.tolerance > 1]
        guilty = [term for term in scope.forced if np.isin(scope.columns([term]), inflated).any()]
        why = f" at tolerance={problem.tolerance:g}"
    if guilty:
        partner = "each other" if len(guilty) > 1 else "the constant or the other forced terms"
        raise InputError(
            f"force: {listing(scope.labels[term] for term in guilty)} "
            f"{'are' if len(guilty) > 1 else 'is'} collinear with {partner}{why}. "
            "Force fewer terms."
        )
