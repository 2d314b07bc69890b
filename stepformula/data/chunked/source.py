"""The interface of a source of chunks.

A source knows where the chunks are and how to go through them, and nothing of what is computed.
For each *pass*, or reading of all the chunks, it is given a `PassTask`: a function to apply to each
chunk and a function to merge the results. To support another library's chunked tables, write a
class with the `ChunkSource` protocol.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import pandas as pd

from stepformula.data.chunked.settings import ReadSettings
from stepformula.data.response import ResponseReader
from stepformula.formula.evaluate.row_counts import RowCounts
from stepformula.formula.formula import Formula
from stepformula.options import Options


class PassResult(Protocol):
    """What every pass reports about the chunks that it has read, whatever else it computes."""

    row_counts: RowCounts
    checksum: int  # of the rows, to compare one pass with another


Result = TypeVar("Result", bound=PassResult)


@dataclass(frozen=True)
class PassTask(Generic[Result]):
    """What one pass computes. The task is pickled, to be sent to Dask's workers.

    Attributes
    ----------
    settings
        How to read a chunk.
    process_chunk
        Called as ``process_chunk(settings, chunk, location)``, it returns the chunk's result.
        `location` names the chunk in errors, as in "chunk 3".
    merge
        Called as ``merge(settings, *results)``, it returns the result of those chunks together.
    """

    settings: ReadSettings
    process_chunk: Callable[[ReadSettings, pd.DataFrame, str], Result]
    merge: Callable[..., Result]


class ChunkSource(Protocol):
    """A source of chunks.

    `read_formula` is called once, and prepares the first pass. `rewind` prepares each later one.

    Attributes
    ----------
    name
        What the data is, to complete the message "the fit was made from ...".
    same_rows_advice
        The sentences that tell the user how to make the source give the same rows in every pass.
    """

    name: str
    same_rows_advice: str

    def read_formula(
        self,
        text: str,
        options: Options,
        row_arguments: Iterable[Any],
        reader: ResponseReader | None,
    ) -> Formula:
        """Parse the formula `text` against this data's columns, with `read_formula_for_table`.

        A dot in the formula leaves out the columns that `row_arguments` name. `reader` is the kind
        of model, or None for least squares.
        """

    def column_names(self) -> list[str]:
        """Return the names of the data's columns. The formula must have been read."""

    def run_pass(self, task: PassTask[Result], progress: bool | None, title: str) -> Result:
        """Process every chunk, and return the merged result.

        `progress` is the user's option for progress bars, and `title` is the bar's label.
        """

    def check_repeatable(self, reason: str) -> None:
        """Raise an error, without reading a chunk, if the source plainly cannot be read again.

        `reason` completes the message "many passes are needed, as ...".
        """

    def rewind(self, reason: str) -> None:
        """Prepare another pass, or raise an error that gives this `reason` for needing it."""
