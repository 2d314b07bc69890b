"""Errors and warnings for random terms whose variances the data cannot determine."""

from collections.abc import Collection, Iterator

import numpy as np

from stepformula.core.arrays import Floats, Ints
from stepformula.core.mixed.linear import MIN_RANDOM_RESIDUAL
from stepformula.core.mixed.random_design import find_whitener
from stepformula.data.groupings import code_groups, is_nested
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, warn
from stepformula.formula.design.design import Design
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.formula.writing import write_random_term
from stepformula.models.mixed.fitters import random_columns


def check_random_terms(sample: Sample, residual: str | None) -> None:
    """Raise an error if a random term cannot be estimated, and warn if one looks like a mistake.

    `residual` names the variation within a row that an effect for each row could not be told from.
    It is None if there can be such effects, as there can for counts.
    """
    design = sample.design
    rows = sample.require_rows("A mixed model")
    intercept_groups: list[Ints] = []
    for term, groups, subject in _describe_terms(sample):
        if not groups.any():
            raise InputError(
                f"{subject} has only one group in the rows used, and a variance between groups "
                "needs two or more. Leave that term out."
            )
        columns = random_columns(design, rows, term)
        _check_columns(design, term, columns, subject)
        if residual is not None:
            _check_enough_rows(sample.reduction.nobs, groups, len(columns), subject, residual)
        _warn_of_or_read_as_random_term(term, groups, columns, subject)
        if term.intercept:
            _warn_of_spanning_terms(design, rows, groups, subject)
            _warn_of_same_groups(groups, intercept_groups, subject)
            intercept_groups.append(groups)


def check_variation_within_groups(sample: Sample) -> None:
    """Raise an error if the groups of a random intercept leave a linear model no residual."""
    response, offset, _, _ = sample.require_rows("A mixed model").likelihood_arrays()
    centred = response if offset is None else response - offset
    centred = centred - centred.mean()
    for term, groups, subject in _describe_terms(sample):
        within = centred - _group_means(centred, groups)[groups]
        if term.intercept and not within @ within > MIN_RANDOM_RESIDUAL * (centred @ centred):
            raise InputError(
                f"{subject} leaves no residual variance, as the response is constant within its "
                "groups, or all but constant. Keep one row of each group, and leave that term out."
            )


def describe_separated_groups(sample: Sample, terms: Collection[RandomTerm]) -> list[str]:
    """Return a sentence for each of these terms whose groups have only successes or failures."""
    rows = sample.require_rows("A mixed model")
    response, *_ = rows.likelihood_arrays()
    sentences = []
    for term in terms:
        means = _group_means(response, code_groups(sample.design, rows, term.grouping))
        if term.intercept and np.isin(means, (0, 1)).all():
            sentences.append(
                f"{write_random_term(sample.design.formula, term)!r} separates the response: no "
                "group has both outcomes. Its variance has no finite estimate, so the fit cannot "
                "be trusted. Keep one row of each group, and leave that term out."
            )
    return sentences


def _describe_terms(sample: Sample) -> Iterator[tuple[RandomTerm, Ints, str]]:
    """Yield each of the formula's random terms, its rows' groups, and the start of its messages."""
    design = sample.design
    rows = sample.require_rows("A mixed model")
    for term in design.formula.random_terms:
        subject = f"formula: {write_random_term(design.formula, term)!r}"
        yield term, code_groups(design, rows, term.grouping), subject


def _group_means(values: Floats, groups: Ints) -> Floats:
    """Return the mean of the values in each group."""
    return np.bincount(groups, values) / np.bincount(groups)


def _check_columns(design: Design, term: RandomTerm, columns: Floats, subject: str) -> None:
    """Raise an error if a random term's columns, of shape (k, n_rows), are collinear."""
    has_one_level = any(design.widths[variable] == 0 for variable in term.slope_variables)
    if has_one_level or not find_whitener(columns, np.ones(columns.shape[1])).any(axis=0).all():
        raise InputError(
            f"{subject} has a slope that is constant in the rows used, or collinear with its other "
            "slopes. Leave that slope out."
        )


def _check_enough_rows(
    nobs: float, groups: Ints, n_columns: int, subject: str, residual: str
) -> None:
    """Raise an error if a random term has as many effects as there are observations."""
    n_groups = int(groups.max()) + 1
    if n_groups >= nobs:
        raise InputError(
            f"{subject} has a group for each of the {nobs:,.0f} rows, so its variance cannot be "
            f"told from {residual}. Group by a column whose values repeat, or leave that term out."
        )
    if n_groups * n_columns >= nobs:
        raise InputError(
            f"{subject} has {n_groups * n_columns:,} random effects for {nobs:,.0f} observations, "
            f"so its variances cannot be told from {residual}. Leave out a slope."
        )


def _warn_of_or_read_as_random_term(
    term: RandomTerm, groups: Ints, columns: Floats, subject: str
) -> None:
    """Warn of a term (a | b) whose two sides are both true or false, as those of an 'or' are."""
    if term.slopes and groups.max() == 1 and np.isin(columns, (0, 1)).all():
        warn(
            f"{subject} is read as a random term, and has only two groups to estimate its "
            "variances from. If you meant a logical 'or', write it as in I(a | b)."
        )


def _warn_of_same_groups(groups: Ints, earlier_groups: list[Ints], subject: str) -> None:
    """Warn if a random intercept divides the rows as an earlier one does."""
    if any(other.max() == groups.max() and is_nested(groups, other) for other in earlier_groups):
        warn(
            f"{subject} has an intercept for the same groups of rows as an earlier random term, so "
            "only the sum of their variances can be estimated. Leave one of the intercepts out."
        )


def _warn_of_spanning_terms(design: Design, rows: Rows, groups: Ints, subject: str) -> None:
    """Warn of a fixed term of factors that gives each group of a random intercept its own mean."""
    formula = design.formula
    for term in formula.usable_terms:
        factors = formula.terms[term]
        if not all(variable in design.codings for variable in factors):
            continue
        n_cells = np.prod([len(design.codings[variable].levels) for variable in factors])
        if n_cells > groups.max() and is_nested(code_groups(design, rows, factors), groups):
            warn(
                f"{subject} has no variance to estimate in a model with {formula.labels[term]!r}, "
                "which gives each of its groups a mean of its own. Exclude that term, or leave out "
                "the random one."
            )
            return
