"""Reading the code of a user's function, to see how it treats missing values and bytes.

Nothing is called here. The names, constants and outer variables that the compiled function uses
are searched for two signs. A name such as `fillna` shows that the function fills missing values on
purpose, so that those rows are kept. `decode`, or a bytes constant, shows that it expects columns
of bytes, which are otherwise decoded to text before it gets them.
"""

import inspect
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from types import CodeType, FunctionType

import numpy as np

from stepformula.formula.values.decoding import holds_bytes

_LIBRARIES = ("builtins", "numpy", "pandas", "scipy", "sklearn", "patsy", "stepformula")
# The names by which numpy, pandas and Python test for a missing value or replace it.
_MISSING_HANDLERS = frozenset(
    {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
    | {"fillna", "ffill", "bfill", "interpolate", "combine_first", "nan_to_num", "fmax", "fmin"}
    | {"nansum", "nancumsum", "masked_invalid"}
)


def find_user_function(value: object) -> FunctionType | None:
    """Return the user's function that calling `value` runs, or None if it runs a library's."""
    if isinstance(value, partial):
        return find_user_function(value.func)
    if isinstance(value, np.vectorize):
        return find_user_function(value.pyfunc)
    if inspect.ismethod(value):
        return find_user_function(value.__func__)
    if inspect.isfunction(value):
        package = str(value.__module__).partition(".")[0]
        # A lambda in a formula has this package as its module, but the user wrote it.
        is_in_a_formula = value.__code__.co_filename.endswith("<expression>")
        return value if is_in_a_formula or package not in _LIBRARIES else None
    method = inspect.getattr_static(type(value), "__call__", None)  # of a callable object
    return find_user_function(method) if inspect.isfunction(method) else None


def function_name(value: object) -> str:
    """Return the name that messages use for a function or a callable object."""
    value = value.func if isinstance(value, partial) else value
    return str(getattr(value, "__name__", type(value).__name__))


def handles_missing(function: object) -> bool:
    """Return whether a user's function tests for missing values or fills them."""
    references = _walk_references(function, visited=set())
    return any(isinstance(name, str) and name in _MISSING_HANDLERS for name in references)


def expects_bytes(function: object) -> bool:
    """Return whether a user's function decodes bytes, or has bytes to compare its input with."""
    return any(
        reference == "decode" if isinstance(reference, str) else holds_bytes(reference)
        for reference in _walk_references(function, visited=set())
    )


def _walk_references(value: object, visited: set[FunctionType]) -> Iterator[object]:
    """Yield the names, constants and outer variables that a user's function and its helpers use.

    Constants that are text are left out, so every string is a name. A helper is a function of the
    same module. `visited` collects the functions that have been visited.
    """
    function = find_user_function(value)
    if function is None or function in visited:
        return
    visited.add(function)

    values = list(function.__defaults__ or ())
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable has no value yet
            values.append(cell.cell_contents)
    for code in _walk_code(function.__code__):
        yield from code.co_names
        values += code.co_consts
        values += [function.__globals__.get(name) for name in code.co_names]

    for reference in values:
        if not isinstance(reference, str):
            yield reference
        helper = find_user_function(reference)
        if helper is not None and helper.__module__ == function.__module__:
            yield from _walk_references(helper, visited)


def _walk_code(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, and that of the lambdas and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _walk_code(constant)
