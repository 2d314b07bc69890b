"""Fitting a selected model on another table, for `StepResults.refit`.

The selected terms are written out as a formula, and that is read on the new table like any other.
So its levels, centres and knots are learned afresh, and only rows that lack one of these terms are
dropped. The kind of model, the weights and the covariance are carried over from the search.
"""

from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.data.class_counts import table_rows
from stepformula.data.imputations.imputations import Imputations
from stepformula.data.memory import to_pandas
from stepformula.data.rows import Rows
from stepformula.data.sample import Sample
from stepformula.errors import InputError, collect_warnings, quote_items, warn
from stepformula.formula import writing
from stepformula.formula.evaluate.row_counts import REFIT_ADVICE
from stepformula.formula.values.table_columns import TableColumns
from stepformula.formula.variables import Variable
from stepformula.options import InheritedSettings, Options
from stepformula.results.outcome import SearchOutcome
from stepformula.search.build_problem import build_problem, describe_rowless_source
from stepformula.search.convergence_warnings import ConvergenceWarnings
from stepformula.search.enough_rows import is_too_large
from stepformula.search.fit_warnings import warn_of_near_aliasing
from stepformula.search.problem import Problem
from stepformula.search.signs import broken_sign_constraints
from stepformula.search.stepwise import Search

REFIT_OPTIONS = ("weights", "freq_weights", "subset", "cov_kwds", "missing", "progress", "eval_env")

_STOP_REASON = "The terms come from an earlier selection, and were refitted on this data."


def refit_outcome(
    outcome: SearchOutcome, data: Any, options: Options, given: Collection[str]
) -> SearchOutcome:
    """Return the fit of a search's selected terms on other data, as a search of no steps.

    Parameters
    ----------
    outcome
        The finished search.
    data
        Any data that `step` takes.
    options, given
        The options of `refit`, and the names of those that the user passed, even as None.
    """
    original = outcome.problem
    formula = original.sample.design.formula
    variables = [formula.variables[index] for index in formula.model_variables(outcome.terms)]
    own_rows = None
    if describe_rowless_source(data) is None:
        data = _without_shadowing_columns(to_pandas.as_frame(data), original.sample, variables)
        own_rows = _rows_if_same_table(original.sample, data, variables)
    if own_rows is None:
        _check_outside_arrays(original.sample, variables, data)

    text = _write_selected_formula(original.sample, outcome.terms)
    if formula.indicates_missing and "missing" not in given and not isinstance(data, Imputations):
        options = replace(options, missing="indicator")
    options = _carry_model_options(outcome, text, options)
    options = _carry_row_options(original, own_rows, options, given)
    with collect_warnings() as messages:
        problem = _with_tests_of(original, build_problem(text, data, options))
    for message in messages:  # a further refit would regain no row
        warn(message.replace(f"{REFIT_ADVICE} ", ""))
    if "subset" not in given:
        _warn_of_lifted_subset(original.sample, problem.sample)

    search = _fit_all_terms(problem)
    _warn_of_broken_signs(original, search)
    rule = outcome.path.rule
    if problem.is_pooled and not rule.by_tests:
        rule = options.rule
    path = replace(search.path(rule), stop_reason=_STOP_REASON, stepwise=False)
    return SearchOutcome(problem, path, earlier_selection=outcome.selection_method)


# The formula and the table


def _write_selected_formula(sample: Sample, terms: list[int]) -> str:
    """Return the formula of these terms, with the intercept, offsets, strata and random terms."""
    formula = sample.design.formula
    summands = [
        "1" if formula.intercept else "0",
        *(writing.write_term(formula, term) for term in terms),
        *writing.write_common_terms(formula, sample.random_terms),
    ]
    return f"{writing.write_variable(formula.variables[formula.response])} ~ {' + '.join(summands)}"


def _find_row_arrays(sample: Sample, variable: Variable) -> list[str]:
    """Return the caller's arrays and tables that gave this variable a value for each fitted row."""
    tables = [name for name, value in variable.names.items() if isinstance(value, pd.DataFrame)]
    lengths = (sample.row_counts.rows, 0)  # remove_data() has emptied such arrays
    return [
        name for name in (*variable.outside_arrays, *tables) if len(variable.names[name]) in lengths
    ]


def _without_shadowing_columns(
    table: pd.DataFrame, sample: Sample, variables: list[Variable]
) -> pd.DataFrame:
    """Return the table without any column that would replace a constant, as k in I(x > k)."""
    constants = {
        name
        for variable in variables
        for name in variable.names.keys() - _find_row_arrays(sample, variable)
    }
    constants -= {*sample.option_columns.values(), *(c for v in variables for c in v.columns)}
    return to_pandas.select_columns(table, set(map(str, table.columns)) - constants)


def _rows_if_same_table(
    sample: Sample, table: pd.DataFrame, variables: list[Variable]
) -> Rows | None:
    """Return the search's own rows if `table` has the same index and values, and otherwise None."""
    if sample.rows is None:
        return None
    rows = table_rows(sample.rows)
    if not rows.frame.index.equals(table.index):
        return None
    old_columns = TableColumns(rows.frame)
    new_columns = TableColumns(table)
    names = {name for variable in variables for name in variable.columns}
    is_same = all(
        name in new_columns and new_columns[name].equals(old_columns[name]) for name in names
    )
    return rows if is_same else None


def _check_outside_arrays(sample: Sample, variables: list[Variable], data: Any) -> None:
    """Raise an error if a variable would take its values from an array of the search's rows."""
    columns = set(map(str, data.columns)) if isinstance(data, pd.DataFrame) else set()
    for variable in variables:
        if lacking := [name for name in _find_row_arrays(sample, variable) if name not in columns]:
            raise InputError(
                f"refit: {variable.label!r} takes {quote_items(lacking)} from outside the data, "
                "with a value for each row of the search. Give the new table a column of that "
                "name, or search with a formula that names only columns."
            )


# The options


def _carry_model_options(outcome: SearchOutcome, text: str, options: Options) -> Options:
    """Return the options with the search's kind of model, forced terms and hierarchy."""
    problem = outcome.problem
    formula = problem.sample.design.formula
    forced = [term for term in outcome.terms if term in formula.forced]
    return replace(
        options,
        family=problem.model,
        criterion="p",  # no search is run, and every kind of model and of data accepts this one
        force=[writing.write_term(formula, term) for term in forced],
        hierarchy=formula.hierarchy,
        engine=problem.sample.factorisation,
        eval_env=ChainMap(writing.collect_namespace(formula, text), options.eval_env),
        inherited=InheritedSettings(use_t=problem.model.testing.use_t),
    )


def _carry_row_options(
    original: Problem, own_rows: Rows | None, options: Options, given: Collection[str]
) -> Options:
    """Return the options with the search's weights and covariance, unless the user replaced them.

    `own_rows` are the search's rows if the new table is the same as its table, or else None.
    """
    carried: dict[str, Any] = {
        option: _find_row_values(original, own_rows, option)
        for option in ("weights", "freq_weights")
        if option not in given and original.has_weights(option)
    }

    testing = original.model.testing
    if testing.cov_type != "cluster" and options.cov_kwds is not None:
        raise InputError("cov_kwds: the search had no cov_type='cluster'. Leave it out.")
    if testing.cov_type == "cluster" and isinstance(options.cov_kwds, Mapping | None):
        cov_kwds: dict[str, Any] = {
            "use_correction": testing.use_correction,
            "df_correction": testing.df_correction,
            **(options.cov_kwds or {}),
        }
        if "groups" not in cov_kwds:
            cov_kwds["groups"] = _find_row_values(original, own_rows, "groups")
        carried["cov_kwds"] = cov_kwds
    return replace(options, cov_type=testing.cov_type, **carried)


def _find_row_values(original: Problem, own_rows: Rows | None, option: str) -> Any:
    """Return the search's "weights", "freq_weights" or clusters' "groups", for the new table.

    That is the name of their column. If they came as an array, it fits only the search's own table.
    """
    if option in original.sample.option_columns:
        return original.sample.option_columns[option]

    # Outside a subset, the rows do not keep the weights that they were given.
    if own_rows is None or original.sample.row_counts.unselected:
        argument = "cov_kwds={'groups': ...}" if option == "groups" else f"{option}=..."
        raise InputError(
            f"refit: the search's {option} were not a named column, so those of the new rows are "
            f"unknown. Give them, as in refit(data, {argument})."
        )
    if option == "groups":
        codes = own_rows.extras["clusters"]
        return np.where(codes < 0, np.nan, codes)  # a dropped row may have no cluster
    return own_rows.weights if option == "weights" else own_rows.counts


def _with_tests_of(original: Problem, problem: Problem) -> Problem:
    """Return the new problem with the tests and criteria that the search's tables used."""
    if problem.is_pooled:  # which has only its own tests
        return problem
    old = original.model.testing
    testing = replace(problem.model.testing, entry=old.entry, removal=old.removal)
    return replace(
        problem,
        sample=replace(problem.sample, scale=original.sample.scale),
        model=replace(problem.model, testing=testing),
        gamma=original.gamma,
        options=problem.options | (original.options & {"test"}),
    )


# The fit and its warnings


def _fit_all_terms(problem: Problem) -> Search:
    """Return a search that stands at the model of all terms, and warn if that fit is unsound."""
    scope = problem.scope
    terms = scope.full_model
    if is_too_large(problem, terms):
        raise InputError(
            f"refit: the model has {len(scope.columns(terms)):,} columns for "
            f"{problem.sample.reduction.nobs:,.0f} observations, which leaves no residual degrees "
            "of freedom. Give it more rows."
        )
    problem.check_estimable(terms, "refit")
    if constant := [label for label, blocks in zip(scope.labels, scope.block_ranges) if not blocks]:
        warn(
            f"refit: {quote_items(constant)} has a factor with one level in these rows, or a "
            "variable that is missing in all of them, so it is left out of the model."
        )

    search = Search(problem, terms)
    convergence = ConvergenceWarnings()
    convergence.inspect_start(search)
    convergence.warn()
    warn_of_near_aliasing(problem.sample, terms)
    return search


def _warn_of_lifted_subset(original: Sample, refitted: Sample) -> None:
    """Warn if the search had a subset, and the refit, which has none, covers more rows."""
    before = original.row_counts
    after = refitted.row_counts
    if before.unselected and after.eligible > before.eligible:
        warn(
            f"refit: the search was on a subset of {before.eligible:,} rows, but this fit is on "
            f"all {after.eligible:,}. Pass subset= again to restrict it, or subset=None if all "
            "rows are meant."
        )


def _warn_of_broken_signs(original: Problem, search: Search) -> None:
    """Warn if the refitted model has a coefficient against the search's option `signs`."""
    # The terms are numbered anew. With None as its term, a sign is checked if its name occurs.
    signs = [sign._replace(term=None) for sign in original.constraints.signs]
    problem = replace(search.problem, constraints=replace(search.problem.constraints, signs=signs))
    if broken := broken_sign_constraints(problem, search.engine, search.term_set.terms):
        warn(
            f"refit: on these rows {quote_items(sign.name for sign in broken)} has the other sign "
            "than signs= required. To keep the signs, run the search on this data."
        )
