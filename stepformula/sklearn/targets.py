"""Reading the `y` of an estimator as a response for `step`: numbers, classes or survival times.

scikit-learn sorts classes, but a model depends on their order: the last of two is the event, the
first of several is the reference, and an ordinal model ranks them all. The order is found here as
`step` finds it, or taken from the parameter `class_order`.

Some parts of scikit-learn, such as its ensembles, replace the classes by *codes* before they call
`fit`: "high", "low" and "mid" arrive as 0, 1 and 2. `class_order` then says what the codes mean.
"""

import inspect
from collections.abc import Iterable, Mapping, Set
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.memory import to_pandas
from stepformula.errors import InputError, quote_items
from stepformula.formula.values.decoding import as_text
from stepformula.formula.values.levels import Levels, sort_response_levels

# Where scikit-learn replaces y by each class's place in the sorted classes before it calls `fit`:
# in these packages, and in the function that fits a fold of cross_val_predict.
_RECODING_PACKAGES = ("sklearn.ensemble", "sklearn.calibration")
_RECODING_FUNCTION = "_fit_and_predict"

# What pandas infers for a list of labels that can be compared with each other.
_SORTABLE_DTYPES = ("string", "boolean", "integer", "floating", "mixed-integer-float")


# The name of a class, as the user's y has it: text, a number or a boolean.
Label = Any


class ClassTarget(NamedTuple):
    """A y of classes, ready for `step`.

    Attributes
    ----------
    response
        Each row's class. The categories are in the model's order.
    labels
        For each of the sorted distinct values of y, its category in `response`.
    order_may_be_lost
        Whether y may be codes that scikit-learn gave to other labels, with no `class_order` to
        restore their order.
    """

    response: pd.Categorical
    labels: list[Label]
    order_may_be_lost: bool


def response_name(y: Any) -> str:
    """Return the name of y, if it is a named column, and otherwise "y"."""
    name = getattr(y, "name", None)
    return name if isinstance(name, str) and name else "y"


def read_numbers(values: np.ndarray) -> Floats:
    """Return the values of y as floats, or raise an error if they are not numbers."""
    try:
        return values.astype(float)
    except ValueError as error:
        raise InputError(
            f"y: this model needs numbers ({error}). For classes, use StepwiseClassifier, or "
            "StepwiseSelector without family=."
        ) from None


def categorical_dtype(y: Any) -> pd.CategoricalDtype | None:
    """Return the categories and ordering that a pandas, Polars or Arrow y declares, or None."""
    is_pandas = isinstance(y, pd.Series | pd.DataFrame | pd.Categorical | pd.Index)
    if not is_pandas and to_pandas.library_of(y) not in ("polars", "pyarrow"):
        return None
    table = y if hasattr(y, "columns") else {"y": y}
    dtype = to_pandas.as_frame(table, "y").dtypes.iloc[0]
    return dtype if isinstance(dtype, pd.CategoricalDtype) else None


def read_classes(values: np.ndarray, y: Any, class_order: Any, is_ordinal: bool) -> ClassTarget:
    """Return a y of classes as a categorical response, with the classes in the model's order.

    Parameters
    ----------
    values
        y as a flat array, which has lost any categories that y declares.
    y
        The argument of `fit`.
    class_order
        The estimator's parameter: the classes from first to last, or None.
    is_ordinal
        Whether the model ranks the classes.
    """
    distinct_values, value_of_row = np.unique(values, return_inverse=True)
    labels = [as_text(value) for value in distinct_values.tolist()]
    if len(labels) < 2:
        raise InputError("y has one class, and a classifier needs two or more.")

    may_be_codes = _may_be_codes(y)
    if class_order is None:
        order = _default_order(labels, categorical_dtype(y), is_ordinal)
    else:
        order = _read_class_order(class_order)
        labels = _match_to_classes(labels, order, may_be_codes)
        true_comes_first = all(isinstance(label, bool) for label in labels) and order[0]
        if true_comes_first:
            # `step` always puts False first, so pass the classes as text, which keeps its order.
            labels = [str(label) for label in labels]
            order = ["True", "False"]

    categories = [label for label in order if label in labels]
    code_of_value = np.array([categories.index(label) for label in labels])
    codes = code_of_value[value_of_row]
    return ClassTarget(
        response=pd.Categorical.from_codes(codes, categories, ordered=is_ordinal),
        labels=labels,
        order_may_be_lost=may_be_codes and class_order is None,
    )


def _default_order(
    labels: list[Label], dtype: pd.CategoricalDtype | None, is_ordinal: bool
) -> list[Label]:
    """Return the declared order of the classes, or else the one in which `step` sorts them."""
    if is_ordinal and isinstance(labels[0], str) and (dtype is None or not dtype.ordered):
        raise InputError(
            f"y has the classes {quote_items(labels)}, which have no order. For family='ordinal', "
            "pass class_order=[lowest, ..., highest], or give y as numbers or as "
            "pd.Categorical(y, [lowest, ..., highest], ordered=True)."
        )
    if dtype is None:
        return sort_response_levels(Levels(labels))
    return [as_text(label) for label in dtype.categories.tolist()]


def _read_class_order(class_order: Any) -> list[Label]:
    """Check the parameter `class_order`, and return it as a list of plain Python labels."""
    is_text_or_unordered = isinstance(class_order, str | bytes | Set | Mapping)
    if isinstance(class_order, Iterable) and not is_text_or_unordered:
        items = [item.item() if isinstance(item, np.generic) else item for item in class_order]
        order = [as_text(item) for item in items]
        is_sortable = pd.api.types.infer_dtype(order, skipna=False) in _SORTABLE_DTYPES
        if is_sortable and len(set(order)) == len(order) > 1:
            return order
    raise InputError(
        "class_order: expected a list that has each class of y once, such as ['low', 'mid', "
        f"'high'], not {class_order!r}."
    )


def _match_to_classes(labels: list[Label], order: list[Label], may_be_codes: bool) -> list[Label]:
    """Return the class in `order` that each of `labels`, the sorted values of y, stands for.

    The values are either those classes themselves, or scikit-learn's codes for them: 0 for the
    class that sorts first, and so on. Where both readings fit, `may_be_codes` decides.
    """
    sorted_classes = sorted(order)
    fit_as_codes = all(type(label) is int and 0 <= label < len(order) for label in labels)
    fit_as_classes = all(label in order for label in labels)
    if not fit_as_codes and not fit_as_classes:
        unlisted = [label for label in labels if label not in order]
        raise InputError(
            f"class_order: y has {quote_items(unlisted)}, but the classes listed are "
            f"{quote_items(order)}. List every class."
        )

    is_order_sorted = order == sorted_classes  # then either reading gives the same order
    if fit_as_classes and (not fit_as_codes or not may_be_codes or is_order_sorted):
        return [order[order.index(label)] for label in labels]  # as `order` writes them: 1 or 1.0

    # If three classes are listed and the codes are 0 and 1, any two of the three may be meant.
    lacks_last_code = labels[-1] != len(order) - 1
    if lacks_last_code and not is_order_sorted:
        raise InputError(
            f"class_order: it lists {len(order)} classes, but y came as the codes "
            f"{quote_items(labels)}, so which is which cannot be told. List only the classes that "
            "y has, and merge any so rare that a fold lacks it."
        )
    return [sorted_classes[code] for code in labels]


def _may_be_codes(y: Any) -> bool:
    """Return whether y is integers from one of scikit-learn's callers that recode classes.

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
    """Return whether y is an array with named fields, as scikit-survival's targets are."""
    return isinstance(y, np.ndarray) and y.dtype.names is not None


def read_survival_times(y: np.ndarray, n_rows: int) -> dict[str, np.ndarray]:
    """Return the times and then the events of a structured array, by the names of its fields."""
    names = y.dtype.names or ()
    events = [name for name in names if y.dtype[name].kind == "b"]
    times = [name for name in names if y.dtype[name].kind in "fiu"]
    if len(names) != 2 or len(events) != 1 or len(times) != 1:
        raise InputError(
            "y: a structured array needs two fields, as in scikit-survival: the event as booleans, "
            f"and the time as numbers. This one has the type {y.dtype}."
        )
    if y.shape != (n_rows,):
        raise InputError(
            f"y: expected an event and a time for each of the {n_rows:,} rows of X, but its "
            f"shape is {y.shape}."
        )
    if not np.isfinite(y[times[0]]).all():
        raise InputError(f"y: {times[0]!r} has missing or infinite times. Drop those rows.")
    return {name: np.array(y[name]) for name in (*times, *events)}
