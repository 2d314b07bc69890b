"""The response of a likelihood model, read a chunk at a time.

A chunk may lack a class, or have no trials, and so cannot tell alone whether the response will do.
It keeps what the judgement needs: a factor's levels, and a few rows that show the range.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.data.response import RawResponse, Response, ResponseReader
from stepformula.data.rows import Rows
from stepformula.errors import collect_warnings
from stepformula.formula.formula import Formula
from stepformula.formula.values.levels import FactorValues, Levels, common_type_converter


@dataclass
class ResponseSummary:
    """What some chunks have shown of the response."""

    levels: Levels | None = None  # if it is a factor
    specimen: dict[str, Floats] = field(default_factory=dict)  # by the names of `Rows.get`
    warnings: list[str] = field(default_factory=list)
    uninformative: int = 0  # rows that it gives no weight, as those of no trials

    def read(self, reader: ResponseReader, classes: list[Any] | None, raw: RawResponse) -> Response:
        """One chunk's response. A factor is all 0 until its `classes` are known."""
        if isinstance(raw.values, FactorValues):
            codes, self.levels = raw.values.drop_unused_levels(raw.positions)
            if is_boolean(self.levels):
                classes = [False, True]
            if classes is None:
                return Response(np.zeros(len(codes)))
            return Response(places_among(self.levels.names, classes)[codes].astype(float), classes)
        if reader.paired_response and raw.values.ndim == 2 and not raw.used(raw.values).any():
            return Response(np.zeros(len(raw.values)), informative=np.zeros(len(raw.values), bool))
        with collect_warnings() as self.warnings:
            return reader.read_response(raw)

    def sample(self, rows: Rows) -> None:
        """Keep the specimen of a chunk's rows."""
        named = {n: rows.get(n) for n in ("response", "offset", "weights", "counts", *rows.extras)}
        self.specimen = _extremes({n: values for n, values in named.items() if values is not None})

    def __add__(self, other: "ResponseSummary") -> "ResponseSummary":
        levels, specimen = self.levels or other.levels, self.specimen or other.specimen
        if self.levels and other.levels:
            levels = self.levels.merge(other.levels)
        if self.specimen and other.specimen:
            specimen = _extremes({n: np.append(v, other.specimen[n]) for n, v in specimen.items()})
        warnings = list(dict.fromkeys(self.warnings + other.warnings))
        return ResponseSummary(levels, specimen, warnings, self.uninformative + other.uninformative)

    def rows(self) -> Rows:
        """Rows with the least and greatest response and offset, and with a fraction if any has."""
        extras = dict(self.specimen)
        own = [extras.pop(name, None) for name in ("response", "offset", "weights", "counts")]
        frame = pd.DataFrame(index=range(len(self.specimen["response"])))
        return Rows(frame, {}, None, own[0], own[1], own[2], own[3], extras)


def _extremes(named: dict[str, Floats]) -> dict[str, Floats]:
    response, offset = named["response"], named.get("offset", np.zeros(1))
    at = [response.argmin(), response.argmax(), (response % 1).argmax()]
    return {n: values[[*at, offset.argmin(), offset.argmax()]] for n, values in named.items()}


def is_boolean(levels: Levels) -> bool:
    """Whether a factor's levels are among False and True, whose codes need no other chunk."""
    return all(isinstance(name, bool) for name in levels.names)


def places_among(names: list[Any], every: list[Any]) -> Any:
    """Where each of a chunk's levels is among those of all chunks, and then -1 for a gap.

    A level that is not there, in data that has changed since, is given the first place. The
    checksum of the rows then refuses the pass.
    """
    number, spell = (
        {name: at for at, name in enumerate(every)},
        common_type_converter(names + every),
    )
    return np.array([*(number.get(n if n in number else spell(n), 0) for n in names), -1])


def classes_of(levels: Levels, formula: Formula, reader: ResponseReader) -> list[Any] | None:
    """The classes of a factor response with these levels, if the model admits them."""
    subject = f"The response {formula.variables[formula.response].label!r}"
    values = FactorValues(np.arange(len(levels.names)), levels)
    return reader.read_response(RawResponse(formula, values, None, subject)).levels
