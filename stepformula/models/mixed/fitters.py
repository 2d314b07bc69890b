"""Turning a sample and some random terms into the fitter of a linear or generalised mixed model."""

from collections.abc import Sequence

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.matrices.dense import as_design_matrix
from stepformula.core.mixed.elimination import MAX_DENSE_EFFECTS, TooManyCrossedEffects
from stepformula.core.mixed.laplace import LaplaceFitter
from stepformula.core.mixed.linear import LinearFitter, LinearResponse
from stepformula.core.mixed.random_design import RandomColumns, RandomDesign
from stepformula.core.newton.objective import Objective
from stepformula.data.groupings import code_groups
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items
from stepformula.formula.design.design import Design
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.formula.writing import write_random_term


def random_columns(design: Design, rows: Rows, term: RandomTerm) -> Floats:
    """Return the columns (k, n_rows) on the left of a random term's bar."""
    return rows.matrix(design, [subterm.product for subterm in design.random_subterms(term)])


def build_linear_fitter(sample: Sample, terms: Sequence[RandomTerm]) -> LinearFitter:
    """Return the fitter of the linear mixed models that have these random terms."""
    rows = sample.require_rows("Fitting a mixed model")
    reduction = sample.reduction
    weights = np.ones(len(rows)) if rows.combined_weights is None else rows.combined_weights
    random = _build_random_design(sample, terms, weights / reduction.nobs)

    values, offset, _, _ = rows.likelihood_arrays()
    if offset is not None:
        values = values - offset
    # The response is the reduction's last column. It is centred if the other columns are.
    reduced_response = reduction.uncentred(slice(-1, None))
    centre = 0.0
    if sample.design.formula.intercept:
        centre = float(reduction.column_means()[-1])
        reduced_response[0] = 0.0
    response = LinearResponse(
        values - centre, centre, weights, reduction.nobs, reduction.log_weights
    )

    all_columns = _list_all_columns(sample)
    reduced = np.column_stack([sample.standardised_columns(all_columns), reduced_response])
    columns = as_design_matrix(sample.matrix).columns(all_columns)
    return LinearFitter(random, columns, response, reduced)


def build_laplace_fitter(
    sample: Sample, terms: Sequence[RandomTerm], likelihood: Likelihood
) -> LaplaceFitter:
    """Return the fitter of the mixed models that have these random terms and this likelihood."""
    random = _build_random_design(
        sample, terms, likelihood.prior_weights / likelihood.prior_weights.sum()
    )
    reduced = sample.standardised_columns(_list_all_columns(sample))
    return LaplaceFitter(random, Objective(sample.matrix, likelihood), reduced)


def _list_all_columns(sample: Sample) -> list[int]:
    """Return the indices of a sample's columns, which start with the constant."""
    _, spreads = sample.scaling
    return list(range(len(spreads)))


def _build_random_design(
    sample: Sample, terms: Sequence[RandomTerm], whitening_weights: Floats
) -> RandomDesign:
    """Return the random design of these terms, or raise an error if it is too large to fit."""
    design = sample.design
    rows = sample.require_rows("Fitting a mixed model")
    columns = [
        RandomColumns(code_groups(design, rows, term.grouping), random_columns(design, rows, term))
        for term in terms
    ]
    try:
        return RandomDesign(columns, whitening_weights)
    except TooManyCrossedEffects as excess:
        crossed = [write_random_term(design.formula, terms[term]) for term in excess.terms]
        raise InputError(
            f"formula: {quote_items(crossed)} is crossed with the factor that has the most levels, "
            f"and has {excess.count:,} random effects. The limit is {MAX_DENSE_EFFECTS:,}. Leave "
            "out a random term or a slope, or merge rare levels."
        ) from None
