"""One fitted model as the general tree sees it, and such fits by least squares.

A fit is made from a nearby one, and is given up as soon as a proven floor under its loss shows
that it is not wanted. Columns are always independent, and never include the intercept.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from stepformula.core.arrays import Floats, invert_triangle
from stepformula.core.engine import FitStatus
from stepformula.core.subsets.space import Space

Hopeless = Callable[[float], bool]  # whether a loss of this much or more is of no use

_SAFE_INFLATION = 1e6


class Fitted(ABC):
    """The fit of some columns."""

    columns: list[int]
    loss: float
    note: int = FitStatus.NONE
    constant = True  # whether the columns span a constant

    @property
    @abstractmethod
    def coefficients(self) -> Floats:
        """By column and equation."""

    @property
    @abstractmethod
    def covariance(self) -> Floats | None:
        """V, such that deleting the coefficients b costs about b' inv(V) b; None if unknown."""

    @abstractmethod
    def floors(self, costs: Floats) -> Floats | None:
        """Proven floors under the loss after deletions that cost so much or more, or None."""

    @abstractmethod
    def nearby(self, columns: list[int], hopeless: Hopeless | None = None) -> Self | None:
        """The fit of other columns, or None if its loss is proven to be hopeless."""

    @abstractmethod
    def pulls(self, columns: list[int]) -> Floats:
        """For columns that are not in the model, the way in which each would move from 0."""

    def figures(self) -> tuple[float, ...]:
        """The loss as it is reported, the log-likelihood and the dispersion."""
        return self.loss, np.nan, np.nan


class Fitter(ABC):
    """What the fits of one problem share."""

    equations = 1
    base: int  # the parameters of the model of no columns
    reliable: float  # the most columns whose fit is likely to bound anything
    convex = True  # whether the loss is

    @abstractmethod
    def fit(self, columns: list[int]) -> Fitted:
        """Fit these columns from scratch."""

    def log_likelihood(self, loss: Any) -> Any:
        """The log-likelihood at a loss, for the criteria that do not compute it."""
        return None


class LeastSquaresFitter(Fitter):
    """Fits by QR on the reduction. A loss is a share of the total sum of squares."""

    def __init__(self, space: Space) -> None:
        self.space, self.base = space, int(space.intercept)
        self.reliable = space.data.reduction.nobs

    def fit(self, columns: list[int]) -> "LeastSquaresFit":
        return LeastSquaresFit(self.space, columns)


class LeastSquaresFit(Fitted):
    def __init__(self, space: Space, columns: list[int]) -> None:
        targets = [-1] if space.intercept else [0, -1]
        self._space, self.columns = space, columns
        self._span = space.span(np.array(columns, np.intp), targets)
        left = space.residuals(self._span, targets)
        self.loss, self.constant = left.item(-1), space.intercept or left.item(0) == 0

    @cached_property
    def _root(self) -> Floats:
        return invert_triangle(self._span.upper) if self.columns else np.empty((0, 0))

    @cached_property
    def coefficients(self) -> Floats:
        return self._root @ self._span.effects[:, -1:]

    @cached_property
    def covariance(self) -> Floats:
        return self._root @ self._root.T

    def floors(self, costs: Floats) -> Floats | None:
        safe = self.loss > 0 and self.covariance.trace() < _SAFE_INFLATION
        return self.loss + costs * (1 - 1e-6) if safe else None

    def nearby(self, columns: list[int], hopeless: Hopeless | None = None) -> Self:
        return type(self)(self._space, columns)

    def pulls(self, columns: list[int]) -> Floats:
        left = self._space.span(self._span.basis, [*columns, -1]).left
        return left[:, -1] @ left[:, :-1]
