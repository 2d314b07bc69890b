"""What a search goes by: a direction, a criterion with its thresholds, and caps."""

from dataclasses import dataclass

PENALISED = ("aic", "aicc", "bic", "ebic", "cp", "adjr2")
TESTS = ("f", "p")
_TITLES = {
    "aic": "AIC",
    "aicc": "AICc",
    "bic": "BIC",
    "ebic": "extended BIC",
    "cp": "Cp",
    "adjr2": "adjusted R-squared",
}


@dataclass(frozen=True)
class Rule:
    """The settings by which `search.stepwise.next_move` decides."""

    direction: str
    criterion: str | float  # a number is the penalty for each coefficient
    enter: float | None = None  # thresholds of F or p, where the criterion is a test
    remove: float | None = None
    max_terms: int | None = None
    max_steps: int | None = None

    @property
    def by_tests(self) -> bool:
        return self.criterion in TESTS

    def allows(self, adding: bool) -> bool:
        """Whether the direction lets terms enter, or lets them leave."""
        return self.direction != ("backward" if adding else "forward")

    @property
    def title(self) -> str:
        """The criterion in words."""
        if not isinstance(self.criterion, str):
            return f"-2 log-likelihood + {self.criterion:g} a coefficient"
        if not self.by_tests:
            return _TITLES[self.criterion]
        name = self.criterion.replace("f", "F")
        limits = [f"{name} to enter {self.enter:g}", f"{name} to remove {self.remove:g}"]
        return ", ".join(limits[self.direction == "backward" : 2 - (self.direction == "forward")])

    @property
    def column(self) -> str:
        """The column of the history that holds the criterion."""
        if not isinstance(self.criterion, str):
            return "criterion"
        names = {"adjr2": "rsquared_adj", "f": "f_value", "p": "p_value"}
        return names.get(self.criterion, self.criterion)
