"""Choosing among the maxima of Firth's penalised log-likelihood, which may have several.

The penalty rewards information. An outlying row gives much of that while its probability is
moderate, and none once it is near 0 or 1. So in small data there can be one maximum at which the
penalty *holds* such a row at a moderate probability, and another at which it has *released* it.

That needs a row whose linear predictor is very uncertain. If there is none, a maximum is *well
determined*, and is accepted wherever its climb began. Otherwise the answer must not depend on the
models that a search met before. The climb is then made from fixed starts, and made again with the
likeliest rows held or released, for as long as that finds a higher maximum. None of those starts
depends on how the columns are coded. This usually finds the highest maximum, but is no proof of it.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.firth.objective import PenalisedLikelihood, Point
from stepformula.core.firth.solver import Ascent, climb, newton_step

# A maximum is well determined if no row's linear predictor has a larger variance than this. A row
# that the penalty alone holds has a probability of 3/4, and a variance of 16/3.
_MAX_SETTLED_VARIANCE = 4.0
# One maximum is higher than another only if by more than this.
_MIN_RISE = 1e-7

# A row is held if its leverage is in this range. At 1 it has a coefficient to itself, so that
# releasing it could not help the other rows.
_MIN_HELD_LEVERAGE = 0.5
_MAX_HELD_LEVERAGE = 0.9999
_N_ROWS_TO_RELEASE = 2
_RELEASING_CHANGE = 6.0  # in the row's linear predictor
# A row has been released if its linear predictor is beyond the first. It is held at the second.
_MIN_RELEASED_ETA = 3.0
_HELD_ETA = 1.0
# Multiplying all coefficients by this releases many rows at once, if the data is nearly separated.
_DILATION = 4.0
# A start is not worth a climb if it is lower than the maximum by this, for each coefficient.
_MAX_FALL_PER_COEFFICIENT = 10.0


def maximise(likelihood: PenalisedLikelihood, guess: Point | None = None) -> Ascent:
    """Return the maximum over all coefficients. A `guess` may save time, but changes nothing."""
    if guess is not None and is_well_determined(ascent := climb(likelihood, guess)):
        return ascent
    ascent = climb(likelihood, likelihood.evaluate(_flat_start(likelihood)))
    return find_higher_maximum(likelihood, ascent, free=None)


def maximise_within(
    likelihood: PenalisedLikelihood, maximum: Ascent, free: Floats, guess: Point | None = None
) -> Ascent:
    """Return the maximum over a smaller model, under the penalty of the whole one.

    Parameters
    ----------
    likelihood, maximum
        The whole model's function, and its maximum over all coefficients.
    free : shape (k, n_free)
        Orthonormal vectors of coefficients that span the smaller model.
    guess
        A point of the smaller model that may save time, but changes nothing.
    """
    if guess is not None and is_well_determined(ascent := climb(likelihood, guess, free)):
        return ascent

    # The first start is the smaller model's fit to a quadratic that stands for the likelihood.
    information = likelihood.information(maximum.point)
    nearest = newton_step(information, information @ maximum.coefficients, free)
    ascent = climb(likelihood, likelihood.evaluate(nearest), free)
    if is_well_determined(ascent):
        return ascent

    ascent = _climb_again(likelihood, ascent, [free @ (_flat_start(likelihood) @ free)], free)
    return find_higher_maximum(likelihood, ascent, free)


def is_well_determined(ascent: Ascent) -> bool:
    """Return whether a climb ended at a maximum where no row's prediction is very uncertain."""
    return ascent.has_converged and ascent.slope.eta_variances.max() <= _MAX_SETTLED_VARIANCE


def find_higher_maximum(
    likelihood: PenalisedLikelihood, ascent: Ascent, free: Floats | None
) -> Ascent:
    """Return the highest maximum that holding and releasing rows leads to, or else `ascent` itself.

    `free` has the orthonormal directions in which the coefficients may move, or is None for all.
    """
    n_free = len(ascent.step) if free is None else free.shape[1]
    while n_free and ascent.has_converged and not is_well_determined(ascent):
        starts = _list_further_starts(likelihood, ascent, free)
        highest = _climb_again(likelihood, ascent, starts, free)
        if highest is ascent:
            break
        ascent = highest
    return ascent


def _flat_start(likelihood: PenalisedLikelihood) -> Floats:
    """Return the coefficients that come nearest to giving every row the overall log odds."""
    rows = likelihood.rows
    log_odds = np.log((rows.successes.sum() + 0.5) / (rows.failures.sum() + 0.5))
    return likelihood.coordinates(log_odds - rows.offset)


def _climb_again(
    likelihood: PenalisedLikelihood, first: Ascent, starts: Iterable[Floats], free: Floats | None
) -> Ascent:
    """Return the highest of a first climb and those from further starts. The earliest wins ties."""
    best = first
    max_fall = _MAX_FALL_PER_COEFFICIENT * len(first.step)
    for start in map(likelihood.evaluate, starts):
        if best.has_converged and start.value < best.value - max_fall:
            continue
        other = climb(likelihood, start, free)
        if other.has_converged and (not best.has_converged or other.value > best.value + _MIN_RISE):
            best = other
    return best


def _list_further_starts(
    likelihood: PenalisedLikelihood, ascent: Ascent, free: Floats | None
) -> Iterator[Floats]:
    """Yield coefficients from which a climb may reach another maximum than this one."""
    coefficients = ascent.coefficients
    information = likelihood.information(ascent.point)

    dilation = (_DILATION - 1) * (coefficients - _flat_start(likelihood))
    yield coefficients + newton_step(information, information @ dilation, free)

    for row, eta_change in (*_rows_to_release(ascent), *_rows_to_hold(likelihood, ascent)):
        # Of the moves that change this row's linear predictor, this disturbs the others least.
        direction = newton_step(information, likelihood.basis[:, row], free)
        yield coefficients + direction * eta_change / (direction @ likelihood.basis[:, row])


def _rows_to_release(ascent: Ascent) -> list[tuple[int, float]]:
    """Return the held rows of most leverage, each with the change in eta that releases it."""
    leverages = ascent.slope.leverages
    held = np.flatnonzero((leverages > _MIN_HELD_LEVERAGE) & (leverages < _MAX_HELD_LEVERAGE))
    chosen = held[np.argsort(-leverages[held])[:_N_ROWS_TO_RELEASE]]
    return [(row, _RELEASING_CHANGE * np.sign(ascent.point.residuals[row])) for row in chosen]


def _rows_to_hold(likelihood: PenalisedLikelihood, ascent: Ascent) -> list[tuple[int, float]]:
    """Return the released row, if any, that it may pay to hold, with the change in eta for that.

    For a row whose eta has variance v, a change d costs the likelihood about d² / 2v. At even odds
    the row has the weight m / 4, and so adds log(1 + v m / 4) / 2 to the penalty.
    """
    eta = ascent.point.eta
    variances = ascent.slope.eta_variances
    changes = _HELD_ETA * np.sign(eta) - eta
    gains = np.log1p(variances * likelihood.rows.trials / 4) - changes**2 / variances
    gains[np.abs(eta) < _MIN_RELEASED_ETA] = 0.0
    row = int(gains.argmax())
    return [(row, changes[row])] if gains[row] > 0 else []
