"""Setting a search at its first model."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stepformula.errors import InputError, listing
from stepformula.formula.formula import closure
from stepformula.problem import Problem
from stepformula.rule import Rule
from stepformula.search.record import COLLINEAR
from stepformula.search.stepwise import Search


def start_terms(problem: Problem, start: Any, rule: Rule) -> list[int]:
    """The terms that the `start` option stands for, with the forced ones and all margins."""
    scope = problem.scope
    if start is None:
        start = "full" if rule.direction == "backward" else "empty"
    if isinstance(start, str) and start in ("empty", "full"):
        terms = scope.full if start == "full" else scope.forced
    else:
        asked = problem.design.formula.find(start, "start")
        if barred := [scope.labels[term] for term in asked if term in scope.excluded]:
            raise InputError(f"start: {listing(barred)} is excluded. Remove it, or the mark.")
        terms = sorted(t for t in closure(asked + scope.forced, scope.margins) if scope.spans[t])
    least = len(terms if rule.direction == "forward" else scope.forced)
    if rule.max_terms is not None and least > rule.max_terms:
        raise InputError(
            f"max_terms={rule.max_terms} counts the forced and starting terms too, and {least} "
            "of them cannot leave. Raise it."
        )
    return terms


def begin(problem: Problem, terms: Sequence[int], rule: Rule) -> Search:
    """A search that stands at these terms, less any that the tolerance refuses."""
    check_rule(problem, rule)
    scope, refused = problem.scope, []
    if len(terms) > len(scope.forced):
        _check_room(problem, terms)
        if problem.tolerance:
            refused = _refused(problem, terms)
    kept = sorted(set(terms).difference(refused))
    return Search(problem, kept)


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
        problem.variance_for("criterion='cp'", "Give scale=, or use another criterion.")


def _check_room(problem: Problem, terms: Sequence[int]) -> None:
    columns, most = problem.scope.columns(terms), problem.criteria.max_rank
    if len(columns) + 1 > most and problem.standardised.fit(columns).rank > most:
        raise InputError(
            f"start: the starting model has {len(columns):,} columns for "
            f"{problem.reduction.nobs:,.0f} observations, which leaves no residual degrees of "
            "freedom. Search with direction='forward' or 'both' from an empty or smaller start."
        )


def _refused(problem: Problem, terms: Sequence[int]) -> list[int]:
    """Enter the terms one by one, margins first, and see which the tolerance keeps out."""
    scope, every = problem.scope, problem.design.formula.terms
    search, refused = Search(problem, scope.forced, problem.least_squares()), []
    for term in sorted(set(terms) - set(scope.forced), key=lambda at: (len(every[at]), at)):
        scored = search.score_moves(np.array([term]), True, "aic")
        if search.model.obstacle(term, True) or scored.scores.note[0] in COLLINEAR:
            refused.append(term)
        else:
            search.apply_move(scored)
    return refused
