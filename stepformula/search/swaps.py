"""Swapping a term of the model for one of its alternatives.

Under the option `alternatives`, a model has at most one of some terms, such as age and log(age).
Once age is in, no single move leads to log(age): it may not enter, and removing age makes the model
worse. So a search in both directions that has no move left tries each such exchange as a whole.
It then makes the best one in two steps, a removal and an addition.

Additions are compared by their *key*: the criterion, arranged so that smaller is better.
"""

import math
from typing import NamedTuple

import numpy as np

from stepformula.criteria.rule import Rule
from stepformula.search import ranking
from stepformula.search.best_move import find_best_moves
from stepformula.search.current_model import CurrentModel
from stepformula.search.path import Round
from stepformula.search.scoring import check_signs, score_moves

# An alternative's key must beat that of the term that it replaces by this share. Otherwise two
# forms of a variable that fit equally well could be swapped on rounding error alone.
_MIN_IMPROVEMENT = 1e-10


class Swap(NamedTuple):
    """A removal, and the addition that follows it. Swaps sort by key, then in formula order."""

    key: float  # the sort key of the addition, once the removal has been made
    incoming: int  # the term that is added
    position: int  # of the removal, in `removals`
    removals: Round  # the scored removals from the current model


def best_swap(
    current: CurrentModel, rule: Rule, last_rounds: list[Round], n_steps: int
) -> Swap | None:
    """Return the best swap that improves the model, or None if there is none.

    `last_rounds` are the scored additions to the current model and removals from it, none of which
    was worth making. `n_steps` counts the steps so far; `max_steps` must leave room for two more.
    """
    constraints = current.problem.constraints
    if not constraints.alternatives or rule.direction != "both":
        return None
    if rule.max_steps is not None and n_steps + 2 > rule.max_steps:
        return None
    removals = next((moves for moves in last_rounds if not moves.adding), None)
    if removals is None:
        return None

    swaps = []
    for position, term in enumerate(removals.terms.tolist()):
        has_alternatives = constraints.alternatives_of.keys() & current.term_set.moving_with(term)
        if has_alternatives and check_signs(current, removals, position):
            swap = _best_swap_of_term(current, rule, removals, position)
            if swap is not None:
                swaps.append(swap)
    return min(swaps, default=None)


def _best_swap_of_term(
    current: CurrentModel, rule: Rule, removals: Round, position: int
) -> Swap | None:
    """Return the best swap that begins with one removal, if it improves the model.

    The term is taken out, and then competes with its alternatives to enter. An alternative must
    both pass the rule's threshold and do better than the term itself.
    """
    outgoing = removals.terms.item(position)
    contenders = [outgoing, *_alternatives_kept_out_by(current, outgoing)]

    original_fit = current.fit
    with current.trying(outgoing):
        current.fit = current.engine.fit()
        terms = np.intersect1d(current.term_set.legal_moves(adding=True, rule=rule), contenders)
        additions = score_moves(current, terms, adding=True, criterion=rule.criterion)
        move_keys = ranking.sort_keys(additions, current.criteria)
        best = find_best_moves(current, additions)
        threshold = ranking.threshold(rule, additions.adding, current.statistics, current.criteria)
    current.fit = original_fit

    outgoing_key = move_keys[terms == outgoing].min(initial=math.inf)
    key_to_beat = min(threshold, outgoing_key - _MIN_IMPROVEMENT * abs(outgoing_key))
    if best is not None and best.key < key_to_beat:
        return Swap(best.key, terms.item(best.winner), position, removals)
    return None


def _alternatives_kept_out_by(current: CurrentModel, term: int) -> list[int]:
    """Return the additions that this term of the model, or its group, is an alternative to."""
    term_set = current.term_set
    group = set(term_set.moving_with(term))
    return [
        term_set.moving_with(other)[0]
        for other in current.problem.constraints.alternatives_of
        if not term_set.included[other]
        and group.intersection(term_set.alternatives_in_model(other))
    ]
