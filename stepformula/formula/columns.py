"""Reading a column of any type as numbers or as a factor."""

import datetime
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, listing
from stepformula.formula.decoding import as_text, decoded_column, decoded_levels
from stepformula.formula.foreign import Unreadable, from_arrow
from stepformula.formula.levels import Factor, Levels, ordering
from stepformula.formula.unlisted import UnlistedLevels

Values = Floats | Factor  # numbers keep their dtype until they are used; missing ones are NaN

_DATES = datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64


def read_column(series: pd.Series, label: str) -> Values:
    """A column as numbers if it holds numbers, and otherwise as a factor."""
    series = _without_arrow(series)
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiu":
        return series.to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        return read_factor(series, label)
    if types.is_complex_dtype(dtype):
        raise InputError(f"{label!r} holds complex numbers. Use its real part or its modulus.")
    if types.is_numeric_dtype(dtype) and not types.is_bool_dtype(dtype):
        return series.to_numpy(dtype=float_type(dtype), na_value=np.nan)
    codes, names = _factorise(series, label)
    kinds: set[Any] = set(map(type, names))
    if kinds != {bool} and all(issubclass(kind, Real | Decimal) for kind in kinds):
        try:
            return np.array([*names, np.nan], dtype=float)[codes]
        except OverflowError:
            raise InputError(f"{label!r} holds numbers beyond 1e308. Rescale it.") from None
    if any(issubclass(kind, _DATES) for kind in kinds):
        raise InputError(
            f"{label!r} holds dates or times. Use a number made from it, such as .dt.year or "
            "elapsed days, wrap it in C() if it is a factor, or leave it out."
        )
    return _sorted_factor(codes, names, explicit=False)


def float_type(dtype: Any) -> np.dtype[Any]:
    """The numpy floats that hold a numeric type's values: single precision stays single."""
    plain = getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", dtype)
    return plain if isinstance(plain, np.dtype) and plain.kind == "f" else np.dtype(float)


def read_factor(series: pd.Series, label: str) -> Factor:
    """A column as a factor, whatever its type."""
    series = _without_arrow(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, names = decoded_levels(series.array.codes, series.dtype.categories.tolist())
        return Factor(np.asarray(codes), Levels(names, names, explicit=True))
    return _sorted_factor(*_factorise(series, label), explicit=True)


def _without_arrow(series: pd.Series) -> pd.Series:
    """An Arrow-backed column in pandas' own types, whose methods differ in small ways."""
    if not isinstance(series.dtype, pd.ArrowDtype):
        return series
    return pd.Series(from_arrow(series.array.__arrow_array__()), series.index, name=series.name)


def _check_readable(series: pd.Series, label: str) -> None:
    if series.dtype == object and len(series) and isinstance(first := series.iloc[0], Unreadable):
        raise InputError(
            f"{label!r} has the type {first.dtype}, with values that pandas cannot hold. Cast it "
            "to numbers or text, or leave it out."
        )


def _factorise(series: pd.Series, label: str) -> tuple[Any, list[Any]]:
    _check_readable(series, label)
    try:
        codes, names = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"{label!r} holds lists or other containers. Give one value a row, or leave it out."
        ) from error
    names = names.tolist()
    if any(issubclass(kind, np.generic) for kind in set(map(type, names))):
        names = [n.item() if isinstance(n, np.number | np.bool_ | np.str_) else n for n in names]
    return decoded_levels(codes, names)


def _sorted_factor(codes: Any, names: list[Any], explicit: bool) -> Factor:
    order = ordering(names)
    places = np.full(len(names) + 1, -1, dtype=np.int32)
    places[order] = np.arange(len(names))
    return Factor(places[codes], Levels([names[at] for at in order], explicit=explicit))


def read_result(result: Any, rows: int, label: str, index: pd.Index | None = None) -> Values:
    """What an expression gave: one column, several numeric ones, or a call of C()."""
    boxed = type(result).__module__ == "patsy.categorical"
    data = result.data if boxed else result
    labelled = isinstance(data, pd.Series | pd.DataFrame)
    if labelled and index is not None and len(data) == rows and not data.index.equals(index):
        raise InputError(
            f"{label!r} has another index than the data, so their rows may not correspond. Give "
            "it the data's index with .reindex(), or use .to_numpy() to match by position."
        )
    if not isinstance(data, pd.Series | pd.Categorical | np.ndarray):
        data = np.asarray(data, dtype=object if isinstance(data, list) else None)
    if data.ndim == 2 and data.shape[1] == 1:
        data = data[:, 0]
    if data.ndim not in ((1,) if boxed else (1, 2)) or len(data) != rows:
        raise InputError(
            f"{label!r} must give a value for each of the {rows:,} rows, but its shape is "
            f"{data.shape}."
        )
    if data.ndim == 2:
        parts = [read_column(pd.Series(column), label) for column in data.T]
        if not parts or any(isinstance(part, Factor) for part in parts):
            raise InputError(f"{label!r} gives several columns, which must all be numbers.")
        return np.array(parts, dtype=float).T
    if not boxed:
        return read_column(pd.Series(data, copy=True), label)
    factor = read_factor(pd.Series(data), label)
    levels = replace(factor.levels, contrast=_with_text_reference(result.contrast))
    if result.levels is None:
        return Factor(factor.codes, levels)
    names = pd.Index(list(map(as_text, result.levels)), tupleize_cols=False).tolist()
    codes = factor.coded_as(names)
    unlisted = (codes < 0) & (factor.codes >= 0)
    if unlisted.any():
        shown = listing(levels.names[code] for code in np.unique(factor.codes[unlisted]))
        problem = f"{label!r}: the data has {shown}, which levels= does not list."
        raise InputError(problem) from UnlistedLevels(problem, unlisted)
    return Factor(codes, replace(levels, names=names, declared=names))


def _with_text_reference(contrast: Any) -> Any:
    """Return a contrast that names its level as text, where it was given as bytes."""
    from patsy import Sum, Treatment

    if type(contrast) is Treatment:
        return Treatment(as_text(contrast.reference))
    return Sum(as_text(contrast.omit)) if type(contrast) is Sum else contrast


def absent(values: Values) -> Bools:
    if isinstance(values, Factor):
        return values.codes < 0
    return np.isnan(values) if values.ndim == 1 else np.asarray(np.isnan(values).any(axis=1))


def for_expression(
    series: pd.Series, label: str, whole_numbers: bool, keep_bytes: bool = False
) -> pd.Series:
    """A copy in a type on which arithmetic does what it says: no wrapping, no pd.NA.

    Integers become floats unless `whole_numbers`, which keeps them for use as levels or keys.
    Bytes become text unless `keep_bytes`.
    """
    if series.dtype == np.float64:
        return series.copy()
    series = _without_arrow(series)
    _check_readable(series, label)
    kind = types.infer_dtype(series, skipna=True)
    if kind not in ("string", "integer", "floating") and not keep_bytes:
        series = decoded_column(series)
    if kind == "boolean":
        return series.astype("boolean" if series.hasnans else bool)
    if kind == "integer" and whole_numbers:
        if series.dtype.kind in "uO" and (abs(series.dropna()) > 2**63 - 1).any():
            return series.astype(object).where(series.notna(), None)
        return series.astype("Int64" if series.hasnans else "int64")
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "mixed", "mixed-integer"):
        values = read_column(series, label)
        if not isinstance(values, Factor):
            return pd.Series(values.astype(float), index=series.index, name=series.name)
    return series.astype(object) if kind == "string" else series.copy()
