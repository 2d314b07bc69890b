"""The best move of a round, and the threshold that it must pass.

Under every criterion a move has a key, smaller is better, and it passes if its key is under the
threshold.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.engine import FitStatus
from stepformula.criteria.definitions import Criteria, Figures
from stepformula.criteria.rule import TESTS, Rule
from stepformula.search.path import Round


class SeparatedTies(NamedTuple):
    """What decides whether moves to or from separated fits are tied."""

    error: float  # by which the loss of such a fit may miss its limit
    wald_entry: bool  # whether additions are tested by Wald statistics


def keys(scored: Round, criteria: Criteria) -> Floats:
    """Each move's key."""
    sign = 1 if scored.adding else -1
    if scored.criterion == "f":
        return scored.statistics(criteria) * -sign
    if scored.criterion == "p":
        return scored.log_p(criteria) * sign
    return criteria.key(scored.criterion, scored.models())


def threshold(rule: Rule, adding: bool, current: Figures, criteria: Criteria) -> Any:
    """The key that a move from the current model must get under."""
    if rule.by_tests:
        limit, sign = (rule.enter, 1) if adding else (rule.remove, -1)
        assert limit is not None
        return -sign * limit if rule.criterion == "f" else sign * np.log(limit)
    value = criteria.key(rule.criterion, current)
    return np.where(value < math.inf, value - 1e-13 * abs(value), math.inf)


def best(
    scored: Round, criteria: Criteria, ties: SeparatedTies | None = None
) -> tuple[float, list[int]] | None:
    """The least key, and the positions of the moves that tie for it, the winner first.

    It is None if no move can be made. `ties` is given for a model that can be separated.
    """
    scores, found = scored.scores, keys(scored, criteria)
    found[scores.status > FitStatus.SEPARATED] = np.nan
    at = int(found.argmin())
    if not math.isfinite(found[at]):
        # Perfect fits, and models too large for AICc, have keys that cannot tell them apart.
        able = (~np.isnan(found)).nonzero()[0]
        if not len(able):
            return None
        at = int(able[np.lexsort((scores.df[able], scores.loss[able], found[able]))[0]])
    if ties is not None and FitStatus.SEPARATED in (scored.before.status, scores.status.item(at)):
        return found.item(at), _tied_under_separation(scored, criteria, ties, found, at)
    near = _equal_to(scored, criteria, at, slice(at)).nonzero()[0].tolist()
    tied = [k for k in near if scores.df[k] == scores.df[at] and not math.isnan(found[k])]
    return found.item(at), [*tied, at]


def _equal_to(scored: Round, criteria: Criteria, at: int, among: slice) -> Bools:
    """Which moves differ from one by rounding alone, whichever engine did the rounding."""
    scores = scored.scores
    if scores.statistic is not None and scored.criterion in TESTS:
        statistic = scores.statistic[at]
        return np.isclose(scores.statistic[among], statistic, rtol=1e-8, atol=0.0)
    change, loss = scores.change.item(at), scores.loss.item(at)
    slack = 1e-9 * min(change, loss) + criteria.rounding * loss
    return np.abs(scores.loss[among] - loss) <= slack


def _tied_under_separation(
    scored: Round, criteria: Criteria, ties: SeparatedTies, found: Floats, at: int
) -> list[int]:
    """The positions of the moves that tie with one to or from a separated fit, the winner first.

    Such a fit stops a little short of the limit of its deviance, and it is the limits that tie.
    Of removals that lose nothing the last wins, so that the first term in the formula stays.
    """
    scores = scored.scores
    equal = _equal_to(scored, criteria, at, slice(None))
    same_limit = np.abs(scores.loss - scores.loss[at]) <= ties.error
    if scores.statistic is None or scored.criterion not in TESTS:
        equal |= same_limit
        loses_nothing = scores.change[at] <= ties.error
    else:
        loses_nothing = scores.statistic[at] == 0
        if ties.wald_entry and scored.adding and scored.before.status != FitStatus.SEPARATED:
            equal |= same_limit  # the statistics depend on nothing but where the fits stopped
    equal &= (scores.df == scores.df[at]) & ~np.isnan(found)
    equal[at] = True
    tied = equal.nonzero()[0].tolist()
    return tied[::-1] if loses_nothing and not scored.adding else tied


def redundant_removals(scored: Round) -> list[int]:
    """The positions of the removals that lose nothing: no rank, or nothing of a perfect fit.

    The last comes first, so that of terms that repeat each other the first in the formula stays.
    """
    scores = scored.scores
    perfect = scored.before.loss == 0 and not scored.before.dispersion
    if scores.df.all() and not perfect:
        return []
    allowed = scores.status != FitStatus.INFLATION
    redundant = allowed & (scores.df == 0)
    if perfect and not redundant.any():
        redundant = allowed & (scores.loss == 0)
    return redundant.nonzero()[0][::-1].tolist()


def redundant_removal(scored: Round) -> int | None:
    """The removal that loses nothing and is made, if no constraint stands in its way."""
    return next(iter(redundant_removals(scored)), None)
