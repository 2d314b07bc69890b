"""Count the models that a subset search has scored, and enforce its time limit."""

import math
import time
from collections.abc import Callable


class OutOfTime(Exception):
    """The time limit of a subset search has passed."""


class SearchClock:
    """The progress and the time limit of one search.

    `report` is called with the number of models scored so far, and `limit` is in seconds.
    """

    def __init__(self, report: Callable[[int], None], limit: float = math.inf) -> None:
        self.limit = limit
        self._report = report
        self._n_scored = 0
        self._start_time = time.monotonic()

    def count(self, n_scored: int) -> None:
        """Add to the number of models scored, and report the total."""
        self._n_scored += n_scored
        self._report(self._n_scored)

    def check(self, n_scored: int) -> None:
        """Add to the number of models scored, and raise `OutOfTime` if the limit has passed."""
        self.count(n_scored)
        if time.monotonic() - self._start_time > self.limit:
            raise OutOfTime

    def exclude(self, seconds: float) -> None:
        """Exclude some elapsed time, such as that spent compiling, from the limit."""
        self._start_time += seconds
