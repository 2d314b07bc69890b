"""The sentence that says why a search found no further move: a result's `stop_reason`."""

from collections.abc import Iterable

from stepformula.core.engine import FitStatus, is_ruled_out
from stepformula.criteria.rule import Rule
from stepformula.search.current_model import CurrentModel
from stepformula.search.legal_moves import ConstraintStatus
from stepformula.search.path import Round

_MOVES_BY_DIRECTION = {"both": "addition or removal", "forward": "addition", "backward": "removal"}


def why_stopped(current: CurrentModel, rule: Rule, last_rounds: list[Round]) -> str:
    """Return why the rule calls for no move from the current model.

    `last_rounds` are the additions and removals that were scored from that model. The list is
    empty if there were none to score. Where several reasons hold, the first one tested is given.
    """
    term_set = current.term_set
    if not term_set.term_columns.is_free.any():
        return "There are no free terms to select from."
    if current.fits_perfectly:
        return "The fit is perfect."
    if term_set.is_full(rule):
        return f"max_terms={rule.max_terms} was reached."

    if not last_rounds:
        # An addition that is legal, and yet was not scored, is a group too large for max_terms.
        if rule.allows(adding=True) and len(term_set.legal_moves(adding=True)):
            return f"max_terms={rule.max_terms} leaves no room for the terms that go together."
        where = "out of" if rule.direction == "backward" else "in"
        return f"Every free term is {where} the model."

    if _statuses(last_rounds).intersection(ConstraintStatus):  # `signs` or `alternatives`
        return f"{_describe_unmet_criterion(rule)} within the constraints."

    addition_statuses = _statuses(moves for moves in last_rounds if moves.adding)
    if addition_statuses and all(map(is_ruled_out, addition_statuses)):
        if FitStatus.SATURATED in addition_statuses:
            return "No residual degree of freedom is left for another term."
        scored_only_additions = len(last_rounds) == 1
        if FitStatus.DIVERGED not in addition_statuses and scored_only_additions:
            return "Every remaining term is collinear with the model."
    return f"{_describe_unmet_criterion(rule)}."


def _statuses(rounds: Iterable[Round]) -> set[int]:
    """Return the statuses that occur among the moves of these rounds."""
    return {status for moves in rounds for status in moves.scores.status.tolist()}


def _describe_unmet_criterion(rule: Rule) -> str:
    """Return a sentence, without its full stop, that says that no move meets the criterion."""
    if not rule.by_tests:
        criterion = rule.title if isinstance(rule.criterion, str) else "the criterion"
        return f"No {_MOVES_BY_DIRECTION[rule.direction]} improves {criterion}"

    significant = "F >" if rule.criterion == "f" else "p <"
    insignificant = "F <" if rule.criterion == "f" else "p >"
    can_enter = f"outside the model has {significant} {rule.enter:g}"
    can_leave = f"in the model has {insignificant} {rule.remove:g}"
    if rule.direction == "forward":
        return f"No free term {can_enter}"
    if rule.direction == "backward":
        return f"No free term {can_leave}"
    return f"No free term {can_enter}, and none {can_leave}"
