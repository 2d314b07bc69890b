"""The interface between a search and whatever scores its moves."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np

from stepformula.core.arrays import Bools, Floats, Ints


class FitStatus(IntEnum):
    """What is special about a fit. Those up to SEPARATED do not stand in a move's way."""

    NONE = 0
    SEPARATED = 1
    ALIASED = 2
    TOLERANCE = 3
    INFLATION = 4
    SATURATED = 5
    DIVERGED = 6


class Groups(NamedTuple):
    """The columns that each of several moves would add or remove."""

    single: Ints  # a move's one column, or -1 if it has another number of them
    several: dict[int, Ints]  # the columns of those other moves, by position

    def columns(self, position: int) -> Ints:
        return self.several.get(position, self.single[position : position + 1])


class Fit(NamedTuple):
    """The current model."""

    loss: float  # residual sum of squares or deviance; exactly 0 for a perfect fit
    rank: int
    constant: bool  # whether its columns span a constant
    llf: float | None = None  # None for least squares, where these two follow from the loss
    dispersion: float | None = None
    note: int = FitStatus.NONE


@dataclass(slots=True)
class Scores:
    """The models that several moves lead to.

    A move that is `pending` has not been fitted. Its `loss` is then no greater than that of the
    fit, and its `llf` and `change` are those that go with that loss. Its `df`, `note` and
    `statistic` are exact.
    """

    df: Ints  # change in rank, never negative
    change: Floats  # change in loss, never negative
    loss: Floats
    note: Ints
    llf: Floats | None = None
    dispersion: Floats | None = None
    constant: Bools | None = None  # None where it is as in the current model
    statistic: Floats | None = None  # Wald or score chi-squared; None where `change` is the test
    pending: Bools | None = None  # None where every move is fitted

    @classmethod
    def blank(cls, count: int) -> "Scores":
        return cls(np.ones(count, int), np.zeros(count), np.zeros(count), np.zeros(count, int))


class Engine(Protocol):
    """A current model that can score moves and make them."""

    def fit(self) -> Fit: ...

    def score_additions(self, groups: Groups, lazy: bool = False) -> Scores:
        """Score the addition of each group. Only if `lazy` may moves be left pending."""

    def score_removals(self, groups: Groups, lazy: bool = False) -> Scores:
        """Score the removal of each group. Only if `lazy` may moves be left pending."""

    def refine(self, groups: Groups, scores: Scores, adding: bool, position: int) -> None:
        """Tighten a pending move's bound in place, or fit it. Finitely many calls fit it.

        The current model must be the one that the moves were scored from.
        """

    def add(self, columns: Ints) -> None: ...

    def remove(self, columns: Ints) -> None: ...


class Factorisation(Protocol):
    """Least squares of the last of some unit-length columns on the `active` ones."""

    active: list[int]

    def ssr(self) -> float: ...

    def enter(self, columns: list[int]) -> None:
        """Bring in columns that are known to be independent."""

    def leave(self, column: int) -> None: ...

    def residuals(self, columns: Ints) -> tuple[Floats, Floats]:
        """Of free columns given the model: sums of squares, and products with the response."""

    def estimates(self, columns: Ints) -> tuple[Floats, Floats]:
        """Of active columns: their coefficients, and their variance inflation factors."""

    def coefficients(self, columns: Ints) -> Floats:
        """The regressions of free columns on the active ones, a column each."""

    def gains(self, blocks: Ints) -> Floats:
        """The fall in ssr from entering each row of free columns; NaN where in doubt."""

    def costs(self, blocks: Ints) -> Floats:
        """The rise in ssr from removing each row of active columns; NaN where in doubt."""

    def restricted(self, free: Ints) -> "Factorisation":
        """A copy whose columns are the active ones, then these, then the response."""
