"""The selection rule: given the best addition and the best removal, which move is made?

This is its only statement. The plain search, the batched resampler and selective inference each
find the best moves in their own way, and ask `next_move`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from stepformula.criteria.rule import Rule


class Candidate(NamedTuple):
    """The best addition or the best removal. Candidates sort by key, then in formula order."""

    key: float  # smaller is better
    term: int
    adding: bool
    passes: bool  # its test, or whether it improves the criterion
    due: bool = False  # a removal that is made whatever any other move scores
    origin: Any = None  # whatever the caller needs to make the move


def next_move(
    rule: Rule, just_added: bool, best: Callable[[bool], Candidate | None]
) -> Candidate | None:
    """The move to make, or None to stop. `best(adding)` scores one kind of move when asked."""
    if rule.by_tests:
        # Efroymson's rule: entry and removal take turns, and the first move to pass is made.
        for adding in (False, True) if just_added else (True, False):
            if rule.allows(adding) and (move := best(adding)) and move.passes:
                return move
        return None

    # R's rule: all moves compete, and the best is made if it improves the criterion.
    removal = best(False) if rule.allows(False) else None
    if removal and removal.due:
        return removal
    addition = best(True) if rule.allows(True) else None
    move = min(filter(None, (removal, addition)), default=None)
    return move if move and move.passes else None
