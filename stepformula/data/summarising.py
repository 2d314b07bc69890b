"""A chunk's summary, with what only all chunks together can judge: categories and totals."""

import numpy as np
import pandas as pd

from stepformula.data import column_types
from stepformula.data.categories import CategoryOrder
from stepformula.data.chunk import read_chunk
from stepformula.data.parts import ChunkSummary, Plan
from stepformula.data.totals import largest_row
from stepformula.errors import InputError
from stepformula.formula import frames


def summarise(plan: Plan, chunk: pd.DataFrame, where: str) -> ChunkSummary:
    """All that is kept of one chunk. `where` names the chunk in errors."""
    if not len(chunk):
        return ChunkSummary()
    columns = frames.Columns(chunk)
    categories = {
        name: CategoryOrder.of(columns[name])
        for name in plan.columns
        if name in columns
        and columns.numbers(name) is None
        and isinstance(columns[name].dtype, pd.CategoricalDtype)
    }
    try:
        part = read_chunk(plan, chunk, where)
    except InputError as error:
        # An expression may fail only because this chunk lacks a category that another has.
        if plan.casts.keys() >= set(column_types.read_by_order(plan.formula, categories)):
            raise
        types = column_types.types_in({name: columns[name] for name in categories})
        part = ChunkSummary(types=types, failure=str(error))
    else:
        part.largest = largest_row(chunk, plan.formula, np.ones(len(chunk), bool))
    part.categories = categories
    return part
