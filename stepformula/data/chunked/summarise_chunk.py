"""A chunk's summary: that of its selected rows, with what only all chunks together can judge."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stepformula.data.checks.totals import find_largest_row
from stepformula.data.chunked import column_types
from stepformula.data.chunked.categories import CategoryOrder
from stepformula.data.chunked.chunk_summary import ChunkSummary, Plan
from stepformula.data.chunked.read_chunk import read_chunk
from stepformula.data.chunked.subsetting import selected_rows
from stepformula.data.memory import intake
from stepformula.errors import InputError
from stepformula.formula.values.table_columns import TableColumns


def summarise(plan: Plan, chunk: pd.DataFrame, where: str) -> ChunkSummary:
    """All that is kept of one chunk. `where` names the chunk in errors."""
    if not len(chunk):
        return ChunkSummary()
    columns = TableColumns(chunk)
    categories = {
        name: CategoryOrder.from_column(columns[name])
        for name in plan.columns
        if name in columns
        and columns.numeric_view(name) is None
        and isinstance(columns[name].dtype, pd.CategoricalDtype)
    }
    try:
        part = _of_selected_rows(plan, chunk, columns, where)
    except InputError as error:
        # An expression may fail only because this chunk lacks a category that another has.
        if plan.casts.keys() >= set(column_types.find_order_dependent_columns(plan, categories)):
            raise
        types = column_types.count_column_types({name: columns[name] for name in categories})
        part = ChunkSummary(types=types, failure=str(error))
    part.categories = categories
    return part


def _of_selected_rows(
    plan: Plan, chunk: pd.DataFrame, columns: TableColumns, where: str
) -> ChunkSummary:
    if plan.subset is None or not all(name in columns for name in plan.columns):
        part, selected = read_chunk(plan, chunk, where), np.ones(len(chunk), bool)
    else:
        needed = intake.select_columns(chunk, plan.columns)
        try:
            selected = selected_rows(plan.subset, column_types.cast_columns(needed, plan.casts))
        except InputError as error:
            raise InputError(f"{error} (Found in {where}.)") from error.__cause__
        part = read_chunk(plan, needed[selected], where)
        part.tally = replace(part.tally, rows=len(chunk), unselected=int((~selected).sum()))
        part.types = column_types.count_column_types({name: columns[name] for name in plan.columns})
    part.largest = find_largest_row(chunk, plan.formula, selected)
    return part
