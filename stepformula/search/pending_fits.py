"""Finishing the scores that a search left unfinished, when a table needs them.

At each step a search scores *rounds* of moves: all the additions of a term, or all the removals. To
save time, it fits a move and checks it against the option `signs` only if the move might win. The
other moves are left *pending*, with a lower bound on the deviance in place of a fit. A result's
tables report every move, so the rest of the work is done when they are first needed.
"""

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.search.current_model import CurrentModel
from stepformula.search.path import Path, Round
from stepformula.search.problem import Problem
from stepformula.search.scoring import check_all_signs

# The fields of `MoveScores` that hold bounds while a move is pending. The others are exact.
_BOUNDED_FIELDS = ("change", "loss", "llf", "dispersion")


def finish_scoring(problem: Problem, path: Path, rounds: list[Round]) -> None:
    """Fit the pending moves of some rounds of a path, and check the signs of all their moves.

    The rounds are updated in place, so a second call has nothing to do.
    """
    current: CurrentModel | None = None  # made only if there is work, as it costs a fit
    for moves in rounds:
        is_pending = moves.scores.pending
        pending = np.flatnonzero(() if is_pending is None else is_pending)
        if moves.signs_checked and not len(pending):
            continue

        terms = path.terms(moves.step - 1)  # of the model that these moves were scored from
        current = current or CurrentModel(problem, terms)
        current.go_to(terms)
        with np.errstate(all="ignore"):
            if len(pending):
                _fit_moves(current, moves, pending)
            if not moves.signs_checked:
                check_all_signs(current, moves)
        moves.scores.pending = None


def _fit_moves(current: CurrentModel, moves: Round, positions: Ints) -> None:
    """Fit the moves at these positions of a round, and replace their bounds by the results."""
    engine = current.engine
    score = engine.score_additions if moves.adding else engine.score_removals
    fitted = score(current.term_set.move_columns(moves.terms[positions]))
    for name in _BOUNDED_FIELDS:
        getattr(moves.scores, name)[positions] = getattr(fitted, name)
