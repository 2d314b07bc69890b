"""Implementations of the R functions that numpy and patsy lack.

Each computes a row from that row alone. Those for text and factors are imported here from their
own modules. `r_functions.py` maps R's names to these functions, and says how to add one.

A translated expression refers to this module as `_r_`, as in `_r_.is_na(_column0_)`. Saved
results hold such expressions, so the public names here and their arguments cannot change.
"""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.errors import quote_items
from stepformula.formula.r_compat.factors import contrast as contrast
from stepformula.formula.r_compat.factors import factor as factor
from stepformula.formula.r_compat.factors import interaction as interaction
from stepformula.formula.r_compat.factors import relevel as relevel
from stepformula.formula.r_compat.factors import unbox_factor
from stepformula.formula.r_compat.strings import as_character as as_character
from stepformula.formula.r_compat.strings import grepl as grepl
from stepformula.formula.r_compat.strings import nchar as nchar
from stepformula.formula.r_compat.strings import paste as paste
from stepformula.formula.r_compat.strings import paste0 as paste0
from stepformula.formula.r_compat.strings import substr as substr
from stepformula.formula.r_compat.strings import tolower as tolower
from stepformula.formula.r_compat.strings import toupper as toupper
from stepformula.formula.transforms.bins import cut as cut

# A fraction of a step, so that rounding in (to - from) / by does not lose the last value.
_SEQ_TOLERANCE = 1e-10


def cbind(*columns: Any, **named: Any) -> Floats:
    """Stack numbers and booleans as columns. A constant is repeated for every row."""
    by_description = {f"argument {number}": values for number, values in enumerate(columns, 1)}
    by_description |= {f"argument {name!r}": values for name, values in named.items()}
    return _stack_columns(by_description)


def Surv(time: Any, time2: Any = None, event: Any = None, type: str | None = None) -> Floats:
    """Return a survival response: the columns time and event, or start, stop and event."""
    if time2 is None and event is None:
        raise ValueError("it needs a time and an event, as in Surv(time, status)")
    counting = time2 is not None and event is not None
    if type not in (None, "counting" if counting else "right"):
        raise ValueError("only Surv(time, event) and Surv(start, stop, event) are available")
    if counting:
        return _stack_columns({"start time": time, "stop time": time2, "event": event})
    return _stack_columns({"time": time, "event": time2 if event is None else event})


def _stack_columns(by_description: dict[str, Any]) -> Floats:
    """Stack values as the float columns of a matrix. The keys describe them in errors."""
    columns = []
    for name, values in by_description.items():
        if np.ndim(values) == 2:
            columns += list(np.asarray(values, dtype=float).T)
            continue
        series = pd.Series(unbox_factor(values))
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind.startswith(("timedelta", "date")):
            raise ValueError(
                f"its {name} must be numbers. Give a unit, as in (end - start).dt.days"
            )
        if kind not in ("floating", "integer", "mixed-integer-float", "boolean", "empty"):
            raise ValueError(
                f"its {name} must be numbers or booleans. For text, name the value that counts "
                "as 1, as in status == 'dead'"
            )
        columns.append(series.to_numpy(dtype=float, na_value=np.nan))
    return np.column_stack(np.broadcast_arrays(*columns))


def c(*parts: Any) -> list[object]:
    """Join values and vectors into one flat list."""
    return [value for part in parts for value in np.ravel(part).tolist()]


def seq(from_: float = 1, to: Any = None, by: Any = None, length_out: Any = None) -> np.ndarray:
    """Return R's seq(): evenly spaced numbers from `from_`, up to and including `to`."""
    # One or two of `to`, `by` and `length_out` must be given.
    if np.ndim(from_) or np.ndim(to) or [to, by, length_out].count(None) in (0, 3):
        raise ValueError("a range takes two single numbers, and then by= or length.out=")
    if length_out is not None:
        end = from_ + (by or 1) * (length_out - 1) if to is None else to
        return np.linspace(from_, end, int(length_out))
    by = by or (1 if to >= from_ else -1)
    if (to - from_) / by < 0:
        raise ValueError("by= leads away from the end")
    values = from_ + by * np.arange(int((to - from_) / by + _SEQ_TOLERANCE) + 1)
    return np.minimum(values, to) if by > 0 else np.maximum(values, to)


def is_in(values: Any, wanted: Any) -> Any:
    """Compute R's %in%, which is False for a missing value unless `wanted` contains NA."""
    wanted = c(*wanted) if isinstance(wanted, list | tuple | set | range) else c(wanted)
    series = pd.Series(unbox_factor(values))
    is_member = series.isin(wanted).to_numpy(dtype=bool)
    is_member = np.where(series.isna(), any(map(pd.isna, wanted)), is_member)
    return is_member if np.ndim(unbox_factor(values)) else bool(is_member[0])


def is_na(values: Any) -> Any:
    """Return whether each value is missing."""
    return pd.isna(unbox_factor(values))


def as_numeric(values: Any) -> Any:
    """Convert booleans or text to numbers. A factor gives its codes, counting from 1."""
    if np.isscalar(values):
        return as_numeric([values])[0]
    series = pd.Series(unbox_factor(values))
    if isinstance(series.dtype, pd.CategoricalDtype):
        return np.where(series.isna(), np.nan, series.cat.codes + 1.0)
    if series.dtype.kind in "mM":
        raise ValueError("a date or a time needs a unit, as in .dt.year or .dt.days")
    numbers = pd.to_numeric(series, errors="coerce")
    if series.notna().any() and numbers.isna().all():
        shown = quote_items(series.dropna().unique().tolist(), 3)
        raise ValueError(f"none of {shown} is a number. For a factor's codes, use factor()")
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def signif(x: Any, digits: int = 6) -> Floats:
    """Round numbers to `digits` significant digits."""
    x = as_numeric(x)
    exponent = np.floor(np.log10(np.abs(np.where(np.isfinite(x) & (x != 0), x, 1))))
    shift = max(digits, 1) - 1 - exponent
    power = 10.0 ** np.abs(shift)
    return np.where(shift < 0, np.round(x / power) * power, np.round(x * power) / power)


def row_sums(x: Floats, na_rm: bool = False) -> Floats:
    """Return each row's sum over the columns of cbind(...)."""
    return (np.nansum if na_rm else np.sum)(np.asarray(x, dtype=float), axis=1)


def row_means(x: Floats, na_rm: bool = False) -> Floats:
    """Return each row's mean over the columns of cbind(...)."""
    return row_sums(x, na_rm) / row_sums(~np.isnan(x))


def find_interval(x: Any, vec: Any) -> Floats:
    """Return, for each value, the number of breaks in `vec` that are at or below it."""
    breaks = np.ravel(vec)
    if (np.diff(breaks) < 0).any():
        raise ValueError("the breaks must be in increasing order")
    x = as_numeric(x)
    return np.where(np.isnan(x), np.nan, np.searchsorted(breaks, x, "right"))


def special(name: str, values: Any) -> Floats:
    """Apply the function of scipy.special that has this name."""
    import scipy.special

    return getattr(scipy.special, name)(values * 1.0)
