"""Warning of a spreadsheet's row of totals among the rows of a fit.

Such a row is far from all others, and may decide the model. A row is taken for one if its values
are the sums of the other rows more closely than chance would allow, or if it has a label such as
"Total" and a value that is such a sum or is far above the rest of its column.

Suppose that a value v is d away from the sum of the other values of its column, which are rounded
to a unit u and are at most m in size. The chance that an ordinary value comes so close is roughly

    (2 d + u) / |v| * (m / |v|)^2,

which is the relative width of the target times a generous bound on being so far out. The chances
of different columns are multiplied.

`warn_of_totals_row` examines a table in memory. For data in chunks, `find_largest_row` keeps one
candidate from each chunk, and the candidates are merged. Both end in `_warn_if_total`.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.errors import quote_items, warn
from stepformula.formula.formula import Formula
from stepformula.formula.values.columns import read_column
from stepformula.formula.values.decoding import as_text
from stepformula.formula.values.table_columns import TableColumns

_TOTAL_LABEL = re.compile(
    r"\W*(grand |sub-? ?|column )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|overall"
    r"|all|итого|合计|合計)\W*(\s.*)?|.*\stotal\W*",
    re.IGNORECASE,
)

# The evidence that is required.
_MIN_SUMMED_VALUES = 3  # a total is of at least this many values
_MAX_JOINT_CHANCE = 2e-3  # below this, the sums of a row are no coincidence
_MAX_LONE_CHANCE = 1e-5  # the stricter limit if only one of several columns holds a sum
_MAX_COLUMN_CHANCE = 0.25  # below this, a column is said to hold the sum
_MAX_RELATIVE_MISS = 0.25  # a sum is missed by less than this share of the value
_PEAK_RATIO = 1.5  # a value is far above its column if it is this many times the others
_SINGLE_PRECISION = 2e-7  # the relative error of values that were once stored as float32

# The limits that keep the check cheap.
_MAX_COLUMNS = 8  # of the formula, with the response first
_MAX_CHUNK_COLUMNS = 3
_N_FIRST_ROWS = 2  # the rows at either end of the table that are candidates
_N_LAST_ROWS = 5
_SAMPLE_SIZE = 500  # the rows that show what ordinary values are
_LONG_TABLE_ROWS = 4 * _SAMPLE_SIZE  # of a longer table, only promising columns are read in full
_PROMISING_RATIO = 5  # of a column's largest value at the ends to its largest sampled value


class _OtherRows(NamedTuple):
    """A summary of one column over the rows that a total would cover.

    Attributes
    ----------
    total
        The sum of the values.
    largest, second_largest
        The two largest absolute values.
    n_nonzero
        The number of values that are not zero.
    rounding_unit
        The unit to which the values are rounded, such as 0.01.
    """

    total: float
    largest: float
    second_largest: float
    n_nonzero: int
    rounding_unit: float

    def merge(self, other: "_OtherRows") -> "_OtherRows":
        """Return the summary of both sets of rows together."""
        sizes = sorted([self.largest, self.second_largest, other.largest, other.second_largest])
        return _OtherRows(
            total=self.total + other.total,
            largest=sizes[-1],
            second_largest=sizes[-2],
            n_nonzero=self.n_nonzero + other.n_nonzero,
            rounding_unit=min(self.rounding_unit, other.rounding_unit),
        )


class _CandidateCell(NamedTuple):
    """The value of a candidate row in one column, and a summary of the rest of that column."""

    value: float
    others: _OtherRows


@np.errstate(over="ignore", invalid="ignore")
def warn_of_totals_row(frame: pd.DataFrame, formula: Formula, positions: Ints | None) -> None:
    """Warn if one of the rows of the fit looks like the total of the table's other rows.

    The candidates are the first and last few rows of the fit, and the one with the largest value
    in the first numeric column. Notes or averages may follow a total, and a title may precede one,
    so each candidate is compared with all other rows, with those above it, and with those below.

    Parameters
    ----------
    frame
        The whole table, including any rows that are not fitted.
    formula
        Its numeric columns are the ones examined.
    positions
        The positions of the fitted rows in the table, or None for all rows.
    """
    fitted_rows = range(len(frame)) if positions is None else positions
    end_rows = [*fitted_rows[-_N_LAST_ROWS:], *fitted_rows[:_N_FIRST_ROWS]]
    columns = TableColumns(frame)
    numeric_columns = _read_numeric_columns(columns, formula, end_rows)
    if not numeric_columns or len(frame) <= _MIN_SUMMED_VALUES:
        return

    # Screen the candidates roughly. `table` has shape (n_columns, n_rows), and the masks have shape
    # (n_columns, n_candidates).
    table = _zero_if_not_finite(np.array(list(numeric_columns.values()), dtype=float))
    sizes = np.abs(table)
    largest_row = fitted_rows[int(sizes[0, positions].argmax())]
    candidates = np.array([*end_rows, largest_row])
    near_sum_masks = _compare_with_sums(table, candidates)
    is_suspect = near_sum_masks.any(axis=0)
    has_other_columns = len(numeric_columns) < frame.shape[1]
    if has_other_columns or not isinstance(frame.index, pd.RangeIndex):
        # Either may label a row "Total", and such a row need only hold a column's largest value.
        is_suspect |= sizes[:, candidates] == sizes.max(axis=1, keepdims=True)

    # Weigh the evidence for each suspect, as a total of each of the three sets of rows. A set must
    # cover at least half of the table.
    suspects = candidates[is_suspect.any(axis=0)]
    for row in dict.fromkeys(suspects.tolist()):
        label = _find_total_label(frame, columns, row)
        above = slice(row)
        below = slice(row + 1, None)
        summed_spans = [(above, below), (above,), (below,)]  # in the order of the masks
        for spans, is_near_sum in zip(summed_spans, near_sum_masks):
            # Examine the columns in which the row is near the sum, or all if it has a label.
            is_examined = np.any(is_near_sum[:, candidates == row], axis=1) | (label is not None)
            n_covered_rows = sum(len(table[0, span]) for span in spans)
            if not is_examined.any() or n_covered_rows < len(frame) / 2:
                continue

            cells: dict[str, _CandidateCell | None] = dict.fromkeys(numeric_columns)
            for name, column, examine in zip(numeric_columns, table, is_examined):
                if examine:
                    others = _summarise_rows(*(column[span] for span in spans))
                    cells[name] = _CandidateCell(column[row], others)
            if _warn_if_total(frame.index[row], label, cells):
                return


def _compare_with_sums(table: Floats, candidates: Ints) -> Bools:
    """Find where the candidates' values are near the sum of all other rows, those above, or below.

    `table` has shape (n_columns, n_rows). The result has shape (3, n_columns, n_candidates).
    """
    running_sums = table.cumsum(axis=1)
    values = table[:, candidates]
    sums_above = running_sums[:, candidates] - values
    sums_below = running_sums[:, -1:] - running_sums[:, candidates]
    sums = np.array([sums_above + sums_below, sums_above, sums_below])
    is_near = np.abs(values - sums) < np.abs(values) * _MAX_RELATIVE_MISS

    # The rows above or below must be at least half of the table.
    n_rows = table.shape[1]
    is_near[1] &= 2 * candidates >= n_rows
    is_near[2] &= 2 * (n_rows - 1 - candidates) >= n_rows
    return is_near


def _read_numeric_columns(
    columns: TableColumns, formula: Formula, end_rows: list[int]
) -> dict[str, Floats]:
    """Return the numeric columns among the formula's first few, by name.

    In a long table, a column is skipped unless its values at `end_rows` stand out from a sample of
    the other rows. With no `end_rows`, none is skipped.
    """
    numeric_columns: dict[str, Any] = {}
    sample_rows = None
    for name in _first_column_names(formula):
        numbers = columns.numeric_view(name)  # None unless the column is held as a numpy array
        if numbers is None and columns[name].dtype.kind not in "fiu":
            continue

        values = columns[name].array if numbers is None else numbers
        if end_rows and len(values) > _LONG_TABLE_ROWS:
            if sample_rows is None:
                spacing = len(values) // _SAMPLE_SIZE
                sample_rows = np.arange(_N_FIRST_ROWS, len(values) - _N_LAST_ROWS, spacing)
                sample_rows = sample_rows[(sample_rows[:, None] != end_rows).all(axis=1)]
            ordinary_size = _max_abs(values[sample_rows])
            # A sample of zeros may be from a rare 0/1 indicator, whose total would exceed 2.
            cutoff = 2.0 if ordinary_size == 0 else _PROMISING_RATIO * ordinary_size
            if _max_abs(values[end_rows]) <= cutoff:
                continue
        numeric_columns[name] = read_column(columns[name], name) if numbers is None else numbers
    return numeric_columns


def _first_column_names(formula: Formula) -> list[str]:
    """Return the first few columns that the formula uses, starting with those of the response."""
    indices = (formula.response, *formula.needed_variables[: 2 * _MAX_COLUMNS])
    names = (name for index in indices for name in formula.variables[index].columns)
    return list(dict.fromkeys(names))[:_MAX_COLUMNS]


def _max_abs(values: Floats | ExtensionArray) -> float:
    """Return the largest absolute value that is not missing, or 0 if there is none."""
    if not isinstance(values, np.ndarray):
        values = values.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    return float(np.fmax.reduce(np.abs(values, dtype=float), initial=0.0))


def _zero_if_not_finite(values: Floats) -> Floats:
    """Return the values as doubles. Missing and infinite ones count as 0, like blanks in a sum."""
    values = values.astype(float, copy=False)
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


def _summarise_rows(*runs: Floats) -> _OtherRows:
    """Summarise runs of a column. The total and the largest are exact, and the rest are sampled."""
    spacing = sum(map(len, runs)) // _SAMPLE_SIZE + 1
    sample = np.concatenate([run[::spacing] for run in runs])
    largest = max(max(run.max(initial=0), -run.min(initial=0)) for run in runs)
    return _OtherRows(
        total=sum(run.sum() for run in runs),
        largest=largest,
        second_largest=_max_abs(sample[np.abs(sample) < largest]),
        n_nonzero=int(np.count_nonzero(sample)) * spacing,
        rounding_unit=_find_rounding_unit(sample),
    )


def _find_total_label(frame: pd.DataFrame, columns: TableColumns, row: int) -> str | None:
    """Return a word such as "Total" that only this row has, in the index or an early column."""
    early_names = list(columns)[:_MAX_COLUMNS]
    text_columns = [columns[name] for name in early_names if columns.numeric_view(name) is None]
    index_levels = (frame.index.get_level_values(level) for level in range(frame.index.nlevels))
    text_levels = [level for level in index_levels if level.dtype.kind == "O"]

    for labels in (*text_levels, *text_columns):
        label = labels.array[row]
        text = as_text(label)
        if isinstance(text, str) and _TOTAL_LABEL.fullmatch(text) and (labels == label).sum() == 1:
            return text
    return None


@np.errstate(over="ignore", invalid="ignore")
def _find_rounding_unit(values: Floats) -> float:
    """Return the largest of 1, 0.1, ..., 1e-6 of which all values are multiples.

    The rounding error that the largest value would have as a float32 is returned instead if it is
    greater, or if no such unit fits.
    """
    precision = _SINGLE_PRECISION * _max_abs(values)
    units = 10.0 ** -np.arange(7)
    errors = np.abs(values[:, None] - np.rint(values[:, None] / units) * units)
    unit_fits = (errors <= np.minimum(precision, units / 100)).all(axis=0)
    return float(units[unit_fits].max(initial=precision))


def _chance_of_match(value: float, others: _OtherRows) -> float:
    """Return roughly the chance that an ordinary value is this near to the sum of the others.

    This is the formula at the top of the module, with d = `miss` and |v| = `size`. The chance is 1,
    which is no evidence, if the miss is more than rounding can explain.
    """
    miss = abs(value - others.total)
    size = abs(value)
    # In a series that doubles, every value is about the sum of those before it.
    doubled_sizes = [2 * others.largest, 4 * others.second_largest]
    is_doubling = np.allclose(doubled_sizes, size, rtol=0.05, atol=0)
    if others.n_nonzero < _MIN_SUMMED_VALUES or miss >= size * _MAX_RELATIVE_MISS or is_doubling:
        return 1.0

    # The others' rounding errors add up like a random walk, and the total has one of its own.
    others_unit = max(others.rounding_unit, _SINGLE_PRECISION * others.largest)
    value_unit = _find_rounding_unit(np.array([value]))
    if miss > others_unit * np.sqrt(others.n_nonzero) + value_unit / 2:
        return 1.0

    target_width = (2 * miss + max(others_unit, value_unit)) / max(size, others.largest)
    return min(1.0, target_width) * min(1.0, others.largest / size) ** 2


def _warn_if_total(
    row_name: Hashable, label: str | None, cells: Mapping[str, _CandidateCell | None]
) -> bool:
    """Weigh the evidence that a row holds totals, warn if it is enough, and return whether it was.

    Parameters
    ----------
    row_name
        The row's entry in the index.
    label
        The word such as "Total" that marks the row, if it has one.
    cells
        By column, with the response first. None stands for a column that is far from its sum.
    """
    chances = {name: _chance_of_match(*cell) if cell else 1.0 for name, cell in cells.items()}
    sum_columns = [name for name, chance in chances.items() if chance < _MAX_COLUMN_CHANCE]
    peak_columns = [
        name
        for name, cell in cells.items()
        if cell and abs(cell.value) > _PEAK_RATIO * cell.others.largest
    ]

    # Any of the predictors might match by chance, so theirs get a Bonferroni correction.
    response_chance, *predictor_chances = chances.values()
    corrected_chances = [min(1.0, chance * len(chances)) for chance in predictor_chances]
    joint_chance = response_chance * np.prod(corrected_chances)
    is_lone_sum = len(sum_columns) == 1 and len(cells) > 1
    may_be_chance = joint_chance >= (_MAX_LONE_CHANCE if is_lone_sum else _MAX_JOINT_CHANCE)
    is_labelled_total = label is not None and bool(sum_columns or peak_columns)
    if may_be_chance and not is_labelled_total:
        return False

    if isinstance(row_name, np.generic):
        row_name = row_name.item()
    label_phrase = "" if label in (None, row_name) else f", labelled {label!r},"
    reason = "holds the sum of the other rows" if sum_columns else "is far above the other rows"
    warn(
        f"data: row {row_name!r}{label_phrase} looks like a row of totals: it {reason} in "
        f"{quote_items(sum_columns or peak_columns)}. It is fitted like any other row, and may "
        "decide the model. Drop it if it is not an observation."
    )
    return True


@dataclass(frozen=True)
class LargestRow:
    """The only candidate for a row of totals in some chunks: the row with the largest response.

    Attributes
    ----------
    row_name
        The row's entry in the index of its chunk.
    label
        The word such as "Total" that marks the row, if it has one.
    is_fitted
        Whether the fit uses the row. If not, it does no harm.
    cells
        By column, the row's value and a summary of all other rows of those chunks.
    """

    row_name: Hashable
    label: str | None
    is_fitted: bool
    cells: dict[str, _CandidateCell]

    def merge(self, other: "LargestRow") -> "LargestRow":
        """Return the larger of two candidates, with the smaller counted among its other rows."""
        names = [name for name in self.cells if name in other.cells]
        if not names:
            return self
        smaller, larger = sorted((self, other), key=lambda row: abs(row.cells[names[0]].value))

        cells = {}
        for name in names:
            others = larger.cells[name].others.merge(smaller.cells[name].others)
            others = others.merge(_summarise_rows(np.array([smaller.cells[name].value])))
            cells[name] = _CandidateCell(larger.cells[name].value, others)
        return replace(larger, cells=cells)

    def warn_if_total(self) -> None:
        """Warn if the row is fitted and looks like the total of all other rows."""
        if self.is_fitted:
            _warn_if_total(self.row_name, self.label, self.cells)


@np.errstate(over="ignore", invalid="ignore")
def find_largest_row(
    chunk: pd.DataFrame, formula: Formula, is_selected: Bools
) -> LargestRow | None:
    """Find a chunk's row with the largest absolute value in the formula's first numeric column.

    That column is usually the response. `is_selected` marks the rows that pass the user's `subset`.
    The result is None if the formula uses no numeric column.
    """
    columns = TableColumns(chunk)
    all_numeric_columns = _read_numeric_columns(columns, formula, end_rows=[])
    first_columns = list(all_numeric_columns.items())[:_MAX_CHUNK_COLUMNS]
    numeric_columns = {name: _zero_if_not_finite(values) for name, values in first_columns}
    if not numeric_columns:
        return None

    response = next(iter(numeric_columns.values()))
    row = int(max(response.argmax(), response.argmin(), key=lambda i: abs(response[i])))
    cells = {
        name: _CandidateCell(float(values[row]), _summarise_rows(values[:row], values[row + 1 :]))
        for name, values in numeric_columns.items()
    }
    is_incomplete = _has_missing_value(columns, formula, row)
    is_fitted = bool(is_selected[row]) and not is_incomplete
    return LargestRow(chunk.index[row], _find_total_label(chunk, columns, row), is_fitted, cells)


def _has_missing_value(columns: TableColumns, formula: Formula, row: int) -> bool:
    """Return whether a row lacks a value in a column that is itself a variable of the formula."""
    for variable_index in formula.needed_variables:
        variable = formula.variables[variable_index]
        if not variable.is_expression:
            name = variable.columns[0]
            numbers = columns.numeric_view(name)
            values = columns[name].array if numbers is None else numbers
            if pd.isna(values[row]) is True:  # a cell that holds a list gives an array
                return True
    return False
