"""An expression's operators and calls, where numpy's logic is not an analyst's.

Booleans count as 0 and 1, text is never compared with a number, and what is missing stays missing
(see `gaps`).
"""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_scalar

from stepformula.core.arrays import Bools
from stepformula.errors import InputError, StepFormulaWarning, listing
from stepformula.formula import functions, gaps
from stepformula.formula.decoding import decoded
from stepformula.formula.factors import unboxed
from stepformula.formula.user_functions import asks_for_gaps, function_name, python_function

_OPERATORS: dict[str, Any] = {
    **{"Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Pow": operator.pow},
    **{"Div": operator.truediv, "FloorDiv": operator.floordiv, "Mod": operator.mod},
    **{"BitAnd": operator.and_, "BitOr": operator.or_, "BitXor": operator.xor},
    **{"LShift": operator.lshift, "RShift": operator.rshift, "MatMult": operator.matmul},
    **{"Lt": operator.lt, "LtE": operator.le, "Gt": operator.gt, "GtE": operator.ge},
    **{"Eq": operator.eq, "NotEq": operator.ne},
}
# numpy's and pandas' comparisons and conversions, which answer as if a gap were a value.
_BLIND_TO_GAPS = re.compile(
    r"astype|between|lt|le|gt|ge|eq|ne|(less|greater)(_equal)?|(not_)?equal|logical_\w+|isclose"
    r"|signbit|digitize|searchsorted|get_dummies|u?int\d+|bool_?"
)


class Operations:
    """Carries out the operations of one evaluation, on columns that have this index."""

    def __init__(self, label: str, index: pd.Index, trusts_floats: bool) -> None:
        self._label, self._index = label, index
        self._trusts_floats = trusts_floats  # as `Variable` has it
        self.compared_a_gap = False  # in a comprehension, where the row is not known
        # By a user's function: the rows where it gave a gap a value, perhaps only by comparing it.
        self.doubtful_fills: dict[str, Bools] = {}

    def _is_column(self, values: Any) -> bool:
        kinds = np.ndarray | pd.Series | pd.Categorical
        return isinstance(values, kinds) and values.shape == (len(self._index),)

    def _has_rows(self, values: Any) -> bool:
        kinds = np.ndarray | pd.Series | pd.Categorical | pd.DataFrame
        return isinstance(values, kinds) and values.shape[:1] == (len(self._index),)

    def _gaps(self, *operands: Any) -> Bools:
        found = np.zeros(len(self._index), bool)
        for values in operands:
            if isinstance(values, list | tuple):
                found |= self._gaps(*values)
            elif self._has_rows(values):
                found |= gaps.gaps_in(values)
        return found

    def _missing_with(self, result: Any, *operands: Any) -> Any:
        """The result, missing in every row where an operand is."""
        if not self._has_rows(result):
            return result
        return gaps.blanked(result, self._gaps(*operands), self._index)

    def _plugged(self, values: Any) -> Any:
        if type(values) in (list, tuple):
            return type(values)(map(self._plugged, values))
        return gaps.plugged(values) if self._is_column(values) else values

    def _truth(self, values: Any) -> Any:
        """Numbers as R's logic takes them: all but 0 are true."""
        numeric = self._is_column(values) and values.dtype.kind in "fiu"
        return self._missing_with(values != 0, values) if numeric else values

    def unary(self, name: str, values: Any) -> Any:
        if name == "USub":
            return -_counted(values)
        return not values if isinstance(values, bool) else ~values

    def binary(self, name: str, left: Any, right: Any) -> Any:
        booleans = _is_boolean(left) + _is_boolean(right)
        if name in ("BitAnd", "BitOr"):
            if booleans == 1:
                left, right = self._truth(left), self._truth(right)
        elif name in ("Add", "Sub"):
            left, right = _counted(left), _counted(right)
        elif name != "Mult" or booleans == 1:
            whole = name in ("Mult", "LShift", "RShift")
            left, right = (_counted(v) if whole else _as_floats(v) for v in (left, right))
        if name == "Pow" and np.any(np.less(right, 0)):  # numpy refuses this to integers
            left = left * 1.0
        return _OPERATORS[name](left, right)

    def compare(self, name: str, left: Any, right: Any, looped: bool) -> Any:
        left, right = (decoded(unboxed(side, self._index)) for side in (left, right))
        self._check_kinds(left, right)
        self._check_kinds(right, left)
        if name in ("Eq", "NotEq"):
            if isinstance(left, str) and self._holds_numbers(right):
                left = _spelled_value(left)
            elif isinstance(right, str) and self._holds_numbers(left):
                right = _spelled_value(right)
        answers = _OPERATORS[name](left, right)
        if looped and is_scalar(answers) and left is not right:
            self.compared_a_gap |= bool(pd.isna(left) or pd.isna(right))
        return self._missing_with(answers, left, right) if self._is_column(answers) else answers

    def _check_kinds(self, values: Any, number: Any) -> None:
        """Text never equals a number, so to compare them would be False in every row."""
        if type(number) not in (int, float) or number != number or not self._is_column(values):
            return
        if _kind_of(values) == "string":
            texts = pd.Series(pd.Series(values).dropna().unique().tolist(), dtype=object)
            odd = texts[pd.to_numeric(texts, errors="coerce").isna()]
            raise InputError(
                f"{self._label!r} compares the number {number!r} with text, such as "
                f"{listing(odd if len(odd) else texts, 3)}. Convert the column with "
                "pd.to_numeric, or put the value in quotes."
            )

    def _holds_numbers(self, column: Any) -> bool:
        if not self._is_column(column):
            return False
        return _kind_of(column) in ("integer", "floating", "mixed-integer-float", "boolean")

    def codes(self, owner: Any) -> Any:
        """A categorical's codes, in which pandas writes -1 for a gap."""
        codes = owner.codes
        if not self._is_column(codes):
            return codes
        return gaps.blanked(codes, np.asarray(codes) == -1, self._index)

    def accessed(self, column: Any, accessor: str, name: str, called: bool) -> Any:
        """An attribute or a method of .dt or .str, some of which answer False for a gap."""
        found = getattr(getattr(column, accessor), name)
        if not called:
            return self._missing_with(found, column)

        def method(*args: Any, **kwargs: Any) -> Any:
            result = found(*args, **kwargs)
            if "na" in kwargs or "na_rep" in kwargs or not self._is_column(result):
                return result
            if result.dtype == object and infer_dtype(result) == "boolean":
                result = result.astype("boolean")
            return self._missing_with(result, column)

        return method

    def call(self, function: Any, /, *args: Any, **kwargs: Any) -> Any:
        owner, name = getattr(function, "__self__", None), str(getattr(function, "__name__", ""))
        if function is np.where and len(args) == 3 and self._is_column(args[0]):
            return self._choose(*args)
        if function is np.select and len(args) > 1 and self._gaps(args[0]).any():
            result = args[2] if len(args) > 2 else kwargs.get("default", 0)
            for test, value in reversed(list(zip(args[0], args[1], strict=True))):
                result = self._choose(test, value, result)
            return result
        if (function is min or function is max) and len(args) == 1 and self._is_column(args[0]):
            args = (args[0][~self._gaps(args[0])],)  # or the answer would hang on where gaps are
        if function is round and args and isinstance(args[0], np.ndarray) and not kwargs:
            function = np.round
        if isinstance(function, np.ufunc) and not name.startswith(("logical", "bitwise", "invert")):
            if function.nin == len(args) == 1:
                args = (_as_floats(args[0]),)  # exp(True) has 3 digits only
            if any(map(_has_masked_gaps, args)) and not name.endswith("shift"):
                # pandas keeps every NA, also where the function has an answer for NaN.
                plain = function(*(a.astype(float) if _has_masked_gaps(a) else a for a in args))
                if not self._gaps(plain)[self._gaps(args)].all():
                    blind = _BLIND_TO_GAPS.fullmatch(name)
                    return self._missing_with(plain, args) if blind else plain
        if function is functions.is_in or (name == "isin" and len(args) > (owner is None)):
            values, wanted = args[:2] if len(args) > 1 else (owner, args[0])
            listed = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
            if listed and set(map(type, listed)) <= {int, float}:
                self._check_kinds(values, listed[0])
            elif set(map(type, listed)) == {str} and self._holds_numbers(unboxed(values)):
                levels = list(map(_spelled_value, listed))
                args = (values, levels, *args[2:]) if len(args) > 1 else (levels,)
        result = self._call_despite_gaps(function, owner, args, kwargs)
        if python_function(function) is not None:
            return self._after_own_function(function, args, kwargs, result)
        if not self._has_rows(result):
            return result
        package = str(getattr(function, "__module__", None)).partition(".")[0]
        if package == "stepformula" and result.ndim == 1 and not isinstance(result, pd.Series):
            return pd.Series(result, self._index)
        if _BLIND_TO_GAPS.fullmatch(name):
            return self._missing_with(result, owner, args, list(kwargs.values()))
        if name in ("where", "mask") and args:
            return self._missing_with(result, args[0])
        if name == "pipe" and args and python_function(args[0]) is not None:
            return self._after_own_function(args[0], (owner, *args[1:]), kwargs, result)
        maps = name in ("map", "apply") and len(args) == 1 and callable(args[0])
        if maps and self._is_column(owner) and self._is_column(result):
            filled = self._gaps(owner) & ~self._gaps(result)
            if filled.any() and not self._is_trusted(result) and gaps.misreads_a_gap(args[0]):
                return self._without_compared_gaps(args[0], result, filled)
        return result

    def _is_trusted(self, result: Any) -> bool:
        """Whether an old result takes a function's value as it is, also for a gap."""
        return self._trusts_floats and (np.ndim(result) > 1 or pd.Series(result).dtype.kind == "f")

    def _after_own_function(
        self, function: Any, args: tuple[Any, ...], kwargs: dict[str, Any], result: Any
    ) -> Any:
        """Return what a user's function gave, missing where that hangs on comparing a gap."""
        is_list = isinstance(result, list) and len(result) == len(self._index)
        if not (is_list or self._has_rows(result)) or self._is_trusted(result):
            return result
        filled = self._gaps(args, list(kwargs.values()))
        if not filled.any():
            return result
        values = pd.Series(result, self._index) if is_list else result
        filled &= ~self._gaps(values)
        if not filled.any():
            return result
        compared = filled & gaps.undecided_rows(function, args, kwargs, values)
        others = filled & ~compared
        unexplained = others.any() and not asks_for_gaps(function)
        if unexplained and gaps.depends_on_gaps(function, args, kwargs, values, others):
            self._note_doubtful(function, others)
        return self._without_compared_gaps(function, values, compared) if compared.any() else result

    def _without_compared_gaps(self, function: Any, result: Any, compared: Bools) -> Any:
        """Return a function's result, missing in the rows where it compared a gap.

        A function that also asks for gaps may fill them after the comparison, as by capping a
        column and then calling fillna. Its rows are kept, and noted as doubtful.
        """
        if not asks_for_gaps(function):
            return gaps.blanked(result, compared, self._index)
        self._note_doubtful(function, compared)
        return result

    def _note_doubtful(self, function: Any, rows: Bools) -> None:
        name = function_name(function)
        self.doubtful_fills[name] = rows | self.doubtful_fills.get(name, False)

    def _call_despite_gaps(
        self, function: Any, owner: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Any:
        """If a function fails on gaps, give it stand-ins, and leave their rows without a value."""
        operands = owner, args, list(kwargs.values())
        try:
            result = function(*args, **kwargs)
        except (InputError, StepFormulaWarning):
            raise
        except Exception:
            if not self._gaps(*operands).any():
                raise
            if self._is_column(owner):
                function = getattr(gaps.plugged(owner), function.__name__)
            result = function(
                *self._plugged(args), **{key: self._plugged(v) for key, v in kwargs.items()}
            )
            if not self._has_rows(result):
                raise
            return self._missing_with(result, *operands)
        if isinstance(result, np.ndarray) and result.dtype == object and result.ndim == 2:
            return np.where(pd.isna(result), np.nan, result) + 0.0  # columns of booleans with gaps
        return result

    def _choose(self, test: Any, yes: Any, no: Any) -> Any:
        """np.where as R's ifelse: missing where the test is, or where the chosen value is."""
        holds = np.asarray(self._plugged(test), dtype=bool)
        missing, branches = self._gaps(test), []
        for taken, value, other in ((holds, yes, no), (~holds, no, yes)):
            value, other = unboxed(value, self._index), unboxed(other, self._index)
            if is_scalar(value) and pd.isna(value):
                missing, value = missing | taken, other
            elif self._is_column(value):
                missing = missing | (taken & self._gaps(value))
            branches.append(self._plugged(value) if self._gaps(value).any() else value)
        return gaps.blanked(np.where(holds, *branches), missing, self._index)


def _kind_of(column: Any) -> str:
    """pandas' word for the type of a column's values, or of its categories."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return str(infer_dtype(column.dtype.categories if categorical else column))


def _spelled_value(text: str) -> Any:
    """The value in a text such as '2' or 'TRUE', which R matches. Other text stays as it is."""
    if text.upper() in ("TRUE", "FALSE"):
        return text.upper() == "TRUE"
    number = pd.to_numeric(text, errors="coerce")
    return text if pd.isna(number) else number


def _is_boolean(values: Any) -> bool:
    return isinstance(values, np.ndarray | pd.Series) and values.dtype.kind == "b"


def _has_masked_gaps(values: Any) -> bool:
    """Whether this is a column of pandas' nullable numbers or booleans, with an NA in it."""
    masked = isinstance(values, pd.Series) and not isinstance(values.dtype, np.dtype)
    return masked and values.dtype.kind in "biuf" and values.hasnans


def _counted(values: Any) -> Any:
    """Booleans as the integers 0 and 1: numpy's True + True is True."""
    if not _is_boolean(values):
        return values
    return values.astype("int64" if isinstance(values.dtype, np.dtype) else "Int64")


def _as_floats(values: Any) -> Any:
    return values.astype(float) if _is_boolean(values) else values
