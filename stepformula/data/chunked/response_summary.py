"""Reading the response of a likelihood model, such as a GLM, one chunk at a time.

A chunk may lack one of the classes, or have no trials, although the response of all rows is valid.
So no chunk can judge the response alone. Each keeps what the judgement needs: the levels if the
response is a factor, and a few *representative rows* that show its range. The model later checks
those rows, and sets up its likelihood from them, as it would with all rows in memory.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.chunked.categories import locate_levels
from stepformula.data.response import RawResponse, Response, ResponseReader
from stepformula.data.rows import Rows
from stepformula.errors import collect_warnings
from stepformula.formula.formula import Formula
from stepformula.formula.values.levels import FactorValues, Levels

_STANDARD_COLUMNS = ("response", "offset", "weights", "counts")  # as `Rows.get` names them


@dataclass
class ResponseSummary:
    """What some chunks have shown of the response. Two are merged with ``+``.

    Attributes
    ----------
    levels
        The levels seen, if the response is a factor.
    representative_columns
        The response, offset, weights and frequency weights of the representative rows, and any
        further arrays such as "trials", by name. Those that the data lacks are left out.
    warnings
        The model's warnings about the response, to be issued once when all chunks are read.
    n_uninformative
        The number of rows to which the response gives no weight, such as those of no trials.
    """

    levels: Levels | None = None
    representative_columns: dict[str, Floats] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    n_uninformative: int = 0

    def read_response(
        self, reader: ResponseReader, classes: list[Any] | None, raw: RawResponse
    ) -> Response:
        """Return one chunk's response as numbers, and record its levels and warnings.

        Parameters
        ----------
        reader
            The kind of model, which converts and checks a response.
        classes
            The classes of a factor response in all chunks. While they are unknown, this is None
            and the response is read as zeros, in a pass that will be repeated.
        raw
            The chunk's response as the formula gave it.
        """
        if isinstance(raw.values, FactorValues):
            codes, self.levels = raw.values.drop_unused_levels(raw.positions)
            if is_boolean(self.levels):
                classes = [False, True]
            if classes is None:
                return Response(np.zeros(len(codes)))
            class_codes = locate_levels(self.levels.names, classes)[codes]
            return Response(class_codes.astype(float), classes)

        # The model would refuse successes and failures that are all 0, but other chunks may have
        # trials. So the rows of this one are only marked to be left out.
        is_pair_of_counts = reader.paired_response and raw.values.ndim == 2
        if is_pair_of_counts and not raw.select_used(raw.values).any():
            n_rows = len(raw.values)
            return Response(np.zeros(n_rows), informative=np.zeros(n_rows, bool))

        with collect_warnings() as messages:
            self.warnings = messages  # the list fills as the reader warns
            return reader.read_response(raw)

    def record_representative_rows(self, rows: Rows) -> None:
        """Keep the representative rows of one chunk."""
        columns = {name: rows.get(name) for name in (*_STANDARD_COLUMNS, *rows.extras)}
        present = {name: values for name, values in columns.items() if values is not None}
        self.representative_columns = _select_representative_rows(present)

    def build_representative_rows(self) -> Rows:
        """Return the representative rows as `Rows`, which have no predictors."""
        columns = self.representative_columns
        return Rows(
            frame=pd.DataFrame(index=range(len(columns["response"]))),
            values={},
            response=columns["response"],
            offset=columns.get("offset"),
            weights=columns.get("weights"),
            counts=columns.get("counts"),
            extras={name: columns[name] for name in columns if name not in _STANDARD_COLUMNS},
        )

    def __add__(self, other: "ResponseSummary") -> "ResponseSummary":
        levels = self.levels or other.levels
        if self.levels and other.levels:
            levels = self.levels.merge(other.levels)

        columns = self.representative_columns or other.representative_columns
        if self.representative_columns and other.representative_columns:
            stacked = {
                name: np.append(values, other.representative_columns[name])
                for name, values in self.representative_columns.items()
            }
            columns = _select_representative_rows(stacked)

        return ResponseSummary(
            levels=levels,
            representative_columns=columns,
            warnings=list(dict.fromkeys(self.warnings + other.warnings)),
            n_uninformative=self.n_uninformative + other.n_uninformative,
        )


def _select_representative_rows(columns: dict[str, Floats]) -> dict[str, Floats]:
    """Return five rows of these columns, which need not be distinct.

    They have the least and the greatest response, a response that is not a whole number if there
    is one, and the least and the greatest offset.
    """
    response = columns["response"]
    offset = columns.get("offset", np.zeros(1))
    rows = [
        response.argmin(),
        response.argmax(),
        (response % 1).argmax(),
        offset.argmin(),
        offset.argmax(),
    ]
    return {name: values[rows] for name, values in columns.items()}


def is_boolean(levels: Levels) -> bool:
    """Return whether the levels are among False and True, whose codes need no other chunk."""
    return all(isinstance(name, bool) for name in levels.names)


def find_response_classes(
    levels: Levels, formula: Formula, reader: ResponseReader
) -> list[Any] | None:
    """Return the classes, in the order of their codes, of a factor response with these levels.

    The model reads a response with one row for each level, and raises an error if it refuses it.
    """
    subject = f"The response {formula.variables[formula.response].label!r}"
    values = FactorValues(np.arange(len(levels.names)), levels)
    raw = RawResponse(formula, values, positions=None, subject=subject)
    return reader.read_response(raw).levels
