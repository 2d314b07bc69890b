"""Finding a spreadsheet's row of totals among the rows of a fit.

A row is taken for one if it is labelled so and holds the largest value, or if its values are the
sums of the other rows more closely than chance would allow. A value v that is d from the sum, in
a column whose other values are rounded to u and reach m, has roughly the chance

    (2 d + u) / |v| * (m / |v|)^2,

the width of the target times a generous bound on being so far out. Columns' chances multiply.
"""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.errors import listing, warn
from stepformula.formula.columns import read_column
from stepformula.formula.decoding import as_text
from stepformula.formula.formula import Formula
from stepformula.formula.frames import Columns

_LABEL = re.compile(
    r"\W*(grand |sub-? ?|column )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|overall"
    r"|all|итого|合计|合計)\W*(\s.*)?|.*\stotal\W*",
    re.IGNORECASE,
)
_CHANCE = 2e-3  # below which sums are no coincidence
_LONE_CHANCE = 1e-5  # the same for a sum in one column, where the others have none
_COLUMNS = 8  # that are looked at, the response first
_FIRST, _LAST = 2, 5  # rows at either end that are looked at
_SAMPLE = 500  # rows that show what ordinary values are; a table of 4 times as many is read whole


class _Others(NamedTuple):
    """What is known of one column in the rows that a total would cover."""

    total: float
    largest: float  # in size
    runner_up: float
    nonzero: int
    unit: float  # to which they are rounded

    def merged(self, other: "_Others") -> "_Others":
        *_, runner_up, largest = sorted(
            [self.largest, self.runner_up, other.largest, other.runner_up]
        )
        total, nonzero = self.total + other.total, self.nonzero + other.nonzero
        return _Others(total, largest, runner_up, nonzero, min(self.unit, other.unit))


@np.errstate(over="ignore", invalid="ignore")
def warn_of_totals(frame: pd.DataFrame, formula: Formula, positions: Ints | None) -> None:
    """Warn if one of the rows used, at these positions or else all, sums the table's others."""
    used = range(len(frame)) if positions is None else positions
    ends = [*used[-_LAST:], *used[:_FIRST]]
    columns = Columns(frame)
    numbers = _numeric_columns(columns, formula, ends)
    if not numbers or len(frame) < 4:
        return
    table = np.array([_finite(values) for values in numbers.values()])
    sizes, running = np.abs(table), table.cumsum(axis=1)
    rows = np.array([*ends, used[int(sizes[0, positions].argmax())]])
    values, above = table[:, rows], running[:, rows] - table[:, rows]
    below = running[:, -1:] - running[:, rows]
    near = [np.abs(values - sums) < np.abs(values) / 4 for sums in (above + below, above, below)]
    suspect = np.any(near, axis=0)
    if len(numbers) < frame.shape[1] or not isinstance(frame.index, pd.RangeIndex):  # any labels?
        suspect |= sizes[:, rows] == sizes.max(axis=1, keepdims=True)
    for row in dict.fromkeys(rows[suspect.any(axis=0)].tolist()):
        label = _label(frame, columns, row)
        # Notes or averages may follow a total, and a title may come before one.
        before, after = slice(row), slice(row + 1, None)
        for spans, close in zip([(before, after), (before,), (after,)], near):
            wanted = close[:, rows == row].any(axis=1) | (label is not None)
            if not wanted.any() or sum(len(table[0, span]) for span in spans) < len(frame) / 2:
                continue
            cells = {
                name: (column[row], _others(*(column[span] for span in spans))) if one else None
                for name, column, one in zip(numbers, table, wanted)
            }
            if _judge(frame.index[row], label, cells):
                return


def _numeric_columns(columns: Columns, formula: Formula, ends: list[int]) -> dict[str, Floats]:
    """The formula's first numeric columns; of a long table, those that stand out at an end."""
    found: dict[str, Any] = {}
    inside = None
    for name in _names(formula):
        values = columns.numbers(name)
        if values is None and columns[name].dtype.kind not in "fiu":
            continue
        cells = columns[name].array if values is None else values
        if ends and len(cells) > 4 * _SAMPLE:
            if inside is None:
                inside = np.arange(_FIRST, len(cells) - _LAST, len(cells) // _SAMPLE)
                inside = inside[(inside[:, None] != ends).all(axis=1)]
            edge, usual = _largest(cells[ends]), _largest(cells[inside])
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


def _finite(values: Floats) -> Floats:
    """The values as doubles, with gaps counting as 0 as they do in a spreadsheet's sum."""
    values = values.astype(float, copy=False)
    return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)


def _others(*runs: Floats) -> _Others:
    """The figures of some runs of values. Those that need not be exact come from a sample."""
    size = sum(map(len, runs))
    sample = np.concatenate([run[:: size // _SAMPLE + 1] for run in runs])
    largest = max(max(run.max(initial=0), -run.min(initial=0)) for run in runs)
    runner_up = _largest(sample[np.abs(sample) < largest])
    nonzero = int(np.count_nonzero(sample)) * (size // _SAMPLE + 1)
    return _Others(sum(run.sum() for run in runs), largest, runner_up, nonzero, _unit(sample))


def _label(frame: pd.DataFrame, columns: Columns, row: int) -> str | None:
    """The word, such as "Total", that this row alone has in the index or in an early column."""
    texts = [columns[name] for name in list(columns)[:_COLUMNS] if columns.numbers(name) is None]
    levels = (frame.index.get_level_values(at) for at in range(frame.index.nlevels))
    for cells in (*(level for level in levels if level.dtype.kind == "O"), *texts):
        cell = cells.array[row]
        text = as_text(cell)
        if isinstance(text, str) and _LABEL.fullmatch(text) and (cells == cell).sum() == 1:
            return text
    return None


@np.errstate(over="ignore", invalid="ignore")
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
    if others.nonzero < 3 or miss >= size / 4 or doubles:
        return 1.0
    unit, own = max(others.unit, 2e-7 * others.largest), _unit(np.array([value]))
    if miss > unit * np.sqrt(others.nonzero) + own / 2:
        return 1.0
    width = (2 * miss + max(unit, own)) / max(size, others.largest)
    return min(1.0, width) * min(1.0, others.largest / size) ** 2


def _judge(
    row: Hashable, label: str | None, cells: Mapping[str, tuple[float, _Others] | None]
) -> bool:
    """Warn if these cells, each beside the rest of its column, are totals. Say whether they are."""
    chances = {name: _chance(*cell) if cell else 1.0 for name, cell in cells.items()}
    sums = [name for name, chance in chances.items() if chance < 0.25]
    # Any of the predictors might match by chance, so each counts for less than the response.
    first, *rest = chances.values()
    together = first * np.prod([min(1.0, chance * len(chances)) for chance in rest])
    peaks = [name for name, cell in cells.items() if cell and abs(cell[0]) > 1.5 * cell[1].largest]
    limit = _LONE_CHANCE if len(sums) == 1 < len(cells) else _CHANCE
    if together >= limit and (label is None or not (sums or peaks)):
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


@np.errstate(over="ignore", invalid="ignore")
def largest_row(chunk: pd.DataFrame, formula: Formula, offered: Bools) -> LargestRow | None:
    """A chunk's row of the largest response, in a few columns. Only `offered` rows are fitted."""
    columns = Columns(chunk)
    first = list(_numeric_columns(columns, formula, []).items())[:3]
    numbers = {name: _finite(values) for name, values in first}
    if not numbers:
        return None
    response = next(iter(numbers.values()))
    row = int(max(response.argmax(), response.argmin(), key=lambda at: abs(response[at])))
    cells = {
        name: (float(values[row]), _others(values[:row], values[row + 1 :]))
        for name, values in numbers.items()
    }
    plain = (formula.variables[v] for v in formula.needed if formula.variables[v].source is None)
    arrays = ((columns.numbers(one.columns[0]), one.columns[0]) for one in plain)
    gap = any(pd.isna((columns[n].array if a is None else a)[row]) is True for a, n in arrays)
    used = bool(offered[row]) and not gap
    return LargestRow(chunk.index[row], _label(chunk, columns, row), used, cells)
