"""The left-hand side of a formula, on its way from evaluated values to the numbers that are fitted.

Each kind of model admits different responses: numbers, classes, successes and failures, or
survival times. So the reader of the data hands the values, as a `RawResponse`, to the model's
`read_response`, which checks them and returns a `Response`. `ResponseReader` is the base class of
`Model` that declares this. It lies here so that reading data does not depend on `models/`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import pandas as pd

from stepformula.core.arrays import Bools, Floats, Ints
from stepformula.errors import InputError, format_count, quote_items
from stepformula.formula.design.contrasts import build_factor_coding
from stepformula.formula.design.design import Design
from stepformula.formula.formula import Formula
from stepformula.formula.values.columns import VariableValues
from stepformula.formula.values.level_checks import check_levels
from stepformula.formula.values.levels import FactorValues, Levels, sort_response_levels


class Response(NamedTuple):
    """A response as a model has read it. Every array has an entry for each row of the frame.

    Attributes
    ----------
    values
        The numbers to fit.
    levels
        The classes, if the values are their codes 0, 1 and so on.
    extras
        Further arrays, such as the binomial "trials", which go into `Rows.extras`.
    informative
        False for each row that says nothing, such as one of no trials. Such a row is left out, as
        if its weight were 0. None keeps all rows.
    """

    values: Floats
    levels: list[Any] | None = None
    extras: Mapping[str, Floats] = {}
    informative: Bools | None = None


@dataclass(frozen=True)
class RawResponse:
    """A response as the formula gave it, with methods that help a model to check and code it.

    Attributes
    ----------
    formula
        The formula whose response this is.
    values
        A factor, or numbers of shape (n_rows,) or (n_rows, n_columns), for all rows of the frame.
    positions
        The positions of the rows in use, or None if all are.
    subject
        The words with which an error message begins, such as "The response 'y'".
    strata
        The code of each row's stratum, if the formula has strata().
    unordered
        Whether the response is a categorical column whose categories have no order.
    """

    formula: Formula
    values: VariableValues
    positions: Ints | None
    subject: str
    strata: Ints | None = None
    unordered: bool = False

    @property
    def code(self) -> str:
        """The response as patsy code, for messages that suggest another formula."""
        return self.formula.variables[self.formula.response].code

    @property
    def _label(self) -> str:
        """The response as the user wrote it."""
        return self.formula.variables[self.formula.response].label

    def select_used(self, values: Floats) -> Floats:
        """Return the entries for the rows in use of an array that is as long as the frame."""
        return values if self.positions is None else values[self.positions]

    def classes(self) -> list[Any]:
        """Return the levels of a factor response that occur in the rows in use.

        They are in their declared order, or else sorted. A reference level, as from relevel(),
        comes first. Booleans always give [False, True]. Any other single level is an error.
        """
        levels = self._used_levels()
        if all(isinstance(name, bool) for name in levels.names):
            return [False, True]
        if len(levels.names) == 1:
            raise constant_response_error(self.formula)

        names = sort_response_levels(levels)
        if levels.contrast is None:
            return names
        # The reference level is the one whose row of the contrast matrix is zero.
        coding = build_factor_coding(levels, self._label)
        reference = [name for name, row in zip(levels.names, coding.reduced) if not row.any()]
        return [*reference, *(name for name in names if name not in reference)]

    def code_classes(self, classes: list[Any]) -> Response:
        """Return a factor response as positions in `classes`, and warn of look-alike levels."""
        assert isinstance(self.values, FactorValues)
        check_levels(replace(self._used_levels(), explicit=True), self._label, self.code)
        return Response(self.values.codes_in(classes).astype(float), levels=classes)

    def _used_levels(self) -> Levels:
        """Return the levels of a factor response, without those that no row in use has."""
        assert isinstance(self.values, FactorValues)
        return self.values.drop_unused_levels(self.positions).levels

    def refuse_values(self, wrong: Bools, values: Floats, what: str, needs: str) -> None:
        """Raise an error if `wrong` marks any row in use, quoting the first of its `values`.

        The message reads "<subject> has 3 values <what>, such as -1. It needs <needs>."
        """
        is_wrong = self.select_used(wrong)
        if n_wrong := int(is_wrong.sum()):
            raise InputError(
                f"{self.subject} has {format_count(n_wrong, 'value')} {what}, such as "
                f"{self.select_used(values)[is_wrong][0]:g}. It needs {needs}."
            )


class ResponseReader:
    """The part of a kind of model that affects how the formula and the response are read.

    The defaults are those of a linear model.

    Attributes
    ----------
    specials
        The functions, such as "strata", that the formula may call and that make no term.
    absorbs_intercept
        Whether every model has a constant that gets no coefficient, as a Cox model's baseline
        hazard contains one.
    takes_class_counts
        Whether cbind(a, b, c) on the left is a count for each class.
    why_not_pooled
        If its fits to imputed tables cannot be combined by Rubin's rules, the reason, as a clause.
    """

    specials: tuple[str, ...] = ()
    absorbs_intercept = False
    takes_class_counts = False
    why_not_pooled: str | None = None

    @property
    def paired_response(self) -> bool:
        """Whether `a + b` on the left is two columns, successes and failures, and not their sum."""
        return False

    def equation_names(self, design: Design) -> list[str]:
        """Return a name for each linear predictor, such as one for each class of a multinomial.

        A model with only one calls it "", and does not need the `design`.
        """
        return [""]

    def read_response(self, raw: RawResponse) -> Response:
        """Return the numbers to fit, or raise an error if the model does not admit the values."""
        return read_numeric_response(raw)


def read_numeric_response(raw: RawResponse) -> Response:
    """Read a response of one column of numbers, or of booleans, which become 0 and 1.

    Anything else raises an error that suggests a conversion or another family.
    """
    if call := raw.formula.response_call:
        function, arguments = call
        if function != "cbind":
            remedy = "Leave out family="
        elif len(arguments) > 2:
            remedy = "For counts of each class, pass family='multinomial' or 'ordinal'"
        else:
            remedy = "Pass family='binomial'"
        raise InputError(f"{raw.subject} must be one column of numbers for this model. {remedy}.")

    if not isinstance(raw.values, FactorValues):
        return Response(require_one_column(raw.values, raw.subject))
    classes = raw.classes()
    if all(isinstance(name, bool) for name in classes):
        return raw.code_classes(classes)
    raise _text_response_error(raw, classes, all_levels=raw.values.levels.names)


def _text_response_error(raw: RawResponse, classes: list[Any], all_levels: list[Any]) -> InputError:
    """Return the error for a response of text or categories where numbers are needed.

    `classes` are the levels in the rows in use, and `all_levels` those in all rows. The examples
    come from all rows, since the cell that made the column text may be in a dropped one.
    """
    levels = pd.Series(all_levels, dtype=object)
    non_numbers = levels[pd.to_numeric(levels.astype(str), errors="coerce").isna()].tolist()
    has_digits = any(char.isdigit() for name in non_numbers for char in str(name))

    event = f"I({raw.code} == {classes[-1]!r})"
    if len(classes) == 2:
        remedy = f"Pass family='binomial', or model it as 0 and 1 with {event}."
    elif len(non_numbers) == len(levels) and not has_digits:
        remedy = f"Pass family='multinomial' or 'ordinal', or name one event, as in {event}."
    else:
        remedy = (
            "Convert it with pd.to_numeric, with read_csv's decimal=, thousands= or na_values=, or "
            "with read_stata's convert_categoricals=False."
        )
    return InputError(
        f"{raw.subject} is text or categorical, with values such as "
        f"{quote_items(non_numbers or classes, 5)}, but this model needs numbers. {remedy}"
    )


def constant_response_error(formula: Formula) -> InputError:
    """Return the error for a response that has the same value in all rows in use."""
    return InputError(
        f"The response {formula.variables[formula.response].label!r} is constant in the rows "
        "used, so there is nothing to explain."
    )


def require_one_column(values: VariableValues, subject: str) -> Floats:
    """Return the values if they are one column of numbers, or raise an error about `subject`."""
    if isinstance(values, FactorValues) or values.ndim != 1:
        raise InputError(f"{subject} must be one column of numbers.")
    return values
