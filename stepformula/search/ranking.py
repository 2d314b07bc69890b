"""The best move of a round, and whether it is good enough."""

import math
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import Fit, FitStatus
from stepformula.models.criteria import Criteria
from stepformula.search.record import Round
from stepformula.search.rule import Rule


class Pick(NamedTuple):
    """Ordered best first: by the key, and then as in the formula."""

    key: float
    term: int
    position: int


def best(scored: Round, criteria: Criteria) -> Pick | None:
    """None if no move of the round can be made."""
    scores, keys = scored.scores, _keys(scored, criteria)
    if scored.adding or criteria.generalised:
        keys[scores.note > FitStatus.SEPARATED] = np.nan
    at = int(keys.argmin())
    if not math.isfinite(keys[at]):
        # Perfect fits, and models too large for AICc, have keys that cannot tell them apart.
        able = (~np.isnan(keys)).nonzero()[0]
        if not len(able):
            return None
        at = int(able[np.lexsort((scores.df[able], scores.loss[able], keys[able]))[0]])
    # Moves that differ by rounding alone are tied, whichever engine did the rounding.
    change, loss = scores.change.item(at), scores.loss.item(at)
    slack = 1e-9 * min(change, loss) + (1e-11 if criteria.generalised else 1e-13) * loss
    for tied in (np.abs(scores.loss[:at] - loss) <= slack).nonzero()[0].tolist():
        if scores.df[tied] == scores.df[at] and not math.isnan(keys[tied]):
            return Pick(keys.item(at), scored.terms.item(tied), tied)
    return Pick(keys.item(at), scored.terms.item(at), at)


def _keys(scored: Round, criteria: Criteria) -> Floats:
    """Smaller is better."""
    if scored.criterion == "f":
        return scored.statistics(criteria) * (-1 if scored.adding else 1)
    if scored.criterion == "p":
        return scored.log_p(criteria) * (1 if scored.adding else -1)
    return criteria.key(scored.criterion, *scored.models())


def threshold(rule: Rule, adding: bool, current: Fit, criteria: Criteria) -> float:
    """The key that a move must get under."""
    if rule.by_tests:
        limit = rule.enter if adding else rule.remove
        assert limit is not None
        if rule.criterion == "f":
            return -limit if adding else limit
        return float(np.log(limit)) * (1 if adding else -1)
    loss, rank, constant, llf = current[:4]
    value = float(criteria.key(rule.criterion, loss, rank, llf, constant))
    if math.isnan(value) or value == math.inf:
        return math.inf
    return value - 1e-13 * abs(value)


def redundant_removal(scored: Round) -> int | None:
    """A removal that loses nothing: of no rank, or from a perfect fit that stays perfect.

    Of terms that repeat each other the last goes, so that the first in the formula stays.
    """
    scores = scored.scores
    if not scores.df.all():
        return int((scores.df == 0).nonzero()[0][-1])
    if scored.before.loss == 0 and not scores.loss.all():
        return int((scores.loss == 0).nonzero()[0][-1])
    return None
