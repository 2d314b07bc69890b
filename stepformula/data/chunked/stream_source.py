"""Chunks that come one after another: from a function, a list or an iterator."""

import re
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from stepformula.data.chunked.passes import learning
from stepformula.data.chunked.source import Work
from stepformula.data.memory import intake
from stepformula.data.memory.source import formula_on
from stepformula.data.response import ResponseReader
from stepformula.display.progress import Progress
from stepformula.errors import InputError, quote_items
from stepformula.formula.formula import Formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options

_REMEDY = (
    "Pass a function that returns a fresh iterator on every call, such as "
    "lambda: pd.read_csv(path, chunksize=100_000)."
)
_NAME = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\()")

# Iterators that an error left part read. To try again on one would lose rows in silence.
_abandoned: deque[Callable[[], Any]] = deque(maxlen=16)


def is_table(data: Any) -> bool:
    if intake.library_of(data) in ("polars", "pyarrow"):
        return hasattr(data, "get_columns") or hasattr(data, "column_names")
    if isinstance(data, Mapping):
        return not all(map(pd.api.types.is_scalar, data.values()))
    return isinstance(data, pd.DataFrame) or (
        isinstance(data, np.ndarray) and data.dtype.names is not None
    )


def is_stream(data: Any) -> bool:
    if is_table(data) or isinstance(data, str | bytes | Mapping | np.ndarray | pd.Series):
        return False
    if isinstance(data, list | tuple):
        return not data or is_table(data[0])
    return callable(data) or isinstance(data, Iterable)


class Stream:
    """Holds one chunk at a time. As a context, it deals with an iterator left part read."""

    name = "chunks"
    steadying = f"Every pass must give the same rows. {_REMEDY}"

    def __init__(self, data: Any) -> None:
        self._data, self._once = data, isinstance(data, Iterator)
        self._iterator: Iterator[Any] | None = None
        self._number = 0  # of chunks taken in this pass
        self._waiting: list[pd.DataFrame] = []  # the chunk that gave the columns
        self._names: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        iterator, self._iterator, self._waiting = self._iterator, None, []
        if iterator is None:
            return
        if self._once or callable(self._data):
            try:
                _abandoned.append(weakref.ref(iterator))
            except TypeError:
                if self._once:
                    _abandoned.append(lambda: iterator)
        if not self._once and hasattr(iterator, "close"):
            iterator.close()

    def formula(
        self, text: str, options: Options, aside: Iterable[Any], reader: ResponseReader | None
    ) -> Formula:
        if self._once:
            self._refuse_unread(text, options)
        self._open()
        while (chunk := self._next()) is not None and not len(chunk):
            pass
        if chunk is None:
            raise InputError("data: there are no rows left to fit, as every chunk is empty.")
        self._waiting, self._names = [chunk], list(column_labels(chunk.columns))
        self._read = lambda frame: formula_on(text, frame, options, aside, reader)
        return self._read(chunk)

    def _refuse_unread(self, text: str, options: Options) -> None:
        """Where the text alone shows that one pass is too few, leave the iterator untouched."""
        if not isinstance(text, str) or re.search(
            r"\b(raw|rcs|lower_bound|Boundary|True|TRUE)\b", text
        ):
            return
        guessed = dict.fromkeys(quoted or bare for quoted, bare in _NAME.findall(text))
        try:
            formula = formula_on(text, pd.DataFrame(columns=list(guessed)), options)
        except InputError:
            return
        if stateful := [v for v in formula.needed_variables if formula.variables[v].stateful]:
            self.rewind(learning(formula, stateful))

    def names(self) -> list[str]:
        return self._names

    def check_repeatable(self, reason: str) -> None:
        once = self._once
        if not once:  # a function may hand out the same iterator every time
            opened = [self._data() if callable(self._data) else self._data for _ in range(2)]
            once = opened[0] is opened[1] and isinstance(opened[0], Iterator)
            for chunks in () if once else opened:
                if isinstance(chunks, Iterator) and hasattr(chunks, "close"):
                    chunks.close()
        if once:
            what = "an iterator" if self._once else "the function returns one iterator, which"
            raise InputError(
                f"data: {what} can be read only once, but many passes are needed, as {reason}. "
                f"{_REMEDY}"
            )

    def rewind(self, reason: str) -> None:
        if self._once:
            raise InputError(
                f"data: an iterator can be read only once, but two passes are needed, as "
                f"{reason}. {_REMEDY}"
            )
        self._open()

    def fold(self, work: Work, progress: bool | None, title: str) -> Any:
        plan, known = work.plan, set(self._names)
        whole = work.summarise(plan, pd.DataFrame(), "no chunk")
        with self, Progress(progress, title, "rows") as bar:
            while (chunk := self._waiting.pop() if self._waiting else self._next()) is not None:
                part = work.summarise(plan, chunk, f"chunk {self._number}")
                if len(chunk) and (new := [c for c in chunk.columns if str(c) not in known]):
                    self._check_new_columns(plan.formula, chunk, new)
                    known.update(map(str, new))
                del chunk  # before the next is made
                if self._once and part.sketches:
                    self.rewind(learning(plan.formula, (v for v, _ in part.sketches)))
                whole = work.merge(plan, whole, part)
                bar.advance(part.tally.rows)
        return whole

    def _check_new_columns(self, formula: Formula, chunk: pd.DataFrame, new: list[Any]) -> None:
        wider = self._read(pd.DataFrame(columns=[*self._names, *new]))
        if len(wider.usable_terms) != len(formula.usable_terms):
            raise InputError(
                f"data: chunk {self._number} has {quote_items(new)}, which the first chunk lacks "
                "and the dot would take in. Give every chunk the same columns, or name the terms."
            )

    def _open(self) -> None:
        chunks = self._data() if callable(self._data) and not self._once else self._data
        if is_table(chunks):
            chunks = [chunks]
        if not isinstance(chunks, Iterable):
            raise InputError(
                f"data: the function must return an iterator of DataFrames, not a "
                f"{type(chunks).__name__}."
            )
        if any(reference() is chunks for reference in tuple(_abandoned)):
            raise InputError(
                f"data: an earlier call that failed has read part of this iterator. {_REMEDY}"
            )
        self._iterator, self._number = iter(chunks), 0

    def _next(self) -> pd.DataFrame | None:
        if self._iterator is None:
            return None
        try:
            chunk = next(self._iterator)
        except (StopIteration, ValueError) as error:
            # pandas' readers close their file at the end, and complain of that if asked again.
            closed = not self._number and "closed file" in str(error)
            if isinstance(error, ValueError) and not closed:
                raise
            self._iterator = None
            if self._number:
                return None
            raise InputError(
                f"data: there are no chunks. An iterator is exhausted once it is read. {_REMEDY}"
            ) from None
        self._number += 1
        if not is_table(chunk) and not (isinstance(chunk, Mapping) and not chunk):
            raise InputError(
                f"data: expected a DataFrame or chunks that are DataFrames (pandas or Polars) or "
                f"Arrow tables, but item {self._number} of the {type(self._data).__name__} is a "
                f"{type(chunk).__name__}."
            )
        return intake.as_frame(chunk)
