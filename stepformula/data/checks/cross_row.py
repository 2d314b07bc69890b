"""Finding expressions, such as I(x - x.mean()), whose value in a row depends on the other rows.

Such an expression ignores frequency weights, and would mean something else on new data. It is
found by trial on a sample of the rows, by `depends_on_other_rows`. Transforms such as center() do
not count, since they store what they estimate, here the mean, and apply it to any other rows.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from stepformula.data.memory.to_pandas import columns_by_name, select_columns
from stepformula.data.rows import Rows
from stepformula.errors import InputError
from stepformula.formula.design.design import Design
from stepformula.formula.evaluate.expressions import depends_on_other_rows
from stepformula.formula.variables import Variable

# The trial takes the first rows in use, and the first that have a missing input. Only the latter
# can expose an expression such as x.fillna(x.mean()).
_N_FIRST_ROWS = 250
_N_INCOMPLETE_ROWS = 50


def find_cross_row_labels(design: Design, rows: Rows, variables: Iterable[int]) -> list[str]:
    """Return the labels of those variables whose value in a row depends on the other rows."""
    labels = []
    for variable_index in variables:
        variable = design.formula.variables[variable_index]
        is_expression_of_columns = variable.is_expression and bool(variable.columns)
        if not is_expression_of_columns:
            continue

        columns = _sample_inputs(variable, rows)
        fitted_transforms = design.transform_states.get(variable_index, {})
        try:
            is_cross_row = depends_on_other_rows(variable, columns, fitted_transforms)
        except InputError:  # the expression works on all rows, but not on these alone
            is_cross_row = True
        if is_cross_row:
            labels.append(variable.label)
    return labels


def _sample_inputs(variable: Variable, rows: Rows) -> dict[str, pd.Series]:
    """Return the columns that an expression reads, by name, in a sample of the rows in use."""
    frame = select_columns(rows.frame, variable.columns)
    positions = rows.select_used(np.arange(len(frame)))
    incomplete = positions[frame.isna().any(axis=1).to_numpy()[positions]]
    sampled = np.union1d(positions[:_N_FIRST_ROWS], incomplete[:_N_INCOMPLETE_ROWS])
    return columns_by_name(frame.iloc[sampled])
