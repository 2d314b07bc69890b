"""The cheapest engine that tells a search the rank of each move.

An *engine* holds a stepwise search's current fit, and scores each *move*, the addition or removal
of a term. When selective inference follows a search for other responses, it computes the sums of
squares itself. It needs an engine only for what does not depend on the response: how each move
changes the rank, and whether collinearity rules it out.
"""

from stepformula.core.arrays import Ints
from stepformula.core.engine import Engine, EngineFit, MoveColumns, MoveScores
from stepformula.search.problem import Problem


def make_rank_engine(problem: Problem) -> Engine:
    """Return an engine with no terms. It only counts columns, if none of them can be collinear."""
    standardised = problem.sample.standardised
    limits_collinearity = problem.sample.tolerance is not None
    if standardised.has_independent_columns and standardised.intercept and not limits_collinearity:
        return ColumnCountingEngine()
    return problem.engine()


class ColumnCountingEngine:
    """An `Engine` that fits nothing, for columns independent of each other and of the intercept.

    A rank is then a count of columns, and no move is collinear. The sums of squares that it
    reports are placeholders. `basis` lists the columns of the current model.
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
        """Return scores in which each move's `df` is its number of columns.

        `groups` has each move's columns. `lazy`, which lets an engine put off fits, is ignored.
        """
        scores = MoveScores.allocate(len(groups.single))  # with a `df` of 1 for each move
        for position, columns in groups.several.items():
            scores.df[position] = len(columns)
        return scores

    score_removals = score_additions

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Do nothing. This is where other engines finish a fit that they have put off."""
