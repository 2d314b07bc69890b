"""The format's version, and the steps that bring a record of an earlier one up to it."""

from collections.abc import Callable
from typing import Any

VERSION = 2

Record = dict[str, Any]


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


# FROM[v] takes a whole record from format v to format v + 1.
FROM: dict[int, Callable[[Record], Record]] = {1: _from_format_1}
