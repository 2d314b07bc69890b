"""The cheapest engine that tells a search the rank of each move.

A retraced search takes its sums of squares from `Projection`. It needs an engine only for what does
not depend on the response: how each move changes the rank, and whether collinearity rules it out.
"""

import numpy as np

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine, EngineFit, MoveColumns, MoveScores
from stepformula.search.problem import Problem


def make_rank_engine(problem: Problem) -> Engine:
    """Return an engine that starts with no terms: one that only counts columns, if that will do."""
    standardised = problem.sample.standardised
    independent = standardised.correlation is not None and np.isfinite(standardised.noise[1:]).all()
    if independent and standardised.intercept and problem.sample.tolerance is None:
        return ColumnCountingEngine()
    return problem.engine()


class ColumnCountingEngine:
    """An `Engine` that fits nothing, for columns independent of each other and of the intercept.

    A rank is then a count of columns, and no move is collinear. The losses are placeholders.
    `basis` lists the columns of the current model, as it does in `LeastSquaresEngine`.
    """

    def __init__(self) -> None:
        self.basis: list[int] = []

    def fit(self) -> EngineFit:
        """Return the current model's rank, the intercept included."""
        return EngineFit(loss=1.0, rank=len(self.basis) + 1, has_constant=True)

    def add(self, columns: Ints) -> None:
        """Add these columns to the current model."""
        self.basis += columns.tolist()

    def remove(self, columns: Ints) -> None:
        """Remove these columns from the current model."""
        for column in columns.tolist():
            self.basis.remove(column)

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Return scores in which each move's `df` is its number of columns."""
        scores = MoveScores.allocate(len(groups.single))
        for position, columns in groups.several.items():
            scores.df[position] = len(columns)
        return scores

    score_removals = score_additions

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Do nothing, as no move is ever pending."""
