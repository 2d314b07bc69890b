"""What is carried over from a fit, and the finding of its arrays among the table's columns."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.calls.scope_option import FormulaParts
from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError


class Carried(NamedTuple):
    """A fitted model, as the arguments of a search."""

    sides: FormulaParts
    frame: pd.DataFrame
    names: dict[str, Any]  # the functions and variables that its formula took from a scope
    options: dict[str, Any]


def refusal(what: str, remedy: str = "Pass a formula and data instead.") -> InputError:
    """The error for a part of a fitted model that a search cannot have."""
    return InputError(f"formula: {what} cannot be carried over from the fitted model. {remedy}")


def specification_of(model: Any) -> Any:
    """The formula engine's account of a statsmodels model's columns, or None if it has none."""
    data = getattr(model, "data", None)
    return getattr(data, "model_spec", None) or getattr(data, "design_info", None)


def rows_used(model: Any, frame: pd.DataFrame) -> Bools:
    """Which rows of its table a statsmodels model was fitted to."""
    dropped = np.asarray(getattr(model.data, "missing_row_idx", []), dtype=np.intp)
    if len(frame) != len(model.exog) + len(dropped):
        raise refusal("the rows", "Its table has another length than it had: fit it again.")
    return ~np.isin(np.arange(len(frame)), dropped)


def quoted(name: object) -> str:
    """A column's name, as a formula has to write it."""
    plain = isinstance(name, str) and name.isidentifier()
    return str(name) if plain else f"`{str(name).replace('`', '``')}`"


def spread(values: Any, used: Bools) -> Floats:
    """Numbers for the rows used, with 1 for all the others."""
    whole = np.ones(len(used))
    whole[used] = np.ravel(values)
    return whole


def column_of(values: Any, frame: pd.DataFrame, used: Bools) -> str | None:
    """The name of the first column that has these numbers in the rows used."""
    values, places = np.ravel(values), np.flatnonzero(used)
    for name, column in frame.items():
        if column.dtype.kind in "iuf" and all(
            np.allclose(
                column.iloc[places[:n]].to_numpy(float, na_value=np.nan), values[:n], 1e-14, 0
            )
            for n in (9, None)
        ):
            return str(name)
    return None


def by_name(values: Any, frame: pd.DataFrame, used: Bools) -> Any:
    """Weights as their column's name where they have one, so that a dot leaves it out."""
    return column_of(values, frame, used) or spread(values, used)
