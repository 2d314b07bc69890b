"""Building a `Problem` from the user's formula, data and options.

Every public search starts with `build_problem`. It picks the kind of model, reads the data from
its source (a table in memory, chunks, a Dask DataFrame, `Moments` or `Imputations`) into a
`Sample`, and raises an error for a problem that no search could solve, such as one whose forced
terms are collinear.

Every source gives the sample a *reduction*, a small matrix with the same cross-products as the
data. That is all that a linear model needs. Other models need the rows, or must reread the chunks.
"""

import gc
from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.data.chunked.build_sample import sample_from_chunks
from stepformula.data.chunked.dask_source import DaskSource, is_dask
from stepformula.data.chunked.stream_source import StreamSource, is_stream
from stepformula.data.imputations.imputations import Imputations
from stepformula.data.imputations.source import samples_from_imputations
from stepformula.data.imputations.stacked import warn_of_stacked_imputations
from stepformula.data.memory.source import sample_from_table
from stepformula.data.memory.to_pandas import as_frame
from stepformula.data.moments.moments import Moments, summary_statistics
from stepformula.data.moments.source import sample_from_moments
from stepformula.data.sample import Sample
from stepformula.data.spanned_margins import SpanTest
from stepformula.errors import InputError, quote_items
from stepformula.formula.design.constraints import Constraints, read_constraints
from stepformula.formula.design.design import Design
from stepformula.formula.formula import reachable_terms
from stepformula.formula.parse.special_terms import has_random_terms
from stepformula.models.families import read_model
from stepformula.models.model import Model
from stepformula.options import Options
from stepformula.search.enough_rows import is_too_large
from stepformula.search.legal_moves import TermSet
from stepformula.search.pooled_problem import PooledProblem, check_pooled_rule, with_pooled_tests
from stepformula.search.problem import Problem
from stepformula.search.variance_inflation import TermInflation

# The response's norm must be between these, so that sums of squares stay well inside the range of
# a float, which is about 1e-308 to 1e308.
_MIN_RESPONSE_NORM = 1e-140
_MAX_RESPONSE_NORM = 1e140

_MANY_COLUMNS = 2_000  # from so many, garbage collection would take much of the time


def build_problem(
    formula: str,
    data: Any,
    options: Options,
    row_arguments: Iterable[Any] = (),
    subsets: bool = False,
) -> Problem:
    """Read the formula and the data, and return the checked problem.

    Parameters
    ----------
    formula
        The response and all the terms to select from.
    data
        A table in memory, chunks of one, a Dask DataFrame, `Moments` or `Imputations`.
    options
        The user's options, each already checked on its own.
    row_arguments
        Further arguments with a value for each row, such as the groups of a cross-validation.
        A dot in the formula leaves out the columns that they name.
    subsets
        Whether the problem is for a best-subset search. That fits too many models to reread
        chunks for each, so a model that would have to is refused.

    Returns
    -------
    Problem
        The sample, the kind of model and the constraints.
    """
    if isinstance(data, Imputations):
        if subsets:
            raise InputError(
                "data: subsets are ranked by information criteria, which have no sound meaning "
                "across Imputations. Use step(), which goes by pooled tests."
            )
        return _build_pooled_problem(formula, data, options)

    warn_of_stacked_imputations(data)
    # What looks like a random term may be the name of a column, such as "a|b".
    columns: Container[str] = ()
    if describe_rowless_source(data) is None and has_random_terms(formula, columns=()):
        data = as_frame(data)
        columns = data.columns
    model = read_model(formula, options, columns)
    if subsets and model.fits_by_rereading_chunks:
        _check_subsets_have_rows(data, model)

    with _garbage_collection_paused() if _has_many_columns(data) else nullcontext():
        sample = replace(
            _read_sample(formula, data, options, row_arguments, model),
            factorisation=options.engine,
            tolerance=options.effective_tolerance,
            scale=options.scale,
        )
        gamma = Problem.gamma if options.gamma is None else float(options.gamma)
        constraints = _read_term_constraints(sample.design, model, options)
        problem = Problem(
            sample, model, options=options.given, constraints=constraints, gamma=gamma
        )
        _check_problem(problem, [sample])
    return problem


def _has_many_columns(data: Any) -> bool:
    """Return whether the data is a DataFrame with thousands of columns."""
    return isinstance(data, pd.DataFrame) and data.shape[1] >= _MANY_COLUMNS


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Keep Python from looking for reference cycles for a while, unless it is stopped already.

    Each column of a table gets a few small objects, none of them garbage. Making so many at once
    would start searches of all the program's objects, which can take longer than the whole call.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _build_pooled_problem(formula: str, data: Imputations, options: Options) -> PooledProblem:
    """Return the checked problem of a search across imputed tables."""
    check_pooled_rule(options.rule)
    model = with_pooled_tests(read_model(formula, options, next(iter(data))), options)
    average, tables = samples_from_imputations(
        formula, data, options, model, fits_from_reduction=model.fits_from_reduction
    )
    problem = PooledProblem(
        replace(average, factorisation=options.engine, tolerance=options.effective_tolerance),
        model,
        options=options.given,
        constraints=_read_term_constraints(average.design, model, options),
        tables=[replace(table, factorisation=options.engine) for table in tables],
    )
    _check_problem(problem, problem.tables)
    return problem


def _check_problem(problem: Problem, samples: list[Sample]) -> None:
    """Raise an error if no search could solve a problem, whose data are these samples."""
    for sample in samples:
        problem.model.check_sample(sample)
        _check_response_magnitude(sample)
    _check_forced_terms(problem)


def describe_rowless_source(data: Any) -> str | None:
    """Return what messages call this kind of data, or None if it is one table in memory."""
    if isinstance(data, Moments | Imputations):
        return type(data).__name__
    if is_dask(data):
        return "a Dask DataFrame"
    if is_stream(data):
        return "chunks"
    return None


def _check_subsets_have_rows(data: Any, model: Model) -> None:
    """Raise an error if a search of this model's subsets is given no table in memory."""
    source = describe_rowless_source(data)
    if source is not None:
        raise InputError(
            f"family: the subsets of {model.title} need the rows in memory, and cannot be searched "
            f"from {source}. Pass a DataFrame as the data, or use step() on chunks or Dask."
        )


def _read_sample(
    formula: str, data: Any, options: Options, row_arguments: Iterable[Any], model: Model
) -> Sample:
    """Read the data in the way that suits its source. The arguments are `build_problem`'s."""
    source = describe_rowless_source(data)
    if source is None:
        return sample_from_table(
            formula,
            data,
            options,
            row_arguments,
            model,
            fits_from_reduction=model.fits_from_reduction,
            can_absorb_factor=model.can_absorb_factor,
        )

    _check_fits_without_rows(model, data, source)
    if isinstance(data, Moments):
        return sample_from_moments(formula, summary_statistics(data), options)

    # The sample keeps its source of chunks only if a model is passed that will reread them.
    rereading_model = None if model.fits_from_reduction else model
    if is_dask(data):
        return sample_from_chunks(
            formula, DaskSource(data), options, row_arguments, rereading_model
        )
    with StreamSource(data) as stream:
        return sample_from_chunks(formula, stream, options, row_arguments, rereading_model)


def _check_fits_without_rows(model: Model, data: Any, source: str) -> None:
    """Raise an error if the model needs the rows in memory. `source` describes the data."""
    can_reread = model.fits_by_rereading_chunks and not isinstance(data, Moments)
    if not (model.fits_from_reduction or can_reread):
        raise InputError(
            f"family: {model.title} needs the rows in memory, and cannot be fitted from {source}. "
            "Pass a DataFrame as the data."
        )
    if model.testing.cov_type is not None:
        raise InputError(
            f"cov_type: robust errors need the rows in memory, and cannot be had from {source}. "
            "Pass a DataFrame as the data."
        )


def _read_term_constraints(design: Design, model: Model, options: Options) -> Constraints:
    """Return the constraints that the options `together`, `alternatives` and `signs` set."""
    arguments = (options.together, options.alternatives, options.signs)
    if all(argument is None for argument in arguments):
        return Constraints()

    constraints = read_constraints(design, model.equation_names(design), *arguments)
    constrains_intercept = any(sign.term is None for sign in constraints.signs)
    if constrains_intercept and model.absorbs_intercept:  # as a Cox or ordinal model does
        raise InputError(f"signs: {model.title} has no intercept. Leave out its sign.")
    return constraints


def _check_response_magnitude(sample: Sample) -> None:
    """Raise an error if the squares of the response would overflow or underflow."""
    formula = sample.design.formula
    label = formula.variables[formula.response].label
    _, uncentred_norms = sample.reduction.norms()
    norm = uncentred_norms[-1]  # the response is the last column
    if norm != 0 and not _MIN_RESPONSE_NORM < norm < _MAX_RESPONSE_NORM:
        raise InputError(
            f"The response {label!r} is too {'large' if norm > 1 else 'small'} for its squares "
            "to be represented. Rescale it."
        )


def _check_forced_terms(problem: Problem) -> None:
    """Raise an error if the forced terms, which every model contains, cannot be fitted together.

    They cannot if one is constant, if they leave no residual degrees of freedom, or if they are
    collinear, either exactly or by the user's limit on variance inflation.
    """
    scope = problem.scope
    if not scope.forced:
        return

    # A term has no columns if one of its factors has a single level.
    constant_labels = [scope.labels[term] for term in scope.forced if not scope.block_ranges[term]]
    if constant_labels:
        raise InputError(
            f"force: {quote_items(constant_labels)} has a factor with one level in the rows used, "
            "so it is collinear with the constant. Take it out of the forced terms."
        )

    if is_too_large(problem, scope.forced):
        raise InputError(
            f"force: the forced terms leave no residual degrees of freedom in "
            f"{problem.sample.reduction.nobs:,.0f} observations. Force fewer terms."
        )

    aliased = _find_aliased_forced_terms(problem)
    if aliased:
        raise _collinearity_error([scope.labels[term] for term in aliased])
    _check_forced_inflation(problem)


def _find_aliased_forced_terms(problem: Problem) -> list[int]:
    """Return the forced terms that are aliased with others, if some term is wholly aliased.

    Empty cells cost an interaction some of its rank, which is no error. So the list is empty
    unless some term adds no rank at all. It then has every term that adds less than its width.
    """
    sample = problem.sample
    terms = sorted(set(problem.scope.forced).difference(_find_spanned_forced_margins(sample)))
    columns = problem.scope.columns(terms)
    independent_columns = sample.least_squares_engine(columns).basis
    if len(independent_columns) >= len(columns):
        return []

    # Find the rank, df, that the forced model would lose with each term.
    engine = sample.standardised.make_engine()
    engine.add(columns)
    # Without the constraints, each term is removed alone and not with its group.
    term_set = TermSet(replace(problem, constraints=Constraints()), terms)
    df = engine.score_removals(term_set.move_columns(np.array(terms))).df
    widths = np.array([len(term_set.columns_to_toggle(term)) for term in terms])

    wholly_aliased = (df == 0) & (widths > 0)
    if not wholly_aliased.any():
        return []
    return np.array(terms)[df < widths].tolist()


def _find_spanned_forced_margins(sample: Sample) -> list[int]:
    """Return the margins of forced interactions that unrelated forced terms already span.

    Forcing a:b forces its margins a and b too, so it is no mistake if one of those is redundant.
    """
    scope = sample.term_columns
    margins = {margin for term in scope.forced for margin in scope.margins.get(term, ())}
    if not margins or sample.full_rank:
        return []

    span_test = SpanTest(scope, sample.least_squares_engine())
    spanned = []
    for margin in sorted(margins):
        unrelated = set(scope.forced) - margins - reachable_terms([margin], scope.containers)
        spanned += span_test.find_spanned(unrelated, [margin])
    return spanned


def _check_forced_inflation(problem: Problem) -> None:
    """Raise an error if a forced term's variance inflation factor exceeds 1 / tolerance."""
    tolerance = problem.sample.tolerance
    if not tolerance:
        return

    scope = problem.scope
    vifs = TermInflation(problem.sample).vifs(scope.forced)
    inflated = [scope.labels[term] for term in scope.forced if vifs[term] * tolerance > 1]
    if not inflated:
        return
    if "max_vif" in problem.options:
        raise _collinearity_error(inflated, f" at max_vif={1 / tolerance:g}")
    raise _collinearity_error(inflated, f" at tolerance={tolerance:g}")


def _collinearity_error(labels: list[str], limit: str = "") -> InputError:
    """Return the error for collinear forced terms. `limit` names the option that they break."""
    verb = "are" if len(labels) > 1 else "is"
    partner = "each other" if len(labels) > 1 else "the constant or the other forced terms"
    return InputError(
        f"force: {quote_items(labels)} {verb} collinear with {partner}{limit}. Force fewer terms."
    )
