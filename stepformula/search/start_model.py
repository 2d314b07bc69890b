"""The starting model of a search: reading the option `start`, and repairing it if need be.

Every model that a search visits obeys the options `alternatives`, `max_vif` and `signs`. But the
start that the user asks for, such as the full model of a backward search, may well break them.
`start_search` then repairs it before the first step, so the repairs are no part of the history.

A *margin* is a term that an interaction contains, as `a:b` contains `a`. The interaction is one of
the margin's *containers*, and may be in a model only together with it.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import MoveColumns
from stepformula.criteria.rule import Rule
from stepformula.errors import InputError, quote_items
from stepformula.formula.design.constraints import SignConstraint
from stepformula.formula.formula import reachable_terms
from stepformula.search.best_move import rank_as_scored
from stepformula.search.current_model import CurrentModel
from stepformula.search.enough_rows import is_too_large
from stepformula.search.legal_moves import ConstraintStatus, TermSet
from stepformula.search.path import COLLINEAR_STATUSES, Round
from stepformula.search.pooled_problem import check_pooled_rule
from stepformula.search.problem import Problem
from stepformula.search.scoring import score_moves
from stepformula.search.signs import broken_sign_constraints
from stepformula.search.stepwise import Search
from stepformula.search.variance_inflation import TermInflation

# Alternatives are compared to this many significant digits, so that rounding error breaks no tie.
_COMPARED_DIGITS = 11


def read_start_terms(problem: Problem, start: Any, rule: Rule) -> list[int]:
    """Return the terms that the option `start` stands for, with the forced ones and all margins.

    `start` is "empty", "full", or the user's terms. None means "full" for a backward search, and
    "empty" for any other.
    """
    scope = problem.scope
    if start is None:
        start = "full" if rule.direction == "backward" else "empty"
    if isinstance(start, str) and start in ("empty", "full"):
        terms = scope.full_model if start == "full" else scope.forced
    else:
        terms = _read_named_start(problem, start)

    n_staying = len(terms if rule.direction == "forward" else scope.forced)
    if rule.max_terms is not None and n_staying > rule.max_terms:
        raise InputError(
            f"max_terms={rule.max_terms} counts the forced and starting terms too, and {n_staying} "
            "of them cannot leave. Raise it."
        )
    return terms


def _read_named_start(problem: Problem, start: Any) -> list[int]:
    """Return the terms that `start` names and the forced ones, with their margins and groups."""
    scope = problem.scope
    named = problem.sample.design.formula.find_terms(start, "start")
    excluded = [scope.labels[term] for term in named if term in scope.excluded]
    if excluded:
        raise InputError(f"start: {quote_items(excluded)} is excluded. Remove it, or the mark.")

    requirements = problem.constraints.with_groups(problem.sample.search_term_columns.margins)
    required = reachable_terms(named + scope.forced, requirements)
    terms = sorted(term for term in required if scope.block_ranges[term])  # those with columns

    conflict = problem.constraints.find_conflict(terms)
    if conflict:
        raise InputError(
            f"start has {quote_items(scope.labels[term] for term in conflict)}, with the forced "
            "terms and margins, but alternatives allows one of them. Start with one at most."
        )
    return terms


def start_search(problem: Problem, terms: Sequence[int], rule: Rule) -> Search:
    """Return a search that starts from these terms, repaired so as to obey the constraints.

    The repairs are for `alternatives`, then for the limit on variance inflation, and then for
    `signs`. An error is raised if the rule does not suit the problem, if the model is too large
    for the rows, or if a forced term cannot be given its sign.
    """
    check_rule(problem, rule)
    if problem.constraints.alternatives:
        terms = _keep_one_of_each_alternative(problem, terms, rule)

    if len(terms) > len(problem.scope.forced):
        _check_enough_rows(problem, terms)
        if problem.sample.tolerance:
            terms = _keep_terms_within_tolerance(problem, terms)

    problem.check_estimable(terms, "start")

    removed: dict[int, int] = {}  # the terms that are dropped for the signs, with that reason
    if problem.constraints.signs:
        nonredundant = _drop_redundant_terms(problem, terms)
        terms = _repair_signs(problem, nonredundant, rule)
        terms = _make_max_terms_reachable(problem, terms, rule)
        dropped = set(nonredundant).difference(terms)
        removed = dict.fromkeys(dropped, int(ConstraintStatus.WRONG_SIGN))
    return Search(problem, terms, removed_from_start=removed)


def check_rule(problem: Problem, rule: Rule) -> None:
    """Raise an error if this problem cannot be searched by the rule's criterion."""
    if problem.is_pooled:
        check_pooled_rule(rule)
    problem.model.check_rule(rule)
    testing = problem.model.testing
    if testing.cov_type is not None and rule.by_tests and not testing.has_robust_tests:
        raise InputError(
            f"criterion={rule.criterion!r}: this Stepper was made with cov_type and an information "
            "criterion, so its tests are not robust. Make it with criterion='p'."
        )
    lacks_default_test = testing.entry == "lr" and problem.model.default_test != "lr"
    if rule.by_tests and lacks_default_test and "test" not in problem.options:
        raise InputError(
            f"criterion={rule.criterion!r}: this Stepper was made with an information criterion, "
            f"so it has no {problem.model.wald_test_name} tests. Make it with criterion='p'."
        )
    if rule.criterion == "cp":
        problem.sample.require_variance("criterion='cp'", "Give scale=, or use another criterion.")


def _check_enough_rows(problem: Problem, terms: Sequence[int]) -> None:
    """Raise an error if the starting model leaves no residual degrees of freedom."""
    if is_too_large(problem, terms):
        columns = problem.scope.columns(terms)
        nobs = problem.sample.reduction.nobs
        raise InputError(
            f"start: the starting model has {len(columns):,} columns for "
            f"{nobs:,.0f} observations, which leaves no residual degrees of "
            "freedom. Search with direction='forward' or 'both' from an empty or smaller start."
        )


# Alternatives


def _keep_one_of_each_alternative(problem: Problem, terms: Sequence[int], rule: Rule) -> list[int]:
    """Return the terms with only one of each set of alternatives: the best by the criterion.

    A search by tests compares them by AIC or, if the kind of model has none, by their p-values.
    """
    scope = problem.sample.search_term_columns
    dependants = problem.constraints.with_groups(scope.containers)
    criterion = _criterion_for_repairs(problem) if rule.by_tests else rule.criterion

    kept = set(terms)
    while conflict := problem.constraints.find_conflict(kept):
        # For each alternative, the model without the others and the terms that depend on those.
        models = [kept - reachable_terms(set(conflict) - {term}, dependants) for term in conflict]
        allowed = [model for model in models if model.issuperset(scope.forced)]
        shared = sorted(set.intersection(*models))
        kept = min(allowed, key=lambda model: _model_key(problem, sorted(model), criterion, shared))
    return sorted(kept)


def _criterion_for_repairs(problem: Problem) -> str:
    """Return the criterion that compares starting models, where the rule's own does not."""
    return "aic" if problem.model.has_information_criteria else "p"


def _model_key(
    problem: Problem, terms: list[int], criterion: str | float, shared: list[int]
) -> tuple[bool, float]:
    """Return a key that sorts models with the right signs first, and then by the criterion.

    Under the criterion "p", a model is tested against the terms that all the models have, `shared`.
    """
    current = CurrentModel(problem, terms)
    with np.errstate(all="ignore"):
        if criterion == "p":
            key = _log_p_against(current, shared)
        else:
            key = problem.criteria.ranking_key(criterion, current.statistics)
        key = np.nan_to_num(key, nan=np.inf)
    breaks_a_sign = bool(broken_sign_constraints(problem, current.engine, terms))
    return breaks_a_sign, float(f"{key:.{_COMPARED_DIGITS}g}")


def _log_p_against(current: CurrentModel, smaller: list[int]) -> float:
    """Return the log p-value of the test of the current model against some of its terms."""
    scope = current.problem.scope
    tested = np.setdiff1d(scope.columns(current.term_set.terms), scope.columns(smaller))
    scores = current.engine.score_removals(MoveColumns.of_one_move(tested))
    no_term = np.array([-1])  # the move is of several terms, and is never recorded
    removal = Round(
        1, adding=False, criterion="p", before=current.fit, terms=no_term, scores=scores
    )
    return removal.log_p(current.criteria).item()


# The limit on variance inflation


def _keep_terms_within_tolerance(problem: Problem, terms: Sequence[int]) -> list[int]:
    """Enter the terms one by one, margins first, and return those that the tolerance lets in."""
    scope = problem.scope
    variables_of = problem.sample.design.formula.terms
    term_set = TermSet(problem, scope.forced)
    engine = problem.sample.least_squares_engine(scope.columns(scope.forced))
    inflation = TermInflation(problem.sample)

    for term in sorted(terms, key=lambda term: (len(variables_of[term]), term)):
        if term_set.why_illegal(term, adding=True) is not None:
            continue
        entering = np.array([term])
        scores = engine.score_additions(term_set.move_columns(entering))
        inflation.mark_moves_over_limit(term_set, entering, adding=True, scores=scores)
        if scores.status[0] not in COLLINEAR_STATUSES:
            engine.add(term_set.columns_to_toggle(term))
            term_set.toggle(term)
    return term_set.terms


# Signs


def _drop_redundant_terms(problem: Problem, terms: Sequence[int]) -> list[int]:
    """Return the terms less those that add no rank, which leave the others' signs undetermined."""
    term_set = TermSet(problem, terms)
    engine = problem.sample.least_squares_engine(problem.scope.columns(terms))
    while len(removable := term_set.legal_moves(adding=False)):
        lost_rank = engine.score_removals(term_set.move_columns(removable)).df
        redundant = removable[lost_rank == 0].tolist()
        if not redundant:
            break
        engine.remove(term_set.columns_to_toggle(redundant[-1]))
        term_set.toggle(redundant[-1])
    return term_set.terms


def _repair_signs(problem: Problem, terms: Sequence[int], rule: Rule) -> list[int]:
    """Drop the least significant term of a wrong sign until all are right, and return the rest.

    If `a` has the wrong sign, an interaction such as `a:b` must leave before it. If only forced
    terms or the intercept are wrong, the other terms leave instead, the least significant first.
    If that does not put the signs right, one term is added that does.
    """
    current = CurrentModel(problem, terms)
    scope = problem.sample.search_term_columns
    dependants = problem.constraints.with_groups(scope.containers)

    while broken := broken_sign_constraints(problem, current.engine, current.term_set.terms):
        wrong_terms = [sign.term for sign in broken if sign.term is not None]
        to_drop = reachable_terms([term for term in wrong_terms if scope.is_free[term]], dependants)
        removable = current.term_set.legal_moves(adding=False)
        if to_drop:
            removable = removable[np.isin(removable, list(to_drop))]
        if not len(removable):
            return _add_term_that_corrects_signs(current, broken, rule)
        _drop_least_significant(current, removable)
    return current.term_set.terms


def _drop_least_significant(current: CurrentModel, terms: Ints) -> None:
    """Remove the one of these terms with the largest p-value, whatever that does to the signs."""
    with np.errstate(all="ignore"):
        removals = score_moves(current, terms, adding=False, criterion="p", defer_signs=True)
        log_p = removals.log_p(current.criteria)
    leaving = current.term_set.moving_with(terms.item(np.argmax(log_p)))
    current.go_to(set(current.term_set.terms) - set(leaving))


def _add_term_that_corrects_signs(
    current: CurrentModel, broken: list[SignConstraint], rule: Rule
) -> list[int]:
    """Return the model's terms with the best addition that makes every sign right.

    If there is no such addition, raise an error that names the `broken` constraints.
    """
    term_set = current.term_set
    addable = term_set.legal_moves(adding=True, rule=rule)
    best = None
    if len(addable) and not term_set.is_full(rule):
        with np.errstate(all="ignore"):
            criterion = _criterion_for_repairs(current.problem)
            additions = score_moves(current, addable, adding=True, criterion=criterion)
            best = rank_as_scored(current, additions)

    if best is None:
        limit = "" if rule.max_terms is None else f" within max_terms={rule.max_terms}"
        raise InputError(
            f"signs: {quote_items(sign.name for sign in broken)} has the other sign, but force "
            f"keeps it in the model, and no one further term turns it{limit}. Drop its sign, or do "
            "not force it."
        )
    return sorted([*term_set.terms, *term_set.moving_with(addable.item(best.winner))])


def _make_max_terms_reachable(problem: Problem, terms: list[int], rule: Rule) -> list[int]:
    """Return a start from which removals that keep the signs right lead down to `max_terms`.

    A trial search from `terms` may get stuck above `max_terms`, if every removal that is left
    would turn some sign. The least significant term is then dropped anyway, the signs are
    repaired, and the result is tried as the start.
    """
    while rule.max_terms is not None and len(terms) > rule.max_terms:
        trial = Search(problem, terms)
        trial_rule = replace(rule, max_steps=None)
        while trial.term_set.size > rule.max_terms and trial.step(trial_rule) is not None:
            pass
        if trial.term_set.size <= rule.max_terms:
            break

        removable = trial.term_set.legal_moves(adding=False)
        if not len(removable):
            break
        _drop_least_significant(trial, removable)
        terms = _repair_signs(problem, trial.term_set.terms, rule)
    return terms
