"""The selection rule: given the best addition and the best removal, which move is made?

A *move* is the addition or removal of one term. The rule is written only here. The ordinary search,
the bootstrap's batched searches and selective inference each find the best moves in their own way,
and then call `next_move`.
"""

from collections.abc import Callable
from typing import NamedTuple

from stepformula.criteria.rule import Rule
from stepformula.search.path import Round

# The two values of `adding`.
_ADDITION = True
_REMOVAL = False


class Candidate(NamedTuple):
    """The best addition or the best removal. Candidates sort by key, then in formula order."""

    key: float  # the move's value of the criterion or test, arranged so that smaller is better
    term: int  # the term that would move
    adding: bool  # whether the term would enter or leave
    passes: bool  # whether the move passes its test, or improves the criterion
    mandatory: bool = False  # whether the move is made whatever it, or any other move, scores
    scored_in: Round | None = None  # the scores of all the moves of its kind, if they were kept
    position: int = -1  # the move's position among those


def next_move(
    rule: Rule, just_added: bool, best_move: Callable[[bool], Candidate | None]
) -> Candidate | None:
    """Return the move to make, or None if the search should stop.

    Parameters
    ----------
    rule
        The direction and the criterion.
    just_added
        Whether the last step was an addition.
    best_move
        `best_move(adding)` returns the best addition or the best removal, or None if there is
        none. It is called only for the moves that the decision needs, as scoring is costly.
    """
    if rule.by_tests:
        # Efroymson's rule: entry and removal take turns, and the first move to pass is made.
        turns = (_REMOVAL, _ADDITION) if just_added else (_ADDITION, _REMOVAL)
        for adding in turns:
            move = best_move(adding) if rule.allows(adding) else None
            if move and move.passes:
                return move
        return None

    # The rule of R's step(): all moves compete, and the best is made if it improves the criterion.
    removal = best_move(_REMOVAL) if rule.allows(adding=False) else None
    if removal and removal.mandatory:
        return removal
    addition = best_move(_ADDITION) if rule.allows(adding=True) else None
    move = min(filter(None, (removal, addition)), default=None)
    return move if move and move.passes else None
