"""The `y` of a scikit-learn estimator as the response that `step` would be given.

scikit-learn sorts classes, but a model depends on their order: the last of two is the event, the
first of several is the reference, and an ordinal model ranks them all. The order is found here as
`step` finds it, or taken from the parameter `class_order`.
"""

import inspect
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.data.memory import intake
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.decoding import as_text
from stepformula.formula.values.levels import Levels, sort_response_levels

# Where scikit-learn replaces y by each class's place in the sorted classes before it calls `fit`:
# in these packages, and in the function that fits a fold of cross_val_predict.
_RECODING_PACKAGES = ("sklearn.ensemble", "sklearn.calibration")
_RECODING_FUNCTION = "_fit_and_predict"


class Classes(NamedTuple):
    """A target of classes."""

    response: pd.Categorical  # whose categories are in the model's order
    labels: list[Any]  # the category of each distinct value of y, in those values' sorted order
    order_may_be_lost: bool  # whether y may be codes that scikit-learn gave to other labels


def categorical_type(y: Any) -> pd.CategoricalDtype | None:
    """Return the categories and ordering of a categorical column of pandas, Polars or Arrow."""
    of_pandas = isinstance(y, pd.Series | pd.DataFrame | pd.Categorical | pd.Index)
    if not of_pandas and intake.library_of(y) not in ("polars", "pyarrow"):
        return None
    table = y if hasattr(y, "columns") else {"y": y}
    dtype = intake.as_frame(table, "y").dtypes.iloc[0]
    return dtype if isinstance(dtype, pd.CategoricalDtype) else None


def read_classes(values: np.ndarray, y: Any, class_order: Any, ordinal: bool) -> Classes:
    """Put the classes of a target in the model's order.

    `values` is `y` as a flat array, which no longer has the categories that `y` may declare.
    """
    distinct, places = np.unique(values, return_inverse=True)
    labels = [as_text(label) for label in distinct.tolist()]
    if len(labels) < 2:
        raise InputError("y has one class, and a classifier needs two or more.")
    may_be_codes = _may_be_codes(y)
    if class_order is None:
        order = _own_order(labels, categorical_type(y), ordinal)
    else:
        order = _read_class_order(class_order)
        labels = _labels_in(order, labels, may_be_codes)
        if all(isinstance(label, bool) for label in labels) and order[0]:
            # A response of booleans always has False first, and one of text can have any order.
            labels = [str(label) for label in labels]
            order = ["True", "False"]
    order = [label for label in order if label in labels]
    codes = np.array([order.index(label) for label in labels])[places]
    response = pd.Categorical.from_codes(codes, order, ordered=ordinal)
    return Classes(response, labels, may_be_codes and class_order is None)


def _own_order(labels: list[Any], dtype: pd.CategoricalDtype | None, ordinal: bool) -> list[Any]:
    """Return the declared order of the classes, or else the one in which `step` sorts them."""
    if ordinal and isinstance(labels[0], str) and (dtype is None or not dtype.ordered):
        raise InputError(
            f"y has the classes {quote_items(labels)}, which have no order. For family='ordinal', "
            "pass class_order=[lowest, ..., highest], or give y as numbers or as "
            "pd.Categorical(y, [lowest, ..., highest], ordered=True)."
        )
    if dtype is None:
        return sort_response_levels(Levels(labels))
    return [as_text(label) for label in dtype.categories.tolist()]


def _read_class_order(given: Any) -> list[Any]:
    """Check the parameter `class_order`, and return it as a list of plain labels."""
    if isinstance(given, Iterable) and not isinstance(given, str | bytes | Set | Mapping):
        order = [as_text(item.item() if isinstance(item, np.generic) else item) for item in given]
        kind = pd.api.types.infer_dtype(order, skipna=False)
        of_one_kind = kind in ("string", "boolean", "integer", "floating", "mixed-integer-float")
        if of_one_kind and len(set(order)) == len(order) > 1:
            return order
    raise InputError(
        "class_order: expected a list that has each class of y once, such as ['low', 'mid', "
        f"'high'], not {given!r}."
    )


def _labels_in(order: list[Any], labels: list[Any], may_be_codes: bool) -> list[Any]:
    """Return the class in `order` that each of the sorted values of y stands for.

    The values are either those classes themselves, or their places among the sorted classes.
    """
    by_code = sorted(order)
    are_places = all(type(label) is int and 0 <= label < len(order) for label in labels)
    are_listed = all(label in order for label in labels)
    if not are_places and not are_listed:
        strays = [label for label in labels if label not in order]
        raise InputError(
            f"class_order: y has {quote_items(strays)}, but the classes listed are "
            f"{quote_items(order)}. List every class."
        )
    if are_listed and (not are_places or not may_be_codes or order == by_code):
        return [order[order.index(label)] for label in labels]
    # Without the last code, the codes may have been given to fewer classes than are listed.
    if labels[-1] != len(order) - 1 and order != by_code:
        raise InputError(
            f"class_order: it lists {len(order)} classes, but y came as the codes "
            f"{quote_items(labels)}, so which is which cannot be told. List only the classes that "
            "y has, and merge any so rare that a fold lacks it."
        )
    return [by_code[code] for code in labels]


def _may_be_codes(y: Any) -> bool:
    """Tell whether y is integers from one of scikit-learn's callers that recode classes.

    Nothing in the array tells such codes from the user's own numbers, so the call stack is read.
    """
    if not isinstance(y, np.ndarray) or y.dtype.kind != "i" or y.min() < 0:
        return False
    frame = inspect.currentframe()
    while frame is not None:
        module_name = frame.f_globals.get("__name__", "")
        if module_name.startswith(_RECODING_PACKAGES):
            return True
        if module_name.startswith("sklearn.") and frame.f_code.co_name == _RECODING_FUNCTION:
            return True
        frame = frame.f_back
    return False


def is_structured(y: Any) -> bool:
    """Tell whether y is an array with named fields, as scikit-survival's targets are."""
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def read_survival_times(y: np.ndarray, rows: int) -> dict[str, np.ndarray]:
    """Return the times and then the events of a structured array, by the names of its fields."""
    names = y.dtype.names or ()
    events = [name for name in names if y.dtype[name].kind == "b"]
    times = [name for name in names if y.dtype[name].kind in "fiu"]
    if len(names) != 2 or len(events) != 1 or len(times) != 1:
        raise InputError(
            "y: a structured array needs two fields, as in scikit-survival: the event as booleans, "
            f"and the time as numbers. This one has the type {y.dtype}."
        )
    if y.shape != (rows,):
        raise InputError(
            f"y: expected an event and a time for each of the {rows:,} rows of X, but its shape "
            f"is {y.shape}."
        )
    if not np.isfinite(y[times[0]]).all():
        raise InputError(f"y: {times[0]!r} has missing or infinite times. Drop those rows.")
    return {name: np.array(y[name]) for name in (*times, *events)}
