"""The interface between Newton's method and a kind of model.

A likelihood holds the response of n rows, and depends on the design X only through the linear
predictor X b. That has shape (n,), or (equations, n) if each column has several coefficients. An
argument named `predictor` never includes the offset, and `eta` is the predictor with it.

A likelihood may also have ancillary parameters, which belong to no column, such as cutpoints. In a
vector of parameters the ancillary ones come first, then each column's coefficients in turn.

With llf the log-likelihood at unit dispersion:

    deviance = 2 (saturated_llf - llf)     where saturated_llf is a constant of the data
    scores = d llf / d predictor           so that the coefficients' gradient is X' scores
    information = -d² llf / d parameters²  as observed, or in expectation

Under separation the likelihood has no maximum, and some rows' linear predictors tend to infinity.
Callers silence numpy's floating-point warnings.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from stepformula.core.arrays import Bools, Floats
from stepformula.core.matrices.base import ColumnView

NO_ANCILLARY = np.empty(0)
# The most by which a separated fit stops short of the limit of its deviance, as a multiple of the
# likelihood's `deviance_unit`. Newton's method stops at a hundredth of this.
SEPARATION_TOLERANCE = 1e-8
_BLOCK = 20_000  # rows in a block, so that its vectors stay in the cache
_MIN_ROWS_FOR_PRODUCTS = 2000  # below this, to multiply before taking logarithms saves no time
_PRODUCT_LENGTH = 16  # so many values up to exp(40) can be multiplied without overflow
# The `max_step` of a predictor that is a log odds or a log rate. A longer step could leap to where
# a row's information has underflowed, which would hide separation.
MAX_LOG_STEP = 8.0
MAX_EXPONENT = 700  # exp overflows a little above this


class Derivatives(NamedTuple):
    """A likelihood's value and first derivatives."""

    deviance: float  # infinite where the parameters are out of range
    scores: Floats  # with respect to the predictor, and of its shape
    ancillary: Floats = NO_ANCILLARY  # the gradient with respect to those parameters


class Likelihood:
    """The log-likelihood of one kind of model on n rows.

    A subclass must supply `derivatives` and `information_matrix`. It overrides the class
    attributes below to tell the solver what it may assume.

    Attributes
    ----------
    response : ndarray (n,)
    offset : ndarray or None
        Of the shape of the predictor.
    weights, counts : ndarray (n,)
        The precision weights and the frequency weights; ones if none were given.
    prior_weights : ndarray (n,)
        Their product, which multiplies each row's log-likelihood.
    weighted
        Whether `prior_weights` may differ from 1.
    nobs
        The sum of the counts.
    edge_rows : ndarray (n,) or None
        A mask of the rows whose response is at an end of its range, so that their predictor can
        diverge. None if that of any row can.
    """

    # The parameters.
    shape: tuple[int, ...] = ()  # of one column's coefficients: (equations,) if there are several
    n_ancillary = 0
    has_nonnegative_ancillary = False  # whether the first ancillary parameter must be at least 0
    absorbs_intercept = False  # whether the constant column has no coefficient
    fixed_dispersion = True  # whether the dispersion is known, rather than estimated

    # Newton's method.
    canonical = True  # whether the observed information is also the expected
    scoring_steps = 0  # iterations on the expected information before the observed is used
    resolution = 0.0  # a gain below this share of the deviance is rounding error
    max_step = np.inf  # the most that one step may change a predictor that can diverge
    saturates_in_the_limit = False  # whether only infinite coefficients give a deviance of 0

    # Bounds on models that have not been fitted.
    regular = False  # whether every submodel of a model with a finite optimum has one too
    self_concordant = False  # whether `change_size` bounds the change in the information

    # Memory.
    copy_share = 0.25  # the share of the design that may be copied, beside this class's own arrays
    # The names of the attributes that have a value for each row, which `row_blocks` slices.
    row_attributes: tuple[str, ...] = (
        "response",
        "offset",
        "weights",
        "counts",
        "prior_weights",
        "edge_rows",
    )

    def __init__(
        self,
        response: Floats,
        offset: Floats | None = None,
        weights: Floats | None = None,
        counts: Floats | None = None,
    ) -> None:
        ones = np.ones(len(response))
        self.response = response
        self.offset = offset
        self.weighted = weights is not None or counts is not None
        self.weights = ones if weights is None else weights
        self.counts = ones if counts is None else counts
        self.prior_weights = self.weights * self.counts if self.weighted else ones
        self.nobs = float(self.counts.sum())
        self.edge_rows: Bools | None = None

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        """Compute the deviance and the first derivatives of the log-likelihood.

        Parameters
        ----------
        predictor : ndarray (n,) or (equations, n)
            The linear predictor, without the offset.
        ancillary : ndarray (n_ancillary,)
            The ancillary parameters.

        Returns
        -------
        Derivatives
            With weights and counts included. If the deviance is infinite, the parameters are out
            of range and the derivatives have no meaning.
        """
        raise NotImplementedError

    def information_matrix(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """Compute the information matrix of all parameters.

        Parameters
        ----------
        columns
            The k columns of the model, on these n rows.
        predictor, ancillary
            The point at which to evaluate, as for `derivatives`.
        observed
            Whether to return the observed information rather than the expected.

        Returns
        -------
        ndarray (p, p)
            With p = n_ancillary + k * equations, and the ancillary parameters first. If `columns`
            has a border, the matrix has only the columns of that border.
        """
        raise NotImplementedError

    def derivatives_with_information(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> tuple[Derivatives, Floats, Floats]:
        """Return `derivatives`, the columns' products with its scores, and `information_matrix`.

        A subclass may share work among the three. Only the first has a meaning if the parameters
        are out of range.
        """
        derivatives = self.derivatives(predictor, ancillary)
        if not derivatives.deviance < np.inf:
            shape = [self.n_ancillary + size * self.n_equations for size in columns.gram_shape]
            return derivatives, np.zeros(len(columns)), np.zeros(shape)
        information = self.information_matrix(columns, predictor, ancillary, observed)
        return derivatives, columns.project(derivatives.scores), information

    def derivatives_of_each(
        self, predictors: Floats, ancillary: Floats
    ) -> tuple[Floats, Floats, Floats]:
        """Return the fields of `derivatives` at m points, each with a first axis for the points.

        `predictors` has shape (m, n), and `ancillary` has shape (m, n_ancillary).
        """
        deviances, scores, gradients = zip(*map(self.derivatives, predictors, ancillary))
        return np.array(deviances), np.array(scores), np.array(gradients)

    @cached_property
    def saturated_llf(self) -> float:
        """The log-likelihood at a deviance of 0."""
        return 0.0

    def log_likelihood(self, predictor: Floats, ancillary: Floats = NO_ANCILLARY) -> float:
        """Return the log-likelihood at unit dispersion. The rows need not be those of the fit."""
        with np.errstate(all="ignore"):
            return self.saturated_llf - self.derivatives(predictor, ancillary).deviance / 2

    def row_scores(self, columns: ColumnView, predictor: Floats, ancillary: Floats) -> Floats:
        """Return each row's part of the gradient, (parameters, n), with weights and counts.

        A sandwich covariance is built from these. The arguments are those of `information_matrix`.
        """
        scores = np.atleast_2d(self.derivatives(predictor, ancillary).scores)
        products = (columns.take()[:, None] * scores).reshape(-1, scores.shape[1])
        if not self.n_ancillary:
            return products
        return np.vstack([self.ancillary_scores(predictor, ancillary), products])

    def ancillary_scores(self, predictor: Floats, ancillary: Floats) -> Floats:
        """Return each row's part of the ancillary parameters' gradient, (n_ancillary, n)."""
        raise NotImplementedError

    def working_weights(self, predictor: Floats, ancillary: Floats) -> Floats | None:
        """Return the weights (n,) that define leverage, or None if this model has no leverage."""
        return None

    def starting_values(self, columns: ColumnView) -> Iterator[Floats]:
        """Yield vectors of parameters from which to start a fit of these columns, best first."""
        yield np.zeros(self.n_ancillary + len(columns) * self.n_equations)

    def barriers(self) -> list["Likelihood"]:
        """Return penalised likelihoods whose optima approach this one's from inside its range.

        The list is empty unless the optimum can be on a boundary, as a fitted probability can be 1
        under the binomial's log link. See `barrier.py`.
        """
        return []

    def on_boundary(self, predictor: Floats) -> bool:
        """Return whether some row's predictor is at a finite limit of its range."""
        return False

    @cached_property
    def typical_weight(self) -> float:
        """The geometric mean of the precision weights, to which a deviance is proportional."""
        if not self.weighted:
            return 1.0
        return float(np.exp(np.average(np.log(self.weights), weights=self.counts)))

    def deviance_unit(self, deviance: float) -> float:
        """Return the change in deviance that counts as a chi-squared of 1, in a fit's tolerances.

        Multiplying all weights by 10 multiplies both the deviance and this unit by 10, so that the
        fit stops at the same point. `deviance` matters only to a subclass that estimates a
        dispersion.
        """
        return self.typical_weight

    def fit_statistics(
        self, deviance: float, rank: int, predictor: Floats | None
    ) -> tuple[float, ...]:
        """Return the deviance as it is reported, the log-likelihood and the dispersion of a fit.

        Parameters
        ----------
        deviance
            The deviance of the fit, or a lower bound on it.
        rank
            The number of parameters.
        predictor : ndarray (n,) or None
            Given only if the dispersion is estimated, and never with a lower bound.
        """
        return deviance, self.saturated_llf - deviance / 2, 1.0

    @cached_property
    def contrasts(self) -> Floats:
        """Combinations of a row's linear predictors, (combinations, equations).

        The largest absolute change in any of them, in any row, is an upper bound on `change_size`.
        """
        return np.ones((1, 1))

    def change_size(self, shift: Floats) -> Floats:
        """Return R such that this change in the predictor leaves exp(-R) of the information.

        That is a lower bound, and holds only if the likelihood is `self_concordant`. `shift` has
        the shape of the predictor, or a further first axis, which the result then has too.
        """
        return np.abs(shift).max(axis=-1)

    def ancillary_rates(self, ancillary: Floats) -> Floats:
        """Return linear combinations of the ancillary parameters, (combinations, n_ancillary).

        If those parameters change too, the largest change in a combination adds to `change_size`.
        """
        return np.zeros((1, self.n_ancillary))

    @property
    def n_equations(self) -> int:
        """The number of coefficients that a column has."""
        return self.shape[0] if self.shape else 1

    def split_parameters(self, parameters: Floats) -> tuple[Floats, Floats]:
        """Split a vector of parameters into coefficients (columns, *shape) and ancillary ones."""
        coefficients = parameters[self.n_ancillary :]
        return coefficients.reshape(-1, *self.shape), parameters[: self.n_ancillary]

    def add_offset(self, predictor: Floats) -> Floats:
        """Return eta, the predictor plus the offset. With no offset, it is `predictor` itself."""
        return predictor if self.offset is None else predictor + self.offset

    def weighted_sum(self, values: Floats) -> float:
        """Return the sum of a value for each row, with weights and counts."""
        return float(self.prior_weights @ values)

    def weighted_log_sum(self, values: Floats) -> Floats:
        """Return the weighted sums of the logarithms of values (..., n) from 1 to exp(40).

        Logarithms are slow, so unweighted values are first multiplied together in groups.
        """
        *shape, n = values.shape
        if self.weighted or n < _MIN_ROWS_FOR_PRODUCTS:
            return np.log(values) @ self.prior_weights
        n_grouped = n // _PRODUCT_LENGTH * _PRODUCT_LENGTH
        products = values[..., :n_grouped].reshape(*shape, _PRODUCT_LENGTH, -1).prod(axis=-2)
        products[..., : n - n_grouped] *= values[..., n_grouped:]
        return np.log(products).sum(axis=-1)

    def apply_weights(self, values: Floats) -> Floats:
        """Multiply a value for each row by its weight and count, in place."""
        if self.weighted:
            values *= self.prior_weights
        return values

    def row_blocks(self) -> list[tuple[slice, Self]]:
        """Return ranges of rows, each with its own likelihood. The whole is the sum of these."""
        return self._blocks or [(slice(None), self)]

    @cached_property
    def _blocks(self) -> list[tuple[slice, Self]]:
        """The ranges of about equal length with their likelihoods; empty if one range will do."""
        n = len(self.prior_weights)
        if n <= _BLOCK:
            return []
        n_blocks = math.ceil(n / _BLOCK)
        ends = np.linspace(0, n, n_blocks + 1).astype(int).tolist()
        return [(rows, self._of_rows(rows)) for rows in map(slice, ends, ends[1:])]

    def _of_rows(self, rows: slice) -> Self:
        """Return a copy on a range of rows, without the values that were cached for all rows."""
        part = copy.copy(self)
        for name, value in list(vars(part).items()):
            if isinstance(getattr(type(self), name, None), cached_property):
                delattr(part, name)
            elif name in self.row_attributes and value is not None:
                setattr(part, name, value[..., rows])
        return part


class RowLikelihood(Likelihood):
    """A likelihood of independent rows with one predictor each.

    A subclass need only supply `terms`. For speed it may instead override `evaluate` and
    `expected_weights`. The information matrix is X'WX, with W the rows' information.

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
        """Return each row's log-likelihood, score and information at `eta`, offset included.

        All three have shape (n,), and are without weights and counts.
        """
        raise NotImplementedError

    def evaluate(self, predictor: Floats) -> tuple[float, Floats]:
        """Return the deviance, which is infinite out of range, and the weighted scores (n,)."""
        llf, scores, _ = self.terms(self.add_offset(predictor))
        deviance = 2 * (self.saturated_llf - self.weighted_sum(llf))
        return (deviance if np.isfinite(deviance) else np.inf), self.prior_weights * scores

    def expected_weights(self, predictor: Floats) -> Floats:
        """Return each row's expected information (n,), weighted: the working weights of IRLS."""
        return self.prior_weights * self.terms(self.add_offset(predictor))[2]

    def observed_weights(self, predictor: Floats) -> Floats:
        """Return each row's observed information (n,), weighted."""
        return self.expected_weights(predictor)

    def derivatives(self, predictor: Floats, ancillary: Floats) -> Derivatives:
        return Derivatives(*self.evaluate(predictor))

    def information_matrix(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> Floats:
        """Return X'WX, with the rows' observed or expected information in W."""
        return columns.gram(self._information_weights(predictor, observed))

    def derivatives_with_information(
        self, columns: ColumnView, predictor: Floats, ancillary: Floats, observed: bool
    ) -> tuple[Derivatives, Floats, Floats]:
        deviance, scores = self.evaluate(predictor)
        if not deviance < np.inf:
            return (
                Derivatives(deviance, scores),
                np.zeros(len(columns)),
                np.zeros(columns.gram_shape),
            )
        weights = self._information_weights(predictor, observed)
        information, gradient = columns.gram_and_projection(weights, scores)
        return Derivatives(deviance, scores), gradient, information

    def _information_weights(self, predictor: Floats, observed: bool) -> Floats:
        """Return each row's observed or expected information (n,), weighted."""
        if observed and not self.canonical:
            return self.observed_weights(predictor)
        return self.expected_weights(predictor)

    def working_weights(self, predictor: Floats, ancillary: Floats) -> Floats:
        return self.expected_weights(predictor)


def join_information(ancillary_part: Floats, cross: Floats, coefficient_part: Floats) -> Floats:
    """Return the information of all parameters, with the ancillary ones first.

    The parts have the shapes (a, a), (k, a) and (k, k), where a counts the ancillary parameters and
    k the coefficients. The last may be only a border.
    """
    n_ancillary = len(ancillary_part)
    height, width = coefficient_part.shape
    information = np.empty((n_ancillary + height, n_ancillary + width))
    information[:n_ancillary, :n_ancillary] = ancillary_part
    information[n_ancillary:, :n_ancillary] = cross
    information[:n_ancillary, n_ancillary:] = cross[:width].T
    information[n_ancillary:, n_ancillary:] = coefficient_part
    return information


def regress(columns: ColumnView, values: Floats, weights: Floats) -> Floats:
    """Regress values (n,) on the columns by weighted least squares, well enough to start a fit."""
    gram = columns.gram(weights)
    products = columns.project(weights * values)
    # Directions in which the Gram matrix is singular but for rounding get a coefficient of 0.
    return np.linalg.lstsq(gram, products, rcond=1e-14)[0] if len(columns) else products


def softplus(values: Floats) -> tuple[Floats, Floats]:
    """Return log(1 + exp(x)) and its derivative, the logistic function, to full precision."""
    odds = np.exp(np.minimum(values, MAX_EXPONENT))
    logs = np.log1p(odds)
    odds /= 1 + odds
    return np.maximum(logs, values, out=logs), odds
