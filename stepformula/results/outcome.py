"""Where a search ended: its path, the step that was kept, and that step's fit."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from stepformula.models.fits.model_fit import ModelFit
from stepformula.results import tables
from stepformula.search.path import Choice, Path
from stepformula.search.pending_fits import settle
from stepformula.search.problem import Problem


@dataclass
class Outcome:
    """What a `StepResults` shows. Tables and the fit are made when first asked for."""

    problem: Problem
    path: Path
    choice: Choice | None = None
    figures: dict[str, Any] = field(default_factory=dict)  # of the fit, if its rows were removed

    def __post_init__(self) -> None:
        if (
            self.problem.sample.chunks
        ):  # its files may be gone by the time that the figures are read
            self.figures = self._settled_figures()

    @property
    def step(self) -> int:
        """The step that was kept."""
        return len(self.path.steps) if self.choice is None else self.choice.step

    @cached_property
    def terms(self) -> list[int]:
        return self.path.terms(self.step)

    @cached_property
    def fit(self) -> ModelFit:
        fit = self.problem.fit(self.terms, self.path.fits[self.step])
        vars(fit).update(self.figures)
        return fit

    def without_rows(self) -> "Outcome":
        """The same, with the figures that need the rows worked out first."""
        if self.problem.sample.rows is None and not self.problem.sample.chunks:
            return self
        return Outcome(self.problem.without_rows(), self.path, self.choice, self._settled_figures())

    def _settled_figures(self) -> dict[str, Any]:
        settle(self.problem, self.path, self.path.rounds)
        return {name: getattr(self.fit, name) for name in self.fit.from_rows}

    @property
    def stop_reason(self) -> str:
        reason = self.path.stop_reason
        return reason if self.choice is None else f"{reason} {self.choice.reason}"

    @cached_property
    def history(self) -> pd.DataFrame:
        return tables.history(self.problem, self.path, self.choice)

    @cached_property
    def candidates(self) -> pd.DataFrame:
        settle(self.problem, self.path, self.path.rounds)
        return tables.candidates(self.problem, self.path.rounds)

    @cached_property
    def status(self) -> pd.Series:
        last = [r for r in self.path.rounds if r.step == self.step + 1 and r.adding]
        if self.problem.constraints.signs:
            settle(self.problem, self.path, last)
        return tables.status(self.problem, self.terms, self.path.held_out, last)

    def standardised_coefficients(self) -> pd.DataFrame:
        """A row for each step, with 0 for a column that is out of the model."""
        models = [(self.path.terms(at), found) for at, found in enumerate(self.path.fits)]
        rows = [
            dict(self.problem.fit(*model).standardised()) if model[0] else {} for model in models
        ]
        return pd.DataFrame(rows, pd.RangeIndex(len(rows), name="step"), dtype=float).fillna(0.0)
