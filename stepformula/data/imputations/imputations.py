"""`Imputations`: the completed tables of a multiple imputation, which stand in for the data."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from stepformula.data.imputations.long_format import split_long_table
from stepformula.data.memory import to_pandas
from stepformula.errors import InputError, format_count, quote_items, warn
from stepformula.formula.values.table_columns import column_labels
from stepformula.storage import Storable
from stepformula.storage.migrations import Record


class Imputations(Storable, stored_as="imputations"):
    """Several completed copies of one table, to pass to `step` or `Stepper` as the data.

    Each move of the search is then tested on the fits to all the tables, pooled by Rubin's rules,
    and the result's estimates are pooled too. ``len()`` gives the number of tables, and iterating
    gives a copy of each.

    Parameters
    ----------
    frames : iterable of DataFrames or other tables
        Two or more tables with the same rows and columns, in which an imputer has filled the
        missing values. Each is copied as it arrives.

    Examples
    --------
    >>> from stepformula import Imputations, datasets, step
    >>> tables = [datasets.hald() for _ in range(3)]
    >>> for table, imputed in zip(tables, [5, 7, 8]):
    ...     table.loc[0, "x1"] = imputed
    >>> result = step("y ~ x1 + x2", Imputations(tables))
    >>> result.selected
    ['x1', 'x2']
    >>> bool(result.fmi["x1"] > 0)
    True
    """

    def __init__(self, frames: Iterable[Any]) -> None:
        _check_is_collection(frames)
        tables: list[pd.DataFrame] = []
        previous = None
        repeats_an_object = False
        for number, frame in enumerate(frames, start=1):
            table = to_pandas.as_frame(frame, f"Imputations: table {number}").copy()
            if tables:
                table = _align_with_first(table, tables[0], number)
                repeats_an_object |= frame is previous and table.equals(tables[-1])
            tables.append(table)
            previous = frame

        if len(tables) < 2:
            raise InputError(
                f"Imputations: it has {format_count(len(tables), 'table')}, but pooling needs two "
                "or more, to see how they differ. Impute several times, usually 20 or more."
            )
        if repeats_an_object:
            warn(
                "Imputations: the same table is given more than once, so the standard errors do "
                "not allow for the imputation. If the imputer overwrites its table, as "
                "statsmodels' next_sample() does, take a .copy() of each."
            )
        self._tables = tables

    @classmethod
    def from_long(cls, table: Any, by: Hashable = ".imp") -> "Imputations":
        """Return the imputations in a table that stacks them, as mice, SAS, SPSS and Stata write.

        The original rows, which those programs number 0, are left out. So is the column `by`. A
        column that identifies the rows, mice's ".id" or Stata's "_mi_id", becomes the index.

        Parameters
        ----------
        table : DataFrame or other table
            The tables, one below the other or interleaved.
        by : str
            The column that numbers them: ``".imp"`` in mice, ``"_Imputation_"`` in SAS,
            ``"Imputation_"`` in SPSS and ``"_mi_m"`` in Stata.

        Examples
        --------
        >>> from stepformula import Imputations
        >>> long = {".imp": [0, 0, 1, 1, 2, 2], "x": [1, None, 1, 2.5, 1, 3.5], "y": [4, 6] * 3}
        >>> Imputations.from_long(long)
        <Imputations: 2 tables of 2 rows and 2 columns>
        """
        if isinstance(table, list | tuple) and table and hasattr(table[0], "columns"):
            raise InputError("from_long: it takes one table. For a list, use Imputations(tables).")
        return cls(split_long_table(to_pandas.as_frame(table, "from_long"), by))

    def __len__(self) -> int:
        return len(self._tables)

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return map(to_pandas.editable_copy, self._tables)

    def __repr__(self) -> str:
        n_rows, n_columns = self._tables[0].shape
        size = f"{format_count(n_rows, 'row')} and {format_count(n_columns, 'column')}"
        return f"<Imputations: {len(self):,} tables of {size}>"

    def _record(self) -> Record:
        """Return what a pickle stores, which are the arguments of the constructor."""
        return {"frames": self._tables}


def _check_is_collection(frames: Any) -> None:
    """Raise an error if the argument is one table, or anything else but a collection of tables."""
    is_one_table = hasattr(frames, "columns") or hasattr(frames, "column_names")
    if is_one_table:
        raise InputError(
            "Imputations: expected a list of two or more tables, not a single table. If it stacks "
            "the imputations, use Imputations.from_long(table, by=...)."
        )
    if isinstance(frames, Mapping | str) or not isinstance(frames, Iterable):
        hint = " For a dict of tables, pass its .values()." if isinstance(frames, Mapping) else ""
        raise InputError(
            f"Imputations: expected a list of tables, not a {type(frames).__name__}.{hint}"
        )


def _align_with_first(table: pd.DataFrame, first: pd.DataFrame, number: int) -> pd.DataFrame:
    """Return table `number` with its rows in the order of the first, or raise if they differ."""
    subject = f"Imputations: table {number}"
    names = column_labels(table.columns, subject)
    first_names = column_labels(first.columns, "Imputations: table 1")
    if lacking := [name for name in first_names if name not in names]:
        raise InputError(
            f"{subject} lacks {quote_items(lacking)}, which table 1 has. Give all the same columns."
        )
    if extra := [name for name in names if name not in first_names]:
        raise InputError(
            f"{subject} has {quote_items(extra)}, which table 1 lacks. Give all the same columns."
        )

    if len(table) != len(first):
        raise InputError(
            f"{subject} has {format_count(len(table), 'row')}, but table 1 has {len(first):,}. "
            "Each must be a completed copy of the same rows."
        )
    if table.index.equals(first.index):
        return table
    if first.index.is_unique and first.index.isin(table.index).all():
        return table.reindex(first.index)
    raise InputError(
        f"{subject} has another index than table 1, so their rows may differ. If they are the "
        "same rows in the same order, call reset_index(drop=True) on each table."
    )
