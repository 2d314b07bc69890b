"""Finishing, for the tables, the scoring that a search could do without."""

import numpy as np

from stepformula.search.path import Path, Round
from stepformula.search.problem import Problem
from stepformula.search.stepwise import Search


def settle(problem: Problem, path: Path, rounds: list[Round]) -> None:
    """Fit the pending moves of some rounds of a path, and check the signs of all their moves."""
    search = None
    for scored in rounds:
        scores = scored.scores
        pending = np.flatnonzero(() if scores.pending is None else scores.pending)
        if scored.signs_checked and not len(pending):
            continue
        search = search or Search(problem, path.terms(scored.step - 1))
        search.go_to(path.terms(scored.step - 1))
        with np.errstate(all="ignore"):
            if len(pending):
                score = (
                    search.engine.score_additions if scored.adding else search.engine.score_removals
                )
                fitted = score(search.model.groups(scored.terms[pending]))
                for name in ("change", "loss", "llf", "dispersion"):
                    getattr(scores, name)[pending] = getattr(fitted, name)
            for position in () if scored.signs_checked else range(len(scored.terms)):
                search.check_signs(scored, position)
        scores.pending, scored.signs_checked = None, True
