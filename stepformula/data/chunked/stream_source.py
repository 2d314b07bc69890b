"""Chunks that come one after another, from a function, a list or an iterator.

A *pass*, or reading of all the chunks, takes one at a time and merges its result into a running
total, so that only one chunk is ever in memory.

Some fits need several passes. A list can be read again, and so can a function that returns a fresh
iterator. A bare iterator can be read only once. Much of this module serves to tell the user so as
early as possible, and never to fit a model to what is left of an iterator that was partly read.
"""

import re
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from stepformula.data.chunked.sketches import describe_unfitted_transforms
from stepformula.data.chunked.source import PassTask, Result
from stepformula.data.chunked.summary import ChunkSummary
from stepformula.data.memory import to_pandas
from stepformula.data.memory.source import read_formula_for_table
from stepformula.data.response import ResponseReader
from stepformula.display.progress import Progress
from stepformula.errors import InputError, quote_items
from stepformula.formula.formula import Formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options

_FUNCTION_ADVICE = (
    "Pass a function that returns a fresh iterator on every call, such as "
    "lambda: pd.read_csv(path, chunksize=100_000)."
)
# A word of a formula that may be a column: one in backticks, or a bare one that is not called.
_POSSIBLE_COLUMN = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*\()")
# Words that may fix all parameters of a transform, as in poly(x, 2, raw=True).
_MAY_FIX_PARAMETERS = re.compile(r"\b(raw|rcs|lower_bound|Boundary|True|TRUE)\b")

# References to the latest iterators that an error left partly read. If the user mended the call
# and tried again with one of these, its first rows would be lost without any sign.
_partly_read_iterators: deque[Callable[[], object]] = deque(maxlen=16)


def is_table(data: Any) -> bool:
    """Return whether the data is one table in memory, of any library that is supported."""
    if to_pandas.library_of(data) in ("polars", "pyarrow"):
        return hasattr(data, "get_columns") or hasattr(data, "column_names")
    if isinstance(data, Mapping):  # a mapping of scalars is only a row
        return not all(map(pd.api.types.is_scalar, data.values()))
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return isinstance(data, pd.DataFrame)


def is_stream(data: Any) -> bool:
    """Return whether the data is a list of tables, or a function or iterable that may give some."""
    if is_table(data) or isinstance(data, str | bytes | Mapping | np.ndarray | pd.Series):
        return False
    if isinstance(data, list | tuple):
        return not data or is_table(data[0])
    return callable(data) or isinstance(data, Iterable)


class StreamSource:
    """Chunks that are read in turn, with the methods of the `ChunkSource` protocol.

    Use it in a ``with`` block, which cleans up if an error leaves an iterator partly read.

    Parameters
    ----------
    data
        An iterable of tables, or a function without arguments that returns one.
    """

    name = "chunks"
    same_rows_advice = f"Every pass must give the same rows. {_FUNCTION_ADVICE}"

    def __init__(self, data: Any) -> None:
        self._data = data
        self._is_single_use = isinstance(data, Iterator)
        self._iterator: Iterator[Any] | None = None  # None unless a pass is under way
        self._n_chunks_taken = 0  # in this pass
        self._peeked_chunk: pd.DataFrame | None = None  # taken for its columns, not yet processed
        self._column_names: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """Remember an iterator that is left partly read, and close it unless the user passed it."""
        iterator = self._iterator
        self._iterator = None
        self._peeked_chunk = None
        if iterator is None:
            return

        if self._is_single_use or callable(self._data):  # a function may return it again
            try:
                _partly_read_iterators.append(weakref.ref(iterator))
            except TypeError:  # some iterators, such as a list's, allow no weak reference
                if self._is_single_use:
                    _partly_read_iterators.append(lambda: iterator)
        if not self._is_single_use and hasattr(iterator, "close"):
            iterator.close()

    def read_formula(
        self,
        text: str,
        options: Options,
        row_arguments: Iterable[Any],
        reader: ResponseReader | None,
    ) -> Formula:
        """Return the formula, parsed against the first chunk that has rows.

        This starts the first pass, and the chunk is kept for `run_pass`. A dot in the formula
        leaves out the columns that `row_arguments` name. `reader` is the kind of model, or None for
        least squares.
        """
        if self._is_single_use:
            self._check_text_allows_one_pass(text, options)

        self._start_pass()
        chunk = self._next_chunk()
        while chunk is not None and not len(chunk):
            chunk = self._next_chunk()
        if chunk is None:
            raise InputError("data: there are no rows left to fit, as every chunk is empty.")

        self._peeked_chunk = chunk
        self._column_names = list(column_labels(chunk.columns))
        self._parse_formula_on = lambda frame: read_formula_for_table(
            text, frame, options, row_arguments, reader
        )
        return self._parse_formula_on(chunk)

    def _check_text_allows_one_pass(self, text: str, options: Options) -> None:
        """Raise an error if the formula's text alone shows that a transform needs a second pass.

        The iterator is then left unread, so that the user can still use it. The columns are not
        known yet, so they are guessed from the text. A doubtful case is left to `run_pass`.
        """
        if not isinstance(text, str) or _MAY_FIX_PARAMETERS.search(text):
            return
        words = dict.fromkeys(quoted or bare for quoted, bare in _POSSIBLE_COLUMN.findall(text))
        try:
            formula = read_formula_for_table(text, pd.DataFrame(columns=list(words)), options)
        except InputError:
            return
        # A stateful transform, such as center(x), is one that is fitted to the data.
        stateful = [
            index for index in formula.needed_variables if formula.variables[index].stateful
        ]
        if stateful:
            raise _second_pass_error(describe_unfitted_transforms(formula, stateful))

    def column_names(self) -> list[str]:
        """Return the names of the columns of the first chunk that has rows."""
        return self._column_names

    def check_repeatable(self, reason: str) -> None:
        """Raise an error if the data is an iterator, or a function that reuses one iterator.

        `reason` says, for the message, why many passes are needed.
        """
        if self._is_single_use:
            raise _many_passes_error("an iterator", reason)

        first = self._get_iterable()
        second = self._get_iterable()
        if first is second and isinstance(first, Iterator):
            raise _many_passes_error("the function returns one iterator, which", reason)
        for chunks in (first, second):
            if isinstance(chunks, Iterator) and hasattr(chunks, "close"):
                chunks.close()

    def rewind(self, reason: str) -> None:
        """Start another pass, or raise an error that gives this `reason` for needing it."""
        if self._is_single_use:
            raise _second_pass_error(reason)
        self._start_pass()

    def run_pass(self, task: PassTask[Result], progress: bool | None, title: str) -> Result:
        """Process the chunks in turn, and return the merged result.

        `task` has the function to apply to each chunk, and the one that merges the results.
        `progress` is the user's option for progress bars, and `title` is the bar's label.
        """
        settings = task.settings
        seen_names = set(self._column_names)
        total = task.process_chunk(settings, pd.DataFrame(), "no chunk")  # the result of no rows

        with self, Progress(progress, title, "rows") as bar:
            while (chunk := self._next_chunk()) is not None:
                result = task.process_chunk(settings, chunk, f"chunk {self._n_chunks_taken}")
                if len(chunk):
                    self._check_new_columns(settings.formula, chunk.columns, seen_names)
                del chunk  # to free its memory before the next is made

                # The result has sketches if a transform such as center(x) must first be fitted to
                # all chunks. That takes a second pass, so it is no use to finish the only one.
                if self._is_single_use and isinstance(result, ChunkSummary) and result.sketches:
                    variables = (variable for variable, _ in result.sketches)
                    reason = describe_unfitted_transforms(settings.formula, variables)
                    raise _second_pass_error(reason)

                total = task.merge(settings, total, result)
                bar.advance(result.row_counts.rows)
        return total

    def _check_new_columns(
        self, formula: Formula, labels: Iterable[Hashable], seen_names: set[str]
    ) -> None:
        """Raise an error if a chunk has a new column that a dot in the formula would stand for.

        `labels` are the chunk's columns. Those not yet in `seen_names` are added to it.
        """
        new_labels = [label for label in labels if str(label) not in seen_names]
        if not new_labels:
            return
        wider = self._parse_formula_on(pd.DataFrame(columns=[*self._column_names, *new_labels]))
        if len(wider.usable_terms) != len(formula.usable_terms):
            raise InputError(
                f"data: chunk {self._n_chunks_taken} has {quote_items(new_labels)}, which the "
                "first chunk lacks and the dot would take in. Give every chunk the same columns, "
                "or name the terms."
            )
        seen_names.update(map(str, new_labels))

    def _get_iterable(self) -> Any:
        """Return what the user's function returns, or else the data itself."""
        is_function = callable(self._data) and not self._is_single_use
        return self._data() if is_function else self._data

    def _start_pass(self) -> None:
        """Open an iterator at the first chunk."""
        chunks = self._get_iterable()
        if is_table(chunks):
            chunks = [chunks]
        if not isinstance(chunks, Iterable):
            raise InputError(
                f"data: the function must return an iterator of DataFrames, not a "
                f"{type(chunks).__name__}."
            )
        # The references are copied first, because another thread may add one.
        if any(reference() is chunks for reference in tuple(_partly_read_iterators)):
            raise InputError(
                "data: an earlier call that failed has read part of this iterator. "
                f"{_FUNCTION_ADVICE}"
            )
        self._iterator = iter(chunks)
        self._n_chunks_taken = 0

    def _next_chunk(self) -> pd.DataFrame | None:
        """Return the next chunk of this pass as a pandas DataFrame, or None if there is no other.

        An error is raised if the pass has no chunks at all, or if an item is not a table.
        """
        if self._peeked_chunk is not None:
            chunk = self._peeked_chunk
            self._peeked_chunk = None
            return chunk
        if self._iterator is None:
            return None

        try:
            item = next(self._iterator)
        except (StopIteration, ValueError) as error:
            # pandas' readers close their file at the end, and complain of that if asked again.
            was_read_before = not self._n_chunks_taken and "closed file" in str(error)
            if isinstance(error, ValueError) and not was_read_before:
                raise
            self._iterator = None
            if self._n_chunks_taken:
                return None
            raise InputError(
                "data: there are no chunks. An iterator is exhausted once it is read. "
                f"{_FUNCTION_ADVICE}"
            ) from None

        self._n_chunks_taken += 1
        is_empty_mapping = isinstance(item, Mapping) and not item
        if not is_table(item) and not is_empty_mapping:
            raise InputError(
                f"data: expected a DataFrame or chunks that are DataFrames (pandas or Polars) or "
                f"Arrow tables, but item {self._n_chunks_taken} of the "
                f"{type(self._data).__name__} is a {type(item).__name__}."
            )
        return to_pandas.as_frame(item)


def _second_pass_error(reason: str) -> InputError:
    """Return the error for an iterator that would have to be read twice, for this reason."""
    return InputError(
        f"data: an iterator can be read only once, but two passes are needed, as {reason}. "
        f"{_FUNCTION_ADVICE}"
    )


def _many_passes_error(subject: str, reason: str) -> InputError:
    """Return the error for an iterator, called `subject`, that a fit would have to read often."""
    return InputError(
        f"data: {subject} can be read only once, but many passes are needed, as {reason}. "
        f"{_FUNCTION_ADVICE}"
    )
