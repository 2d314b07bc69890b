"""An engine that fits nothing, for a search of which only the ranks are wanted."""

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine, EngineFit, MoveColumns, MoveScores
from stepformula.search.problem import Problem


def rank_engine(problem: Problem) -> Engine:
    """The cheapest engine that gives this problem's ranks and notes, at the model of no terms."""
    standardised = problem.sample.standardised
    independent = standardised.correlation is not None and np.isfinite(standardised.noise[1:]).all()
    if independent and standardised.intercept and problem.sample.tolerance is None:
        return Counting()
    return problem.engine()


class Counting:
    """Where columns are independent of each other and of the intercept, a rank is a count."""

    def __init__(self) -> None:
        self.basis: list[int] = []

    def fit(self) -> EngineFit:
        return EngineFit(1.0, len(self.basis) + 1, True)

    def add(self, columns: Ints) -> None:
        self.basis += columns.tolist()

    def remove(self, columns: Ints) -> None:
        for column in columns.tolist():
            self.basis.remove(column)

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        scores = MoveScores.allocate(len(groups.single))
        for position, columns in groups.several.items():
            scores.df[position] = len(columns)
        return scores

    score_removals = score_additions

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """No move is ever pending."""
