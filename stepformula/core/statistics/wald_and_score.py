"""Covariances of a fitted likelihood, and the Wald and score tests of some of its columns.

The Wald statistic is b' inv(V) b, at the larger model's fit. The score statistic is g' inv(H) g,
with the larger model's gradient and information taken at the smaller model's fit (Rao 1948).
Both use the expected information, as R and statsmodels do for a GLM.

A `model` is a sequence of column indices, and an `Objective` evaluates its likelihood.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from stepformula.core.arrays import Floats, Ints, solve_triangle
from stepformula.core.newton import solver
from stepformula.core.newton.objective import ModelColumns, Objective
from stepformula.core.statistics.sandwich import RowScores, SandwichOptions, sandwich_middle

# An eigenvalue that is less than this share of the largest is lost in rounding.
_SINGULAR = 1e-14
# When a separated fit stops, a diverging coefficient is about 30 and its information about 1e-10.
# Its square times that information is below this.
_NO_INFORMATION = 1e-6


class FactoredCovariance(NamedTuple):
    """The covariance `root @ middle @ root.T`, where `root @ root.T` is the inverse information.

    `middle` is the dispersion times the identity, or the middle of a sandwich.
    """

    root: Floats
    middle: Floats

    @property
    def matrix(self) -> Floats:
        """The covariance matrix of all parameters."""
        return self.root @ self.middle @ self.root.T

    def wald(self, parameters: Floats, tested: Ints) -> float:
        """Return the Wald statistic that `parameters[tested]` are 0; NaN if there is no test.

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


def compute_covariance(
    objective: Objective,
    model: ModelColumns,
    parameters: Floats,
    dispersion: float = 1.0,
    robust: SandwichOptions | None = None,
) -> FactoredCovariance:
    """Return the covariance of all parameters of a fitted model.

    Parameters
    ----------
    objective, model, parameters
        The likelihood and its design, the model's columns, and the estimates.
    dispersion
        The multiplier of the inverse expected information. A sandwich does not use it.
    robust
        The sandwich to use, if any. Its bread is the inverse of the observed information, except
        for a negative binomial at the Poisson limit.
    """
    likelihood = objective.likelihood
    with np.errstate(all="ignore"):
        if robust is None:
            root = _inverse_information_root(objective, model, parameters, observed=False)
            return FactoredCovariance(root, dispersion * np.eye(root.shape[1]))

        # A negative binomial's alpha that is held at 0 must not affect the coefficients. In the
        # expected information it is orthogonal to them.
        observed = not (likelihood.has_nonnegative_ancillary and parameters[0] == 0)
        root = leverage_root = _inverse_information_root(objective, model, parameters, observed)
        if robust.needs_leverage and not likelihood.canonical:
            leverage_root = _inverse_information_root(objective, model, parameters, observed=False)
        blocks = _row_scores(
            objective, model, parameters, leverage_root if robust.needs_leverage else None
        )
        return FactoredCovariance(root, sandwich_middle(robust, root, blocks, likelihood.counts))


def _inverse_information_root(
    objective: Objective, model: ModelColumns, parameters: Floats, observed: bool
) -> Floats:
    """Return S with SS' the inverse information; NaN if the parameters are out of range."""
    point = objective.evaluate(model, parameters, observed)
    if point.deviance == np.inf:
        return np.full((len(parameters),) * 2, np.nan)
    return objective.compute_inverse_root(model, point, observed)


def _row_scores(
    objective: Objective, model: ModelColumns, parameters: Floats, leverage_root: Floats | None
) -> Iterator[RowScores]:
    """Yield the scores of each range of rows, with their leverages if `leverage_root` is given.

    `leverage_root` is a root S of the inverse expected information. A row x with working weight w
    has the leverage w |S'x|².
    """
    ancillary = objective.likelihood.split_parameters(parameters)[1]
    for rows, block, columns, predictor in objective.iterate_row_blocks(model, parameters):
        leverage = None
        if leverage_root is not None:
            weights = block.working_weights(predictor, ancillary)
            if weights is not None:
                coefficient_root = leverage_root[len(ancillary) :]
                leverage = weights * ((coefficient_root.T @ columns.take()) ** 2).sum(axis=0)
        yield RowScores(rows, block.row_scores(columns, predictor, ancillary), leverage)


def score_statistic(
    objective: Objective, model: ModelColumns, parameters: Floats, new: ModelColumns
) -> float:
    """Return the score statistic, at unit dispersion, for adding `new` to a fitted model."""
    larger = [*model, *new]
    padded = objective.transfer_parameters(parameters, model, larger)  # zeros for the new columns
    point = objective.evaluate(larger, padded, observed=False)
    if point.deviance == np.inf:
        return np.nan
    # The old parameters' gradient is kept: it is small, but under separation it cancels part of the
    # new ones'. Only a negative binomial's alpha is left out, as its gradient need not vanish at 0.
    if objective.likelihood.has_nonnegative_ancillary:
        point.gradient[0] = 0.0
    root = objective.compute_inverse_root(larger, point)
    effects, _ = solver.whiten_gradient(objective.likelihood, point, root)
    return float(effects @ effects)


def choose_complement(gram: Floats, kept: int, count: int) -> list[int]:
    """Choose the `count` columns that add most to the first `kept`, by pivoted QR.

    `gram` holds the cross-products of all columns. The result numbers the chosen columns from 0,
    starting after the first `kept`.
    """
    coefficients = np.linalg.lstsq(gram[:kept, :kept], gram[:kept, kept:], rcond=None)[0]
    residual_gram = gram[kept:, kept:] - gram[kept:, :kept] @ coefficients
    return qr(residual_gram, mode="r", pivoting=True)[1][:count].tolist()


def find_tested_columns(
    objective: Objective, smaller: ModelColumns, larger: ModelColumns
) -> list[int]:
    """Return the columns of the larger model that, with the smaller model's, span it.

    An aliased column may take the place of one that leaves, so the smaller model's columns need
    not all be among the larger's.
    """
    kept = set(smaller)
    likelihood = objective.likelihood
    extra = [column for column in larger if column not in kept]
    if len(extra) == len(larger) - len(smaller):
        return extra

    union = [*smaller, *extra]
    n_ancillary = likelihood.n_ancillary
    start = objective.transfer_parameters(
        next(likelihood.starting_values(objective.columns(larger))), larger, union
    )
    information = objective.evaluate(union, start, observed=False).information
    assert information is not None
    # The first equation's information serves as the columns' weighted cross-products.
    gram = information[n_ancillary :: likelihood.n_equations, n_ancillary :: likelihood.n_equations]
    return [
        extra[position]
        for position in choose_complement(gram, len(smaller), len(larger) - len(smaller))
    ]
