"""The operators and calls of an expression, with R's rules where numpy's would mislead.

`compile_expression` rewrites an expression so that each of its operators and calls becomes a call
of a method of `Operations`. These methods add three rules to what numpy and pandas do:

- Booleans count as 0 and 1 in arithmetic. In numpy, True + True is True.
- Text is not compared with a number, which would be False in every row.
- A missing operand gives a missing result, also where numpy answers False, as to `nan > 3`.

To *mask* rows is to make them missing. To *fill* them is to put a placeholder in them, so that a
function that refuses missing values can run. A user's own function may replace missing values on
purpose, so `FunctionProber` calls it again with altered arguments to decide which rows to mask.
"""

import operator
import re
from collections.abc import Callable

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_scalar

from stepformula.errors import InputError, StepFormulaWarning, quote_items
from stepformula.formula.evaluate.filled_values import FunctionProber
from stepformula.formula.evaluate.missing_values import (
    Operand,
    RowValues,
    TableRows,
    fill_missing,
    mask_rows,
)
from stepformula.formula.evaluate.user_functions import find_user_function
from stepformula.formula.r_compat import implementations
from stepformula.formula.r_compat.factors import unbox_factor
from stepformula.formula.values.decoding import decode_bytes

# By the name of the operator's class in the module `ast`.
_OPERATORS: dict[str, Callable[[Operand, Operand], Operand]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Pow": operator.pow,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "BitXor": operator.xor,
    "LShift": operator.lshift,
    "RShift": operator.rshift,
    "MatMult": operator.matmul,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
    "Eq": operator.eq,
    "NotEq": operator.ne,
}
# The names of numpy's and pandas' comparisons and conversions, which answer as if NaN were a value.
_TREATS_NAN_AS_VALUE = re.compile(
    r"astype|between|lt|le|gt|ge|eq|ne|(less|greater)(_equal)?|(not_)?equal|logical_\w+|isclose"
    r"|signbit|digitize|searchsorted|get_dummies|u?int\d+|bool_?"
)
_LOGICAL_UFUNCS = ("logical", "bitwise", "invert")  # prefixes; these need booleans as they are


class Operations:
    """The operators and calls of one evaluation of an expression.

    Parameters
    ----------
    label
        The expression as the user wrote it, for messages.
    index
        The index of the columns that it is evaluated on.
    trusts_floats
        True for a fit that an old release saved, which kept any float or matrix that a user's
        function returned for a missing input.

    Attributes
    ----------
    compared_missing_scalar
        Whether a comprehension compared a missing value. Its row is not known there, so the
        caller must mask every row that has a missing input.
    prober
        Checks the results of the user's functions, and collects the rows to warn of.
    """

    def __init__(self, label: str, index: pd.Index, trusts_floats: bool) -> None:
        self._label = label
        self._rows = TableRows(index)
        self.compared_missing_scalar = False
        self.prober = FunctionProber(self._rows, trusts_floats)

    # Operators and attributes

    def unary(self, name: str, operand: Operand) -> Operand:
        """Return `-operand` if `name` is "USub", and otherwise `~operand`."""
        if name == "USub":
            return -_booleans_as_integers(operand)
        return not operand if isinstance(operand, bool) else ~operand

    def binary(self, name: str, left: Operand, right: Operand) -> Operand:
        """Apply the arithmetic or logical operator `name`, a key of `_OPERATORS`."""
        n_booleans = _is_boolean(left) + _is_boolean(right)
        if name in ("BitAnd", "BitOr"):
            if n_booleans == 1:
                left = self._numbers_as_booleans(left)
                right = self._numbers_as_booleans(right)
        elif name != "Mult" or n_booleans == 1:  # the product of two booleans is a boolean
            gives_integers = name in ("Add", "Sub", "Mult", "LShift", "RShift")
            convert = _booleans_as_integers if gives_integers else _booleans_as_floats
            left = convert(left)
            right = convert(right)
        if name == "Pow" and np.any(np.less(right, 0)):  # numpy has no negative powers of integers
            left = left * 1.0
        return _OPERATORS[name](left, right)

    def _numbers_as_booleans(self, operand: Operand) -> Operand:
        """Return a numeric column as R's logic reads it: every number but 0 is true."""
        if self._rows.is_column(operand) and operand.dtype.kind in "fiu":
            return self._rows.propagate_missing(operand != 0, operand)
        return operand

    def compare(self, name: str, left: Operand, right: Operand, in_comprehension: bool) -> Operand:
        """Apply the comparison `name`. The result is missing where either side is.

        As in R, a column of numbers equals the text "2" where it is 2. `in_comprehension` says that
        the comparison is inside a list comprehension or a generator, and so sees single values.
        """
        left = decode_bytes(unbox_factor(left, self._rows.index))
        right = decode_bytes(unbox_factor(right, self._rows.index))
        self._check_not_text_and_number(left, right)
        self._check_not_text_and_number(right, left)
        if name in ("Eq", "NotEq"):
            if isinstance(left, str) and self._holds_numbers(right):
                left = _parse_literal(left)
            elif isinstance(right, str) and self._holds_numbers(left):
                right = _parse_literal(right)

        answers = _OPERATORS[name](left, right)
        # `v != v` is a deliberate test for NaN.
        if in_comprehension and is_scalar(answers) and left is not right:
            self.compared_missing_scalar |= bool(pd.isna(left) or pd.isna(right))
        if self._rows.is_column(answers):
            return self._rows.propagate_missing(answers, left, right)
        return answers

    def _check_not_text_and_number(self, column: Operand, number: Operand) -> None:
        """Raise an error if `column` is a column of text and `number` a number other than NaN."""
        if type(number) not in (int, float) or number != number:
            return
        if self._rows.is_column(column) and _infer_value_type(column) == "string":
            texts = pd.Series(pd.Series(column).dropna().unique().tolist(), dtype=object)
            non_numeric = texts[pd.to_numeric(texts, errors="coerce").isna()]
            raise InputError(
                f"{self._label!r} compares the number {number!r} with text, such as "
                f"{quote_items(non_numeric if len(non_numeric) else texts, 3)}. Convert the column "
                "with pd.to_numeric, or put the value in quotes."
            )

    def _holds_numbers(self, operand: Operand) -> bool:
        """Return whether an operand is a column whose values or levels are numbers or booleans."""
        numeric_types = ("integer", "floating", "mixed-integer-float", "boolean")
        return self._rows.is_column(operand) and _infer_value_type(operand) in numeric_types

    def codes(self, owner: Operand) -> Operand:
        """Return `owner.codes`, masked where pandas writes -1 for a missing category."""
        codes = owner.codes
        if not self._rows.is_column(codes):
            return codes
        return mask_rows(codes, np.asarray(codes) == -1, self._rows.index)

    def access(self, column: Operand, accessor: str, name: str, is_called: bool) -> Operand:
        """Return the attribute or method `name` of `column.dt` or `column.str`.

        Some of these answer False for a missing value, so the result is masked there, unless the
        call itself says what a missing value gives.
        """
        attribute = getattr(getattr(column, accessor), name)
        if not is_called:
            return self._rows.propagate_missing(attribute, column)

        def method(*args: Operand, **kwargs: Operand) -> Operand:
            result = attribute(*args, **kwargs)
            if "na" in kwargs or "na_rep" in kwargs or not self._rows.is_column(result):
                return result
            if result.dtype == object and infer_dtype(result) == "boolean":
                result = result.astype("boolean")
            return self._rows.propagate_missing(result, column)

        return method

    # Calls

    def call(self, function: Operand, /, *args: Operand, **kwargs: Operand) -> Operand:
        """Return `function(*args, **kwargs)`, under the rules of this module.

        `np.where` and `np.select` are replaced by R's `ifelse`. A few other functions have their
        arguments adapted. Then the function is called, and its result is masked where necessary.
        """
        rows = self._rows
        owner = getattr(function, "__self__", None)  # of a method
        name = str(getattr(function, "__name__", ""))

        if function is np.where and len(args) == 3 and rows.is_column(args[0]):
            return self._ifelse(*args)
        if function is np.select and len(args) > 1 and rows.find_missing(args[0]).any():
            conditions, choices = args[:2]
            result = args[2] if len(args) > 2 else kwargs.get("default", 0)
            for condition, value in reversed(list(zip(conditions, choices, strict=True))):
                result = self._ifelse(condition, value, result)
            return result

        # The method x.isin(values) takes one argument, and np.isin(x, values) two.
        is_isin = name == "isin" and len(args) >= (2 if owner is None else 1)
        if (function is min or function is max) and len(args) == 1 and rows.is_column(args[0]):
            # With NaN among the values, Python's answer would depend on their order.
            args = (args[0][~rows.find_missing(args[0])],)
        elif function is round and args and isinstance(args[0], np.ndarray) and not kwargs:
            function = np.round
        elif function is implementations.is_in or is_isin:
            args = self._adapt_isin_arguments(owner, args)
        elif isinstance(function, np.ufunc) and not name.startswith(_LOGICAL_UFUNCS):
            if function.nin == len(args) == 1:
                args = (_booleans_as_floats(args[0]),)  # numpy gives exp(True) as a float16
            result = self._call_ufunc_with_nan(function, args)
            if result is not None:
                return result

        result = self._call_or_retry_filled(function, owner, args, kwargs)
        if find_user_function(function) is not None:
            return self.prober.check_call(function, args, kwargs, result)
        if rows.is_column_or_matrix(result):
            return self._mask_library_result(function, owner, args, kwargs, result)
        return result

    def _ifelse(self, condition: RowValues, if_true: Operand, if_false: Operand) -> RowValues:
        """Return `np.where`, missing where the condition or the chosen value is, as in R."""
        rows = self._rows
        is_true = np.asarray(rows.fill(condition), dtype=bool)
        missing = rows.find_missing(condition)
        branches = []
        for chosen, value, other in ((is_true, if_true, if_false), (~is_true, if_false, if_true)):
            value = unbox_factor(value, rows.index)
            other = unbox_factor(other, rows.index)
            if is_scalar(value) and pd.isna(value):
                missing = missing | chosen
                value = other  # a placeholder that does not change the type of the result
            elif rows.is_column(value):
                missing = missing | (chosen & rows.find_missing(value))
            branches.append(rows.fill(value) if rows.find_missing(value).any() else value)
        return mask_rows(np.where(is_true, *branches), missing, rows.index)

    def _adapt_isin_arguments(self, owner: Operand, args: tuple) -> tuple:
        """Return the arguments of `isin` or `%in%`, with text and numbers treated as by `==`."""
        column, targets = args[:2] if len(args) > 1 else (owner, args[0])
        targets = list(targets) if isinstance(targets, list | tuple | set) else [targets]
        target_types = set(map(type, targets))
        if targets and target_types <= {int, float}:
            self._check_not_text_and_number(column, targets[0])
        elif target_types == {str} and self._holds_numbers(unbox_factor(column)):
            levels = list(map(_parse_literal, targets))
            return (column, levels, *args[2:]) if len(args) > 1 else (levels,)
        return args

    def _call_ufunc_with_nan(self, ufunc: np.ufunc, args: tuple) -> Operand | None:
        """Call a ufunc with NaN in place of pd.NA. Return None if the ordinary call will do.

        pandas keeps every NA of a nullable column, even where the function has an answer for NaN,
        as `np.fmax` has.
        """
        if not any(map(_is_nullable_with_na, args)) or ufunc.__name__.endswith("shift"):
            return None
        result = ufunc(*(arg.astype(float) if _is_nullable_with_na(arg) else arg for arg in args))
        if self._rows.find_missing(result)[self._rows.find_missing(args)].all():
            return None
        if _TREATS_NAN_AS_VALUE.fullmatch(ufunc.__name__):
            return self._rows.propagate_missing(result, args)
        return result

    def _call_or_retry_filled(
        self, function: Operand, owner: Operand, args: tuple, kwargs: dict[str, Operand]
    ) -> Operand:
        """Call a function. If it fails on missing values, fill them and mask their rows.

        `owner` is the object whose method the function is, or None.
        """
        rows = self._rows
        try:
            result = function(*args, **kwargs)
        except (InputError, StepFormulaWarning):
            raise
        except Exception:
            operands = (owner, *args, *kwargs.values())
            if not rows.find_missing(*operands).any():
                raise
            if rows.is_column(owner):
                function = getattr(fill_missing(owner), function.__name__)
            filled_kwargs = {key: rows.fill(value) for key, value in kwargs.items()}
            result = function(*rows.fill(args), **filled_kwargs)
            if not rows.is_column_or_matrix(result):
                raise
            return rows.propagate_missing(result, *operands)

        if isinstance(result, np.ndarray) and result.dtype == object and result.ndim == 2:
            return np.where(pd.isna(result), np.nan, result) + 0.0  # stacked nullable booleans
        return result

    def _mask_library_result(
        self,
        function: Operand,
        owner: Operand,
        args: tuple,
        kwargs: dict[str, Operand],
        result: RowValues,
    ) -> RowValues:
        """Return the result of a library's function, masked where it took NaN for a value."""
        rows = self._rows
        name = str(getattr(function, "__name__", ""))
        package = str(getattr(function, "__module__", None)).partition(".")[0]
        if package == "stepformula" and result.ndim == 1 and not isinstance(result, pd.Series):
            return pd.Series(result, rows.index)  # one of R's functions, which has its own rule
        if _TREATS_NAN_AS_VALUE.fullmatch(name):
            return rows.propagate_missing(result, owner, *args, *kwargs.values())
        if name in ("where", "mask") and args:
            return rows.propagate_missing(result, args[0])

        # These methods call a function that the user passes to them.
        if name == "pipe" and args and find_user_function(args[0]) is not None:
            return self.prober.check_call(args[0], (owner, *args[1:]), kwargs, result)
        maps_function = name in ("map", "apply") and len(args) == 1 and callable(args[0])
        if maps_function and rows.is_column(owner) and rows.is_column(result):
            return self.prober.check_map(args[0], owner, result)
        return result


def _infer_value_type(column: RowValues) -> str:
    """Return pandas' word for the type of a column's values, or of its categories."""
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return str(infer_dtype(column.dtype.categories if is_categorical else column))


def _parse_literal(text: str) -> str | float:
    """Return the value that R matches with a text such as '2' or 'TRUE', or else the text."""
    if text.upper() in ("TRUE", "FALSE"):
        return text.upper() == "TRUE"
    number = pd.to_numeric(text, errors="coerce")
    return text if pd.isna(number) else number


def _is_boolean(operand: Operand) -> bool:
    """Return whether an operand is an array or a Series of booleans."""
    return isinstance(operand, np.ndarray | pd.Series) and operand.dtype.kind == "b"


def _is_nullable_with_na(operand: Operand) -> bool:
    """Return whether an operand is a column of nullable numbers or booleans that holds an NA."""
    is_nullable = isinstance(operand, pd.Series) and not isinstance(operand.dtype, np.dtype)
    return is_nullable and operand.dtype.kind in "biuf" and operand.hasnans


def _booleans_as_integers(operand: Operand) -> Operand:
    """Return an array of booleans as the integers 0 and 1, and any other operand as it is."""
    if not _is_boolean(operand):
        return operand
    return operand.astype("int64" if isinstance(operand.dtype, np.dtype) else "Int64")


def _booleans_as_floats(operand: Operand) -> Operand:
    """Return an array of booleans as 0.0 and 1.0, and any other operand as it is."""
    return operand.astype(float) if _is_boolean(operand) else operand
