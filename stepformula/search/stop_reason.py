"""Why a search stopped, in a sentence."""

import numpy as np

from stepformula.core.engine import FitStatus
from stepformula.criteria.rule import Rule
from stepformula.search.legal_moves import Held, TermSet
from stepformula.search.path import Round


def why_stopped(rule: Rule, model: TermSet, last: list[Round], perfect: bool) -> str:
    """`last` holds the rounds that found no move, and `perfect` says whether the fit is."""
    notes = {note for r in last if r.adding for note in np.unique(r.scores.status).tolist()}
    if not model.term_columns.is_free.any():
        return "There are no free terms to select from."
    if perfect:
        return "The fit is perfect."
    if model.is_full(rule):
        return f"max_terms={rule.max_terms} was reached."
    if not last and rule.allows(True) and len(model.legal(True)):  # a group that would not fit
        return f"max_terms={rule.max_terms} leaves no room for the terms that go together."
    if not last:
        state = "is out of" if rule.direction == "backward" else "is in"
        return f"Every free term {state} the model."
    held = {note for r in last for note in np.unique(r.scores.status).tolist()} & set(Held)
    within = " within the constraints" if held else ""
    if notes and min(notes) > FitStatus.SEPARATED and not held:
        if FitStatus.SATURATED in notes:
            return "No residual degree of freedom is left for another term."
        if FitStatus.DIVERGED not in notes and len(last) == 1:
            return "Every remaining term is collinear with the model."
    if not rule.by_tests:
        moves = {"both": "addition or removal", "forward": "addition", "backward": "removal"}
        name = rule.title if isinstance(rule.criterion, str) else "the criterion"
        return f"No {moves[rule.direction]} improves {name}{within}."
    name, better, worse = ("F", ">", "<") if rule.criterion == "f" else ("p", "<", ">")
    enter = f"outside the model has {name} {better} {rule.enter:g}"
    leave = f"in the model has {name} {worse} {rule.remove:g}"
    findings = {"forward": enter, "backward": leave, "both": f"{enter}, and none {leave}"}
    return f"No free term {findings[rule.direction]}{within}."
