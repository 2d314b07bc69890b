"""Opening data of any kind as a problem, and refusing one that has no answer."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from stepformula.data.frame import from_frame
from stepformula.data.margins import SpanTest
from stepformula.data.moments import Moments, sums_of
from stepformula.data.partitions import Partitions, is_dask
from stepformula.data.passes import from_chunks
from stepformula.data.sample import Sample
from stepformula.data.streams import Stream, is_stream
from stepformula.data.summaries import from_moments
from stepformula.errors import InputError, listing
from stepformula.formula.constraints import Constraints, read_constraints
from stepformula.formula.formula import closure
from stepformula.models.families import read_model
from stepformula.models.model import Model
from stepformula.options import Options
from stepformula.problem import Problem
from stepformula.search.inflation import TermInflation
from stepformula.search.moves import TermSet
from stepformula.search.room import is_too_large


def open_problem(
    formula: str, data: Any, options: Options, aside: Iterable[Any] = (), subsets: bool = False
) -> Problem:
    """`aside` are further by-row arguments, such as groups, whose columns a dot leaves out.

    A search of `subsets` fits too many models to make passes over chunks for them.
    """
    model = read_model(formula, options)
    if subsets and model.by_passes and (source := without_rows(data)):
        raise InputError(
            f"family: the subsets of {model.title} need the rows in memory, and cannot be searched "
            f"from {source}. Pass a DataFrame as the data, or use step() on chunks or Dask."
        )
    sample = _read(formula, data, options, aside, model)
    given = {field.name: getattr(sample, field.name) for field in fields(Sample)}
    given |= {
        "factorisation": options.engine,
        "tolerance": options.least_tolerance,
        "scale": options.scale,
    }
    problem = Problem(**given, model=model, options=options.given)
    problem.gamma = problem.gamma if options.gamma is None else float(options.gamma)
    constraints = options.together, options.alternatives, options.signs
    if any(given is not None for given in constraints):
        problem.constraints = read_constraints(
            sample.design, model.equations(sample.design), *constraints
        )
    if model.absorbs_intercept and any(sign.term is None for sign in problem.constraints.signs):
        raise InputError(f"signs: {model.title} has no intercept. Leave out its sign.")
    model.check_sample(problem)
    _check_size(problem)
    _check_forced(problem)
    return problem


def without_rows(data: Any) -> str | None:
    """What the data is, if it is not a table in memory."""
    if isinstance(data, Moments):
        return "Moments"
    return "a Dask DataFrame" if is_dask(data) else "chunks" if is_stream(data) else None


def _read(formula: str, data: Any, options: Options, aside: Iterable[Any], model: Model) -> Sample:
    if (source := without_rows(data)) is None:
        return from_frame(formula, data, options, aside, model)
    if not (model.reducible or (model.by_passes and not isinstance(data, Moments))):
        raise InputError(
            f"family: {model.title} needs the rows in memory, and cannot be fitted from {source}. "
            "Pass a DataFrame as the data."
        )
    if model.testing.cov_type is not None:
        raise InputError(
            f"cov_type: robust errors need the rows in memory, and cannot be had from {source}. "
            "Pass a DataFrame as the data."
        )
    if isinstance(data, Moments):
        return from_moments(formula, sums_of(data), options)
    iterated = None if model.reducible else model
    if is_dask(data):
        return from_chunks(formula, Partitions(data), options, aside, iterated)
    with Stream(data) as stream:
        return from_chunks(formula, stream, options, aside, iterated)


def _check_size(problem: Problem) -> None:
    formula, raw = problem.design.formula, problem.reduction.norms()[1][-1]
    label = formula.variables[formula.response].label
    if raw and not 1e-140 < raw < 1e140:
        raise InputError(
            f"The response {label!r} is too {'large' if raw > 1 else 'small'} for its squares "
            "to be represented. Rescale it."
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
    if is_too_large(problem, scope.forced):
        raise InputError(
            f"force: the forced terms leave no residual degrees of freedom in "
            f"{problem.reduction.nobs:,.0f} observations. Force fewer terms."
        )
    guilty: list[int] = []
    why = ""
    needed = sorted(set(scope.forced).difference(_spanned_forced_margins(problem)))
    columns = scope.columns(needed)
    if len(problem.least_squares(columns).basis) < len(columns):
        engine = problem.standardised.engine()
        engine.add(columns)
        # Empty cells cost a term some of its rank; it is an error only to have none left.
        model = TermSet(replace(problem, constraints=Constraints()), needed)
        df = engine.score_removals(model.groups(np.array(needed))).df
        widths = np.array([len(model.columns(term)) for term in needed])
        if ((df == 0) & (widths > 0)).any():
            guilty = np.array(needed)[df < widths].tolist()
    if not guilty and problem.tolerance:
        factors = TermInflation(problem).factors(scope.forced)
        guilty = [term for term in scope.forced if factors[term] * problem.tolerance > 1]
        why = f" at tolerance={problem.tolerance:g}"
        why = f" at max_vif={1 / problem.tolerance:g}" if "max_vif" in problem.options else why
    if guilty:
        partner = "each other" if len(guilty) > 1 else "the constant or the other forced terms"
        raise InputError(
            f"force: {listing(scope.labels[term] for term in guilty)} "
            f"{'are' if len(guilty) > 1 else 'is'} collinear with {partner}{why}. "
            "Force fewer terms."
        )


def _spanned_forced_margins(problem: Problem) -> list[int]:
    """The margins that a forced interaction brings, and that unrelated forced terms span."""
    scope = problem.scope
    margins = {margin for term in scope.forced for margin in scope.margins.get(term, ())}
    if not margins or problem.full_rank:
        return []
    span_test = SpanTest(scope, problem.least_squares())
    spanned = []
    for margin in sorted(margins):
        unrelated = set(scope.forced) - margins - closure([margin], scope.containers)
        spanned += span_test.spanned(unrelated, [margin])
    return spanned
