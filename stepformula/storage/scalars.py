"""Saving single values that are not plain numbers or strings, such as dates and decimals.

Any of these may be a factor's level, a row's label or a constant in a formula. Each type has a tag
and a `ScalarCodec`, which takes a value apart and rebuilds it through public constructors. For
example, ``Fraction(1, 3)`` is stored as ``("fraction", 1, 3)``.
"""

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

StoredTimeZone = str | float | dt.tzinfo | None  # see `encode_time_zone`

_ZONEINFO_PREFIX = "zoneinfo/"  # marks the stored name of a zone that was a `ZoneInfo`


class ScalarCodec(NamedTuple):
    """How to save the values of one type: ``build(*decompose(value))`` equals the value."""

    value_type: type
    decompose: Callable[[Any], tuple[object, ...]]
    build: Callable[..., object]


def encode_time_zone(tz: dt.tzinfo | None) -> StoredTimeZone:
    """Return a time zone's IANA name, or else its fixed offset in seconds, or else the zone."""
    if tz is None:
        return None
    if isinstance(tz, ZoneInfo) and tz.key:
        return _ZONEINFO_PREFIX + tz.key

    pytz_name = getattr(tz, "zone", None)
    if isinstance(pytz_name, str):
        return pytz_name

    # A zone of dateutil's records only the file that it was read from.
    _, separator, dateutil_name = str(getattr(tz, "_filename", "")).rpartition("zoneinfo/")
    if separator:
        return dateutil_name

    offset = tz.utcoffset(None)
    return tz if offset is None else offset.total_seconds()


def decode_time_zone(stored: StoredTimeZone) -> dt.tzinfo | None:
    """Rebuild a time zone from what `encode_time_zone` returned."""
    if isinstance(stored, float):
        return dt.timezone(dt.timedelta(seconds=stored))
    if not isinstance(stored, str):
        return stored
    if stored.startswith(_ZONEINFO_PREFIX):
        return ZoneInfo(stored.removeprefix(_ZONEINFO_PREFIX))
    # pandas interprets a bare name, because its versions prefer different time zone libraries.
    return pd.DatetimeTZDtype(tz=stored).tz


def _build_timestamp(instant: np.datetime64, tz: StoredTimeZone) -> pd.Timestamp:
    naive = pd.Timestamp(instant)
    return naive if tz is None else naive.tz_localize("UTC").tz_convert(decode_time_zone(tz))


def _build_datetime(iso_text: str, tz: StoredTimeZone) -> dt.datetime:
    moment = dt.datetime.fromisoformat(iso_text)
    return moment if tz is None else moment.astimezone(decode_time_zone(tz))


# By tag. The tags are in users' files, so they never change: "note" is an old name for `FitStatus`.
CODECS = {
    "complex": ScalarCodec(complex, lambda value: (value.real, value.imag), complex),
    "range": ScalarCodec(range, lambda value: (value.start, value.stop, value.step), range),
    "slice": ScalarCodec(slice, lambda value: (value.start, value.stop, value.step), slice),
    "set": ScalarCodec(set, lambda value: (list(value),), set),
    "frozenset": ScalarCodec(frozenset, lambda value: (list(value),), frozenset),
    "decimal": ScalarCodec(Decimal, lambda value: (str(value),), Decimal),
    "fraction": ScalarCodec(Fraction, lambda value: (value.numerator, value.denominator), Fraction),
    "uuid": ScalarCodec(UUID, lambda value: (str(value),), UUID),
    "date": ScalarCodec(dt.date, lambda value: (value.isoformat(),), dt.date.fromisoformat),
    "time": ScalarCodec(dt.time, lambda value: (value.isoformat(),), dt.time.fromisoformat),
    "datetime": ScalarCodec(
        dt.datetime,
        lambda value: (value.isoformat(), encode_time_zone(value.tzinfo)),
        _build_datetime,
    ),
    "timedelta": ScalarCodec(
        dt.timedelta, lambda value: (value.days, value.seconds, value.microseconds), dt.timedelta
    ),
    "timestamp": ScalarCodec(
        pd.Timestamp, lambda value: (value.asm8, encode_time_zone(value.tz)), _build_timestamp
    ),
    "duration": ScalarCodec(pd.Timedelta, lambda value: (value.asm8,), pd.Timedelta),
    "period": ScalarCodec(
        pd.Period,
        lambda value: (value.ordinal, value.freqstr),
        lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    ),
    "interval": ScalarCodec(
        pd.Interval, lambda value: (value.left, value.right, value.closed), pd.Interval
    ),
    "NA": ScalarCodec(type(pd.NA), lambda value: (), lambda: pd.NA),
    "NaT": ScalarCodec(type(pd.NaT), lambda value: (), lambda: pd.NaT),
    "note": ScalarCodec(FitStatus, lambda value: (int(value),), FitStatus),
}
TAG_BY_TYPE = {codec.value_type: tag for tag, codec in CODECS.items()}
