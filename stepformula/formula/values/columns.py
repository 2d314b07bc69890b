"""Reading a column of any type as numbers or as a factor.

Every variable of a formula ends as one of those two, with NaN or the code -1 for a missing value.
`read_column` reads a column of the table, and `read_expression_result` the value of an expression
such as `log(x)` or `C(g, Sum)`. `prepare_for_expression` makes the copy of a column that an
expression is given. Throughout, `label` is the variable's name in error messages.
"""

import datetime
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.arrow_columns import Unreadable, from_arrow
from stepformula.formula.values.decoding import as_text, decode_column, decode_levels
from stepformula.formula.values.levels import FactorValues, Levels, argsort_levels
from stepformula.formula.values.unlisted_levels import UnlistedLevels

# Numbers keep their dtype until they are used, so an array may also hold integers.
VariableValues = Floats | FactorValues

_DATE_TYPES = datetime.date, datetime.time, datetime.timedelta, pd.Period, np.datetime64
# The results of pandas' infer_dtype for which a column may hold only numbers.
_MAYBE_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "mixed", "mixed-integer")
_MAX_INT64 = 2**63 - 1


def read_column(series: pd.Series, label: str) -> VariableValues:
    """Read a column as numbers if it holds numbers, and otherwise as a factor.

    Booleans, text and categorical columns are factors. A column of Python objects is numeric if
    all its values are real numbers or decimals. Complex numbers, dates and times are refused.
    """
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

    # The dtype does not decide, so look at the types of the distinct values.
    codes, distinct = _factorise(series, label)
    value_types: set[type] = set(map(type, distinct))
    if value_types != {bool} and all(issubclass(cls, Real | Decimal) for cls in value_types):
        try:
            return np.array([*distinct, np.nan], dtype=float)[codes]  # the code -1 picks NaN
        except OverflowError:
            raise InputError(f"{label!r} holds numbers beyond 1e308. Rescale it.") from None
    if any(issubclass(cls, _DATE_TYPES) for cls in value_types):
        raise InputError(
            f"{label!r} holds dates or times. Use a number made from it, such as .dt.year or "
            "elapsed days, wrap it in C() if it is a factor, or leave it out."
        )
    # `explicit` says whether the user asked for a factor, by C() or by a categorical type.
    return _build_sorted_factor(codes, distinct, explicit=False)


def float_type(dtype: object) -> np.dtype[Any]:
    """Return the numpy float type for a numeric type's values. Single precision stays single."""
    # A nullable type has a numpy_dtype, and a sparse one a subtype.
    underlying = getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", dtype)
    if isinstance(underlying, np.dtype) and underlying.kind == "f":
        return underlying
    return np.dtype(float)


def read_factor(series: pd.Series, label: str) -> FactorValues:
    """Read a column as a factor, whatever its type. A categorical one keeps its order of levels."""
    series = _without_arrow(series)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes, names = decode_levels(series.array.codes, series.dtype.categories.tolist())
        return FactorValues(np.asarray(codes), Levels(names, declared=names, explicit=True))
    codes, names = _factorise(series, label)
    return _build_sorted_factor(codes, names, explicit=True)


def _without_arrow(series: pd.Series) -> pd.Series:
    """Convert an Arrow-backed column to pandas' own types, whose methods differ in small ways."""
    if not isinstance(series.dtype, pd.ArrowDtype):
        return series
    return pd.Series(from_arrow(series.array.__arrow_array__()), series.index, name=series.name)


def _check_readable(series: pd.Series, label: str) -> None:
    """Raise an error if this is a Polars or Arrow column that could not be converted."""
    if series.dtype != object or not len(series):
        return
    first = series.iloc[0]
    if isinstance(first, Unreadable):
        raise InputError(
            f"{label!r} has the type {first.dtype}, with values that pandas cannot hold. Cast it "
            "to numbers or text, or leave it out."
        )


def _factorise(series: pd.Series, label: str) -> tuple[Ints, list[Any]]:
    """Return each row's code, -1 if missing, and the distinct values in order of appearance.

    numpy's numbers, booleans and strings become Python's, and bytes become text.
    """
    _check_readable(series, label)
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise InputError(
            f"{label!r} holds lists or other containers. Give one value a row, or leave it out."
        ) from error
    names = distinct.tolist()
    if any(issubclass(cls, np.generic) for cls in set(map(type, names))):
        names = [
            name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name
            for name in names
        ]
    return decode_levels(codes, names)


def _build_sorted_factor(codes: Ints, names: list[Any], explicit: bool) -> FactorValues:
    """Return a factor with its levels in patsy's order, and the codes renumbered to match."""
    order = argsort_levels(names)
    new_codes = np.full(len(names) + 1, -1, dtype=np.int32)  # the last entry keeps -1 as -1
    new_codes[order] = np.arange(len(names))
    sorted_names = [names[position] for position in order]
    return FactorValues(new_codes[codes], Levels(sorted_names, explicit=explicit))


def read_expression_result(
    result: Any, rows: int, label: str, index: pd.Index | None = None
) -> VariableValues:
    """Read the value of an expression as numbers or as a factor.

    Parameters
    ----------
    result
        One column, a matrix of numeric columns, or the object that patsy's C() returns.
    rows
        The number of rows that the result must have.
    label
        The expression's name in error messages.
    index
        The index of the data. If it is given, a pandas result must have the same one.

    Returns
    -------
    values
        A factor, or an array of shape (rows,) or (rows, n_columns).
    """
    is_from_c = type(result).__module__ == "patsy.categorical"
    data = result.data if is_from_c else result
    has_index = isinstance(data, pd.Series | pd.DataFrame)
    if has_index and index is not None and len(data) == rows and not data.index.equals(index):
        raise InputError(
            f"{label!r} has another index than the data, so their rows may not correspond. Give "
            "it the data's index with .reindex(), or use .to_numpy() to match by position."
        )

    if not isinstance(data, pd.Series | pd.Categorical | np.ndarray):
        data = np.asarray(data, dtype=object if isinstance(data, list) else None)
    if data.ndim == 2 and data.shape[1] == 1:
        data = data[:, 0]
    allowed_ndim = (1,) if is_from_c else (1, 2)
    if data.ndim not in allowed_ndim or len(data) != rows:
        raise InputError(
            f"{label!r} must give a value for each of the {rows:,} rows, but its shape is "
            f"{data.shape}."
        )

    if is_from_c:
        return _read_declared_factor(pd.Series(data), result.contrast, result.levels, label)
    if data.ndim == 1:
        return read_column(pd.Series(data, copy=True), label)
    columns = [read_column(pd.Series(column), label) for column in data.T]
    if not columns or any(isinstance(column, FactorValues) for column in columns):
        raise InputError(f"{label!r} gives several columns, which must all be numbers.")
    return np.array(columns, dtype=float).T


def _read_declared_factor(
    series: pd.Series, contrast: Any, declared: Any, label: str
) -> FactorValues:
    """Read `C(series, contrast, levels=declared)`, and refuse a value that is not declared."""
    factor = read_factor(series, label)
    levels = replace(factor.levels, contrast=_with_text_reference(contrast))
    if declared is None:
        return FactorValues(factor.codes, levels)

    names = pd.Index(list(map(as_text, declared)), tupleize_cols=False).tolist()
    codes = factor.codes_in(names)
    is_unlisted = (codes < 0) & (factor.codes >= 0)
    if is_unlisted.any():
        unlisted = quote_items(levels.names[code] for code in np.unique(factor.codes[is_unlisted]))
        message = f"{label!r}: the data has {unlisted}, which levels= does not list."
        raise InputError(message) from UnlistedLevels(message, is_unlisted)
    return FactorValues(codes, replace(levels, names=names, declared=names))


def _with_text_reference(contrast: Any) -> Any:
    """Return a contrast that names its level as text, where it was given as bytes."""
    from patsy import Sum, Treatment

    if type(contrast) is Treatment:
        return Treatment(as_text(contrast.reference))
    if type(contrast) is Sum:
        return Sum(as_text(contrast.omit))
    return contrast


def is_missing_by_row(values: VariableValues) -> Bools:
    """Return whether each row has a missing value, in any of the variable's columns."""
    if isinstance(values, FactorValues):
        return values.codes < 0
    return np.isnan(values) if values.ndim == 1 else np.asarray(np.isnan(values).any(axis=1))


def prepare_for_expression(
    series: pd.Series, label: str, keep_integers: bool, keep_bytes: bool = False
) -> pd.Series:
    """Return a copy of a column in a type that is safe for arithmetic in an expression.

    Small integer types wrap around on overflow, and pd.NA does not behave as NaN does. So
    numbers become float64.

    Parameters
    ----------
    series
        The column.
    label
        Its name in error messages.
    keep_integers
        Whether integers stay integers, of 64 bits or more, for use as levels or keys.
    keep_bytes
        Whether bytes stay bytes. Otherwise they become text.
    """
    if series.dtype == np.float64:
        return series.copy()

    series = _without_arrow(series)
    _check_readable(series, label)
    inferred = types.infer_dtype(series, skipna=True)
    if inferred not in ("string", "integer", "floating") and not keep_bytes:
        series = decode_column(series)

    if inferred == "boolean":
        return series.astype("boolean" if series.hasnans else bool)
    if inferred == "integer" and keep_integers:
        may_exceed_int64 = series.dtype.kind in "uO"  # unsigned integers, or Python's own
        if may_exceed_int64 and (abs(series.dropna()) > _MAX_INT64).any():
            return series.astype(object).where(series.notna(), None)
        return series.astype("Int64" if series.hasnans else "int64")
    if inferred in _MAYBE_NUMERIC:
        values = read_column(series, label)
        if not isinstance(values, FactorValues):
            return pd.Series(values.astype(float), index=series.index, name=series.name)
    return series.astype(object) if inferred == "string" else series.copy()
