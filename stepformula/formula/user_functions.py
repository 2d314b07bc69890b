"""What the code of a user's function shows of how it treats bytes and missing values."""

import inspect
from collections.abc import Iterator
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from stepformula.formula.decoding import holds_bytes

_LIBRARIES = ("builtins", "numpy", "pandas", "scipy", "sklearn", "patsy", "stepformula")
# The names by which numpy, pandas and Python test for a missing value or replace it.
_GAP_HANDLERS = frozenset(
    {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
    | {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"}
    | {"nansum", "nancumsum", "masked_invalid"}
)


def python_function(value: Any) -> FunctionType | None:
    """The user's own function that a call of this value runs, or None if it runs a library's."""
    if isinstance(value, partial):
        return python_function(value.func)
    if isinstance(value, np.vectorize):
        return python_function(value.pyfunc)
    if inspect.ismethod(value):
        return python_function(value.__func__)
    if inspect.isfunction(value):
        package = str(value.__module__).partition(".")[0]
        is_in_a_formula = value.__code__.co_filename.endswith("<expression>")
        return value if is_in_a_formula or package not in _LIBRARIES else None
    method = inspect.getattr_static(type(value), "__call__", None)
    return python_function(method) if inspect.isfunction(method) else None


def function_name(value: Any) -> str:
    """The name by which a message calls a function, or an object that acts as one."""
    value = value.func if isinstance(value, partial) else value
    return str(getattr(value, "__name__", type(value).__name__))


def asks_for_gaps(function: Any) -> bool:
    """Whether a user's function tests for missing values or fills them, as with isna or fillna."""
    return any(isinstance(part, str) and part in _GAP_HANDLERS for part in _parts(function, set()))


def expects_bytes(function: Any) -> bool:
    """Whether a user's function decodes bytes, or has bytes to compare its arguments with."""
    return any(
        part == "decode" if isinstance(part, str) else holds_bytes(part)
        for part in _parts(function, set())
    )


def _parts(value: Any, seen: set[FunctionType]) -> Iterator[Any]:
    """Yield the names, constants and outer variables that a user's function and its helpers use.

    Constants that are text are left out, so every string is a name. A helper is a function of the
    same module. `seen` collects the functions that have been visited.
    """
    function = python_function(value)
    if function is None or function in seen:
        return
    seen.add(function)
    values = list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        try:
            values.append(cell.cell_contents)
        except ValueError:  # the variable has no value yet
            continue
    for code in _nested_code(function.__code__):
        yield from code.co_names
        values += code.co_consts
        values += [function.__globals__.get(name) for name in code.co_names]
    for used in values:
        if not isinstance(used, str):
            yield used
        helper = python_function(used)
        if helper is not None and helper.__module__ == function.__module__:
            yield from _parts(helper, seen)


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the lambdas and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested_code(constant)
