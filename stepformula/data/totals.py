"""Finding a spreadsheet's row of totals among the rows of a fit.

A row is taken for one if it is labelled so and holds the largest value, or if its values are the
sums of the other rows more closely than chance would allow. A value v that is d from the sum, in
a column whose other values are rounded to u and reach m, has roughly the chance

    (2 d + u) / |v| * (m / |v|)^2,

the width of the target times a generous bound on being so far out. Columns' chances multiply.
"""

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.errors import listing, warn
from stepformula.formula.columns import read_column
from stepformula.formula.formula import Formula
from stepformula.formula.frames import Columns

_LABEL = re.compile(
    r"\W*(grand |sub-? ?|column )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|overall"
    r"|all|итого|合计|合計)\W*(\s.*)?|.*\stotal\W*",
    re.IGNORECASE,
)
_CHANCE = 2e-3  # below which sums are no coincidence
_COLUMNS = 8  # that are looked at, the response first
_FIRST, _LAST = 2, 5  # rows at either end that are looked at
_SAMPLE = 500  # rows that show what ordinary values are; a table of 4 times as many is read whole


class _Others(NamedTuple):
    """What is known of one column in the rows that a total would cover."""

    total: float
    largest: float  # in size
    runner_up: float
    count: int  # of those that are not 0
    unit: float  # to which they are rounded

    def merged(self, other: "_Others") -> "_Others":
        *_, runner_up, largest = sorted(
            [self.largest, self.runner_up, other.largest, other.runner_up]
        )
        total, count = self.total + other.total, self.count + other.count
        return _Others(total, largest, runner_up, count, min(self.unit, other.unit))


def warn_of_totals(frame: pd.DataFrame, formula: Formula, positions: Ints | None) -> None:
    """Warn if one of the rows used, at these positions or else all, sums the table's others."""
    used = range(len(frame)) if positions is None else positions
    ends = [*used[-_LAST:], *used[:_FIRST]]
    columns = Columns(frame)
    numbers = _numeric_columns(columns, formula, ends)
    if not numbers or len(frame) < 4:
        return
    table = np.array(list(numbers.values()), dtype=float)
    table[~np.isfinite(table)] = 0.0
    sizes, running = np.abs(table), table.cumsum(axis=1)
    rows = np.array([*ends, used[int(sizes[0, positions].argmax())]])
    values, above = table[:, rows], running[:, rows] - table[:, rows]
    below = running[:, -1:] - running[:, rows]
    near = [np.abs(values - sums) < np.abs(values) / 4 for sums in (above + below, above, below)]
    suspect = np.any([*near, sizes[:, rows] == sizes.max(axis=1, keepdims=True)], axis=0)
    for row in dict.fromkeys(rows[suspect.any(axis=0)].tolist()):
        label = _label(frame, columns, row)
        everything = np.arange(len(frame)) != row
        # Notes or averages may follow a total, and a title may come before one.
        spans: list[Any] = [everything, slice(row), slice(row + 1, None)]
        for at, span in enumerate(spans):
            if label is None and not near[at][:, rows == row].any():
                continue
            if at and (table[:, span].shape[1] < len(frame) / 2):
                continue
            cells = {
                name: (table[j, row], _others(table[j, span])) for j, name in enumerate(numbers)
            }
            if _judge(frame.index[row], label, cells):
                return


def _numeric_columns(columns: Columns, formula: Formula, ends: list[int]) -> dict[str, Floats]:
    """The formula's first numeric columns; of a long table, those that stand out at an end."""
    found = {}
    for name in _names(formula):
        values = columns.numbers(name)
        if values is None and columns[name].dtype.kind not in "fiu":
            continue
        cells = columns[name].array if values is None else values
        if ends and len(cells) > 4 * _SAMPLE:
            inside = np.arange(_FIRST, len(cells) - _LAST, len(cells) // _SAMPLE)
            edge, usual = (_largest(cells[rows]) for rows in (ends, np.setdiff1d(inside, ends)))
            if not edge > max(5 * usual, 2.0 * (usual == 0)):
                continue
        found[name] = read_column(columns[name], name) if values is None else values
    return found


def _names(formula: Formula) -> list[str]:
    variables = (formula.variables[v] for v in (formula.response, *formula.needed[: 2 * _COLUMNS]))
    return list(dict.fromkeys(name for one in variables for name in one.columns))[:_COLUMNS]


def _largest(cells: Any) -> float:
    if not isinstance(cells, np.ndarray):
        cells = cells.astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    return float(np.fmax.reduce(np.abs(cells, dtype=float), initial=0.0))


def _others(values: Floats) -> _Others:
    sample, largest = values[:: len(values) // _SAMPLE + 1], _largest(values)
    runner_up, count = _largest(sample[np.abs(sample) < largest]), int(np.count_nonzero(values))
    return _Others(float(values.sum()), largest, runner_up, count, _unit(sample))


def _label(frame: pd.DataFrame, columns: Columns, row: int) -> str | None:
    """The word, such as "Total", that this row alone has in the index or in an early column."""
    texts = [columns[name] for name in list(columns)[:_COLUMNS] if columns.numbers(name) is None]
    levels = (frame.index.get_level_values(at) for at in range(frame.index.nlevels))
    for cells in (*(level for level in levels if level.dtype.kind == "O"), *texts):
        cell = cells.array[row]
        if isinstance(cell, str) and _LABEL.fullmatch(cell) and (cells == cell).sum() == 1:
            return cell
    return None


def _unit(values: Floats) -> float:
    """The power of ten, 1 at most, that these values are rounded to; or their precision."""
    precision, units = 2e-7 * _largest(values), 10.0 ** -np.arange(7)
    errors = np.abs(values[:, None] - np.rint(values[:, None] / units) * units)
    fitting = (errors <= np.minimum(precision, units / 100)).all(axis=0)
    return float(units[fitting].max(initial=precision))


def _chance(value: float, others: _Others) -> float:
    """How likely an ordinary value is to be as near to the sum; 1 if rounding cannot explain it."""
    miss, size = abs(value - others.total), abs(value)
    # In a series that doubles, every value is about the sum of those before it.
    doubles = np.allclose([2 * others.largest, 4 * others.runner_up], size, rtol=0.05, atol=0)
    if others.count < 3 or miss >= size / 4 or doubles:
        return 1.0
    unit, own = max(others.unit, 2e-7 * others.largest), _unit(np.array([value]))
    if miss > unit * np.sqrt(others.count) + own / 2:
        return 1.0
    width = (2 * miss + max(unit, own)) / max(size, others.largest)
    return min(1.0, width) * min(1.0, others.largest / size) ** 2


def _judge(row: Hashable, label: str | None, cells: dict[str, tuple[float, _Others]]) -> bool:
    """Warn if these cells, each beside the rest of its column, are totals. Say whether they are."""
    chances = {name: _chance(*cell) for name, cell in cells.items()}
    sums = [name for name, chance in chances.items() if chance < 0.25]
    # Any of the predictors might match by chance, so each counts for less than the response.
    first, *rest = chances.values()
    together = first * np.prod([min(1.0, chance * len(chances)) for chance in rest])
    peaks = [name for name, (value, others) in cells.items() if abs(value) > 1.5 * others.largest]
    if together >= _CHANCE and (label is None or not (sums or peaks)):
        return False
    row = row.item() if isinstance(row, np.generic) else row
    labelled = "" if label in (None, row) else f", labelled {label!r},"
    why = "holds the sum of the other rows" if sums else "is far above the other rows"
    warn(
        f"data: row {row!r}{labelled} looks like a row of totals: it {why} in "
        f"{listing(sums or peaks)}. It is fitted like any other row, and may decide the model. "
        "Drop it if it is not an observation."
    )
    return True


@dataclass(frozen=True)
class LargestRow:
    """Of some chunks: the row that would be their total if one is, beside the others' sums."""

    row: Hashable
    label: str | None
    used: bool
    cells: dict[str, tuple[float, _Others]]

    def merged(self, other: "LargestRow") -> "LargestRow":
        names = [name for name in self.cells if name in other.cells]
        if not names:
            return self
        small, large = sorted((self, other), key=lambda one: abs(one.cells[names[0]][0]))
        cells = {}
        for name in names:
            (value, one), (lesser, two) = large.cells[name], small.cells[name]
            cells[name] = value, one.merged(two).merged(_others(np.array([lesser])))
        return replace(large, cells=cells)

    def warn_if_total(self) -> None:
        if self.used:
            _judge(self.row, self.label, self.cells)


def largest_row(chunk: pd.DataFrame, formula: Formula, offered: Bools) -> LargestRow | None:
    """A chunk's row of the largest response, in a few columns. Only `offered` rows are fitted."""
    columns = Columns(chunk)
    numbers = list(_numeric_columns(columns, formula, []).items())[:3]
    if not numbers:
        return None
    table = np.array([values for _, values in numbers], dtype=float)
    table[~np.isfinite(table)] = 0.0
    row = int(np.abs(table[0]).argmax())
    values, table[:, row] = table[:, row].tolist(), 0.0
    cells = {name: (values[j], _others(table[j])) for j, (name, _) in enumerate(numbers)}
    plain = (formula.variables[v] for v in formula.needed if formula.variables[v].source is None)
    arrays = ((columns.numbers(one.columns[0]), one.columns[0]) for one in plain)
    gap = any(pd.isna((columns[n].array if a is None else a)[row]) is True for a, n in arrays)
    used = bool(offered[row]) and not gap
    return LargestRow(chunk.index[row], _label(chunk, columns, row), used, cells)
