"""The format's version, and the steps that bring a record of an earlier one up to it."""

import ast
import re
from collections.abc import Callable
from typing import Any

from stepformula.formula.decoding import as_text

VERSION = 3

Record = dict[str, Any]

_PRINTED_BYTES = re.compile(r"""b(['"])(?:(?!\1)[^\\]|\\.)*\1""")  # such as b'north'


def _from_format_1(record: Record) -> Record:
    """Format 1 stored the fields of each class. The reader has made a dict of every instance."""
    if "tally" in record:
        record["row_counts"] = _row_counts(record.pop("tally"))
    if "problem" in record:
        record["problem"] = _problem(record["problem"])
    if "path" in record:
        path = record["path"]
        path["fits"] = [path["start_fit"], *(step["fit"] for step in path["steps"])]
        path["rounds"] = [scored | scored["scores"] for scored in path["rounds"]]
    return record


def _row_counts(tally: Record) -> Record:
    return {name: value for name, value in tally.items() if name != "record"}


def _problem(problem: Record) -> Record:
    design, family = problem["design"], problem["family"]
    formula = design["formula"]
    for number, variable in enumerate(formula["variables"]):
        variable["width"] = design["widths"].get(number)
        variable["coding"] = design["codings"].get(number)
        variable["learned"] = design["knowledge"].get(number, {})
    settings = {"family": family, "tolerance": problem["tolerance"]}
    return problem | {
        "design": design | formula,
        "row_counts": _row_counts(problem["tally"]),
        "factorisation": problem["kind"],
        "kind": "linear" if family is None else "glm",
        "settings": {} if family is None else {"family": family},
        "options": [name for name, value in settings.items() if value is not None],
    }


def _from_format_2(record: Record) -> Record:
    """Keep an old result's expressions working as they did when it was fitted.

    Floats that a user's function gave for gaps were all kept. And bytes are now read as text, so
    an expression no longer spells a level as "b'north'".
    """
    variables = record["problem"]["design"]["variables"] if "problem" in record else []
    for variable in variables:
        variable["trusts_floats"] = True
    for coding in (v["coding"] for v in variables if v["source"] and v["coding"]):
        levels = coding["levels"]
        if all(isinstance(level, str) and _PRINTED_BYTES.search(level) for level in levels):
            coding["levels"] = [_PRINTED_BYTES.sub(_as_text, level) for level in levels]
    return record


def _as_text(printed: re.Match[str]) -> str:
    return as_text(ast.literal_eval(printed[0]))


# FROM[v] takes a whole record from format v to format v + 1.
FROM: dict[int, Callable[[Record], Record]] = {1: _from_format_1, 2: _from_format_2}
