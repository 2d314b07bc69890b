"""The base class of the results that `print` and a notebook show as their `summary()`."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stepformula.display.summary_tables import SelectionSummary


class Summarised(ABC):
    """A result that `print` and a notebook show as its summary. Its repr stays one line."""

    @abstractmethod
    def summary(self) -> "SelectionSummary":
        """Return the result's tables and notes, as a statsmodels `Summary`."""

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def __str__(self) -> str:
        return self.summary().as_text()
