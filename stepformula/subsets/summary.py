"""The tables and notes of `SubsetResults.summary`."""

import numpy as np
import pandas as pd

from stepformula.display.formats import COLUMN_HEADINGS, format_column, format_models
from stepformula.display.summary_tables import SelectionSummary, Table

# The criteria that a summary shows if the table has them, in order.
_CRITERIA = ("rsquared_adj", "cp", "aic", "aicc", "bic", "ebic", "criterion")


def summarise_subsets(
    table: pd.DataFrame, title: str, max_models: int, notes: list[str], *, is_ranked: bool
) -> SelectionSummary:
    """Return a summary of some of the models in a table of subsets, under their row numbers.

    If the table `is_ranked` by a criterion, its first models are shown. Otherwise it is in order of
    size, and the best models of every size are shown. A star marks the best by each criterion.
    """
    columns = [name for name in _CRITERIA if name in table and np.isfinite(table[name]).any()]
    best_rows = {
        name: table[name].idxmax() if name == "rsquared_adj" else table[name].idxmin()
        for name in columns
    }
    shown = (
        table.head(max_models) if is_ranked else _best_of_each_size(table, max_models, best_rows)
    )

    model_texts, model_notes = format_models(shown["terms"].tolist(), is_nested=not is_ranked)
    cells_by_column = [
        [f"{row}" for row in shown.index],
        model_texts,
        [f"{n_params}" for n_params in shown["n_params"]],
    ]
    for name in columns:
        texts = format_column(shown[name])
        is_best = shown.index == best_rows[name]
        cells_by_column.append([f"*{text}" if best else text for text, best in zip(texts, is_best)])
    rows = [list(cells) for cells in zip(*cells_by_column)]
    headers = ["row", "model", "params", *(COLUMN_HEADINGS[name] for name in columns)]

    guide = "A star marks the table's best by each criterion. at_row(row) fits any model."
    if len(shown) < len(table):
        which = "first" if is_ranked else "best of their sizes"
        guide = f"These are the {which}: {len(shown):,} of the {len(table):,} in table. {guide}"
    models_table = Table(rows, headers, label_columns={0, 1}, title=title)
    return SelectionSummary.from_tables([models_table], [*model_notes, *notes, guide])


def _best_of_each_size(
    table: pd.DataFrame, max_models: int, best_rows: dict[str, int]
) -> pd.DataFrame:
    """Return, in the table's order, the best by any criterion, then each size's best, and so on."""
    priority = table.groupby("n_params").cumcount()
    priority[list(best_rows.values())] = -1
    return table.loc[priority.nsmallest(max_models).index.sort_values()]
