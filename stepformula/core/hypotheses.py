"""Covariances of a fitted likelihood, and the Wald and score tests of some of its columns.

The Wald statistic is b' inv(V) b, at the larger model's fit. The score statistic is g' inv(H) g,
with the larger model's gradient and information taken at the smaller model's fit (Rao 1948).
Both use the expected information, as R and statsmodels do for a GLM.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from stepformula.core import irls
from stepformula.core.arrays import Floats, Ints, solve_triangle
from stepformula.core.objective import Model, Objective
from stepformula.core.robust import Robust, RowScores, sandwich

# An eigenvalue that is less than this share of the largest is lost in rounding.
_SINGULAR = 1e-14
# A separated coefficient is some 30, and its information 1e-10, where a fit stops. Its square times
# that information is below this.
_NO_INFORMATION = 1e-6


class Covariance(NamedTuple):
    """The covariance `root @ middle @ root.T`, where `root @ root.T` is the inverse information.

    `middle` is the dispersion times the identity, or the middle of a sandwich.
    """

    root: Floats
    middle: Floats

    @property
    def matrix(self) -> Floats:
        return self.root @ self.middle @ self.root.T

    def wald(self, parameters: Floats, tested: Ints) -> float:
        """The statistic that the parameters at these places are 0; NaN if they have no covariance.

        It is worked out in coordinates whose inverse information is the identity. Under separation
        the variances span too many digits for `matrix`, to a degree that depends on the coding.
        """
        if not (np.isfinite(self.root[tested]).all() and np.isfinite(self.middle).all()):
            return np.nan
        basis, upper = np.linalg.qr(self.root[tested].T)
        variances, directions = np.linalg.eigh(basis.T @ self.middle @ basis)
        if not (variances[-1] > 0 and upper.diagonal().all()):
            return np.nan
        squares = (solve_triangle(upper, parameters[tested], transposed=True) @ directions) ** 2
        # A sandwich is singular where the clusters are too few, and then there is no test. It also
        # is in a direction that separation has left without information, which is left out.
        singular = variances <= _SINGULAR * variances[-1]
        if (squares[singular] > _NO_INFORMATION * variances[-1]).any():
            return np.nan
        return float((squares[~singular] / variances[~singular]).sum())


def covariance(
    objective: Objective,
    model: Model,
    parameters: Floats,
    dispersion: float = 1.0,
    robust: Robust | None = None,
) -> Covariance:
    """The covariance of all parameters. A sandwich has the observed information for its bread."""
    likelihood = objective.likelihood
    with np.errstate(all="ignore"):
        if robust is None:
            root = _root(objective, model, parameters, False)
            return Covariance(root, dispersion * np.eye(root.shape[1]))
        # A parameter that is held at its limit takes no part.
        observed = not (likelihood.nonnegative and parameters[0] == 0)
        root = hat = _root(objective, model, parameters, observed)
        if robust.needs_leverage and not likelihood.canonical:
            hat = _root(objective, model, parameters, False)
        blocks = _row_scores(objective, model, parameters, hat if robust.needs_leverage else None)
        return Covariance(root, sandwich(robust, root, blocks, likelihood.counts))


def _root(objective: Objective, model: Model, parameters: Floats, observed: bool) -> Floats:
    point = objective.evaluate(model, parameters, observed)
    if point.deviance == np.inf:
        return np.full((len(parameters),) * 2, np.nan)
    return objective.root(model, point, observed)


def _row_scores(
    objective: Objective, model: Model, parameters: Floats, hat: Floats | None
) -> Iterator[RowScores]:
    ancillary = objective.likelihood.split(parameters)[1]
    for rows, block, columns, predictor in objective.blocks(model, parameters):
        leverage = None
        if hat is not None and (weights := block.working_weights(predictor, ancillary)) is not None:
            leverage = weights * ((hat[len(ancillary) :].T @ columns.take()) ** 2).sum(axis=0)
        yield RowScores(rows, block.row_scores(columns, predictor, ancillary), leverage)


def score_statistic(objective: Objective, model: Model, parameters: Floats, new: Model) -> float:
    """The statistic, at unit dispersion, for adding columns to a fitted model."""
    larger = [*model, *new]
    point = objective.evaluate(larger, objective.carry(parameters, model, larger), False)
    if point.deviance == np.inf:
        return np.nan
    # The old parameters' gradient is small, but under separation it cancels part of the new ones'.
    if objective.likelihood.nonnegative:
        point.gradient[0] = 0.0
    effects = irls.effects(objective.likelihood, point, objective.root(larger, point))[0]
    return float(effects @ effects)


def complement(gram: Floats, kept: int, count: int) -> list[int]:
    """Which `count` of the columns after the first `kept` best complete those, by number there."""
    explained = np.linalg.lstsq(gram[:kept, :kept], gram[:kept, kept:], rcond=None)[0]
    own = gram[kept:, kept:] - gram[kept:, :kept] @ explained
    return qr(own, mode="r", pivoting=True)[1][:count].tolist()


def tested_columns(objective: Objective, smaller: Model, larger: Model) -> list[int]:
    """The columns of the larger model that, with the smaller's, span it.

    An aliased column may take the place of one that leaves, so the smaller model's columns need
    not all be among the larger's.
    """
    kept, likelihood = set(smaller), objective.likelihood
    extra = [column for column in larger if column not in kept]
    if len(extra) == len(larger) - len(smaller):
        return extra
    both, count = [*smaller, *extra], likelihood.n_ancillary
    start = objective.carry(next(likelihood.starts(objective.columns(larger))), larger, both)
    information = objective.evaluate(both, start, False).information
    assert information is not None
    gram = information[count :: likelihood.equations, count :: likelihood.equations]
    return [extra[at] for at in complement(gram, len(smaller), len(larger) - len(smaller))]
