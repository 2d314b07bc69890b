"""A search's count of models, and its time limit."""

import math
import time
from collections.abc import Callable


class OutOfTime(Exception):
    """The time limit has passed."""


class Clock:
    """`report` is told the number of models scored so far."""

    def __init__(self, report: Callable[[int], None], limit: float = math.inf) -> None:
        self._report, self.limit, self._scored = report, limit, 0
        self._started = time.monotonic()

    def count(self, scored: int) -> None:
        """Add to the models scored."""
        self._scored += scored
        self._report(self._scored)

    def check(self, scored: int) -> None:
        """Add to the models scored, and stop the search if its time is up."""
        self.count(scored)
        if time.monotonic() - self._started > self.limit:
            raise OutOfTime

    def forgive(self, seconds: float) -> None:
        """Leave out of the limit some time that has passed."""
        self._started += seconds
