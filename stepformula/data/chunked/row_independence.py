"""Refusing expressions whose values would depend on where the chunks begin and end.

An expression such as ``I(x - x.mean())`` is evaluated on one chunk at a time, so it would subtract
each chunk's own mean and give a wrong fit without any sign. An expression is *rowwise* if a row's
value depends on that row alone. This cannot be proved of arbitrary code, so it is tested: a few
rows are evaluated apart from their chunk, and must keep their values.
"""

import numpy as np

from stepformula.errors import InputError
from stepformula.formula.evaluate import expressions
from stepformula.formula.evaluate.evaluation import Evaluation, TransformState
from stepformula.formula.formula import Formula

_MAX_TEST_ROWS = 300  # enough for the test, and few enough to cost little in every chunk
_RELATIVE_TOLERANCE = 1e-6  # a smaller difference may be rounding


def check_expressions_are_rowwise(
    formula: Formula, evaluation: Evaluation, transform_states: TransformState
) -> None:
    """Raise an error if an expression that was evaluated on a chunk looks beyond each row."""
    for variable_index in formula.needed_variables:
        variable = formula.variables[variable_index]
        if not variable.is_expression or variable_index not in evaluation.values:
            continue
        try:
            is_rowwise = not _uses_other_rows(formula, variable_index, evaluation, transform_states)
        except InputError:  # it worked on the chunk, and fails on a few of its rows
            is_rowwise = False
        if not is_rowwise:
            raise InputError(
                f"{variable.label!r} is not computed from each row alone, so it would change with "
                "the bounds of the chunks. Use center(), standardize() or fixed numbers, or make "
                "it a column beforehand."
            )


def _uses_other_rows(
    formula: Formula, variable_index: int, evaluation: Evaluation, transform_states: TransformState
) -> bool:
    """Return whether some row's value of an expression changes with the rows around it.

    `evaluation` has the expression's values on the chunk. An expression that uses no column of the
    data, such as np.arange(100), always counts, since its value goes by the row's position.
    """
    variable = formula.variables[variable_index]
    fitted = transform_states.get(variable_index, {})
    columns = {name: evaluation.columns[name] for name in variable.columns}
    if not columns:
        return True

    # The general test, on rows that are spread evenly over the chunk.
    used_rows = np.flatnonzero(evaluation.keep)
    if len(used_rows):
        test_rows = used_rows[:: len(used_rows) // _MAX_TEST_ROWS + 1]
        test_columns = {name: series.iloc[test_rows] for name, series in columns.items()}
        if expressions.depends_on_other_rows(variable, test_columns, fitted):
            return True

    # A row taken twice reveals sums and lags, even in a chunk of one row. A row with a missing
    # input, taken alone, reveals x.fillna(x.mean()).
    has_missing_input = expressions.find_missing_inputs(variable, columns, len(evaluation.keep))
    last_row_twice = used_rows[-1:].repeat(2)
    last_incomplete_row = used_rows[has_missing_input[used_rows]][-1:]
    chunk_values = evaluation.values[variable_index]
    return any(
        expressions.differs_when_evaluated_alone(
            variable, columns, fitted, chunk_values, rows, _RELATIVE_TOLERANCE
        )
        for rows in (last_row_twice, last_incomplete_row)
        if len(rows)
    )
