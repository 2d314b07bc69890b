"""R's way to ask for a search: a first model, fitted or as a formula, and a `scope` around it."""

from dataclasses import replace
from typing import Any

from stepformula.calls.from_fitted_model import read_fit
from stepformula.calls.scope_option import FormulaParts, read_scope
from stepformula.data.memory.source import formula_on
from stepformula.errors import InputError, collect_warnings
from stepformula.options import Options
from stepformula.results.step_results import StepResults


def read_origin(
    first: Any, data: Any, scope: Any, options: Options, missing_given: bool
) -> tuple[str, Any, Options]:
    """The largest formula, the data and the options that the first arguments stand for."""
    narrow = data is None and isinstance(first, StepResults)
    if isinstance(first, str):
        if data is None:
            raise InputError("data: a formula needs a table, as in step('y ~ x', data).")
        if scope is None:
            return first, data, options
        start = FormulaParts.parse(first, "formula")
    else:
        start, data, options = read_fit(first, data, options)
        options = options if missing_given else replace(options, missing="raise")
    formula, lower = read_scope(scope, start)
    if narrow and scope is not None:
        _check_columns(formula, data, options)
    if lower:
        given = options.force
        several = not isinstance(given, str) and hasattr(given, "__iter__")
        others = [] if given is None else list(given) if several else [given]
        options = replace(options, force=[lower, *others])
    if options.start is None:
        whole = scope is None and (options.exclude is not None or bool(start.terms))
        options = replace(options, start="full" if whole else start.as_start())
    return formula, data, options


def read_largest(first: Any, data: Any, options: Options) -> tuple[str, Any, Options]:
    """The same for a search of subsets, to which a fitted model is the largest model alone."""
    formula, data, carried = read_origin(first, data, None, options, missing_given=True)
    return formula, data, replace(carried, start=None)


def _check_columns(formula: str, frame: Any, options: Options) -> None:
    """A result keeps only the columns that its search used, and a scope may want others."""
    with collect_warnings():  # the search itself will give them
        try:
            formula_on(formula, frame, options, (), options.family)
        except InputError as error:
            if "not a column" in str(error):
                raise InputError(
                    f"scope: {str(error).splitlines()[0].removeprefix('formula: ')} A result keeps "
                    "only the columns that its search used: give the table as the second argument."
                ) from None
