"""A progress bar that appears only on long work, so that short work does not even import tqdm."""

import sys
import time
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Self, TypeVar

if TYPE_CHECKING:
    from tqdm.auto import tqdm

Item = TypeVar("Item")

_DELAY_SECONDS = 1.0  # work that lasts longer gets a bar
_MANY_OPERATIONS = 1e11  # this many floating-point operations take some seconds


def _is_interactive() -> bool:
    """Return whether output goes to a notebook or a terminal."""
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


class Progress:
    """A context manager that counts work done, and shows a tqdm bar if that is called for.

    Parameters
    ----------
    show
        True shows the bar without delay, and leaves it on the screen. False never shows it. None
        shows it during long work, in a notebook or a terminal.
    title, unit
        The text before the bar, and the plural noun for what is counted.
    total
        The count at which the work is complete, if that is known.
    operations
        An estimate of the floating-point operations ahead. One call of LAPACK can take minutes,
        during which no bar could appear, so work that is sure to be long shows its bar before it
        starts.
    """

    def __init__(
        self,
        show: bool | None,
        title: str,
        unit: str,
        total: int | None = None,
        operations: float = 0.0,
    ) -> None:
        self._bar_options = {"desc": title, "unit": f" {unit}", "total": total, "leave": bool(show)}
        self._count = 0
        self._is_long = operations > _MANY_OPERATIONS
        self._bar: tqdm | None = None

        self._show_time = float("inf")  # on the clock of `time.monotonic`
        if show or (show is None and _is_interactive()):
            delay = 0.0 if show or self._is_long else _DELAY_SECONDS
            self._show_time = time.monotonic() + delay

    @classmethod
    def if_long(cls, show: bool | None, title: str, operations: float) -> Self:
        """Return a bar for one indivisible piece of work, shown only if it is sure to be long."""
        is_long = operations > _MANY_OPERATIONS
        return cls(show if is_long else False, title, unit="steps", total=1, operations=operations)

    def advance(self, amount: int = 1) -> None:
        """Add to the count of work done."""
        self.advance_to(self._count + amount)

    def advance_to(self, count: int) -> None:
        """Set the count of work done, and open the bar if its delay has passed."""
        if self._bar is not None:
            self._bar.update(count - self._count)
        elif time.monotonic() >= self._show_time:
            from tqdm.auto import tqdm

            self._bar = tqdm(initial=count, **self._bar_options)
        self._count = count

    def track(self, items: Iterable[Item]) -> Iterator[Item]:
        """Yield the items, counting each as one unit of work, and close the bar at the end."""
        with self:
            for item in items:
                yield item
                self.advance()

    def __enter__(self) -> Self:
        if self._is_long:
            self.advance_to(0)
        return self

    def __exit__(self, *exception_info: object) -> None:
        if self._bar is not None:
            self._bar.close()
