"""A copy of a problem that can be sent to a worker process.

A problem refers to the user's table, functions and factor levels, any of which may refuse to be
pickled. A worker needs none of them, as the formula's variables have been evaluated already.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from stepformula.data.rows import Rows
from stepformula.formula.design.design import Design
from stepformula.formula.values.table_columns import TableColumns
from stepformula.search.problem import Problem


def without_user_objects(problem: Problem) -> Problem:
    """Return a problem that gives the same searches, without the user's table and functions."""
    sample = problem.sample
    design = _strip_design(sample.design)
    rows = _strip_rows(sample.require_rows("Resampling"), design)

    # The reduction, a small matrix with the data's cross-products, is usually plain numbers. But if
    # a large factor was absorbed (centred away), it refers to the design and the rows too.
    reduction: Any = sample.reduction
    if sample.absorption:
        reduction = replace(sample.absorption, design=design, rows=rows)
    return replace(problem, sample=replace(sample, design=design, rows=rows, reduction=reduction))


def _strip_design(design: Design) -> Design:
    """Return the design without the user's functions and transforms, and with levels as text."""
    variables = [replace(variable, names={}, stateful=()) for variable in design.formula.variables]
    formula = replace(design.formula, variables=variables)
    codings = {
        variable: replace(coding, levels=list(map(str, coding.levels)))
        for variable, coding in design.codings.items()
    }
    return replace(design, formula=formula, codings=codings, transform_states={}, categories={})


def _strip_rows(rows: Rows, design: Design) -> Rows:
    """Return the rows with a table of only the columns that expressions use, all numeric.

    A worker reads the table only to learn the precision of the floats in an expression such as
    log(x), or in a column whose missing values were filled. So a column that is not numeric is
    replaced with zeros.
    """
    formula = design.formula
    expressions = (
        variable
        for variable in formula.needed_variables
        if formula.variables[variable].is_expression or variable in design.fills
    )
    table = TableColumns(rows.frame)
    zeros = np.zeros(len(rows.frame), np.int8)
    columns = {}
    for name in formula.columns_of(expressions):
        values = table.numeric_view(name)
        columns[name] = zeros if values is None else values
    return replace(rows, frame=pd.DataFrame(columns, index=range(len(zeros))), checksums={})
