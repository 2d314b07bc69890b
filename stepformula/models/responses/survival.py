"""Reading a survival response: Surv(time, event), or Surv(start, stop, event) for late entry.

The response that is fitted is the event indicator. The rest is kept beside it in `extras`, a dict
of arrays with an entry for each row:

    stop       the time of the event or of censoring
    start      the time of entry, if it was given
    coding     the user's code for an event, 1 or 2, which validation data must share
    absorbed   the row's group, if the risk sets split the rows into groups that are never compared

Whether two times are tied changes a fit, so times that differ only by rounding are made equal.
"""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.reduction.precision import looks_single_precision
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import CONSTANT_GROUPS, Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.levels import FactorValues

_ARITHMETIC_ROUNDING = 1e-13  # the relative difference that arithmetic can leave in equal times
_SINGLE_ROUNDING = 2.0**-24  # the relative error of rounding to single precision
_EXACT_FRACTION = 1 / 16  # a multiple of this, such as 2.5, is stored without rounding


class SurvivalData(NamedTuple):
    """The survival data of some rows. Each array has an entry for each row.

    The fields are in the order in which `CoxLikelihood` and `concordance` take them.

    Attributes
    ----------
    stop, start
        A row is at risk in (start, stop]. If `start` is None, it is at risk from the beginning.
    event
        Whether the row has an event at `stop`, or is censored there.
    strata
        The code of the row's stratum, or None if there are no strata.
    """

    stop: Floats
    event: Bools
    start: Floats | None
    strata: Ints | None

    @classmethod
    def of_rows(cls, rows: Rows) -> "SurvivalData":
        """Return the times, events and strata of the rows in use."""
        return cls(
            stop=np.asarray(rows.get("stop")),
            event=np.asarray(rows.get("response")) > 0,
            start=rows.get("start"),
            strata=rows.select_used(rows.extras["strata"]) if "strata" in rows.extras else None,
        )


def read_survival_response(raw: RawResponse) -> Response:
    """Check a response Surv(...), and return it as a Cox model fits it.

    Parameters
    ----------
    raw
        The response, with a column for each argument of Surv. The last has the event codes.

    Returns
    -------
    Response
        1 for an event and 0 for a censored row, with the `extras` listed at the top of this file.
    """
    call = raw.formula.response_call
    values = raw.values
    if call is None or call[0] != "Surv" or isinstance(values, FactorValues):
        raise InputError(
            f"{raw.subject} is not a survival time with its event. A Cox model needs "
            "Surv(time, event) or Surv(start, stop, event) on the left."
        )
    _, labels = call
    if values.shape[1] != len(labels):
        raise InputError(f"{raw.subject} needs one column for each of its arguments.")

    extras = _read_times(raw, values[:, :-1], labels[:-1])

    event_code = _find_event_code(raw, values[:, -1], labels[-1])
    event = values[:, -1] == event_code
    extras["coding"] = np.full(len(values), event_code, np.int8)

    survival = SurvivalData(
        stop=raw.select_used(extras["stop"]),
        event=raw.select_used(event),
        start=raw.select_used(extras["start"]) if "start" in extras else None,
        strata=None if raw.strata is None else raw.select_used(raw.strata),
    )
    groups = _find_compared_groups(survival)
    has_several_groups = groups.min() != groups.max()
    if has_several_groups:
        rows_in_use = slice(None) if raw.positions is None else raw.positions
        extras[CONSTANT_GROUPS] = np.zeros(len(event), np.int64)
        extras[CONSTANT_GROUPS][rows_in_use] = groups
    return Response(event.astype(float), extras=extras)


def _read_times(raw: RawResponse, times: Floats, labels: list[str]) -> dict[str, Floats]:
    """Check the columns of times, which have these labels, and return "stop" and any "start"."""
    for label, column in zip(labels, times.T):
        raw.refuse_values(column < 0, column, f"below 0 in {label!r}", "times of 0 or more")

    times = _merge_rounded_times(times)
    stop = times[:, -1].copy()
    if len(labels) != 2:
        return {"stop": stop}

    start = times[:, 0].copy()
    start_label, stop_label = labels
    fault = f"of {stop_label!r} not after {start_label!r}"
    needs = "each stop to be later than its start: correct or drop those rows"
    raw.refuse_values(stop <= start, stop, fault, needs)
    return {"stop": stop, "start": start}


def _find_event_code(raw: RawResponse, codes: Floats, label: str) -> int:
    """Return the code that marks an event: as in R, 1 for codes 0 and 1, or 2 for 1 and 2."""
    distinct = np.unique(raw.select_used(codes))
    event_code = 2 if (codes == 2).any() and 0 not in distinct else 1
    censored_code = event_code - 1

    if not np.isin(distinct, [censored_code, event_code]).all():
        listed = quote_items(int(code) if code % 1 == 0 else code for code in distinct.tolist())
        raise InputError(
            f"{raw.subject} has the event codes {listed} in {label!r}, but needs 0 and 1, 1 and 2, "
            f"or booleans. Name the event, as in {label} == {distinct[-1]:g}."
        )
    if event_code not in distinct:
        raise InputError(
            f"{raw.subject} has no events: {label!r} marks every row used as censored. An event "
            "is 1 beside 0, 2 beside 1, or True."
        )
    return event_code


def _find_compared_groups(survival: SurvivalData) -> Ints:
    """Return a code for each row, which is equal for rows that a chain of risk sets joins.

    The partial likelihood compares rows only within such a group. It is unchanged if a constant is
    added to one group's linear predictor, so a column that is constant within groups cannot be
    estimated. The groups are the strata, unless late entry breaks the chain, or a row is in no risk
    set and so is a group alone.

    Risk sets are numbered by stratum and then by time, so a row is in a run of consecutive ones.
    A new group starts at each risk set that shares no row with the one before it.
    """
    first, end, n_risk_sets = _find_risk_set_runs(survival)
    is_ever_at_risk = end > first

    # A row is in both risk set k - 1 and risk set k if first < k < end.
    size = n_risk_sets + 1
    changes = np.bincount(first[is_ever_at_risk] + 1, minlength=size)
    changes -= np.bincount(end[is_ever_at_risk], minlength=size)
    n_shared_with_previous = changes.cumsum()
    group_of_risk_set = (n_shared_with_previous == 0).cumsum()

    group_of_its_own = size + 1 + np.arange(len(first))  # above the code of any other group
    return np.where(is_ever_at_risk, group_of_risk_set[first], group_of_its_own)


def _find_risk_set_runs(survival: SurvivalData) -> tuple[Ints, Ints, int]:
    """Return `first` and `end`, such that row i is in risk sets first[i] to end[i] - 1.

    The third value is the number of risk sets: one for each event time of each stratum.
    """
    stop, event, start, strata = survival
    event_times = np.unique(stop[event])

    # One integer key orders the times of all strata: the stratum's base, plus the number of event
    # times up to that time.
    base = np.zeros(len(stop), np.int64) if strata is None else strata * (len(event_times) + 1)
    stop_keys = base + np.searchsorted(event_times, stop, "right")
    start_keys = base if start is None else base + np.searchsorted(event_times, start, "right")

    risk_set_keys = np.unique(stop_keys[event])
    first = np.searchsorted(risk_set_keys, start_keys, "right")
    end = np.searchsorted(risk_set_keys, stop_keys, "right")
    return first, end, len(risk_set_keys)


# Times that differ only by rounding


def _merge_rounded_times(times: Floats) -> Floats:
    """Return the times with those that differ only by rounding, as 0.1 + 0.2 and 0.3, made equal.

    `times` has the stops in its last column, and any starts before them. If only one of the two
    was stored in single precision, the other's times are matched with its own at that precision.
    """
    if times.shape[1] == 2:
        is_single_column = looks_single_precision(times.T)
        if is_single_column.sum() == 1:
            with np.errstate(over="ignore"):
                rounded = times.astype(np.float32).astype(float)
            times = np.where(np.isin(rounded, times[:, is_single_column]), rounded, times)

    # Each run of nearly equal times takes the value of its first.
    distinct, places = np.unique(np.nan_to_num(times).ravel(), return_inverse=True)
    starts_run = np.append(True, np.diff(distinct) > _ARITHMETIC_ROUNDING * np.abs(distinct[1:]))
    merged = distinct[starts_run][starts_run.cumsum() - 1]
    return merged[places].reshape(times.shape)


def match_rounded_times(requested: Floats, fitted: Floats, sample: Sample) -> Floats:
    """Return the requested times, each replaced by a fitted time that differs only by rounding.

    For example, 0.1 in single precision is above 0.1, and 0.7 is below 0.7. Without this, a step
    function such as a survival curve would be read on the wrong side of its step.

    Parameters
    ----------
    requested
        The times that the user asks about.
    fitted
        The times of the sample, in ascending order.
    sample
        The sample, which records whether its times were stored in single precision.
    """
    response_rounding = sample.reduction.stored_rounding[-1]
    fitted_are_single = response_rounding > _ARITHMETIC_ROUNDING
    is_single = fitted_are_single or _is_rounded_to_single(requested)
    tolerance = np.where(is_single, _SINGLE_ROUNDING, _ARITHMETIC_ROUNDING)

    above = np.searchsorted(fitted, requested).clip(max=len(fitted) - 1)
    below = (above - 1).clip(min=0)
    neighbours = fitted[[below, above]]
    nearest = np.choose(np.abs(neighbours - requested).argmin(axis=0), neighbours)
    return np.where(np.abs(nearest - requested) <= tolerance * nearest, nearest, requested)


def _is_rounded_to_single(times: Floats) -> Bools:
    """Return whether each time fits in single precision, and is no exact number such as 2.5."""
    with np.errstate(all="ignore"):
        return (times == times.astype(np.float32)) & (times % _EXACT_FRACTION > 0)
