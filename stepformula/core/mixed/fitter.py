"""What the fits of linear and of generalised mixed models share.

A `MixedFitter` holds the rows and the random terms, and fits any set of fixed columns. It finds
theta again for each, starting from the fit of a neighbouring model if it is given one.

A fit is *singular* if some combination of a term's effects has a variance of 0. The deviance may
then have a second minimum, so such a fit is tried from further starting points. So is every fit of
small data with few groups, where a neighbour might lead to another minimum than a fresh start.

BLAS is held to one thread at any size. A fit alternates between numpy's BLAS and scipy's, whose
threads would wait for each other.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.engine import FitStatus
from stepformula.core.mixed.optimiser import Deviance, Minimum, find_descent, minimise
from stepformula.core.mixed.random_design import RandomDesign
from stepformula.core.threads import fitting_context

# A template with a singular value below this is singular. The columns are whitened, so this is a
# share of the residual standard deviation, or for a generalised model of one unit of the link.
SINGULAR_TOLERANCE = 1e-4

_MAX_DESCENTS = 10  # from stationary points that are not minima
_MIN_IMPROVEMENT = 1e-7  # in deviance, for which a fit from a later starting point is preferred
_KEPT_FITS = 4  # a search and its result ask again for the ML and REML fits of the latest models

# With several variance parameters and so few effects, the deviance often has two minima.
_FEW_EFFECTS = 30
_FEW_ROWS = 1000  # up to which the further starts that this calls for cost little


class Start(NamedTuple):
    """A point to start a minimisation from, and a Hessian to start with if one is known."""

    point: Floats
    hessian: Floats | None = None


class ConditionalModes(NamedTuple):
    """The predicted random effects of one term, for its columns as they were given."""

    covariance: Floats  # (k, k): that of the population which the effects are drawn from
    effects: Floats  # (k, n_levels)
    deviations: Floats  # (k, n_levels): their standard deviations, given the data and the estimates


@dataclass(frozen=True)
class MixedEstimate:
    """The fit of one set of fixed columns.

    Attributes
    ----------
    columns
        The columns of the design, in increasing order.
    deviance
        -2 times the log-likelihood, or the restricted one. It is NaN if the fit diverged.
    status
        Whether the fit is ordinary, separated or diverged.
    theta, theta_hessian
        The parameters of the templates, and an approximate Hessian of the deviance in them.
    coefficients
        The coefficients of the standardised columns.
    spherical_effects
        The conditional modes of u.
    scale
        The residual variance, or 1 for a model that has none.
    uses_reml
        Whether this is a REML fit.
    """

    columns: list[int]
    deviance: float
    status: int
    theta: Floats
    theta_hessian: Floats
    coefficients: Floats
    spherical_effects: Floats
    scale: float = 1.0
    uses_reml: bool = False


class MixedObjective(ABC):
    """The deviance of one set of fixed columns, as a function of a point that starts with theta."""

    @abstractmethod
    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """Return the deviance and its gradient. The deviance is not finite if it has no value."""

    @abstractmethod
    def approximate_hessian(self, point: Floats, gradient: Floats) -> Floats:
        """Return a matrix that is near enough to the Hessian at a point to take steps by."""

    @abstractmethod
    def start_from(self, neighbour: MixedEstimate) -> Start:
        """Return a start that is based on the fit of other columns."""

    @abstractmethod
    def fresh_starts(self) -> Iterator[Start]:
        """Yield starts that depend on no other fit, the most promising first."""

    @abstractmethod
    def estimate(self, minimum: Minimum) -> MixedEstimate:
        """Return the fit at the point where a minimisation ended."""


class MixedFitter(ABC):
    """Fits any fixed columns of one design, beside the same random terms.

    Attributes
    ----------
    random
        The random terms.
    reduced : ndarray (m, n_columns)
        A small matrix with the same weighted cross-products as the standardised columns.
    n_variance_parameters
        The number of parameters besides the coefficients: theta, and any residual variance.
    """

    random: RandomDesign
    reduced: Floats
    n_variance_parameters: int

    def __init__(self) -> None:
        self._fresh_fits: dict[tuple[tuple[int, ...], bool], MixedEstimate] = {}

    @abstractmethod
    def objective(self, columns: list[int], reml: bool) -> MixedObjective:
        """Return the deviance of these columns, or with `reml` their REML criterion."""

    @abstractmethod
    def conditional_covariance_root(self, estimate: MixedEstimate) -> Floats:
        """Return S such that SS' is the covariance of a fit's coefficients, were theta known."""

    def covariance_root(self, estimate: MixedEstimate) -> Floats:
        """Return S such that SS' is the reported covariance of the coefficients, or NaN if none."""
        if estimate.status == FitStatus.DIVERGED:
            return np.full((len(estimate.columns),) * 2, np.nan)
        with fitting_context():
            return self.conditional_covariance_root(estimate)

    @abstractmethod
    def cross_products_at(self, estimate: MixedEstimate) -> Floats:
        """Return the entries of Z'WZ, with the weights that the rows have in a fit."""

    def fit(
        self, columns: Iterable[int], reml: bool, neighbour: MixedEstimate | None = None
    ) -> MixedEstimate:
        """Fit some linearly independent columns by maximum likelihood, or by REML.

        Without a `neighbour` to start from, the result's digits do not depend on earlier fits.
        """
        columns = sorted(columns)
        if neighbour is not None and neighbour.status == FitStatus.NONE and not self._is_small:
            return self._fit(columns, reml, neighbour)

        # The latest fits from fresh starts are kept.
        key = (tuple(columns), reml)
        estimate = self._fresh_fits.get(key) or self._fit(columns, reml, None)
        recent = list(self._fresh_fits.items())[1 - _KEPT_FITS :]
        self._fresh_fits = dict([*recent, (key, estimate)])
        return estimate

    @property
    def _is_small(self) -> bool:
        """Whether the data has so few groups and rows that every fit is made from all starts."""
        n_rows, n_effects = self.random.z.shape
        return self.random.n_parameters > 1 and n_effects <= _FEW_EFFECTS and n_rows <= _FEW_ROWS

    def _fit(
        self, columns: list[int], reml: bool, neighbour: MixedEstimate | None
    ) -> MixedEstimate:
        """Fit the columns from one start, or from all if there may be a lower minimum."""
        with fitting_context():
            objective = self.objective(columns, reml)
            fresh_starts = objective.fresh_starts()
            start = next(fresh_starts) if neighbour is None else objective.start_from(neighbour)
            best = self._descend(objective, start)
            if self._is_small or not best.converged or self.is_singular(best.point):
                for start in fresh_starts:
                    other = self._descend(objective, start)
                    is_lower = other.deviance < best.deviance - _MIN_IMPROVEMENT
                    if other.converged and (is_lower or not best.converged):
                        best = other
            return objective.estimate(best)

    def _descend(self, objective: MixedObjective, start: Start) -> Minimum:
        """Minimise from one start, and go on from any singular point that is not a minimum."""
        deviance: Deviance = objective
        minimum = minimise(deviance, start.point, objective.approximate_hessian, start.hessian)
        for _ in range(_MAX_DESCENTS):
            if not (minimum.converged and self.is_singular(minimum.point)):
                break
            lower_point = find_descent(deviance, minimum, self.random.n_parameters)
            if lower_point is None:
                break
            minimum = minimise(deviance, lower_point, objective.approximate_hessian)
        return minimum

    def find_singular_terms(self, theta: Floats) -> list[int]:
        """Return the random terms in which some combination of the effects has no variance."""
        return [
            term
            for term, template in enumerate(self.random.templates(theta))
            if np.linalg.svd(template, compute_uv=False)[-1] < SINGULAR_TOLERANCE
        ]

    def is_singular(self, theta: Floats) -> bool:
        """Return whether any random term is singular."""
        return bool(self.find_singular_terms(theta))

    def conditional_modes(self, estimate: MixedEstimate) -> list[ConditionalModes]:
        """Return each random term's covariance and predicted effects.

        A variance that the fit only approached 0 with is returned as exactly 0.
        """
        random = self.random
        templates = [_zero_small_singular_values(each) for each in random.templates(estimate.theta)]
        effects = random.multiply(templates, estimate.spherical_effects)
        inverse = random.factorise(self.cross_products_at(estimate), templates).selected_inverse()
        level_covariances = random.level_covariances(templates, inverse)

        modes = []
        for term, whitener in enumerate(random.whiteners):
            root = whitener @ templates[term]
            variances = np.einsum("ia,abl,ib->il", whitener, level_covariances[term], whitener)
            modes.append(
                ConditionalModes(
                    covariance=estimate.scale * root @ root.T,
                    effects=whitener @ random.by_column(term, effects),
                    deviations=np.sqrt(estimate.scale * np.maximum(variances, 0.0)),
                )
            )
        return modes


def _zero_small_singular_values(template: Floats) -> Floats:
    """Return a template with the singular values that are below the tolerance set to 0."""
    left, values, right = np.linalg.svd(template)
    return (left * np.where(values < SINGULAR_TOLERANCE, 0.0, values)) @ right
