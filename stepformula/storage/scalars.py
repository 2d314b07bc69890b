"""Single values that are not builtins: whatever a level, a label or a constant can be."""

import datetime as dt
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from stepformula.core.engine import FitStatus

_ZONEINFO = "zoneinfo/"


class Form(NamedTuple):
    kind: type
    parts: Callable[[Any], tuple[Any, ...]]
    joined: Callable[..., Any]


def zone(tz: Any) -> Any:
    """A time zone's name in the IANA database, its fixed offset in seconds, or else itself."""
    if tz is None:
        return None
    if isinstance(tz, ZoneInfo) and tz.key:
        return _ZONEINFO + tz.key
    name = getattr(tz, "zone", None)  # pytz's
    if isinstance(name, str):
        return name
    _, found, name = str(getattr(tz, "_filename", "")).rpartition("zoneinfo/")  # dateutil's
    if found:
        return name
    offset = tz.utcoffset(None)
    return tz if offset is None else offset.total_seconds()


def unzone(stored: Any) -> Any:
    """A bare name is left to pandas, whose versions prefer different libraries for it."""
    if isinstance(stored, str) and stored.startswith(_ZONEINFO):
        return ZoneInfo(stored.removeprefix(_ZONEINFO))
    if isinstance(stored, float):
        return dt.timezone(dt.timedelta(seconds=stored))
    return pd.DatetimeTZDtype(tz=stored).tz if isinstance(stored, str) else stored


def _timestamp(instant: np.datetime64, tz: Any) -> pd.Timestamp:
    naive = pd.Timestamp(instant)
    return naive if tz is None else naive.tz_localize("UTC").tz_convert(unzone(tz))


def _datetime(text: str, tz: Any) -> dt.datetime:
    moment = dt.datetime.fromisoformat(text)
    return moment if tz is None else moment.astimezone(unzone(tz))


FORMS = {
    "complex": Form(complex, lambda v: (v.real, v.imag), complex),
    "range": Form(range, lambda v: (v.start, v.stop, v.step), range),
    "slice": Form(slice, lambda v: (v.start, v.stop, v.step), slice),
    "set": Form(set, lambda v: (list(v),), set),
    "frozenset": Form(frozenset, lambda v: (list(v),), frozenset),
    "decimal": Form(Decimal, lambda v: (str(v),), Decimal),
    "fraction": Form(Fraction, lambda v: (v.numerator, v.denominator), Fraction),
    "uuid": Form(UUID, lambda v: (str(v),), UUID),
    "date": Form(dt.date, lambda v: (v.isoformat(),), dt.date.fromisoformat),
    "time": Form(dt.time, lambda v: (v.isoformat(),), dt.time.fromisoformat),
    "datetime": Form(dt.datetime, lambda v: (v.isoformat(), zone(v.tzinfo)), _datetime),
    "timedelta": Form(dt.timedelta, lambda v: (v.days, v.seconds, v.microseconds), dt.timedelta),
    "timestamp": Form(pd.Timestamp, lambda v: (v.asm8, zone(v.tz)), _timestamp),
    "duration": Form(pd.Timedelta, lambda v: (v.asm8,), pd.Timedelta),
    "period": Form(
        pd.Period, lambda v: (v.ordinal, v.freqstr), lambda n, f: pd.Period(ordinal=n, freq=f)
    ),
    "interval": Form(pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    "NA": Form(type(pd.NA), lambda v: (), lambda: pd.NA),
    "NaT": Form(type(pd.NaT), lambda v: (), lambda: pd.NaT),
    "note": Form(FitStatus, lambda v: (int(v),), FitStatus),
}
TAGS = {form.kind: tag for tag, form in FORMS.items()}
