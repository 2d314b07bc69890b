"""Backward elimination of the random effects that the data does not support: `reduce_random=True`.

The rule is that of R's lmerTest (Kuznetsova, Brockhoff and Christensen 2017, Journal of Statistical
Software 82). In the model with all the fixed terms, each random effect is tested by a likelihood
ratio, against a plain chi-squared. The one with the largest p-value above 0.10 leaves, and the rest
are tested again. That level is generous because the test of a variance is conservative.

A slope leaves together with its correlations. An intercept leaves only once its term has no slopes,
and a slope only once no interaction in its term contains it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from scipy import special

from stepformula.core.engine import FitStatus
from stepformula.core.mixed.fitter import MixedFitter
from stepformula.data.random_steps import RandomStep
from stepformula.data.sample import Sample
from stepformula.errors import InputError
from stepformula.formula.formula import Formula
from stepformula.formula.parse.random_terms import RandomTerm
from stepformula.formula.writing import write_interaction, write_random_term

P_REMOVE = 0.10
# Statistics are rounded to so many decimals when they are compared, so that of several variances
# of 0 the first in the formula leaves first.
_COMPARED_DECIMALS = 6


class _Removal(NamedTuple):
    """The removal of one random effect: its test, and the random terms that remain."""

    label: str
    df: int
    statistic: float
    p_value: float
    terms: list[RandomTerm]
    fitter: MixedFitter


def drop_random_effects(
    sample: Sample, build_fitter: Callable[[list[RandomTerm]], MixedFitter], reml: bool
) -> list[RandomStep]:
    """Return the model with all the formula's random terms, and then the one after each removal.

    `build_fitter` gives the fitter of any random terms, and `reml` says to test by REML.
    """
    formula = sample.design.formula
    columns = _find_full_columns(sample)

    def describe(terms: list[RandomTerm], fitter: MixedFitter) -> RandomStep:
        deviance = fitter.fit(columns, reml=False).deviance
        return RandomStep(terms, deviance, len(columns), fitter.n_variance_parameters)

    fitter = build_fitter(formula.random_terms)
    too_large = len(columns) + fitter.n_variance_parameters >= sample.reduction.nobs
    if too_large or fitter.fit(columns, reml).status == FitStatus.DIVERGED:
        raise InputError(
            "reduce_random tests the random terms in the model with all the fixed terms, which "
            "cannot be fitted to these rows. Give fewer terms, or leave the option out."
        )

    steps = [describe(formula.random_terms, fitter)]
    while True:
        current = fitter.fit(columns, reml).deviance
        best: _Removal | None = None
        for label, terms in _list_removals(formula, steps[-1].random_terms):
            smaller = build_fitter(terms)
            df = fitter.n_variance_parameters - smaller.n_variance_parameters
            if df <= 0:  # as when a lone slope would give way to an intercept
                continue
            statistic = max(smaller.fit(columns, reml).deviance - current, 0.0)
            p_value = float(special.chdtrc(df, round(statistic, _COMPARED_DECIMALS)))
            if p_value > (P_REMOVE if best is None else best.p_value):
                best = _Removal(label, df, statistic, p_value, terms, smaller)
        if best is None:
            return steps

        fitter = best.fitter
        steps.append(
            describe(best.terms, fitter)._replace(
                label=best.label, df=best.df, statistic=best.statistic, p_value=best.p_value
            )
        )


def _find_full_columns(sample: Sample) -> list[int]:
    """Return independent columns that span the model of all the fixed terms."""
    scope = sample.term_columns
    basis = sample.least_squares_engine(scope.columns(scope.full_model)).basis
    return [0, *basis] if sample.design.formula.intercept else basis


def _list_removals(
    formula: Formula, terms: list[RandomTerm]
) -> Iterator[tuple[str, list[RandomTerm]]]:
    """Yield the label of each effect that may leave, and the random terms that it would leave."""
    for position, term in enumerate(terms):
        before = terms[:position]
        after = terms[position + 1 :]
        written = write_random_term(formula, term)
        if not term.slopes:
            yield written, before + after

        for slope in term.slopes:
            if any(set(slope) < set(other) for other in term.slopes):
                continue
            rest = tuple(other for other in term.slopes if other != slope)
            # A lone slope gives way to an intercept, as in lmerTest.
            remaining = [term._replace(slopes=rest, intercept=term.intercept or not rest)]
            has_other_intercept = any(
                other.intercept and set(other.grouping) == set(term.grouping)
                for other in before + after
            )
            if not rest and has_other_intercept:
                remaining = []
            yield f"{write_interaction(formula, slope)} in {written}", before + remaining + after
