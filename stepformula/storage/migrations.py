"""The version of the pickle format, and the functions that upgrade records of earlier versions.

A *record* is the nested dicts and lists in which a result describes itself. Opening an old pickle
passes its record through one function for each later version, so the rest of the package only
ever reads the current format. The keys below are those in users' files, and keep their spelling.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

from stepformula.formula.values.decoding import as_text

VERSION = 3

Record = dict[str, Any]

_BYTES_LITERAL = re.compile(r"""b(['"])(?:(?!\1)[^\\]|\\.)*\1""")  # such as b'north'


def _upgrade_from_format_1(record: Record) -> Record:
    """Rearrange a record of format 1 into format 2.

    Format 1 stored the fields of each class. The reader has turned every instance into a dict of
    its fields, with the name of its class under the key "record".
    """
    if "tally" in record:
        record["row_counts"] = _upgrade_row_counts(record.pop("tally"))
    if "problem" in record:
        record["problem"] = _upgrade_problem(record["problem"])
    if "path" in record:
        path = record["path"]
        path["fits"] = [path["start_fit"], *(step["fit"] for step in path["steps"])]
        path["rounds"] = [scored_moves | scored_moves["scores"] for scored_moves in path["rounds"]]
    return record


def _upgrade_row_counts(row_counts: Record) -> Record:
    """Drop the name of the class from format 1's counts of rows."""
    return {name: value for name, value in row_counts.items() if name != "record"}


def _upgrade_problem(problem: Record) -> Record:
    """Rearrange a problem of format 1, whose model was least squares or a GLM, into format 2."""
    design = problem["design"]
    formula = design["formula"]
    for variable_index, variable in enumerate(formula["variables"]):
        variable["width"] = design["widths"].get(variable_index)
        variable["coding"] = design["codings"].get(variable_index)
        variable["learned"] = design["knowledge"].get(variable_index, {})

    family = problem["family"]
    options = {"family": family, "tolerance": problem["tolerance"]}
    return problem | {
        "design": design | formula,
        "row_counts": _upgrade_row_counts(problem["tally"]),
        "factorisation": problem["kind"],
        "kind": "linear" if family is None else "glm",
        "settings": {} if family is None else {"family": family},
        "options": [name for name, value in options.items() if value is not None],
    }


def _upgrade_from_format_2(record: Record) -> Record:
    """Keep the expressions of a format 2 result working as they did when it was fitted.

    Two things differ in the releases that wrote format 2:

    - If a user's function returned a float for a row with a missing input, they always kept that
      row. `trusts_floats` keeps this rule for the result.
    - They did not decode bytes. An expression that turned bytes into strings gave the level
      "b'north'" where it now gives "north", so such stored levels are decoded.
    """
    variables = record["problem"]["design"]["variables"] if "problem" in record else []
    for variable in variables:
        variable["trusts_floats"] = True

        is_factor_expression = variable["source"] and variable["coding"]
        if not is_factor_expression:
            continue
        levels = variable["coding"]["levels"]
        if all(isinstance(level, str) and _BYTES_LITERAL.search(level) for level in levels):
            decoded_levels = [_BYTES_LITERAL.sub(_decode_literal, level) for level in levels]
            variable["coding"]["levels"] = decoded_levels
    return record


def _decode_literal(literal: re.Match[str]) -> str:
    return as_text(ast.literal_eval(literal[0]))


# UPGRADE_FROM[v] converts a whole record from format v to format v + 1.
UPGRADE_FROM: dict[int, Callable[[Record], Record]] = {
    1: _upgrade_from_format_1,
    2: _upgrade_from_format_2,
}
