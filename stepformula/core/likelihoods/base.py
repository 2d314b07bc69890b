"""What the Newton engine asks of a likelihood.

A likelihood depends on the design only through a linear predictor: n numbers, or (equations, n).
The predictor never includes the offset. It may also have ancillary parameters, such as cutpoints.
In a vector of parameters the ancillary ones come first, then each column's coefficients in turn.

A deviance is twice the log-likelihood's shortfall from a constant of the data. Scores, gradients
and information are derivatives of the log-likelihood, at unit dispersion. Callers silence
numpy's warnings.
"""

import copy
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.columns import Columns

NO_ANCILLARY = np.empty(0)
# The most by which a separated fit stops short of the limit of its deviance, as a multiple of the
# likelihood's `unit`. Newton's method stops at a hundredth of this.
SEPARATION_ERROR = 1e-8
_BLOCK = 20_000  # rows in a block, so that its vectors stay in the cache


class Derivatives(NamedTuple):
    """A likelihood's value and first derivatives."""

    deviance: float  # infinite where the parameters are out of range
    scores: Floats  # with respect to the predictor, and of its shape
    ancillary: Floats = NO_ANCILLARY  # the gradient with respect to those parameters


class Likelihood:
    """A kind of model on some rows. It supplies `derivatives` and `information_matrix`.

    `weights` are precision weights and `counts` are frequency weights; `prior` is their product.
    """

    shape: tuple[int, ...] = ()  # of one column's coefficients: (equations,) if there are several
    n_ancillary = 0
    nonnegative = False  # whether the first ancillary parameter stops at 0
    absorbs_intercept = False  # whether the constant column has no coefficient
    fixed_dispersion = True
    canonical = True  # whether the observed information is also the expected
    scoring_steps = 0  # iterations on the expected information before the observed is used
    resolution = 0.0  # the share of the deviance below which the derivatives are rounding
    stride = np.inf  # the most that one step may move a predictor that could run off
    regular = False  # whether a model with a finite optimum passes that on to its submodels
    saturates_in_the_limit = False  # whether only infinite coefficients give a deviance of 0
    concordant = False  # whether `distance` bounds the change in the information
    spare = 0.25  # the share of the design that may be copied, beside this kind's own arrays
    per_row: tuple[str, ...] = ("response", "offset", "weights", "counts", "prior", "edge")

    def __init__(
        self,
        response: Floats,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
    ) -> None:
        ones = np.ones(len(response))
        self.response, self.offset = response, offset
        self.weighted = weights is not None or counts is not None
        self.weights = ones if weights is None else weights
        self.counts = ones if counts is None else counts
        self.prior = self.weights * self.counts if self.weighted else ones
        self.nobs = float(self.counts.sum())
        self.edge: Bools | None = None  # the rows whose predictor can run off; None for any

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        """The deviance and its first derivatives."""
        raise NotImplementedError

    def information_matrix(
        self, columns: Columns, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """The observed or the expected information of all parameters."""
        raise NotImplementedError

    @cached_property
    def saturated_llf(self) -> float:
        """The log-likelihood at a deviance of 0."""
        return 0.0

    def log_likelihood(self, predictor: Floats, ancillary: Floats = NO_ANCILLARY) -> float:
        """The log-likelihood at unit dispersion. The rows need not be those that were fitted."""
        with np.errstate(all="ignore"):
            return self.saturated_llf - self.derivatives(predictor, ancillary).deviance / 2

    def row_scores(self, columns: Columns, predictor: Floats, ancillary: Floats) -> Floats:
        """Each row's part of the gradient, weights and counts included: (parameters, n)."""
        scores = np.atleast_2d(self.derivatives(predictor, ancillary).scores)
        products = (columns.take()[:, None] * scores).reshape(-1, scores.shape[1])
        if not self.n_ancillary:
            return products
        return np.vstack([self.ancillary_scores(predictor, ancillary), products])

    def ancillary_scores(self, predictor: Floats, ancillary: Floats) -> Floats:
        """Each row's part of the ancillary parameters' gradient: (ancillary, n)."""
        raise NotImplementedError

    def working_weights(self, predictor: Floats, ancillary: Floats) -> Floats | None:
        """The weights that define leverage, or None for a kind that has no leverage."""
        return None

    def starts(self, columns: Columns) -> Iterator[Floats]:
        """Parameters to start a fit from, best first."""
        yield np.zeros(self.n_ancillary + len(columns) * self.equations)

    def barriers(self) -> list["Likelihood"]:
        """Likelihoods whose optima approach this one's, if that can lie on a boundary."""
        return []

    def on_boundary(self, predictor: Floats) -> bool:
        """Whether some row's predictor is at a finite limit of its range."""
        return False

    @cached_property
    def typical_weight(self) -> float:
        """The geometric mean of the precision weights, to which a deviance is proportional."""
        if not self.weighted:
            return 1.0
        return float(np.exp(np.average(np.log(self.weights), weights=self.counts)))

    def unit(self, deviance: float) -> float:
        """The change in deviance that is worth one chi-squared, were the typical weight 1.

        Every tolerance of a fit is a multiple of this, so that none depends on the weights' unit.
        """
        return self.typical_weight

    def figures(self, deviance: float, rank: int, predictor: Floats | None) -> tuple[float, ...]:
        """The deviance as reported, the log-likelihood and the dispersion.

        The predictor is given only if the dispersion is estimated, and not for a mere bound.
        """
        return deviance, self.saturated_llf - deviance / 2, 1.0

    @cached_property
    def contrasts(self) -> Floats:
        """Combinations of a row's predictors, one a row, whose largest change bounds `distance`."""
        return np.ones((1, 1))

    def distance(self, shift: Floats) -> float:
        """An R such that this shift of the predictor leaves exp(-R) of the information or more."""
        return float(max(shift.max(), -shift.min()))

    def ancillary_rates(self, ancillary: Floats) -> Floats:
        """Combinations of the ancillary parameters whose largest change adds to `distance`."""
        return np.zeros((1, self.n_ancillary))

    @property
    def equations(self) -> int:
        """The number of coefficients that a column has."""
        return self.shape[0] if self.shape else 1

    def split(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The coefficients, as (columns, *shape), and the ancillary parameters."""
        coefficients = parameters[self.n_ancillary :]
        return coefficients.reshape(-1, *self.shape), parameters[: self.n_ancillary]

    def shifted(self, predictor: Floats) -> Floats:
        """The predictor with the offset."""
        return predictor if self.offset is None else predictor + self.offset

    def total(self, values: Floats) -> float:
        """The sum of a value for each row, with weights and counts."""
        return float(self.prior @ values)

    def total_log(self, values: Floats) -> float:
        """The `total` of the logarithms of values from 1 to exp(40), by way of their products."""
        if self.weighted or len(values) < 2000:
            return self.total(np.log(values))
        whole = len(values) // 16 * 16
        products = values[:whole].reshape(16, -1).prod(axis=0)
        products[: len(values) - whole] *= values[whole:]
        return float(np.log(products).sum())

    def weigh(self, values: Floats) -> Floats:
        """Multiply a value for each row by its weight and count, in place."""
        if self.weighted:
            values *= self.prior
        return values

    def blocks(self) -> list[tuple[slice, Self]]:
        """Ranges of rows, each with its own likelihood. The whole is the sum of these."""
        return self._blocks or [(slice(None), self)]

    @cached_property
    def _blocks(self) -> list[tuple[slice, Self]]:
        count = -(-len(self.prior) // _BLOCK)
        ends = np.linspace(0, len(self.prior), count + 1).astype(int).tolist() if count > 1 else []
        return [(rows, self._of_rows(rows)) for rows in map(slice, ends, ends[1:])]

    def _of_rows(self, rows: slice) -> Self:
        part = copy.copy(self)
        for name, value in list(vars(part).items()):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(part, name)
            elif name in self.per_row and value is not None:
                setattr(part, name, value[..., rows])
        return part


class RowLikelihood(Likelihood):
    """Independent rows with one predictor each. A new kind need only supply `terms`.

    Examples
    --------
    >>> class Exponential(RowLikelihood):
    ...     def terms(self, eta):
    ...         ratio = self.response * np.exp(-eta)
    ...         return -eta - ratio, ratio - 1, ratio
    >>> Exponential(np.array([1.0, 3.0])).log_likelihood(np.zeros(2))
    -4.0
    """

    def terms(self, eta: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's log-likelihood, score and information, unweighted. `eta` has the offset."""
        raise NotImplementedError

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """The deviance, infinite out of range, and the score of each row."""
        llf, scores, _ = self.terms(self.shifted(predictor))
        deviance = 2 * (self.saturated_llf - self.total(llf))
        return (deviance if np.isfinite(deviance) else np.inf), self.prior * scores

    def information(self, predictor: Floats) -> Floats:
        """Each row's expected information: the working weights."""
        return self.prior * self.terms(self.shifted(predictor))[2]

    def curvature(self, predictor: Floats) -> Floats:
        """Each row's observed information."""
        return self.information(predictor)

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        return Derivatives(*self.evaluate(predictor))

    def information_matrix(
        self, columns: Columns, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        differs = observed and not self.canonical
        return columns.gram(self.curvature(predictor) if differs else self.information(predictor))

    def working_weights(self, predictor: Floats, ancillary: Floats) -> Floats:
        return self.information(predictor)


def regress(columns: Columns, values: Floats, weights: Floats) -> Floats:
    """Weighted least-squares coefficients that are accurate enough to start a fit from."""
    gram, products = columns.gram(weights), columns.project(weights * values)
    return np.linalg.lstsq(gram, products, rcond=1e-14)[0] if len(columns) else products


def softplus(values: Floats) -> tuple[Floats, Floats]:
    """log(1 + exp(x)) and its derivative, the logistic function, to full relative precision."""
    odds = np.exp(np.minimum(values, 700))
    logs = np.log1p(odds)
    odds /= 1 + odds
    return np.maximum(logs, values, out=logs), odds
