"""Evaluating all of a formula's variables on one table, and finding its complete rows."""

import ast
import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.core.strides import column_sums
from stepformula.errors import InputError, counted, listing, warn
from stepformula.formula import expressions
from stepformula.formula.centring import STATISTICS, Statistic
from stepformula.formula.columns import Values, absent, read_column
from stepformula.formula.formula import Formula
from stepformula.formula.frames import Columns
from stepformula.formula.levels import Factor
from stepformula.formula.stateful import UnfittedTransform, fit_transform
from stepformula.formula.transforms import Learned
from stepformula.formula.variables import Variable

Knowledge = dict[int, dict[int, Learned]]  # what was learned, by variable and by transform


@dataclass
class RowCounts:
    """How many rows there were, and why some were not used."""

    rows: int = 0
    weightless: int = 0
    dropped: int = 0
    causes: dict[str, int] = field(default_factory=dict)  # missing values by column or transform
    unselected: int = 0  # left out by subset=
    # By a user's function, the rows in use where it may have mistaken a gap for a value. They are
    # counted only to be warned of.
    doubtful_fills: dict[str, int] = field(default_factory=dict, compare=False)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.rows + other.rows,
            self.weightless + other.weightless,
            self.dropped + other.dropped,
            dict(Counter(self.causes) + Counter(other.causes)),
            self.unselected + other.unselected,
            dict(Counter(self.doubtful_fills) + Counter(other.doubtful_fills)),
        )

    def blame(self) -> str:
        """The columns and terms that cost the most rows, each with its count."""
        worst = sorted(self.causes.items(), key=lambda cause: -cause[1])
        shown = ", ".join(f"{name!r} ({count:,})" for name, count in worst[:8])
        return shown if len(worst) <= 8 else f"{shown} and {len(worst) - 8:,} more"

    def check(self, missing: str) -> None:
        """Refuse, or warn of, the loss of rows, as the option `missing` says."""
        offered = self.rows - self.weightless - self.unselected
        if not offered:
            why = "every weight is 0" if self.rows else "it is empty"
            if self.unselected:
                why = "subset= selects none" + " with a positive weight" * bool(self.weightless)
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
        self.warn_of_doubtful_fills()

    def warn_of_doubtful_fills(self) -> None:
        """Warn of each function of the user's that gave gaps a value for no evident reason."""
        for name, count in self.doubtful_fills.items():
            warn(
                f"The function {name!r} filled {counted(count, 'gap')}: it returned a value where "
                "its input is missing, so those rows are kept. The value may come from a "
                "comparison, which is False for NaN. To drop the rows, return NaN for them; to "
                "keep them, call fillna first."
            )


class Evaluation:
    """The values of some variables, at full length, and the rows where they all have one."""

    def __init__(
        self, formula: Formula, variables: list[int], frame: pd.DataFrame, offered: Bools | None
    ) -> None:
        self._formula = formula
        self.columns, self._index = Columns(frame), frame.index
        self._offered = np.ones(len(frame), bool) if offered is None else offered
        self.keep = self._offered.copy()
        self.values: dict[int, Values] = {}
        self.checksums: dict[int, float] = {}
        self._causes: dict[str, Bools] = {}  # the rows lost to each column or expression
        self._infinite: dict[str, Bools] = {}
        self._doubtful_fills: dict[str, Bools] = {}
        plain = {v: formula.variables[v] for v in variables if not formula.variables[v].source}
        for number, variable in plain.items():
            name = variable.columns[0]
            numbers = self.columns.numbers(name)
            self.values[number] = (
                read_column(self.columns[name], name) if numbers is None else numbers
            )
        numeric = {v: values for v, values in self.values.items() if not isinstance(values, Factor)}
        sums = dict(zip(numeric, column_sums(list(numeric.values()))))
        for number, variable in plain.items():
            values = self.values[number]
            self.checksums[number] = sums[number] if number in sums else checksum(values)
            self._screen(variable, values, self.checksums[number])
        self._waiting = [number for number in variables if number not in plain]
        self._waiting.sort(key=lambda number: bool(formula.variables[number].stateful))

    def _screen(self, variable: Variable, values: Values, total: float) -> None:
        """Drop the rows where a variable is missing, and note those where it is infinite."""
        if math.isfinite(total):
            return
        if not isinstance(values, Factor):
            self._note_infinite(variable, np.isinf(values).reshape(len(values), -1).any(axis=1))
        self._drop(variable, absent(values))

    def _drop(self, variable: Variable, gaps: Bools) -> None:
        """Each row is put down to the variable's columns that lack it, or else to the variable."""
        gaps = gaps & self._offered
        if not gaps.any():
            return
        causes, own = {}, gaps
        for name in variable.columns if variable.source else ():
            causes[name] = gaps & self.columns[name].isna().to_numpy()
            own = own & ~causes[name]
        if variable.stateful:  # it may have no value in a row because that row was dropped
            own = own & self.keep
        for label, rows in (causes | {variable.label: own}).items():
            if rows.any():
                self._causes[label] = rows | self._causes.get(label, False)
        self.keep &= ~gaps

    def _note_infinite(self, variable: Variable, rows: Any) -> None:
        if not rows.any():
            return
        for name in variable.columns:
            if self.columns[name].dtype.kind == "f":
                column = np.isinf(self.columns[name].to_numpy(dtype=float, na_value=np.nan))
                self._infinite[name] = (rows & column) | self._infinite.get(name, False)
        self._infinite[variable.label] = rows | self._infinite.get(variable.label, False)

    def advance(self, knowledge: Knowledge) -> dict[int, UnfittedTransform]:
        """Evaluate what can be; return each other variable's transform that must learn first."""
        unfitted = {}
        for number in self._waiting:
            variable, learned = self._formula.variables[number], knowledge.get(number, {})
            try:
                values = expressions.evaluate(
                    variable, self.columns, self.keep, learned, self._index, self._doubtful_fills
                )
            except UnfittedTransform as call:
                call.__traceback__ = None  # a cycle, which would keep the table alive
                unfitted[number] = call
                self._note_infinite(variable, call.infinite & call.present)
                self._drop(variable, self._bound_to_be_missing(call, learned))
            else:
                self.values[number] = values
                self._screen(variable, values, checksum(values))
        self._waiting = list(unfitted)
        for label, rows in self._infinite.items():
            if (rows & self.keep).any():
                raise expressions.infinite(label)
        return unfitted if self.keep.any() else {}

    def _bound_to_be_missing(self, call: UnfittedTransform, learned: dict[int, Learned]) -> Bools:
        """The rows that a variable will lack, which no transform may learn from.

        Where there are gaps, as in ifelse(has, center(m), 0), a trial fit tells which are filled.
        """
        variable = call.variable
        outer = ast.parse(str(variable.source), mode="eval").body
        outermost = getattr(getattr(outer, "func", None), "id", "") == f"_learned{call.number}_"
        if outermost and call.kind not in STATISTICS:
            return ~call.present
        doubtful = ~call.present | expressions.input_gaps(variable, self.columns, len(self.keep))
        trial = dict(learned)
        while (doubtful & self.keep).any():
            counts, args = call.sample(self.keep, None)
            try:
                trial[call.number] = (
                    Statistic(0.0)
                    if call.kind in STATISTICS and not len(counts)
                    else fit_transform(variable, call.number, counts, args, call.kwargs)
                )
                values = expressions.evaluate(variable, self.columns, self.keep, trial, self._index)
                return doubtful & absent(values)
            except UnfittedTransform as following:
                call = following
            except InputError:  # too few rows, perhaps; a real fault comes back in the real fit
                break
        return doubtful

    def learn(self, counts: Floats | None) -> Knowledge:
        """Evaluate everything, with the transforms learning from this table alone."""
        knowledge: Knowledge = {}
        # With no rows left the tally has the better message: an empty column has no type.
        while self.keep.any() and (unfitted := self.advance(knowledge)):
            for number, call in unfitted.items():
                knowledge.setdefault(number, {})[call.number] = fit_transform(
                    call.variable, call.number, *call.sample(self.keep, counts), call.kwargs
                )
        return knowledge

    def tally(self) -> RowCounts:
        """Count the rows that were offered, and those dropped for each cause."""
        rows, offered = len(self.keep), int(np.count_nonzero(self._offered))
        causes = {label: int(np.count_nonzero(lost)) for label, lost in self._causes.items()}
        dropped = offered - int(np.count_nonzero(self.keep))
        found = RowCounts(rows, rows - offered, dropped, causes)
        for name, filled in self._doubtful_fills.items():
            if count := int(np.count_nonzero(filled & self.keep)):
                found.doubtful_fills[name] = count
        return found


def checksum(values: Values) -> float:
    """Finite unless a value is missing or infinite; one quick pass tells."""
    if isinstance(values, Factor):
        return np.nan if len(values.codes) and values.codes.min() < 0 else 0.0
    return float(np.einsum("i->", values.reshape(-1), dtype=float, casting="unsafe"))
