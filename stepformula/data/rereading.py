"""The further passes that a likelihood model makes over chunks, once the design is known."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stepformula.core.arrays import Floats
from stepformula.core.chunked.likelihood import ChunkedRows
from stepformula.core.chunked.passes import Question
from stepformula.core.objective import Objective
from stepformula.data import chunk as one_chunk
from stepformula.data import column_types
from stepformula.data.parts import ChunkSummary, Plan
from stepformula.data.responses import ResponseSummary, places_among
from stepformula.data.sources import Chunked, Work, check_same_rows
from stepformula.data.subsetting import selected_rows
from stepformula.errors import InputError, held_warnings
from stepformula.formula import frames
from stepformula.formula.design import Design, Piece
from stepformula.formula.evaluation import RowCounts
from stepformula.formula.reading import Reading
from stepformula.formula.rows import Rows

_BATCH_ROWS, _BATCH_NUMBERS = 20_000, 2**22  # the most of each that a batch of the design has


@dataclass
class Answers:
    """What some chunks give in one pass."""

    tally: RowCounts = field(default_factory=RowCounts)
    fingerprint: int = 0
    values: list[Floats] | None = None  # by question; None if no row is in use


@dataclass(frozen=True)
class Chunks:
    """A source that has been read, and the means to read the same rows again."""

    source: Chunked
    plan: Plan
    design: Design
    first: ChunkSummary  # that of the pass which every other must agree with
    specimen: Rows  # a few rows that show the range of the response
    progress: bool | None
    exact: bool  # whether every candidate's coefficients will be asked for

    def rows(self, pieces: Sequence[Piece], scaling: tuple[Floats, Floats]) -> ChunkedRows:
        """The rows of these columns, put on a common scale by their centres and spreads."""
        return ChunkedRows(partial(self._one_pass, pieces, scaling), self.exact)

    def _one_pass(
        self, pieces: Sequence[Piece], scaling: tuple[Floats, Floats], questions: Sequence[Question]
    ) -> list[Floats]:
        reason, task = many_passes(self.plan.model), _Task(self.design, pieces, scaling, questions)
        self.source.rewind(reason)
        # So many bars would crowd the screen: each shows only if it is long, and then goes.
        progress = False if self.progress is False else None
        whole = self.source.fold(Work(self.plan, task.answer, task.merge), progress, "Fitting")
        check_same_rows(self.first, whole, self.source, reason)
        return whole.values


def many_passes(model: Any) -> str:
    """The reason for reading the data again."""
    return f"{model.title} is fitted by iteration"


@dataclass(frozen=True)
class _Task:
    """The questions of one pass, and how to make the columns that they are about."""

    design: Design
    pieces: Sequence[Piece]
    scaling: tuple[Floats, Floats]
    questions: Sequence[Question]

    def answer(self, plan: Plan, chunk: pd.DataFrame, where: str) -> Answers:
        part = Answers(RowCounts(len(chunk)))
        try:
            with held_warnings():  # the first pass has given them
                part.fingerprint, rows = self._rows(plan, chunk)
        except InputError as error:
            raise InputError(
                f"data: it has changed since it was first read. {error} (Found in {where}.)"
            ) from error.__cause__
        if rows is None:
            return part
        (centres, spreads), done = self.scaling, 0
        size = min(max(_BATCH_NUMBERS // len(centres), 256), _BATCH_ROWS)
        for columns, _ in rows.batches(self.design, self.pieces, size, response=False):
            columns -= centres[:, None]
            columns /= spreads[:, None]
            batch = rows.subset(np.arange(done, done := done + columns.shape[1]))
            with np.errstate(all="ignore"):
                objective = Objective(columns, plan.model.likelihood(self.design, batch))
                values = [np.asarray(q.function(objective, *q.arguments)) for q in self.questions]
            part = self.merge(plan, part, Answers(values=values))
        return part

    def merge(self, plan: Plan, *parts: Answers) -> Answers:
        whole = Answers()
        for part in parts:
            whole.tally += part.tally
            whole.fingerprint = (whole.fingerprint + part.fingerprint) % 2**64
            if whole.values is None or part.values is None:
                whole.values = whole.values or part.values
                continue
            with np.errstate(all="ignore"):
                pairs = zip(self.questions, whole.values, part.values)
                whole.values = [question.merge(one, two) for question, one, two in pairs]
        return whole

    def _rows(self, plan: Plan, chunk: pd.DataFrame) -> tuple[int, Rows | None]:
        """A chunk's checksum, and its rows in use with the design's codes for its factors."""
        if not len(chunk):
            return 0, None
        chunk = one_chunk.needed_columns(plan, chunk)
        if plan.subset is not None:
            chunk = chunk[selected_rows(plan.subset, column_types.cast(chunk, plan.casts))]
        fingerprint = one_chunk.fingerprint(frames.series_of(chunk), len(chunk))
        if not len(chunk):
            return fingerprint, None
        chunk = column_types.cast(chunk, plan.casts)
        reading = Reading(plan.formula, chunk, chunk, plan.weights, plan.counts)
        if reading.evaluation.keep.any():
            reading.evaluation.advance(self.design.knowledge)
        if not reading.evaluation.keep.any():
            return fingerprint, None
        rows, found = reading.finish(partial(ResponseSummary().read, plan.model, plan.classes))
        if not len(rows):
            return fingerprint, None
        if any(self.design.widths[v] != width for v, width in found.widths.items()) or (
            found.levels.keys() != self.design.codings.keys()
        ):
            raise InputError("A column is of another type.")
        codes = {
            v: places_among(levels.names, self.design.codings[v].levels)[rows.values[v]]
            for v, levels in found.levels.items()
        }
        return fingerprint, replace(rows, values=rows.values | codes)
