"""Setting a search at its first model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.criteria.rule import Rule
from stepformula.errors import InputError, quote_items
from stepformula.formula.design.constraints import SignConstraint
from stepformula.formula.formula import reachable_terms
from stepformula.search.enough_rows import is_too_large
from stepformula.search.legal_moves import Held, TermSet
from stepformula.search.path import COLLINEAR
from stepformula.search.problem import Problem
from stepformula.search.signs import wrong_signs
from stepformula.search.stepwise import Search
from stepformula.search.variance_inflation import TermInflation


def start_terms(problem: Problem, start: Any, rule: Rule) -> list[int]:
    """The terms that the `start` option stands for, with the forced ones and all margins."""
    scope = problem.scope
    if start is None:
        start = "full" if rule.direction == "backward" else "empty"
    if isinstance(start, str) and start in ("empty", "full"):
        terms = scope.full_model if start == "full" else scope.forced
    else:
        asked = problem.sample.design.formula.find_terms(start, "start")
        if barred := [scope.labels[term] for term in asked if term in scope.excluded]:
            raise InputError(f"start: {quote_items(barred)} is excluded. Remove it, or the mark.")
        needs = problem.constraints.with_groups(problem.sample.search_term_columns.margins)
        terms = sorted(
            t for t in reachable_terms(asked + scope.forced, needs) if scope.block_ranges[t]
        )
        if clash := problem.constraints.find_conflict(terms):
            raise InputError(
                f"start has {quote_items(scope.labels[term] for term in clash)}, with the forced "
                "terms and margins, but alternatives allows one of them. Start with one at most."
            )
    least = len(terms if rule.direction == "forward" else scope.forced)
    if rule.max_terms is not None and least > rule.max_terms:
        raise InputError(
            f"max_terms={rule.max_terms} counts the forced and starting terms too, and {least} "
            "of them cannot leave. Raise it."
        )
    return terms


def begin(problem: Problem, terms: Sequence[int], rule: Rule) -> Search:
    """A search that stands at these terms, less any that a constraint or the tolerance refuses."""
    check_rule(problem, rule)
    scope, held_out = problem.scope, {}
    if problem.constraints.alternatives:
        terms = _one_of_each(problem, terms, rule)
    if len(terms) > len(scope.forced):
        _check_room(problem, terms)
        if problem.sample.tolerance:
            terms = _tolerated(problem, terms)
    if problem.constraints.signs:
        asked = _without_repeats(problem, terms)
        terms = _within_reach_of_cap(problem, _with_right_signs(problem, asked, rule), rule)
        held_out = dict.fromkeys(set(asked).difference(terms), int(Held.WRONG_SIGN))
    search = Search(problem, terms)
    search.held_out = held_out
    return search


def check_rule(problem: Problem, rule: Rule) -> None:
    """Refuse a criterion that this problem cannot be searched by."""
    problem.model.check_rule(rule)
    testing = problem.model.testing
    if testing.cov_type is not None and rule.by_tests and not testing.selects_robustly:
        raise InputError(
            f"criterion={rule.criterion!r}: this Stepper was made with cov_type and an information "
            "criterion, so its tests are not robust. Make it with criterion='p'."
        )
    if rule.criterion == "cp":
        problem.sample.require_variance("criterion='cp'", "Give scale=, or use another criterion.")


def _check_room(problem: Problem, terms: Sequence[int]) -> None:
    if is_too_large(problem, terms):
        columns = problem.scope.columns(terms)
        nobs = problem.sample.reduction.nobs
        raise InputError(
            f"start: the starting model has {len(columns):,} columns for "
            f"{nobs:,.0f} observations, which leaves no residual degrees of "
            "freedom. Search with direction='forward' or 'both' from an empty or smaller start."
        )


def _tolerated(problem: Problem, terms: Sequence[int]) -> list[int]:
    """Enter the terms one by one, margins first, and keep those that the tolerance lets in."""
    scope, every = problem.scope, problem.sample.design.formula.terms
    model, ranks = (
        TermSet(problem, scope.forced),
        problem.sample.least_squares_engine(scope.columns(scope.forced)),
    )
    inflation = TermInflation(problem.sample)
    for term in sorted(terms, key=lambda at: (len(every[at]), at)):
        if model.obstacle(term, True) is not None:
            continue
        entering = np.array([term])
        scores = ranks.score_additions(model.groups(entering))
        inflation.note_moves(model, entering, True, scores)
        if scores.status[0] not in COLLINEAR:
            ranks.add(model.columns(term))
            model.toggle(term)
    return model.terms


def _one_of_each(problem: Problem, terms: Sequence[int], rule: Rule) -> list[int]:
    """Of each set of alternatives, keep the one that does best beside all the other terms."""
    scope, constraints, kept = problem.sample.search_term_columns, problem.constraints, set(terms)
    dependants, criterion = (
        constraints.with_groups(scope.containers),
        "aic" if rule.by_tests else rule.criterion,
    )
    while clash := constraints.find_conflict(kept):
        models = [kept - reachable_terms(set(clash) - {term}, dependants) for term in clash]
        models = [model for model in models if model.issuperset(scope.forced)]
        kept = min(models, key=lambda model: _standing(problem, sorted(model), criterion))
    return sorted(kept)


def _standing(problem: Problem, terms: list[int], criterion: str | float) -> tuple[bool, float]:
    """Smaller is better: first whether a model breaks a sign, then its criterion."""
    search = Search(problem, terms)
    with np.errstate(all="ignore"):
        key = np.nan_to_num(problem.criteria.key(criterion, search.figures), nan=np.inf)
    return bool(wrong_signs(problem, search.engine, terms)), float(f"{key:.11g}")


def _without_repeats(problem: Problem, terms: Sequence[int]) -> list[int]:
    """Drop the terms that add no rank, beside which a coefficient's sign has no meaning."""
    model, ranks = (
        TermSet(problem, terms),
        problem.sample.least_squares_engine(problem.scope.columns(terms)),
    )
    while len(legal := model.legal(False)):
        repeats = legal[ranks.score_removals(model.groups(legal)).df == 0].tolist()
        if not repeats:
            break
        ranks.remove(model.columns(repeats[-1]))
        model.toggle(repeats[-1])
    return model.terms


def _within_reach_of_cap(problem: Problem, terms: list[int], rule: Rule) -> list[int]:
    """A start from which removals that keep the signs lead down to `max_terms`.

    Where they end above it, the weakest term goes regardless, and then those that it leaves wrong.
    """
    while rule.max_terms is not None and len(terms) > rule.max_terms:
        search, descent = Search(problem, terms), replace(rule, max_steps=None)
        while search.model.size > rule.max_terms and search.step(descent) is not None:
            pass
        if search.model.size <= rule.max_terms or not len(legal := search.model.legal(False)):
            break
        _drop_weakest(search, legal)
        terms = _with_right_signs(problem, search.model.terms, rule)
    return terms


def _drop_weakest(search: Search, legal: Ints) -> None:
    """Take the least significant of these terms out, whatever that does to the signs."""
    with np.errstate(all="ignore"):
        log_p = search.score_moves(legal, False, "p", signs=False).log_p(search.criteria)
    search.go_to(set(search.model.terms) - set(search.model.moved(legal.item(np.argmax(log_p)))))


def _with_right_signs(problem: Problem, terms: Sequence[int], rule: Rule) -> list[int]:
    """Drop the least significant term of a wrong sign, again and again.

    One that is a margin first loses the terms that contain it. If only forced terms are wrong,
    the other terms go, the least significant first, and at last one addition may put them right.
    """
    search, scope = Search(problem, terms), problem.sample.search_term_columns
    dependants = problem.constraints.with_groups(scope.containers)
    while broken := wrong_signs(problem, search.engine, search.model.terms):
        offenders = reachable_terms(
            [s.term for s in broken if s.term is not None and scope.is_free[s.term]], dependants
        )
        legal = search.model.legal(False)
        legal = legal[np.isin(legal, list(offenders))] if offenders else legal
        if not len(legal):
            return _rescued(search, broken, rule)
        _drop_weakest(search, legal)
    return search.model.terms


def _rescued(search: Search, broken: list[SignConstraint], rule: Rule) -> list[int]:
    """The forced terms, with the best one addition that gives them their signs."""
    legal = search.model.legal(True, rule)
    with np.errstate(all="ignore"):
        scored = search.score_moves(legal, True, "aic") if len(legal) else None
        leaders = scored and not search.model.is_full(rule) and search.best_moves(scored)
    if not scored or not leaders:
        cap = "" if rule.max_terms is None else f" within max_terms={rule.max_terms}"
        raise InputError(
            f"signs: {quote_items(sign.name for sign in broken)} has the other sign, but force "
            f"keeps it in the model, and no one further term turns it{cap}. Drop its sign, or do "
            "not force it."
        )
    return sorted([*search.model.terms, *search.model.moved(scored.terms.item(leaders[1][0]))])
