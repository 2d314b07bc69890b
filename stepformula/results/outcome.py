"""The data behind a `StepResults`: the search's path, the step that was kept, and its fit."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from stepformula.models.fits.model_fit import ModelFit
from stepformula.results import tables
from stepformula.results.selection_method import SelectionMethod, describe_path
from stepformula.search.path import ChosenStep, Path
from stepformula.search.pending_fits import finish_scoring
from stepformula.search.problem import Problem


@dataclass
class SearchOutcome:
    """A finished search. Its tables and its fit are made when they are first asked for.

    Attributes
    ----------
    problem
        The data, the kind of model and the constraints.
    path
        The moves (additions or removals of a term) that the search scored, and those that it made.
        To save time, it may have only bounded the score of a move that could not be the best.
    choice
        The step that validation chose, or None if the last step is kept.
    saved_statistics
        The statistics of the fit that need the rows, by name. They are computed in advance if the
        rows are discarded or came in chunks, and otherwise this is empty.
    earlier_selection
        For a refit, how its terms were chosen.
    """

    problem: Problem
    path: Path
    choice: ChosenStep | None = None
    saved_statistics: dict[str, object] = field(default_factory=dict)
    earlier_selection: SelectionMethod | None = None

    def __post_init__(self) -> None:
        # The files behind chunks may be gone by the time that the user asks for a statistic.
        if self.problem.sample.chunks:
            self.saved_statistics = self._finish_work_on_rows()

    @property
    def step(self) -> int:
        """The number of the step that was kept."""
        return len(self.path.steps) if self.choice is None else self.choice.step

    @cached_property
    def terms(self) -> list[int]:
        """The selected terms, which are those of the step that was kept."""
        return self.path.terms(self.step)

    @cached_property
    def fit(self) -> ModelFit:
        """The fit of the selected terms."""
        fit = self.problem.fit(self.terms, self.path.fits[self.step])
        vars(fit).update(self.saved_statistics)  # as the values of its cached properties
        return fit

    @property
    def stop_reason(self) -> str:
        """Why the search stopped, and why validation kept this step if it chose one."""
        reason = self.path.stop_reason
        return reason if self.choice is None else f"{reason} {self.choice.reason}"

    @property
    def selection_method(self) -> SelectionMethod:
        """How the terms were chosen, whether by this search or by the one before a refit."""
        if self.earlier_selection is not None:
            return self.earlier_selection
        rule = describe_path(self.problem, self.path, self.choice)
        return SelectionMethod.of_problem(self.problem, rule)

    @cached_property
    def history(self) -> pd.DataFrame:
        """The table with a row for the start and for each step."""
        return tables.history_table(self.problem, self.path, self.choice)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        """The table of all scored moves. Those that the search only bounded are fitted first."""
        finish_scoring(self.problem, self.path, self.path.rounds)
        return tables.candidates_table(self.problem, self.path.rounds)

    @cached_property
    def status(self) -> pd.Series:
        """Whether each term is selected, and if not, what kept it out."""
        next_additions = [
            scored for scored in self.path.rounds if scored.step == self.step + 1 and scored.adding
        ]
        if self.problem.constraints.signs:  # only a fit can show that a sign is wrong
            finish_scoring(self.problem, self.path, next_additions)
        return tables.status_table(
            self.problem, self.terms, self.path.removed_from_start, next_additions
        )

    def standardised_coefficients(self) -> pd.DataFrame:
        """Return each step's standardised coefficients as a row, with 0 for an absent column."""
        rows = []
        for step, search_fit in enumerate(self.path.fits):
            terms = self.path.terms(step)
            slopes = self.problem.fit(terms, search_fit).standardised_slopes() if terms else {}
            rows.append(dict(slopes))
        index = pd.RangeIndex(len(rows), name="step")
        return pd.DataFrame(rows, index=index, dtype=float).fillna(0.0)

    def without_rows(self) -> "SearchOutcome":
        """Return this outcome without the rows, after computing everything that needs them."""
        if not self.problem.has_rows:
            return self
        statistics = self._finish_work_on_rows()
        return replace(self, problem=self.problem.without_rows(), saved_statistics=statistics)

    def _finish_work_on_rows(self) -> dict[str, object]:
        """Fit the moves that were only bounded, and return the statistics that need the rows."""
        finish_scoring(self.problem, self.path, self.path.rounds)
        return {name: getattr(self.fit, name) for name in self.fit.needs_rows}
