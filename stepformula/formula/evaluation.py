"""Evaluating all of a formula's variables on one table, and finding its complete rows."""

import math
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, counted, listing, warn
from stepformula.formula import expressions, transforms
from stepformula.formula.columns import Values, absent, read_column
from stepformula.formula.expressions import UnfittedTransform
from stepformula.formula.formula import Formula
from stepformula.formula.frames import Columns
from stepformula.formula.levels import Factor
from stepformula.formula.transforms import Learned

Knowledge = dict[int, dict[int, Learned]]  # by variable, then by transform within it


@dataclass
class RowCounts:
    """How many rows there were, and why some were not used."""

    rows: int = 0
    weightless: int = 0
    dropped: int = 0
    causes: dict[str, int] = field(default_factory=dict)  # missing values by column or transform

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.rows + other.rows,
            self.weightless + other.weightless,
            self.dropped + other.dropped,
            dict(Counter(self.causes) + Counter(other.causes)),
        )

    def blame(self) -> str:
        worst = sorted(self.causes.items(), key=lambda cause: -cause[1])
        shown = ", ".join(f"{name!r} ({count:,})" for name, count in worst[:8])
        return shown if len(worst) <= 8 else f"{shown} and {len(worst) - 8:,} more"

    def check(self, missing: str) -> None:
        offered = self.rows - self.weightless
        if not offered:
            why = "every weight is 0" if self.rows else "it is empty"
            raise InputError(f"data: there are no rows left to fit, as {why}.")
        if self.dropped == offered:
            empty = [name for name, count in self.causes.items() if count == offered]
            why = f"{listing(empty)} is missing throughout" if empty else "each has a missing value"
            raise InputError(
                f"data: there are no rows left to fit, as {why}. Missing values are in "
                f"{self.blame()}. Exclude or fill the worst of these."
            )
        if self.dropped and missing == "raise":
            raise InputError(
                f"missing='raise': there are missing values in {counted(self.dropped, 'row')}, "
                f"from {self.blame()}. Fill them, or pass missing='drop'."
            )
        if self.dropped > offered / 10:
            warn(
                f"{self.dropped:,} of {offered:,} rows are dropped for missing values in "
                f"{self.blame()}. To keep them, fill the values or exclude the terms."
            )


class Evaluation:
    """The values of some variables, at full length, and the rows to keep."""

    def __init__(
        self, formula: Formula, variables: list[int], frame: pd.DataFrame, offered: Bools | None
    ) -> None:
        self._formula = formula
        self.columns, self._index = Columns(frame), frame.index
        self._offered = np.ones(len(frame), bool) if offered is None else offered
        self.keep = self._offered.copy()
        self.values: dict[int, Values] = {}
        self.checksums: dict[int, float] = {}
        self._causes: dict[str, int] = {}
        self._infinite: dict[str, Bools] = {}
        self._gaps: dict[str, Bools | None] = {}
        self._waiting = []
        for number in variables:
            variable = formula.variables[number]
            if variable.source is None:
                name = variable.columns[0]
                self.values[number] = self._column(name)
                self._gaps[name], self.checksums[number] = self._screen(name, self.values[number])
            else:
                self._waiting.append(number)
        for number in self._waiting:
            self._screen_inputs(number)
        self._waiting.sort(key=lambda number: bool(formula.variables[number].stateful))

    def _column(self, name: str) -> Values:
        numbers = self.columns.numbers(name)
        return read_column(self.columns[name], name) if numbers is None else numbers

    def _screen(
        self, label: str, values: Values, known: Bools | None = None
    ) -> tuple[Bools | None, float]:
        """Drop the rows where values are missing; return those rows and the values' sum."""
        total = checksum(values)
        if math.isfinite(total):
            return None, total
        if not isinstance(values, Factor):
            infinite = np.asarray(np.isinf(values).reshape(len(values), -1).any(axis=1))
            if infinite.any():
                self._infinite[label] = infinite
        gaps = absent(values)
        self._drop(label, gaps if known is None else gaps & ~known)
        return gaps, total

    def _drop(self, label: str, gaps: Bools) -> None:
        if count := np.count_nonzero(gaps & self._offered):
            self._causes[label] = int(count)
            self.keep &= ~gaps

    def _screen_inputs(self, number: int) -> None:
        variable = self._formula.variables[number]
        if expressions.handles_missing(variable):
            return
        for name in variable.columns:
            if name in self._gaps:
                continue
            series = self.columns[name]
            if pd.api.types.is_float_dtype(series):
                self._gaps[name] = self._screen(name, self._column(name))[0]
            else:
                gaps = self._gaps[name] = series.isna().to_numpy()
                self._drop(name, gaps)

    def advance(self, knowledge: Knowledge) -> dict[int, UnfittedTransform]:
        """Evaluate what can be; return what the other variables must learn first."""
        self._check_finite()
        lessons = {}
        for number in self._waiting:
            variable = self._formula.variables[number]
            earlier = ~self.keep
            if not variable.stateful:  # its missing values are its own unless a column's
                earlier = np.zeros_like(earlier)
                for name in variable.columns:
                    if (gaps := self._gaps.get(name)) is not None:
                        earlier |= gaps
            try:
                learned = knowledge.get(number, {})
                values = expressions.evaluate(
                    variable, self.columns, self.keep, learned, self._index
                )
            except UnfittedTransform as lesson:
                lessons[number] = lesson
            else:
                self.values[number] = values
                self._screen(variable.label, values, earlier)
            if number in lessons:
                self._drop(variable.label, ~lessons[number].usable & ~earlier)
        self._waiting = list(lessons)
        self._check_finite()
        return lessons if self.keep.any() else {}

    def _check_finite(self) -> None:
        for label, rows in self._infinite.items():
            if (rows & self.keep).any():
                raise expressions.infinite(label)

    def learn(self, counts: Floats | None) -> Knowledge:
        """Evaluate everything, with the transforms learning from this table alone."""
        knowledge: Knowledge = {}
        # With no rows left the tally has the better message: an empty column has no type.
        while self.keep.any() and (lessons := self.advance(knowledge)):
            kept = np.ones(self.keep.sum()) if counts is None else counts[self.keep]
            for number, lesson in lessons.items():
                args = lesson.arguments(self.keep)
                teach(self._formula, knowledge, number, lesson.number, kept, args, lesson.kwargs)
        return knowledge

    def tally(self) -> RowCounts:
        rows, offered = len(self.keep), int(np.count_nonzero(self._offered))
        return RowCounts(
            rows, rows - offered, offered - int(np.count_nonzero(self.keep)), self._causes
        )


def teach(
    formula: Formula,
    knowledge: Knowledge,
    number: int,
    transform: int,
    counts: Floats,
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> None:
    variable = formula.variables[number]
    try:
        learned = transforms.learn(variable.stateful[transform], counts, args, kwargs)
    except (TypeError, ValueError) as error:
        reason = str(error).lstrip("_").rstrip(".")
        given = np.asarray(args[0])
        if given.dtype.kind != "f":
            texts = pd.Series(given.ravel()).astype(str)
            odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
            shown = listing((odd if len(odd) else texts).unique().tolist(), 3)
            reason = f"it needs numbers, but is given text or dates such as {shown}"
        raise InputError(f"{variable.label!r} cannot be evaluated: {reason}.") from error
    knowledge.setdefault(number, {})[transform] = learned


def checksum(values: Values) -> float:
    """Finite unless a value is missing or infinite; one quick pass tells."""
    if isinstance(values, Factor):
        return np.nan if len(values.codes) and values.codes.min() < 0 else 0.0
    return float(np.einsum("i->", values.reshape(-1), dtype=float, casting="unsafe"))
