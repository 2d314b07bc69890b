"""A warning for a random slope of a condition, (x > 0 | g), which is read as a logical 'or'."""

import pandas as pd

from stepformula.errors import warn
from stepformula.formula.formula import Formula
from stepformula.formula.parse.special_terms import find_bars
from stepformula.formula.parse.summands import bracket_condition
from stepformula.formula.parse.tokens import Token, split_tokens
from stepformula.formula.values.table_columns import TableColumns


def warn_of_random_term_read_as_or(formula: Formula, frame: pd.DataFrame) -> None:
    """Warn of a variable with one bar, beside which is a column that is not true or false."""
    for variable in formula.variables:
        if "|" not in variable.label or not variable.is_expression:
            continue
        tokens = split_tokens(variable.label)
        bars = find_bars(tokens)
        if len(bars) != 1:
            continue
        bar = tokens[bars[0]]
        sides = [tokens[: bars[0]], tokens[bars[0] + 1 :]]
        if any(_is_column_but_no_flag(side, TableColumns(frame)) for side in sides):
            slope = bracket_condition(variable.label[: bar.start].strip())
            warn(
                f"formula: {variable.label!r} is read as a logical 'or', although one side is not "
                f"true or false. For a random slope, write (1 + {slope} "
                f"{variable.label[bar.start :]}). For the 'or', write I({variable.label})."
            )


def _is_column_but_no_flag(side: list[Token], columns: TableColumns) -> bool:
    """Return whether the tokens are a column of values besides 0 and 1, or a grouping like a/b."""
    names = [token.text.strip("`") for token in side if token.text not in ("/", ":")]
    if not all(name in columns for name in names):
        return False
    return not all(columns[name].dropna().isin([0, 1, False, True]).all() for name in names)
