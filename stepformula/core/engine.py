"""The interface between a search and the engine that scores its moves.

A move adds or removes one term, which is a group of columns of the design. An engine holds the
current model. At each step the search asks it to score the legal moves, chooses one, and tells it
to add or remove those columns. Engines know column indices only, never terms or formulas.

The loss is the residual sum of squares for least squares, and the deviance for a likelihood. To
save fits, an engine may leave a move pending, with only a lower bound on its loss. The search then
calls `Engine.refine` on the pending moves that could still be the best.
"""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints


class FitStatus(IntEnum):
    """What is special about a fit."""

    NONE = 0
    SEPARATED = 1  # some coefficient has no finite estimate
    ALIASED = 2  # the new columns add nothing to the rank
    TOLERANCE = 3  # a new column's 1 - R² on the others is below the tolerance
    INFLATION = 4  # the move would make the model's own columns too collinear
    SATURATED = 5  # too few residual degrees of freedom would be left
    DIVERGED = 6  # the fit did not converge
    # The search uses 7 and 8 for moves that break a constraint.
    NOT_POOLABLE = 9  # the model's columns are collinear in some imputed tables, but not in all


_LAST_ALLOWED_STATUS = int(FitStatus.SEPARATED)  # numpy is slow to compare with an enumeration


def is_ruled_out(status: int | Ints) -> Any:
    """Return whether a status, or each of an array of them, forbids its move.

    All do but NONE and SEPARATED. That includes the codes with which a search marks a move
    that breaks one of the user's constraints.
    """
    return status > _LAST_ALLOWED_STATUS


class MoveColumns(NamedTuple):
    """The columns that each of several moves would add or remove.

    For example, the moves [3], [4, 5] and [7] have `single` [3, -1, 7] and `several` {1: [4, 5]}.
    """

    single: Ints  # each move's column, or -1 unless it has exactly one
    several: dict[int, Ints]  # the columns of the moves marked -1, by position

    @classmethod
    def of_one_move(cls, columns: Ints) -> "MoveColumns":
        """Return the one move of all these columns."""
        return cls(np.array([-1]), {0: columns})

    def columns(self, position: int) -> Ints:
        """Return the columns of the move at this position."""
        return self.several.get(position, self.single[position : position + 1])

    def select(self, positions: Ints) -> "MoveColumns":
        """Return the moves at these positions."""
        numbered = enumerate(positions.tolist())
        several = {new: self.several[old] for new, old in numbered if old in self.several}
        return MoveColumns(self.single[positions], several)


class EngineFit(NamedTuple):
    """The loss, rank and likelihood of an engine's current model."""

    loss: float  # residual sum of squares or deviance; exactly 0 for a perfect fit
    rank: int  # the intercept included
    has_constant: bool  # whether its columns span a constant
    llf: float | None = None  # the log-likelihood; None for least squares
    dispersion: float | None = None  # None for least squares, where it follows from the loss
    status: int = FitStatus.NONE


@dataclass(slots=True)
class MoveScores:
    """The models that several moves lead to. Each array has one entry for each move.

    A pending move has not been fitted. Its `loss` is a lower bound on that of the fit, and its
    `llf` and `change` go with that bound. Its `df`, `status` and `statistic` are exact.
    """

    df: Ints  # change in rank, never negative
    change: Floats  # change in loss, never negative
    loss: Floats  # after the move
    status: Ints  # a FitStatus
    llf: Floats | None = None  # the log-likelihood after the move; None for least squares
    dispersion: Floats | None = None  # after the move; None for least squares
    has_constant: Bools | None = None  # whether a constant is spanned; None if as before the move
    statistic: Floats | None = None  # Wald or score chi-squared; None where `change` is the test
    pending: Bools | None = None  # None where every move is fitted
    df_denom: Floats | None = None  # if each test is F = statistic / df with its own denominator

    @classmethod
    def allocate(cls, count: int) -> "MoveScores":
        """Return scores to be filled in for `count` moves, with df 1 and zeros elsewhere."""
        return cls(np.ones(count, int), np.zeros(count), np.zeros(count), np.zeros(count, int))


class Engine(Protocol):
    """A current model that can score moves and make them."""

    def fit(self) -> EngineFit:
        """Return the loss, rank and likelihood of the current model."""

    def score_additions(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the addition of each group of columns, leaving the current model as it is.

        Parameters
        ----------
        groups
            The columns of each of m moves. None of them is in the model.
        lazy
            Whether moves may be left pending: bounded, but not fitted.

        Returns
        -------
        MoveScores
            Arrays of shape (m,), in the order of `groups`.
        """

    def score_removals(self, groups: MoveColumns, lazy: bool = False) -> MoveScores:
        """Score the removal of each group of columns, leaving the current model as it is.

        The arguments and the result are those of `score_additions`, but the columns are in the
        model.
        """

    def refine(self, groups: MoveColumns, scores: MoveScores, adding: bool, position: int) -> None:
        """Tighten the bound of one pending move, or fit it. Repeated calls end by fitting it.

        The current model must be the one that the moves were scored from.

        Parameters
        ----------
        groups, scores
            The moves and their scores. `scores` is updated in place.
        adding
            Whether the moves are additions or removals.
        position
            The position of the pending move in `groups`.
        """

    def add(self, columns: Ints) -> None:
        """Add the columns with these indices to the current model."""

    def remove(self, columns: Ints) -> None:
        """Remove the columns with these indices from the current model."""


class Factorisation(Protocol):
    """A least-squares fit that columns can enter and leave: by sweeping, QR or Gram-Schmidt.

    All columns have unit length, and the last one is the response. `ssr` is the residual sum of
    squares, and a block is the set of columns that one move adds or removes.

    Attributes
    ----------
    active
        The k columns of the model, in order of entry. The other columns are called free.
    """

    active: list[int]

    def ssr(self) -> float:
        """Return the residual sum of squares of the response."""

    def enter(self, columns: list[int]) -> None:
        """Bring in free columns that are known to be linearly independent."""

    def leave(self, column: int) -> None:
        """Take an active column out of the model."""

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        """Regress m free columns on the model, and summarise their residuals.

        Returns
        -------
        squares, products : ndarray (m,)
            Each residual's sum of squares, and its product with the response.
        """

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        """Return the coefficients (m,) and variance inflation factors (m,) of m active columns."""

    def coefficients(self, columns: Ints) -> Floats:
        """Return the coefficients (k, m) of the regressions of m free columns on the model."""

    def addition_gains(self, blocks: Ints) -> Floats:
        """Return the fall in ssr (m,) from entering each row of `blocks`, (m, width) free columns.

        An entry is NaN where the block may be aliased, so that the result cannot be trusted.
        """

    def removal_costs(self, blocks: Ints) -> Floats:
        """Return the rise in ssr (m,) from removing each row of `blocks`, (m, width) columns.

        The columns are active. An entry is NaN where the result cannot be trusted.
        """

    def restricted(self, free: Ints) -> "Factorisation":
        """Return a copy whose columns are the active ones, then `free`, then the response."""
