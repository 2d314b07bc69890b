"""The response Surv(time, event) or Surv(start, stop, event), checked and read."""

from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.data.reduction.precision import looks_single_precision
from stepformula.data.response import RawResponse, Response
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.levels import FactorValues

_SAME_TIME = 1e-13  # the relative difference that arithmetic on times can leave between equals
_SAME_SINGLE_TIME = 2.0**-24  # the relative error of rounding to single precision
_EXACT_FRACTION = 1 / 16  # a multiple of this, such as 2.5, is stored without rounding


class Survival(NamedTuple):
    """Rows that are at risk in (start, stop]."""

    stop: Floats
    event: Bools
    start: Floats | None
    strata: Ints | None

    @classmethod
    def of(cls, rows: Rows) -> "Survival":
        """The times, events and strata of the rows in use."""
        strata = rows.used(rows.extras["strata"]) if "strata" in rows.extras else None
        event = np.asarray(rows.get("response")) > 0
        return cls(np.asarray(rows.get("stop")), event, rows.get("start"), strata)

    def linked(self) -> Ints:
        """A code for each set of rows that risk sets join. Only within one are rows compared.

        These are the strata, unless some row is never at risk at an event or late entry breaks
        the chain of risk sets.
        """
        stop, event, start, strata = self
        clock = np.unique(stop[event])
        base = np.zeros(len(stop), np.int64) if strata is None else strata * (len(clock) + 1)
        stops = base + np.searchsorted(clock, stop, "right")
        starts = base if start is None else base + np.searchsorted(clock, start, "right")
        keys = np.unique(stops[event])
        first, last = (np.searchsorted(keys, ends, "right") for ends in (starts, stops))
        present, size = last > first, len(keys) + 1
        bridges = np.bincount(first[present] + 1, minlength=size)
        bridges -= np.bincount(last[present], minlength=size)
        sets = (bridges.cumsum() == 0).cumsum()
        return np.where(present, sets[first], size + 1 + np.arange(len(stop)))


def read_survival(raw: RawResponse) -> Response:
    """The events as the response, with the times as extras."""
    call, values = raw.formula.response_call, raw.values
    if call is None or call[0] != "Surv" or isinstance(values, FactorValues):
        raise InputError(
            f"{raw.subject} is not a survival time with its event. A Cox model needs "
            "Surv(time, event) or Surv(start, stop, event) on the left."
        )
    if values.shape[1] != len(call[1]):
        raise InputError(f"{raw.subject} needs one column for each of its arguments.")
    *labels, status = call[1]
    for label, times in zip(labels, values.T):
        raw.refuse(times < 0, times, f"below 0 in {label!r}", "times of 0 or more")
    times = _tidied(values[:, :-1])
    extras = {"stop": times[:, -1].copy()}
    if len(labels) == 2:
        start = extras["start"] = times[:, 0].copy()
        what = f"of {labels[1]!r} not after {labels[0]!r}"
        needs = "each stop to be later than its start: correct or drop those rows"
        raw.refuse(extras["stop"] <= start, extras["stop"], what, needs)
    code = _event_code(raw, values[:, -1], status)
    event, extras["coding"] = values[:, -1] == code, np.full(len(values), code, np.int8)
    used = (None if v is None else raw.used(v) for v in (extras.get("start"), raw.strata))
    linked = Survival(raw.used(extras["stop"]), raw.used(event), *used).linked()
    if np.ptp(linked):
        extras["absorbed"] = np.zeros(len(event), np.int64)
        extras["absorbed"][slice(None) if raw.positions is None else raw.positions] = linked
    return Response(event.astype(float), None, extras)


def _event_code(raw: RawResponse, codes: Floats, label: str) -> int:
    """As in R, the codes are 0 and 1, or else 1 for censored and 2 for an event."""
    seen = np.unique(raw.used(codes))
    event = 2 if (codes == 2).any() and 0 not in seen else 1
    if not np.isin(seen, [event - 1, event]).all():
        shown = quote_items(int(code) if code % 1 == 0 else code for code in seen.tolist())
        raise InputError(
            f"{raw.subject} has the event codes {shown} in {label!r}, but needs 0 and 1, 1 and 2, "
            f"or booleans. Name the event, as in {label} == {seen[-1]:g}."
        )
    if event not in seen:
        raise InputError(
            f"{raw.subject} has no events: {label!r} marks every row used as censored. An event "
            "is 1 beside 0, 2 beside 1, or True."
        )
    return event


def matched_times(wanted: Floats, fitted: Floats, sample: Sample) -> Floats:
    """Times that the user asks about, each replaced by the fitted time that it stands for, if any.

    The two may differ by rounding: 0.1 in single precision is above 0.1, and 0.7 is below 0.7. A
    step function would then be read on the wrong side of its step. `fitted` is sorted.
    """
    single = sample.reduction.stored_rounding[-1] > _SAME_TIME or _is_rounded_to_single(wanted)
    tolerance = np.where(single, _SAME_SINGLE_TIME, _SAME_TIME)
    above = np.searchsorted(fitted, wanted).clip(max=len(fitted) - 1)
    neighbours = fitted[[(above - 1).clip(min=0), above]]
    nearest = np.choose(np.abs(neighbours - wanted).argmin(axis=0), neighbours)
    return np.where(np.abs(nearest - wanted) <= tolerance * nearest, nearest, wanted)


def _is_rounded_to_single(times: Floats) -> Bools:
    """Whether each time fits in single precision, and is no exact number such as 3 or 2.5."""
    with np.errstate(all="ignore"):
        return (times == times.astype(np.float32)) & (times % _EXACT_FRACTION > 0)


def _tidied(times: Floats) -> Floats:
    """Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, made equal.

    `times` has the stops in its last column, and any starts before them. If only one of the two
    was stored in single precision, the other's times are matched with its own at that precision.
    """
    if times.shape[1] == 2 and (single := looks_single_precision(times.T)).sum() == 1:
        with np.errstate(over="ignore"):
            rounded = times.astype(np.float32).astype(float)
        times = np.where(np.isin(rounded, times[:, single]), rounded, times)
    distinct, places = np.unique(np.nan_to_num(times).ravel(), return_inverse=True)
    new = np.append(True, np.diff(distinct) > _SAME_TIME * np.abs(distinct[1:]))
    return distinct[new][new.cumsum() - 1][places].reshape(times.shape)
