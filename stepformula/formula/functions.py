"""R's functions that numpy and patsy lack, and that compute each row from that row alone.

An expression's source reaches this module as `_r_`. Saved results hold such source, so a public
name here must keep working.
"""

from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats


def cbind(*columns: Any, **named: Any) -> Floats:
    """Numbers and booleans side by side. A constant is repeated for every row."""
    given = {f"argument {at}": values for at, values in enumerate(columns, 1)}
    return _side_by_side(given | {f"argument {name!r}": values for name, values in named.items()})


def Surv(time: Any, time2: Any = None, event: Any = None, type: str | None = None) -> Floats:
    """The columns time and event, or start, stop and event."""
    if time2 is None and event is None:
        raise ValueError("it needs a time and an event, as in Surv(time, status)")
    counting = time2 is not None and event is not None
    if type not in (None, "counting" if counting else "right"):
        raise ValueError("only Surv(time, event) and Surv(start, stop, event) are available")
    if counting:
        return _side_by_side({"start time": time, "stop time": time2, "event": event})
    return _side_by_side({"time": time, "event": time2 if event is None else event})


def _side_by_side(given: dict[str, Any]) -> Floats:
    columns = []
    for name, values in given.items():
        if np.ndim(values) == 2:
            columns += list(np.asarray(values, dtype=float).T)
            continue
        series = pd.Series(values)
        kind = pd.api.types.infer_dtype(series, skipna=True)
        if kind not in ("floating", "integer", "mixed-integer-float", "boolean", "empty"):
            raise ValueError(
                f"its {name} must be numbers or booleans. For text, name the value that counts "
                "as 1, as in status == 'dead'"
            )
        columns.append(series.to_numpy(dtype=float, na_value=np.nan))
    return np.column_stack(np.broadcast_arrays(*columns))
