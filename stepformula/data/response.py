"""The left-hand side of a formula, from its values to the numbers that a model fits."""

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
from stepformula.formula.values.levels import FactorValues, sort_response_levels


class Response(NamedTuple):
    """A response as a model has read it. Every array is as long as the frame."""

    values: Floats
    levels: list[Any] | None = None  # the classes, if the values are their codes
    extras: Mapping[str, Floats] = {}  # further columns, such as the trials, for `Rows.get`
    informative: Bools | None = None  # False for a row that counts as having no weight


@dataclass(frozen=True)
class RawResponse:
    """A response as the formula gave it."""

    formula: Formula
    values: VariableValues
    positions: Ints | None  # of the rows in use, if they are not all
    subject: str  # how errors begin, as in "The response 'y'"
    strata: Ints | None = None  # a code for each row, if the formula has strata()
    unordered: bool = False  # whether it is a categorical column whose categories have no order

    @property
    def code(self) -> str:
        return self.formula.variables[self.formula.response].code

    def used(self, values: Floats) -> Floats:
        return values if self.positions is None else values[self.positions]

    def classes(self) -> list[Any]:
        """A factor's levels in the rows used: in the order declared, or else alphabetical.

        A reference level, as from relevel(), comes first.
        """
        assert isinstance(self.values, FactorValues)
        levels = self.values.drop_unused_levels(self.positions).levels
        if all(isinstance(name, bool) for name in levels.names):
            return [False, True]
        if len(levels.names) == 1:
            raise constant_response(self.formula)
        names = sort_response_levels(levels)
        if levels.contrast is None:
            return names
        coding = build_factor_coding(levels, self.formula.variables[self.formula.response].label)
        first = [name for name, row in zip(levels.names, coding.reduced) if not row.any()]
        return [*first, *(name for name in names if name not in first)]

    def coded(self, classes: list[Any]) -> Response:
        """A factor as the numbers 0, 1 and so on, with a warning of levels that look alike."""
        assert isinstance(self.values, FactorValues)
        levels = replace(self.values.drop_unused_levels(self.positions).levels, explicit=True)
        check_levels(levels, self.formula.variables[self.formula.response].label, self.code)
        return Response(self.values.codes_in(classes).astype(float), classes)

    def refuse(self, wrong: Bools, values: Floats, what: str, needs: str) -> None:
        """Raise an error if any value in the rows used is wrong."""
        if count := int(self.used(wrong).sum()):
            raise InputError(
                f"{self.subject} has {format_count(count, 'value')} {what}, such as "
                f"{self.used(values)[self.used(wrong)][0]:g}. It needs {needs}."
            )


class ResponseReader:
    """What the reading of a formula needs to know of the kind of model."""

    specials: tuple[str, ...] = ()  # functions, such as strata(), that are no terms
    absorbs_intercept = False  # whether a constant is in every model without a coefficient
    takes_class_counts = False  # whether cbind(a, b, c) on the left is a count for each class

    @property
    def paired_response(self) -> bool:
        """Whether `a + b` on the left is two columns, and not their sum."""
        return False

    def equations(self, design: Design) -> list[str]:
        """A name for each linear predictor; a model with just one leaves it blank."""
        return [""]

    def read_response(self, raw: RawResponse) -> Response:
        """The numbers to fit, or an error if the model does not admit these values."""
        return numeric_response(raw)


def numeric_response(raw: RawResponse) -> Response:
    """One column of numbers or of booleans."""
    if call := raw.formula.response_call:
        remedy = "Leave out family="
        if call[0] == "cbind" and len(call[1]) > 2:
            remedy = "For counts of each class, pass family='multinomial' or 'ordinal'"
        elif call[0] == "cbind":
            remedy = "Pass family='binomial'"
        raise InputError(f"{raw.subject} must be one column of numbers for this model. {remedy}.")
    if not isinstance(raw.values, FactorValues):
        return Response(one_column(raw.values, raw.subject))
    names = raw.classes()
    if all(isinstance(name, bool) for name in names):
        return raw.coded(names)
    # From all rows: the cell that made the column text, such as a unit, may be in a dropped one.
    every = pd.Series(raw.values.levels.names, dtype=object)
    odd = every[pd.to_numeric(every.astype(str), errors="coerce").isna()].tolist()
    event = f"I({raw.code} == {names[-1]!r})"
    remedy = (
        "Convert it with pd.to_numeric, with read_csv's decimal=, thousands= or na_values=, or "
        "with read_stata's convert_categoricals=False."
    )
    if len(names) == 2:
        remedy = f"Pass family='binomial', or model it as 0 and 1 with {event}."
    elif len(odd) == len(every) and not any(char.isdigit() for name in odd for char in str(name)):
        remedy = f"Pass family='multinomial' or 'ordinal', or name one event, as in {event}."
    raise InputError(
        f"{raw.subject} is text or categorical, with values such as "
        f"{quote_items(odd or names, 5)}, but this model needs numbers. {remedy}"
    )


def constant_response(formula: Formula) -> InputError:
    return InputError(
        f"The response {formula.variables[formula.response].label!r} is constant in the rows "
        "used, so there is nothing to explain."
    )


def one_column(values: VariableValues, what: str) -> Floats:
    if isinstance(values, FactorValues) or values.ndim != 1:
        raise InputError(f"{what} must be one column of numbers.")
    return values
