"""The further results that a statsmodels result hands out, with names escaped in their tables."""

from typing import Any, Self

from statsmodels.discrete import discrete_margins
from statsmodels.stats import contrast

from stepformula.display.summary_tables import escape_summary


class _EscapedSummary:
    """Makes the `summary` of a class of statsmodels keep names as text in every format."""

    @classmethod
    def of(cls, plain: object) -> Self:
        """A copy of statsmodels' own object, as an instance of this subclass."""
        safe = cls.__new__(cls)
        vars(safe).update(vars(plain))
        return safe

    def summary(self, *args: Any, **kwargs: Any) -> Any:
        return escape_summary(super().summary(*args, **kwargs))  # type: ignore[misc]


class ContrastResults(_EscapedSummary, contrast.ContrastResults):
    """What `t_test` returns."""


class DiscreteMargins(_EscapedSummary, discrete_margins.DiscreteMargins):
    """What `get_margeff` returns."""
