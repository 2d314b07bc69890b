"""The rule of a stepwise search: its direction, its criterion or thresholds, and its limits."""

from dataclasses import dataclass

from stepformula.criteria.information_criteria import CRITERIA

# The names that the option `criterion` accepts. The first give each model a score that penalises
# its size. The others test each move, by its F statistic or by its p-value.
PENALISED_CRITERIA = tuple(CRITERIA)
TEST_CRITERIA = ("f", "p")


@dataclass(frozen=True)
class Rule:
    """The settings by which a search chooses each move, and decides when to stop.

    The names of the fields are keys of stored results, so they cannot change.

    Attributes
    ----------
    direction
        "forward", "backward" or "both".
    criterion
        A name in `PENALISED_CRITERIA` or `TEST_CRITERIA`, or a number, which is the penalty for
        each coefficient.
    enter, remove
        If the criterion is a test, the thresholds of F or p for a term to enter and to leave.
    max_terms, max_steps
        The user's limits on the size of the model and on the number of moves, if any.
    """

    direction: str
    criterion: str | float
    enter: float | None = None
    remove: float | None = None
    max_terms: int | None = None
    max_steps: int | None = None

    @classmethod
    def for_criterion(cls, criterion: str | float) -> "Rule":
        """Return a rule with only a criterion, for labelling or checking it outside a search."""
        return cls("both", criterion)

    @property
    def by_tests(self) -> bool:
        """Whether moves are judged by significance tests, and not by a penalised criterion."""
        return self.criterion in TEST_CRITERIA

    def allows(self, adding: bool) -> bool:
        """Return whether the direction allows additions or, if `adding` is false, removals."""
        opposite_direction = "backward" if adding else "forward"
        return self.direction != opposite_direction

    @property
    def title(self) -> str:
        """The criterion in words, such as "AIC" or "p to enter 0.05, p to remove 0.1"."""
        if not isinstance(self.criterion, str):
            return f"-2 log-likelihood + {self.criterion:g} a coefficient"
        if not self.by_tests:
            return CRITERIA[self.criterion].title

        symbol = "F" if self.criterion == "f" else "p"
        thresholds = []
        if self.allows(adding=True):
            thresholds.append(f"{symbol} to enter {self.enter:g}")
        if self.allows(adding=False):
            thresholds.append(f"{symbol} to remove {self.remove:g}")
        return ", ".join(thresholds)

    @property
    def history_column(self) -> str:
        """The column of the history that holds the criterion."""
        if not isinstance(self.criterion, str):
            return "criterion"
        if self.by_tests:
            return "f_value" if self.criterion == "f" else "p_value"
        return CRITERIA[self.criterion].column
