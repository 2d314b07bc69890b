"""Trying each alternative in the place of the one that is in the model."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.path import Round

if TYPE_CHECKING:
    from stepformula.search.stepwise import Search


class Swap(NamedTuple):
    """A term that enters with this key, once the removal at a position of a round is made."""

    key: float
    incoming: int
    position: int
    removals: Round


def best_swap(search: "Search", rule: Rule) -> Swap | None:
    """The best swap that improves the model, where the last rounds found no move."""
    constraints, made = search.problem.constraints, len(search.steps)
    last = [r for r in search.rounds[-2:] if r.step > made and not r.adding]
    room = rule.max_steps is None or made + 2 <= rule.max_steps
    if not (constraints.alternatives and rule.direction == "both" and last and room):
        return None
    swaps = [
        Swap(*found, at, last[0])
        for at, term in enumerate(last[0].terms.tolist())
        if constraints.alternatives_of.keys() & search.model.moved(term)
        and search.check_signs(last[0], at)
        and (found := _better_rival(search, rule, term))
    ]
    return min(swaps, default=None)


def _better_rival(search: "Search", rule: Rule, term: int) -> tuple[float, int] | None:
    """The key and the term of the best alternative, if it does better in this term's place."""
    model, criteria, current = search.model, search.criteria, search.fit
    outside = [t for t in search.problem.constraints.alternatives_of if not model.inside[t]]
    rivals = [model.moved(t)[0] for t in outside if set(model.rivals(t)) & set(model.moved(term))]
    with search.trying(term):
        search.fit = search.engine.fit()
        terms = np.intersect1d(model.legal(True, rule), [term, *rivals])
        scored = search.score_moves(terms, True, rule.criterion)
        keys, leader = ranking.keys(scored, criteria), search.leader(scored)
        limit = ranking.threshold(rule, True, search.figures, criteria)
    search.fit, own = current, keys[terms == term].min(initial=math.inf)
    if leader is None or not leader[0] < min(limit, own - 1e-10 * abs(own)):
        return None
    return leader[0], terms.item(leader[1])
