"""The results of `t_test` and `get_margeff`, with summaries that escape the names of columns.

A name comes from the user's data, and must appear as plain text in HTML, LaTeX and CSV.
"""

from typing import Any, Self

from statsmodels.discrete import discrete_margins
from statsmodels.stats import contrast

from stepformula.display.summary_tables import escape_summary


class _EscapedSummary:
    """A mixin for a class of statsmodels, which escapes the names in its `summary`."""

    @classmethod
    def of(cls, original: object) -> Self:
        """Return a copy of statsmodels' own object, as an instance of this subclass."""
        escaped = cls.__new__(cls)
        vars(escaped).update(vars(original))
        return escaped

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        """Return statsmodels' summary, with the names escaped."""
        return escape_summary(super().summary(*args, **kwargs))  # type: ignore[misc]


class ContrastResults(_EscapedSummary, contrast.ContrastResults):
    """The tests of linear hypotheses that `t_test` returns."""


class DiscreteMargins(_EscapedSummary, discrete_margins.DiscreteMargins):
    """The marginal effects that `get_margeff` returns."""
