"""A progress bar that costs nothing on short work."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any, Self, TypeVar

Item = TypeVar("Item")

_PATIENCE = 1.0  # seconds before work counts as long
_LONG = 1e11  # operations that take some seconds


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """Counts work done. True shows a bar at once, None on long work that someone watches.

    `operations` is a guess at the arithmetic ahead. One call of LAPACK can take minutes, during
    which no bar could appear, so work that is sure to be long shows its bar before it starts.
    """

    def __init__(
        self,
        show: bool | None,
        what: str,
        unit: str,
        total: int | None = None,
        operations: float = 0.0,
    ) -> None:
        self._settings = {"desc": what, "unit": f" {unit}", "total": total, "leave": bool(show)}
        self._done, self._long = 0, operations > _LONG
        self._bar: Any = None
        self._due = float("inf")
        if show or (show is None and _watched()):
            self._due = time.monotonic() + (0.0 if show or self._long else _PATIENCE)

    @classmethod
    def if_long(cls, show: bool | None, what: str, operations: float) -> Self:
        """A bar for one piece of work that cannot be counted, if that is sure to be long."""
        return cls(show if operations > _LONG else False, what, "steps", 1, operations)

    def advance(self, amount: int = 1) -> None:
        self.reach(self._done + amount)

    def reach(self, done: int) -> None:
        if self._bar is not None:
            self._bar.update(done - self._done)
        elif time.monotonic() >= self._due:
            from tqdm.auto import tqdm

            self._bar = tqdm(initial=done, **self._settings)
        self._done = done

    def over(self, items: Iterable[Item]) -> Iterator[Item]:
        with self:
            for item in items:
                yield item
                self.advance()

    def __enter__(self) -> Self:
        if self._long:
            self.reach(0)
        return self

    def __exit__(self, *details: object) -> None:
        if self._bar is not None:
            self._bar.close()
