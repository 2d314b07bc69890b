"""What the general branch-and-bound search needs of a fit, and such fits by least squares.

A `SubsetFitter` fits a model from scratch. The resulting `SubsetFit` can then fit nearby models
more cheaply, and give up as soon as a lower bound on the loss rules one out. The columns passed to
either are always linearly independent, and never include the intercept. A fit's *loss* is its
deviance, or for least squares its residual sum of squares as a share of the total.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import numpy as np

from stepformula.core.arrays import Floats, invert_triangle
from stepformula.core.engine import FitStatus
from stepformula.subsets.space import CONSTANT, RESPONSE, SAFE_INFLATION, ModelSpace

PruningTest = Callable[[float], bool]  # whether a loss of this much or more rules a model out

_COST_ROUNDING = 1e-6  # the relative error allowed for in a cost, so that a bound stays a bound


class SubsetFit(ABC):
    """The fit of one set of columns."""

    columns: list[int]
    loss: float  # what the fit minimises; it cannot rise when a column is added
    status: int = FitStatus.NONE
    has_constant = True  # whether the columns span a constant

    @property
    @abstractmethod
    def coefficients(self) -> Floats:
        """The coefficients, of shape (columns, equations)."""

    @property
    @abstractmethod
    def covariance(self) -> Floats | None:
        """V, such that deleting coefficients b adds about b' inv(V) b to the loss, or None."""

    @abstractmethod
    def lower_bounds(self, costs: Floats) -> Floats | None:
        """Return lower bounds on the loss after deletions whose b' inv(V) b is at least `costs`.

        The result is None if nothing can be proven.
        """

    @abstractmethod
    def refit(self, columns: list[int], can_prune: PruningTest | None = None) -> Self | None:
        """Fit other columns from this fit, or return None if `can_prune` rules them out first."""

    def scores(self, columns: list[int]) -> Floats:
        """Return the score of each column outside the model: its sign is the way it would enter.

        Only the fits of a `convex` loss supply this method.
        """
        raise NotImplementedError

    def fit_statistics(self) -> tuple[float, ...]:
        """Return the loss as it is reported, the log-likelihood and the dispersion."""
        return self.loss, np.nan, np.nan


class SubsetFitter(ABC):
    """A way to fit any subset of one problem's columns."""

    n_equations = 1  # the number of coefficients that each column has
    n_base_parameters: int  # the number of parameters in the model with no columns
    max_useful_columns: float  # a fit with more columns is unlikely to give a useful bound
    convex = True  # whether the loss is convex in the parameters

    @abstractmethod
    def fit(self, columns: list[int]) -> SubsetFit:
        """Fit these columns from scratch."""

    def log_likelihood(self, loss: Any) -> Any:
        """Return the log-likelihood at each loss, or None if the criteria compute it themselves."""
        return None


class LeastSquaresFitter(SubsetFitter):
    """Fits by QR on the columns of `space`, which have the data's cross-products in few rows."""

    def __init__(self, space: ModelSpace) -> None:
        self.space = space
        self.n_base_parameters = int(space.intercept)
        self.max_useful_columns = space.data.reduction.nobs

    def fit(self, columns: list[int]) -> "LeastSquaresSubsetFit":
        return LeastSquaresSubsetFit(self.space, columns)


class LeastSquaresSubsetFit(SubsetFit):
    """A least-squares fit. Its `covariance` is the inverse of X'X, so deletion costs are exact."""

    def __init__(self, space: ModelSpace, columns: list[int]) -> None:
        targets = [RESPONSE] if space.intercept else [CONSTANT, RESPONSE]
        self.columns = columns
        self._space = space
        self._span = space.factorise(np.array(columns, np.intp), targets)
        residual_ss = space.residual_ss(self._span, targets)
        self.loss = residual_ss.item(-1)
        self.has_constant = space.intercept or residual_ss.item(0) == 0

    @cached_property
    def _r_inverse(self) -> Floats:
        """The inverse of R."""
        return invert_triangle(self._span.upper) if self.columns else np.empty((0, 0))

    @cached_property
    def coefficients(self) -> Floats:
        return self._r_inverse @ self._span.effects[:, -1:]

    @cached_property
    def covariance(self) -> Floats:
        return self._r_inverse @ self._r_inverse.T

    def lower_bounds(self, costs: Floats) -> Floats | None:
        """Return the loss plus the costs, or None for a perfect or an ill-conditioned fit."""
        is_accurate = self.loss > 0 and self.covariance.trace() < SAFE_INFLATION
        return self.loss + costs * (1 - _COST_ROUNDING) if is_accurate else None

    def refit(self, columns: list[int], can_prune: PruningTest | None = None) -> Self:
        """Fit other columns from scratch. That takes one step, so `can_prune` is never asked."""
        return type(self)(self._space, columns)

    def scores(self, columns: list[int]) -> Floats:
        """Return the inner product of the response's residual with that of each column."""
        residuals = self._space.factorise(self._span.basis, [*columns, RESPONSE]).residuals
        return residuals[:, -1] @ residuals[:, :-1]
