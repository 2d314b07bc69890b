"""What is asked of data that comes in chunks: to map a function over them, and merge."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from stepformula.data.chunked.chunk_summary import Plan
from stepformula.data.response import ResponseReader
from stepformula.errors import InputError
from stepformula.formula.formula import Formula
from stepformula.options import Options


@dataclass(frozen=True)
class Work:
    """One pass. It travels to the workers. A part counts its rows in a `tally`."""

    plan: Plan
    summarise: Callable[[Plan, pd.DataFrame, str], Any]  # from a chunk and its name to a part
    merge: Callable[..., Any]  # from the plan and some parts to one part


class Chunked(Protocol):
    """A source of chunks."""

    name: str  # as in "the fit was made from ..."
    steadying: str  # how to make it give the same rows on every pass

    def formula(
        self, text: str, options: Options, aside: Iterable[Any], reader: ResponseReader | None
    ) -> Formula:
        """The formula on this data's columns."""

    def names(self) -> list[str]:
        """Those columns, once the formula has been read."""

    def fold(self, work: Work, progress: bool | None, title: str) -> Any:
        """One pass: the part of all chunks together."""

    def check_repeatable(self, reason: str) -> None:
        """Refuse, without reading it, a source that plainly cannot be read many times."""

    def rewind(self, reason: str) -> None:
        """Get ready for another pass, or refuse it for the reason given."""


def check_same_rows(previous: Any, whole: Any, source: Chunked, reason: str) -> None:
    """Refuse a pass whose count or checksum of the rows is not that of an earlier one."""
    before, after = previous.tally.rows, whole.tally.rows
    if before != after or previous.fingerprint != whole.fingerprint:
        change = "other values" if before == after else f"{after:,} rows, not {before:,}"
        raise InputError(
            f"data: it was read again, as {reason}, and then gave {change}. {source.steadying}"
        )
