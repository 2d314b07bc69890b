"""Fits of mixed models for the general branch-and-bound search.

The loss is -2 times the log-likelihood of the ML fit, which cannot rise when a column is added. No
sharper bound is known, so a branch is pruned only by the fit of its largest model.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.mixed.engine import MixedEngine
from stepformula.core.mixed.fitter import MixedEstimate
from stepformula.subsets.general.fits import PruningTest, SubsetFit, SubsetFitter


class MixedSubsetFitter(SubsetFitter):
    """Fits any columns as an engine of mixed models does, to `nobs` observations."""

    convex = False

    def __init__(self, engine: MixedEngine, nobs: float) -> None:
        self.fitter = engine.fitter
        self.reml = engine.settings.reml
        self.intercept_columns = [0] if engine.settings.intercept else []
        self.n_base_parameters = len(self.intercept_columns) + engine.fitter.n_variance_parameters
        self.max_useful_columns = nobs / 2  # larger models leave too little to estimate variances

    def fit(self, columns: list[int]) -> "MixedSubsetFit":
        return MixedSubsetFit(self, columns, neighbour=None)

    def log_likelihood(self, loss: Any) -> Any:
        return -loss / 2


class MixedSubsetFit(SubsetFit):
    """The ML fit of some columns, which starts from that of a `neighbour` if there is one."""

    def __init__(
        self, owner: MixedSubsetFitter, columns: list[int], neighbour: MixedEstimate | None
    ) -> None:
        self._owner = owner
        self._estimate = owner.fitter.fit(
            owner.intercept_columns + columns, reml=False, neighbour=neighbour
        )
        self._positions = np.searchsorted(self._estimate.columns, columns)
        self.columns = columns
        self.loss = self._estimate.deviance
        self.status = self._estimate.status

    @cached_property
    def _reported(self) -> MixedEstimate:
        """The fit whose coefficients a result would report, which may be REML's."""
        if not self._owner.reml:
            return self._estimate
        return self._owner.fitter.fit(self._estimate.columns, reml=True, neighbour=self._estimate)

    @property
    def coefficients(self) -> Floats:
        return self._reported.coefficients[self._positions, None]

    @cached_property
    def covariance(self) -> Floats | None:
        """The covariance at the fitted variances. It only orders the search."""
        if self.status != FitStatus.NONE:
            return None
        root = self._owner.fitter.conditional_covariance_root(self._estimate)[self._positions]
        return root @ root.T

    def lower_bounds(self, costs: Floats) -> None:
        return None

    def refit(self, columns: list[int], can_prune: PruningTest | None = None) -> Self:
        """Fit other columns from this fit. It has no bounds, so `can_prune` is never asked."""
        return type(self)(self._owner, columns, self._estimate)

    def fit_statistics(self) -> tuple[float, ...]:
        return self.loss, -self.loss / 2, self._estimate.scale
