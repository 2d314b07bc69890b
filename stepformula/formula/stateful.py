"""A call of a stateful transform within an expression: on which rows it learns and is applied."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, listing
from stepformula.formula import transforms
from stepformula.formula.bins import Bins, PandasBins
from stepformula.formula.centring import STATISTICS, Statistic
from stepformula.formula.factors import unboxed, under_levels
from stepformula.formula.gaps import gaps_in
from stepformula.formula.splines import Splines
from stepformula.formula.transforms import Learned
from stepformula.formula.variables import Variable


@dataclass
class UnfittedTransform(Exception):
    """Raised by a transform that has yet to learn, with the arguments of its call."""

    variable: Variable
    number: int  # among the variable's transforms
    given: tuple[Any, ...]
    kwargs: dict[str, Any]
    present: Bools  # the rows where its columns have values
    infinite: Bools
    all_rows: bool = False  # whether it also learns from the rows that are not kept

    @property
    def kind(self) -> Any:
        return self.variable.stateful[self.number]

    def arguments(self, rows: Bools) -> tuple[Any, ...]:
        """The positional arguments, with the columns among them cut down to these rows."""
        columns = transforms.row_arguments(self.kind, self.given, len(rows))
        return tuple(a[rows] if at in columns else a for at, a in enumerate(self.given))

    def sample(self, keep: Bools, counts: Floats | None) -> tuple[Floats, tuple[Any, ...]]:
        """The frequencies and the arguments on the kept rows that it can learn from."""
        rows = self.present if self.all_rows else keep & self.present & ~self.infinite
        return np.ones(rows.sum()) if counts is None else counts[rows], self.arguments(rows)


def fit_transform(
    variable: Variable, number: int, counts: Floats, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Learned:
    """Have one of a variable's transforms learn, or say what is wrong with its arguments."""
    try:
        return transforms.learn(variable.stateful[number], counts, args, kwargs)
    except (TypeError, ValueError) as error:
        reason = str(error).lstrip("_").rstrip(".")
        if "() " in reason:  # Python's own complaint, which starts with our name for the function
            reason = f"{variable.stateful[number]}() {reason.partition('() ')[2]}"
        given = np.asarray(args[0])
        if given.dtype.kind != "f" and len(given):
            texts = pd.Series(given.ravel()).astype(str)
            odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
            shown = listing((odd if len(odd) else texts).unique().tolist(), 3)
            reason = f"it needs numbers, but is given text or dates such as {shown}"
        raise InputError(f"{variable.label!r} cannot be evaluated: {reason}.") from error


def call_transform(
    variable: Variable,
    number: int,
    learned: Learned | None,
    keep: Bools,
    index: pd.Index,
    /,
    *args: Any,
    **kwargs: Any,
) -> Any:
    """Apply what a transform learned, or raise `UnfittedTransform` if it has not."""
    kind = variable.stateful[number]
    if all_rows := kind in ("min", "max") and kwargs.pop("all_rows", False):
        if learned is not None:
            return learned.apply()
        values = pd.Series(unboxed(args[0]))
        if len(values) != len(keep) or values.dtype.kind not in "biuf" or values.isna().all():
            return getattr(values.dropna(), kind)()  # only numbers are remembered
    call = _read_call(variable, number, len(keep), args, kwargs)
    call.all_rows = all_rows or kind == "factor.levels"  # labels are written for all rows
    usable = keep & call.present
    if learned is None:
        if not usable.any() and call.kind not in (*STATISTICS, "factor.levels"):
            return pd.Series(np.nan, index)
        transforms.check_size(call.kind, call.given, call.kwargs, variable.label)
        raise call
    if call.kind == "factor.levels":
        return pd.Series(under_levels(call.given[0], learned.apply()), index)
    if isinstance(learned, Statistic | Bins | PandasBins):  # which cope with gaps
        found = learned.apply(*call.given, **call.kwargs)
        is_column = not isinstance(learned, Statistic) and hasattr(found, "ndim")
        return pd.Series(found, index) if is_column else found
    if isinstance(learned, Splines) and (usable & ~call.infinite).any():
        learned.warn_if_outside(call.given[0][usable & ~call.infinite])
    # A lag of the result reads rows that are not kept. A user's transform may refuse them.
    rows = (call.present if isinstance(call.kind, str) else usable) & ~call.infinite
    found = learned.apply(*call.arguments(rows), **call.kwargs) if rows.any() else np.empty(0)
    shape = len(keep), *found.shape[1:]
    result = np.full(shape, np.nan, float if found.dtype.kind in "fiu" else object)
    result[rows], result[call.infinite & call.present] = found, np.inf
    return pd.Series(result, index) if result.ndim == 1 else result


def _read_call(
    variable: Variable, number: int, rows: int, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> UnfittedTransform:
    kind = variable.stateful[number]
    if kind == "factor.levels":
        values = pd.Series(unboxed(args[0]))
        return UnfittedTransform(
            variable, number, (values,), {}, ~gaps_in(values), np.zeros(rows, bool)
        )
    if "x" in kwargs:
        args = (kwargs.pop("x"), *args)
    if args and isinstance(args[0], list):
        args = (np.asarray(args[0]), *args[1:])
    if not args or not transforms.is_rows(args[0], rows):
        raise InputError(
            f"{variable.label!r} cannot be evaluated: the first argument must be a column."
        )
    several = [_numeric(a) for a in args if kind == "poly" and transforms.is_rows(a, rows)]
    if len(several) > 1:
        args = (np.column_stack(several), *args[len(several) :])
    given, present, infinite = list(args), np.ones(rows, bool), np.zeros(rows, bool)
    for at in transforms.row_arguments(kind, args, rows):
        values = given[at] = _numeric(args[at])
        present &= ~gaps_in(values)
        if values.dtype.kind == "f":
            infinite |= np.isinf(values).reshape(rows, -1).any(axis=1)
    return UnfittedTransform(variable, number, tuple(given), kwargs, present, infinite)


def _numeric(argument: Any) -> Floats:
    """An array, of floats if the values are numbers or booleans."""
    if isinstance(argument, pd.Series) and pd.api.types.is_numeric_dtype(argument):
        return argument.to_numpy(dtype=float, na_value=np.nan)
    argument = np.asarray(argument)
    return argument.astype(float) if argument.dtype.kind in "biuf" else argument
