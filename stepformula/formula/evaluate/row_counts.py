"""How many rows of the data were not used and why, with the errors and warnings that say so."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from stepformula.errors import InputError, format_count, quote_items, warn
from stepformula.formula.evaluate.missing_patterns import (
    PatternCounts,
    add_patterns,
    count_complete_rows,
)
from stepformula.formula.formula import Formula

_MAX_CAUSES_SHOWN = 8  # keeps a message readable when many columns have missing values
_MAX_SHARE_DROPPED_QUIETLY = 0.1

_WAYS_TO_KEEP_ROWS = (
    "To keep every row, pass missing='indicator' if the aim is to predict, or "
    "Imputations(tables) as the data if it is inference."
)
_WAY_WITHOUT_POOLING = "To keep every row, pass missing='indicator' if the aim is to predict."
REFIT_ADVICE = "After a search, refit(data) regains the rows that lack only unselected terms."
# What is left to say under missing="indicator", when only these values can cost a row.
_NO_WAY_TO_KEEP_ROWS = "A row cannot be fitted without its response and any offset."
_NO_WAY_WITHOUT_GROUP = "A row cannot be fitted without its group. Assign groups to keep such rows."


@dataclass
class RowCounts:
    """The number of rows in the data, and the reasons why some were not used.

    Saved results hold all attributes but the last by name.

    Attributes
    ----------
    rows
        All rows of the data.
    weightless
        The rows of weight 0.
    dropped
        The rows dropped for missing values.
    causes
        The dropped rows by the column or expression that is missing. A row may have several.
    unselected
        The rows left out by `subset=`.
    indicated
        The rows that missing="indicator" kept, by the column or expression that is missing.
    patterns
        The dropped rows by the set of variables that they lack: see `missing_patterns.py`.
    doubtful_fills
        By the name of a user's function, the rows in use where it may have taken a missing value
        for a real one. They are counted only for a warning.
    """

    rows: int = 0
    weightless: int = 0
    dropped: int = 0
    causes: dict[str, int] = field(default_factory=dict)
    unselected: int = 0
    indicated: dict[str, int] = field(default_factory=dict)
    patterns: PatternCounts = field(default_factory=dict, compare=False)
    doubtful_fills: dict[str, int] = field(default_factory=dict, compare=False)

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            rows=self.rows + other.rows,
            weightless=self.weightless + other.weightless,
            dropped=self.dropped + other.dropped,
            causes=dict(Counter(self.causes) + Counter(other.causes)),
            unselected=self.unselected + other.unselected,
            indicated=dict(Counter(self.indicated) + Counter(other.indicated)),
            patterns=add_patterns(self.patterns, other.patterns),
            doubtful_fills=dict(Counter(self.doubtful_fills) + Counter(other.doubtful_fills)),
        )

    @property
    def eligible(self) -> int:
        """The number of rows that are in the subset and have a positive weight."""
        return self.rows - self.weightless - self.unselected

    @property
    def used(self) -> int:
        """The number of eligible rows that were not dropped for missing values."""
        return self.eligible - self.dropped

    def describe_causes(self) -> str:
        """Return a list of the columns and terms that cost the most rows, with their counts."""
        return describe_counts(self.causes)

    def bound_regained_rows(self, formula: Formula, terms: list[int]) -> tuple[int, int]:
        """Return the least and the most of the dropped rows that have all of a model's variables.

        The two are equal if the `patterns` were kept. Otherwise they follow from the `causes`.
        """
        variables = formula.model_variables(terms)
        if self.patterns:
            n_regained = count_complete_rows(self.patterns, variables)
            return n_regained, n_regained

        labels = [formula.variables[variable].label for variable in variables]
        needed = {*labels, *formula.columns_of(variables)}
        n_missing = [count for name, count in self.causes.items() if name in needed]
        return max(self.dropped - sum(n_missing), 0), self.dropped - max(n_missing, default=0)

    def check(
        self,
        missing: str,
        difference: str | None = None,
        can_pool: bool = True,
        group_columns: Collection[str] = (),
    ) -> None:
        """Raise an error if no row is left, or if any is dropped and `missing` is "raise".

        Otherwise warn of any doubtful fills, and of the dropped rows if they are more than a tenth
        or if there is a `difference`: a sentence on how their response differs from the others'.

        The advice depends on whether the kind of model `can_pool` imputed tables, and on the
        `group_columns` of its random terms, without which no option keeps a row.
        """
        self._check_any_eligible()
        ways_to_keep = _WAYS_TO_KEEP_ROWS if can_pool else _WAY_WITHOUT_POOLING
        lacks_groups = any(column in self.causes for column in group_columns)
        has_no_way = lacks_groups or missing == "indicator"
        no_way = _NO_WAY_WITHOUT_GROUP if lacks_groups else _NO_WAY_TO_KEEP_ROWS

        if self.dropped == self.eligible:
            reason = "each has a missing value"
            if empty := [name for name, count in self.causes.items() if count == self.eligible]:
                reason = f"{quote_items(empty)} is missing throughout"
            remedy = f"Exclude or fill the worst of these. {ways_to_keep}"
            raise InputError(
                f"data: there are no rows left to fit, as {reason}. Missing values are in "
                f"{self.describe_causes()}. {no_way if has_no_way else remedy}"
            )
        if self.dropped and missing == "raise":
            options = "missing='drop'" if lacks_groups else "missing='drop' or missing='indicator'"
            raise InputError(
                "missing='raise': there are missing values in "
                f"{format_count(self.dropped, 'row')}, from {self.describe_causes()}. Fill them, "
                f"or pass {options}."
            )

        if difference or self.dropped > self.eligible * _MAX_SHARE_DROPPED_QUIETLY:
            remedy = f"{REFIT_ADVICE} {ways_to_keep}"
            sentences = [
                f"{self.dropped:,} of {self.eligible:,} rows are dropped for missing values in "
                f"{self.describe_causes()}.",
                difference,
                no_way if has_no_way else remedy,
            ]
            warn(" ".join(sentence for sentence in sentences if sentence))
        self.warn_of_doubtful_fills()

    def _check_any_eligible(self) -> None:
        """Raise an error if there is no row to fit, even before missing values are dropped."""
        if self.eligible:
            return
        reason = "every weight is 0" if self.rows else "it is empty"
        if self.unselected:
            reason = "subset= selects none"
            if self.weightless:
                reason += " with a positive weight"
        raise InputError(f"data: there are no rows left to fit, as {reason}.")

    def warn_of_undefined_values(
        self, formula: Formula, variables: list[int], argument: str
    ) -> None:
        """Warn of NaN that an expression makes of real inputs, and that an indicator will mark.

        `argument` names the data, and starts the message.
        """
        for index in variables:
            variable = formula.variables[index]
            n_rows = self.indicated.get(variable.label)
            if n_rows and variable.is_expression:
                warn(
                    f"{argument}: {variable.label!r} is undefined in {format_count(n_rows, 'row')} "
                    "where its columns are not missing, as for the logarithm of a negative number "
                    "or a value outside the bins. It counts as missing there. Check those rows."
                )

    def warn_of_doubtful_fills(self) -> None:
        """Warn of each user's function that filled missing values for no evident reason."""
        for name, count in self.doubtful_fills.items():
            warn(
                f"The function {name!r} filled {format_count(count, 'gap')}: it returned a value "
                "where its input is missing, so those rows are kept. The value may come from a "
                "comparison, which is False for NaN. To drop the rows, return NaN for them; to "
                "keep them, call fillna first."
            )


def describe_counts(counts: dict[str, int]) -> str:
    """Return the names with the largest counts as text, such as "'age' (12), 'sex' (3)"."""
    largest = sorted(counts.items(), key=lambda item: -item[1])
    text = ", ".join(f"{name!r} ({count:,})" for name, count in largest[:_MAX_CAUSES_SHOWN])
    n_more = len(largest) - _MAX_CAUSES_SHOWN
    return f"{text} and {n_more:,} more" if n_more > 0 else text
