"""Reading a response of classes, for an ordinal or a multinomial model.

The response that is fitted is each row's code: the position of its class among all classes, from 0.
The classes themselves are kept in the design. They are the levels of a factor, or the distinct
values of a column of numbers in ascending order.
"""

from typing import Any

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.data.response import RawResponse, Response, read_numeric_response
from stepformula.data.rows import Rows
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.formula.values.levels import FactorValues


def read_categorical_response(raw: RawResponse, model_title: str, max_classes: int) -> Response:
    """Return each row's code, with the list of the classes that occur in the rows used.

    An error, which names the model by its `model_title`, is raised unless there are from 2 to
    `max_classes` classes.
    """
    if isinstance(raw.values, FactorValues):
        # `raw.classes()` is these same levels, in the order of their codes. They are counted first,
        # since it would accept booleans that are all True, and would give [False, True] for them.
        used_levels = raw.values.drop_unused_levels(raw.positions).levels.names
        _check_class_count(raw, used_levels, model_title, max_classes)
        return raw.code_classes(raw.classes())

    values = read_numeric_response(raw).values
    distinct = np.unique(raw.select_used(values))
    has_fractions = (distinct % 1).any()
    classes = distinct.tolist() if has_fractions else list(map(int, distinct))
    _check_class_count(raw, classes, model_title, max_classes)

    codes = np.searchsorted(distinct, values)
    return Response(codes.astype(float), levels=classes)


def _check_class_count(
    raw: RawResponse, classes: list[Any], model_title: str, max_classes: int
) -> None:
    """Raise an error if the rows used have only one class, or more than `max_classes`."""
    if len(classes) == 1:
        raise InputError(
            f"{raw.subject} is constant: it has one class, {classes[0]!r}, in the rows used, "
            f"and {model_title} needs two or more."
        )
    if len(classes) > max_classes:
        raise InputError(
            f"{raw.subject} has {len(classes):,} classes, and the limit for {model_title} is "
            f"{max_classes:,}. Merge classes, or for a measurement leave out family=."
        )


def response_classes(design: Design) -> list[Any]:
    """Return all the classes of the response, in the order of their codes."""
    assert design.response_levels is not None
    return design.response_levels


def class_codes(rows: Rows) -> Ints:
    """Return each row's code: the position of its class in `response_classes`."""
    return np.asarray(rows.get("response")).astype(np.intp)
