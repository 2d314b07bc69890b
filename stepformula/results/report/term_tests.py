"""One p-value for each whole term of a report, and the models that have one term each.

A term is tested by removing it, as `drop1` does, but whether or not it is forced. A term that an
interaction contains is removed from the model without that interaction (a type II test), so that
the result depends on no reference level.
"""

from dataclasses import replace

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import EngineFit
from stepformula.core.pooling.rubin import pooled_wald_test
from stepformula.core.statistics.sandwich import wald_statistic
from stepformula.data.sample import Sample
from stepformula.formula.design.constraints import Constraints
from stepformula.formula.design.design import Design
from stepformula.formula.formula import reachable_terms
from stepformula.models.fits.model_fit import ModelFit
from stepformula.models.fits.pooled_fit import PooledFit
from stepformula.models.hypothesis_tests import name_test
from stepformula.search.current_model import CurrentModel
from stepformula.search.problem import Problem
from stepformula.search.scoring import score_moves


class TermTester:
    """Fits and tests any terms of a problem, free of the constraints on its search.

    Parameters
    ----------
    problem, terms
        The problem, and the terms of the model that is reported. If it has a factor in place of an
        intercept, every model gets an intercept, so that a test is of the differences between the
        levels and not of their being 0.

    Attributes
    ----------
    can_refit
        Whether other models can be fitted. That needs the rows, unless the model is fitted by
        least squares and its covariance is not robust.
    """

    def __init__(self, problem: Problem, terms: list[int]) -> None:
        model = problem.model
        is_robust = model.testing.cov_type is not None
        self.can_refit = problem.has_rows or not model.inference_needs_rows
        has_wald_default = model.default_test == "wald" and "test" not in problem.options
        if is_robust or has_wald_default or not self.can_refit:  # to agree with the intervals
            model = replace(model, testing=replace(model.testing, entry="wald", removal="wald"))

        problem = replace(problem, model=model, constraints=Constraints())
        problem = problem.with_samples_changed(_without_search_settings)
        if any(_supplies_constant(problem.sample.design, term) for term in terms):
            problem = problem.with_samples_changed(_with_intercept)
        self._problem = problem

    @property
    def test_name(self) -> str:
        """The name of the test, to complete "the ... test"."""
        problem = self._problem
        testing = problem.model.testing
        if testing.removal == "lr" and problem.criteria.distribution == "F":
            return "F"
        pooled = "pooled " if problem.is_pooled else ""
        robust = "robust " if testing.cov_type else ""
        penalised = "penalised " if problem.model.is_penalised else ""
        name = name_test(testing.removal, problem.model.wald_test_name)
        return f"{pooled}{robust}{penalised}{name}"

    def test_terms(self, fit: ModelFit) -> dict[int, float]:
        """Return the p-value of each term of a fit."""
        variables = {term: set(fit.sample.design.formula.terms[term]) for term in fit.terms}
        interactions = [term for term in fit.terms if len(variables[term]) > 1]
        terms_by_containers: dict[frozenset[int], list[int]] = {}
        for term in fit.terms:
            containers = [other for other in interactions if variables[term] < variables[other]]
            terms_by_containers.setdefault(frozenset(containers), []).append(term)

        p_values = dict.fromkeys(fit.terms, np.nan)
        for left_out, tested in terms_by_containers.items():
            if self.can_refit:
                terms = [term for term in fit.terms if term not in left_out]
                p_values |= _test_removals(
                    CurrentModel(self._problem, terms), tested, fit.search_fit
                )
            elif not left_out:
                p_values |= {term: self._test_coefficients(fit, term) for term in tested}
        return p_values

    def fit_alone(self, term: int) -> tuple[ModelFit, float]:
        """Return the fit of one term with only its margins, and the term's p-value there."""
        problem = self._problem
        with_margins = reachable_terms([term], problem.scope.margins)
        terms = sorted(with_margins.intersection(problem.scope.full_model))
        current = CurrentModel(problem, terms)
        return problem.fit(terms, current.fit), _test_removals(current, [term], current.fit)[term]

    def _test_coefficients(self, fit: ModelFit, term: int) -> float:
        """Return the p-value of the Wald test of a term's coefficients, which needs no rows."""
        is_in_term = [subterm.term == term for subterm in fit.subterms for _ in subterm.names]
        first_reported = int(fit.model.absorbs_intercept)
        n_equations = len(fit.model.equation_names(fit.sample.design))
        tested = np.flatnonzero(np.tile(is_in_term[first_reported:], n_equations))
        fits = fit.fits if isinstance(fit, PooledFit) else [fit]
        if not fits[0].estimable[tested].all() or _supplies_constant(fit.sample.design, term):
            return np.nan

        estimates = np.array([each.estimates[tested] for each in fits])
        roots = np.array([each.covariance_root[tested] for each in fits])
        covariances = roots @ roots.transpose(0, 2, 1)
        df_denom: Floats | None
        if isinstance(fit, PooledFit):
            test = pooled_wald_test(estimates, covariances, fit.complete_df)
            chi2 = test.f_value * len(tested)
            df_denom = np.array([test.df_denom])
        else:
            chi2 = wald_statistic(estimates[0], covariances[0])
            own_df = fit.denominator_df(np.eye(len(fit.estimates))[tested])
            df_denom = None if own_df is None else np.array([own_df])
        _, log_p = self._problem.criteria.wald_or_score_test(
            np.array([chi2]), np.array([len(tested)]), fit.search_fit.rank, df_denom
        )
        return float(np.exp(log_p[0]))


def _without_search_settings(sample: Sample) -> Sample:
    """Return a sample that has no limit on collinearity, and from which any term can leave."""
    if sample.absorption:  # an absorbed factor cannot leave, so it gets columns of its own
        sample = replace(sample, reduction=replace(sample.absorption, rows=None).full_reduction)
    return replace(sample, tolerance=None) if sample.tolerance else sample


def _supplies_constant(design: Design, term: int) -> bool:
    """Return whether a term of factors supplies the constant that its formula lacks."""
    constant_block = ()
    return not design.formula.intercept and constant_block in design.term_blocks[term]


def _with_intercept(sample: Sample) -> Sample:
    """Return a sample whose formula has an intercept. Its design has the constant in any case."""
    formula = replace(sample.design.formula, intercept=True)
    return replace(sample, design=replace(sample.design, formula=formula))


def _test_removals(current: CurrentModel, terms: list[int], whole: EngineFit) -> dict[int, float]:
    """Return the p-value of removing each of some terms from a model.

    An F test takes its denominator from the `whole` model, with all interactions, as `anova` does.
    """
    with np.errstate(all="ignore"):
        moves = score_moves(current, np.array(terms), adding=False, criterion="p")
        is_wald_or_score = moves.scores.statistic is not None
        if not is_wald_or_score:
            moves = replace(moves, before=whole)
        return dict(zip(terms, np.exp(moves.log_p(current.criteria)).tolist()))
