"""Calling a stateful transform, such as `center(x)` or `bs(x, df=4)`, inside an expression.

A stateful transform estimates something, such as a mean or knots, from the rows in use. Those rows
are not known until every variable has been evaluated. So a call of a transform that is not fitted
yet interrupts the expression by raising `UnfittedTransform`, which carries the arguments. The
caller fits it with `fit_transform` once the rows are known, and evaluates the expression again.
This time `call_transform` applies it.

A transform's *kind* is its name, or the user's class. The kind "factor.levels" is never written by
the user: it stores a factor's levels where their order matters, as in `as.numeric(factor(g))`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from stepformula.core.arrays import Bools, Floats
from stepformula.errors import InputError, quote_items
from stepformula.formula.evaluate.missing_values import Operand, find_missing_rows
from stepformula.formula.r_compat.factors import apply_levels, unbox_factor
from stepformula.formula.transforms import catalogue
from stepformula.formula.transforms.bins import Bins, PandasBins
from stepformula.formula.transforms.catalogue import (
    Arguments,
    FittedTransform,
    Keywords,
    TransformKind,
)
from stepformula.formula.transforms.centring import STATISTICS, Statistic
from stepformula.formula.transforms.splines import Splines
from stepformula.formula.variables import Variable


@dataclass
class UnfittedTransform(Exception):
    """The call of a transform that is not fitted yet, raised to interrupt the expression.

    Attributes
    ----------
    variable
        The variable whose expression makes the call.
    position
        The transform's position in `variable.stateful`.
    arguments, kwargs
        The positional and keyword arguments. The columns among them have all rows.
    present : shape (n_rows,)
        The rows where none of those columns is missing.
    infinite : shape (n_rows,)
        The rows where one of them is infinite.
    all_rows
        Whether the transform is also fitted on the rows that are not in use.
    """

    variable: Variable
    position: int
    arguments: Arguments
    kwargs: Keywords
    present: Bools
    infinite: Bools
    all_rows: bool = False

    @property
    def kind(self) -> TransformKind:
        """The transform's name, or the user's class."""
        return self.variable.stateful[self.position]

    def arguments_in(self, rows: Bools) -> Arguments:
        """Return the positional arguments, with the columns among them cut down to `rows`."""
        columns = catalogue.find_column_arguments(self.kind, self.arguments, len(rows))
        return tuple(arg[rows] if i in columns else arg for i, arg in enumerate(self.arguments))

    def training_data(self, keep: Bools, counts: Floats | None) -> tuple[Floats, Arguments]:
        """Return the frequency weights and the arguments in the rows to fit the transform on.

        `keep` marks the rows in use. `counts` holds every row's frequency weight, or is None.
        """
        rows = self.present if self.all_rows else keep & self.present & ~self.infinite
        frequencies = np.ones(rows.sum()) if counts is None else counts[rows]
        return frequencies, self.arguments_in(rows)


def fit_transform(
    variable: Variable, number: int, counts: Floats, args: Arguments, kwargs: Keywords
) -> FittedTransform:
    """Fit a variable's transform `number`, or raise an error that explains its bad arguments.

    `counts` and `args` are what `UnfittedTransform.training_data` returns.
    """
    try:
        return catalogue.fit(variable.stateful[number], counts, args, kwargs)
    except (TypeError, ValueError) as error:
        reason = str(error).lstrip("_").rstrip(".")
        if "() " in reason:  # Python's own message, which starts with our name for the function
            reason = f"{variable.stateful[number]}() {reason.partition('() ')[2]}"
        column = np.asarray(args[0])
        if column.dtype.kind != "f" and len(column):
            texts = pd.Series(column.ravel()).astype(str)
            non_numeric = texts[pd.to_numeric(texts, errors="coerce").isna()]
            shown = non_numeric if len(non_numeric) else texts
            examples = quote_items(shown.unique().tolist(), 3)
            reason = f"it needs numbers, but is given text or dates such as {examples}"
        raise InputError(f"{variable.label!r} cannot be evaluated: {reason}.") from error


def call_transform(
    variable: Variable,
    number: int,
    fitted: FittedTransform | None,
    keep: Bools,
    index: pd.Index,
    /,
    *args: Operand,
    **kwargs: Operand,
) -> Operand:
    """Apply a fitted transform, or raise `UnfittedTransform` if it is not fitted yet.

    Parameters
    ----------
    variable, number
        The variable, and the transform's position in `variable.stateful`.
    fitted
        The fitted transform, or None.
    keep : shape (n_rows,)
        The rows in use.
    index
        The table's index.
    *args, **kwargs
        The arguments that the expression passes.

    Returns
    -------
    A column or a matrix with all rows, or the value of a statistic such as `mean(x)`.
    """
    kind = variable.stateful[number]
    # The parser adds all_rows=True to a plain min(x) or max(x), in which dropped rows count too.
    all_rows = kind in ("min", "max") and kwargs.pop("all_rows", False)
    if all_rows:
        if fitted is not None:
            return fitted.apply()
        values = pd.Series(unbox_factor(args[0]))
        is_numeric_column = len(values) == len(keep) and values.dtype.kind in "biuf"
        if not is_numeric_column or values.isna().all():
            return getattr(values.dropna(), kind)()  # only a numeric column's extreme is stored

    call = _read_call(variable, number, len(keep), args, kwargs)
    # The user wrote the labels of factor(g, labels=...) for all levels, in dropped rows too.
    call.all_rows = all_rows or kind == "factor.levels"
    usable = keep & call.present
    if fitted is not None:
        return _apply_fitted(fitted, call, usable, index)
    if not usable.any() and kind not in (*STATISTICS, "factor.levels"):
        return pd.Series(np.nan, index)  # there is no row to fit it on
    catalogue.check_basis_size(kind, call.arguments, call.kwargs, variable.label)
    raise call


def _apply_fitted(
    fitted: FittedTransform, call: UnfittedTransform, usable: Bools, index: pd.Index
) -> Operand:
    """Apply a transform to a call's arguments. `usable` marks the complete rows in use."""
    if call.kind == "factor.levels":
        return pd.Series(apply_levels(call.arguments[0], fitted.apply()), index)
    if isinstance(fitted, Statistic | Bins | PandasBins):  # these accept missing values
        output = fitted.apply(*call.arguments, **call.kwargs)
        is_column = not isinstance(fitted, Statistic) and hasattr(output, "ndim")
        return pd.Series(output, index) if is_column else output
    if isinstance(fitted, Splines) and (usable & ~call.infinite).any():
        fitted.warn_if_outside(call.arguments[0][usable & ~call.infinite])

    # A lag of the result reads rows that are not in use, so a built-in transform computes those
    # too. A user's transform may refuse them.
    is_built_in = isinstance(call.kind, str)
    rows = (call.present if is_built_in else usable) & ~call.infinite
    output = fitted.apply(*call.arguments_in(rows), **call.kwargs) if rows.any() else np.empty(0)

    dtype = float if output.dtype.kind in "fiu" else object
    result = np.full((len(usable), *output.shape[1:]), np.nan, dtype)
    result[rows] = output
    result[call.infinite & call.present] = np.inf
    return pd.Series(result, index) if result.ndim == 1 else result


def _read_call(
    variable: Variable, number: int, n_rows: int, args: Arguments, kwargs: Keywords
) -> UnfittedTransform:
    """Return a call with its columns as arrays, and with their missing and infinite rows.

    A column passed as `x=` becomes the first argument, and is removed from `kwargs`. The columns
    of `poly(x, z)` are stacked into one matrix.
    """
    kind = variable.stateful[number]
    infinite = np.zeros(n_rows, bool)
    if kind == "factor.levels":
        labels = pd.Series(unbox_factor(args[0]))
        present = ~find_missing_rows(labels)
        return UnfittedTransform(variable, number, (labels,), {}, present, infinite)

    if "x" in kwargs:
        args = (kwargs.pop("x"), *args)
    if args and isinstance(args[0], list):
        args = (np.asarray(args[0]), *args[1:])
    if not args or not catalogue.has_rows(args[0], n_rows):
        raise InputError(
            f"{variable.label!r} cannot be evaluated: the first argument must be a column."
        )
    if kind == "poly":
        columns = [_as_array(arg) for arg in args if catalogue.has_rows(arg, n_rows)]
        if len(columns) > 1:
            args = (np.column_stack(columns), *args[len(columns) :])

    arguments = list(args)
    present = np.ones(n_rows, bool)
    for position in catalogue.find_column_arguments(kind, args, n_rows):
        values = _as_array(args[position])
        arguments[position] = values
        present &= ~find_missing_rows(values)
        if values.dtype.kind == "f":
            infinite |= np.isinf(values).reshape(n_rows, -1).any(axis=1)
    return UnfittedTransform(variable, number, tuple(arguments), kwargs, present, infinite)


def _as_array(argument: Operand) -> Floats:
    """Return an argument as an array, of floats if its values are numbers or booleans."""
    if isinstance(argument, pd.Series) and pd.api.types.is_numeric_dtype(argument):
        return argument.to_numpy(dtype=float, na_value=np.nan)
    array = np.asarray(argument)
    return array.astype(float) if array.dtype.kind in "biuf" else array
