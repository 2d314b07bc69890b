"""Reading the first argument of an entry point, which is a formula or a fitted model.

The rest of the package takes one formula with all the terms to select from, and the options `start`
and `force`. A user may instead ask in R's way, with a *first model* to start from and a `scope`
that bounds the search. This module translates that way into the other. For example,
`step("y ~ a", data, scope="~ a + b")` means `step("y ~ a + b", data, start="a")`.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from stepformula.calls.from_fitted_model import read_fitted_model
from stepformula.calls.from_statsmodels import find_step_results
from stepformula.calls.scope_option import FormulaParts, read_scope
from stepformula.data.imputations.imputations import Imputations
from stepformula.data.memory.source import read_formula_for_table
from stepformula.errors import InputError, collect_warnings
from stepformula.options import Options
from stepformula.results.step_results import StepResults, outcome_of


class SearchArguments(NamedTuple):
    """The arguments of a search, as `build_problem` takes them.

    Attributes
    ----------
    formula
        The response and all the terms to select from.
    data
        The user's data, or the table of a fitted model.
    options
        The user's options, with any that a fitted model or a scope implies.
    """

    formula: str
    data: Any
    options: Options


def read_first_argument(
    first: Any, data: Any, scope: Any, options: Options, missing_given: bool
) -> SearchArguments:
    """Return the formula, data and options of the stepwise search that a call asks for.

    Parameters
    ----------
    first
        The call's first argument: a formula, a statsmodels fit or a `StepResults`.
    data, scope
        The arguments of `step` that have these names. Either may be None.
    options
        The call's options.
    missing_given
        Whether the user set the option `missing`. If not, a search from a fitted model treats
        missing values as an error, so that it keeps that model's rows, unless that model was
        fitted with missing="indicator".

    Returns
    -------
    SearchArguments
        For a formula without a scope, the arguments as they came. Otherwise the formula is the
        scope's upper bound, its lower bound is forced, and the search starts from `first`.
    """
    uses_table_of_result = data is None and isinstance(first, StepResults)
    if isinstance(data, Imputations):
        options = _default_to_tests(first, options)

    if isinstance(first, str):
        if data is None:
            raise InputError("data: a formula needs a table, as in step('y ~ x', data).")
        if scope is None:
            return SearchArguments(first, data, options)
        first_model = FormulaParts.parse(first, "formula")
    else:
        first_model, data, options = read_fitted_model(first, data, options)
        if not missing_given:
            options = replace(options, missing=_missing_of_fit(first) or "raise")

    formula, lower_bound = read_scope(scope, first_model)
    if uses_table_of_result and scope is not None:
        _check_result_has_columns(formula, data, options)

    if lower_bound:
        options = replace(options, force=[lower_bound, *_as_list(options.force)])
    if options.start is None:
        options = replace(options, start=_default_start(first_model, scope, options))
    return SearchArguments(formula, data, options)


def read_first_argument_for_subsets(
    first: Any, data: Any, options: Options, missing_given: bool
) -> SearchArguments:
    """Return the formula, data and options of the search of subsets that a call asks for.

    Such a search has no start and no scope. If the first argument is a fitted model, its terms are
    the ones to select from. The arguments are those of `read_first_argument`.
    """
    if not missing_given:
        options = replace(options, missing=_missing_of_fit(first) or options.missing)
    arguments = read_first_argument(first, data, scope=None, options=options, missing_given=True)
    return arguments._replace(options=replace(arguments.options, start=None))


def _default_to_tests(first: Any, options: Options) -> Options:
    """Return the options for `Imputations`, whose criterion is "p" unless the user chose one."""
    if not isinstance(first, str):
        raise InputError(
            "data: beside a fitted model it only adds columns, so it cannot be Imputations. Pass a "
            "formula with start=, or call result.refit(imputations) to pool the selected model."
        )
    has_criterion = options.criterion is not None or options.k is not None
    return options if has_criterion or options.rule.by_tests else replace(options, criterion="p")


def _missing_of_fit(first: Any) -> str | None:
    """Return "indicator" if the first argument is a fit of ours that had that option, or None."""
    result = first if isinstance(first, StepResults) else find_step_results(first)
    if result is not None and outcome_of(result).problem.sample.design.formula.indicates_missing:
        return "indicator"
    return None


def _as_list(force: Any) -> list[Any]:
    """Return the option `force`, which may be None, one item or several, as a list."""
    if force is None:
        return []
    if isinstance(force, str) or not hasattr(force, "__iter__"):
        return [force]
    return list(force)


def _default_start(first_model: FormulaParts, scope: Any, options: Options) -> list[str] | str:
    """Return the value of the option `start` that begins a search at the first model."""
    # Without a scope the first model is also the largest. "full" then names its terms, less any
    # that the user excludes.
    if scope is None and (options.exclude is not None or first_model.terms):
        return "full"
    return first_model.as_start()


def _check_result_has_columns(formula: str, frame: pd.DataFrame, options: Options) -> None:
    """Raise an error if a scope needs a column that the table of a `StepResults` lacks.

    Any other mistake in the formula is left for the search to report.
    """
    with collect_warnings():  # the search itself will give them
        try:
            read_formula_for_table(formula, frame, options, reader=options.family)
        except InputError as error:
            if "not a column" in str(error):
                cause = str(error).splitlines()[0].removeprefix("formula: ")
                raise InputError(
                    f"scope: {cause} A result keeps only the columns that its search used: give "
                    "the table as the second argument."
                ) from None
