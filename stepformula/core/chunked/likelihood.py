"""The likelihood of data that is read in chunks.

It is built from an ordinary likelihood on a few representative rows, which show the range of the
response, and it keeps that likelihood's settings and formulas. Each method that would read the
rows is overridden by a sum over all chunks, which takes a *pass*: one reading of all the data.

Nothing as long as the data can be held. Where an ordinary likelihood takes a model's columns, this
one takes their indices. Where it takes a linear predictor or fitted means, this one takes a
`LazyPredictor`, from which each chunk computes its own values.

A *barrier* is the likelihood plus a penalty that keeps the fitted means inside their range. It is
for links under which the optimum can be on the boundary, such as the binomial's log link.
"""

from collections.abc import Hashable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.chunked import aggregations
from stepformula.core.chunked.passes import Aggregation, ModelEvaluation, Pass, PassScheduler
from stepformula.core.likelihoods.barrier import BARRIER_STRENGTHS
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.newton.objective import ModelColumns, Objective, RowSum
from stepformula.core.newton.solver import Optimum

_START_RCOND = 1e-14  # smaller singular values of X'WX, relative to the largest, are rounding


class LazyPredictor(NamedTuple):
    """A linear predictor, represented by the columns and the parameters that give it."""

    model: ModelColumns
    parameters: Floats


class ChunkedRows:
    """Makes passes over chunked rows and caches the results, for all fits to those rows.

    `one_pass` reads the rows once, and returns the sums that it is asked for. Creating an instance
    makes one pass, for the totals below.

    Attributes
    ----------
    scheduler
        Calls `one_pass`, and lets many fits share each call.
    exact
        Whether every candidate's coefficients will be requested, and so need full precision.
    fits
        The ordered columns and the fit of each model fitted so far, by its set of columns.
    last_evaluations
        The last evaluation of each model, by its set of columns and the strength of its barrier.
    column_maxima
        An upper bound on the absolute values in each column.
    nobs, total_weight, saturated_llf
        The number of observations, their weight, and the log-likelihood at a deviance of 0.
    mean_response, sum_of_squares
        The weighted mean of the response, and the weighted sum of its squares.
    """

    def __init__(self, one_pass: Pass, exact: bool = False) -> None:
        self.scheduler = PassScheduler(one_pass)
        self.exact = exact
        self.fits: dict[frozenset[int], tuple[list[int], Optimum]] = {}
        self.last_evaluations: dict[tuple[frozenset[int], float], ModelEvaluation] = {}
        self._sums: dict[Hashable, float] = {}

        self.column_maxima, totals = self.scheduler.aggregate(
            Aggregation(aggregations.column_maxima, merge=np.maximum),
            Aggregation(aggregations.response_totals),
        )
        nobs, total_weight, response_sum, sum_of_squares, saturated_llf = totals.tolist()
        self.nobs = nobs
        self.total_weight = total_weight
        self.saturated_llf = saturated_llf
        self.mean_response = response_sum / total_weight
        self.sum_of_squares = sum_of_squares

    def deviance_about_mean(self) -> float:
        """Return a GLM's deviance about the mean response."""
        aggregation = Aggregation(aggregations.deviance_about_mean, (self.mean_response,))
        return self._cached_sum(aggregations.deviance_about_mean, aggregation)

    def sum_over_rows(self, function: RowSum, predictor: LazyPredictor) -> float:
        """Return the sum of a function over all rows. It is cached for any order of the columns."""
        model, parameters = predictor
        n_ancillary = len(parameters) - len(model)
        coefficients = sorted(zip(model, parameters[n_ancillary:]))
        point_key = hash((*parameters[:n_ancillary].tolist(), *coefficients))
        function_key = (function.func, function.args) if isinstance(function, partial) else function
        aggregation = Aggregation(Objective.sum_over_rows, (function, model, parameters))
        return self._cached_sum((function_key, point_key), aggregation)

    def _cached_sum(self, key: Hashable, aggregation: Aggregation) -> float:
        """Return the value of a scalar aggregation, computing it only on first use."""
        if key not in self._sums:
            self._sums[key] = self.scheduler.aggregate(aggregation)[0].item()
        return self._sums[key]


class ChunkedLikelihood(Likelihood):
    """A mixin that overrides the methods of a GLM or negative binomial likelihood that read rows.

    `build_chunked_likelihood` creates instances. The arguments typed `Any` are column indices or a
    `LazyPredictor`, where the overridden methods take arrays.
    """

    rows: ChunkedRows
    barrier_strength = 0.0  # positive only if this likelihood is a barrier
    chunked_barriers: list[Likelihood]

    def starting_values(self, columns: Any) -> Iterator[Floats]:
        """Yield starting parameters for the model of these column indices, best first.

        Most are weighted least-squares fits to a target linear predictor: that of means halfway
        between the overall mean and each response, and then that of the overall mean. Each costs a
        pass, which is made only if the earlier starts have failed. The last has zero coefficients.
        """
        rows = self.rows
        n_ancillary = self.n_ancillary
        n_columns = len(columns)
        intercept_only = list(columns) == [0] and self.offset is None and not n_ancillary
        if intercept_only:
            yield aggregations.get_link(self)(np.array([rows.mean_response]))

        # Each target has a fraction of the way from the mean to the response, and the offset to
        # subtract, which is each row's own if it is None.
        targets: list[tuple[float, float | None]] = [(0.5, None), (0.0, None)]
        if self.offset is not None:
            targets += [(0.0, self.offset.max()), (0.0, self.offset.min())]
        for fraction, offset in targets:
            arguments = (columns, rows.mean_response, fraction, offset)
            (sums,) = rows.scheduler.aggregate(
                Aggregation(aggregations.normal_equations, arguments)
            )
            if np.isfinite(sums).all():
                # First come the weighted starts of any ancillary parameter, such as a negative
                # binomial's alpha, and then X'W[X | z] for the target z.
                products = sums[n_ancillary:].reshape(n_columns, n_columns + 1)
                coefficients = np.empty(0)
                if n_columns:
                    gram = products[:, :-1]
                    coefficients = np.linalg.lstsq(gram, products[:, -1], rcond=_START_RCOND)[0]
                yield np.append(sums[:n_ancillary] / rows.total_weight, coefficients)
        yield np.append(np.ones(n_ancillary), np.zeros(n_columns))

    def barriers(self) -> list[Likelihood]:
        """Return the barrier likelihoods, from the strongest to the weakest."""
        return self.chunked_barriers

    def on_boundary(self, predictor: Any) -> bool:
        """Return whether some row's linear predictor is at a limit of its range."""
        return bool(self.rows.sum_over_rows(aggregations.on_boundary, predictor))

    def mean(self, predictor: Any) -> Any:
        """Return the `LazyPredictor` itself, from which each chunk will compute its own means."""
        return predictor

    def pearson(self, mean: LazyPredictor) -> float:
        """Return Pearson's chi-squared."""
        return self.rows.sum_over_rows(aggregations.pearson, mean)

    def loglike(self, mean: LazyPredictor, dispersion: float) -> float:
        """Return the log-likelihood at this dispersion."""
        return self.rows.sum_over_rows(partial(aggregations.log_likelihood, dispersion), mean)

    @property
    def deviance_about_mean(self) -> float:
        """The deviance about the mean response."""
        return self.rows.deviance_about_mean()


def build_chunked_likelihood(template: Likelihood, rows: ChunkedRows) -> ChunkedLikelihood:
    """Return the likelihood of all rows, given a `template` on a few representative rows."""
    base: type = type(template)
    likelihood = object.__new__(_chunked_subclass(base))
    vars(likelihood).update(vars(template))
    likelihood.rows = rows
    likelihood.nobs = rows.nobs
    likelihood.saturated_llf = rows.saturated_llf
    # Tolerances depend on the total weight and the response's sum of squares, so the template's
    # rows are replaced by a single row that has both.
    likelihood.prior_weights = np.array([rows.total_weight])
    likelihood.response = np.sqrt([rows.sum_of_squares / rows.total_weight])
    likelihood.typical_weight = template.typical_weight

    if not template.fixed_dispersion:  # the tolerances of every fit need this sum
        rows.deviance_about_mean()
    # On a concave likelihood, Fisher scoring is no safer and takes more passes.
    if template.regular:
        likelihood.scoring_steps = 0

    likelihood.chunked_barriers = []
    if template.barriers():
        for strength in BARRIER_STRENGTHS * rows.total_weight / rows.nobs:
            likelihood.chunked_barriers.append(_ChunkedBarrier(likelihood, strength))
    return likelihood


@cache
def _chunked_subclass(base: type) -> type[ChunkedLikelihood]:
    """Return the subclass of a likelihood's class that has `ChunkedLikelihood` mixed in."""
    return type(f"Chunked{base.__name__}", (ChunkedLikelihood, base), {})


class _ChunkedBarrier(ChunkedLikelihood):
    """The settings of a barrier likelihood. Each batch of rows builds the barrier itself."""

    def __init__(self, inner: ChunkedLikelihood, strength: float) -> None:
        self._inner = inner
        self.rows = inner.rows
        self.barrier_strength = strength
        self.typical_weight = inner.typical_weight

    def starting_values(self, columns: Any) -> Iterator[Floats]:
        """Return the starting values of the likelihood without the barrier."""
        return self._inner.starting_values(columns)

    def deviance_unit(self, deviance: float) -> float:
        """Return the deviance worth one chi-squared. A barrier can make a deviance negative."""
        return self._inner.deviance_unit(abs(deviance))
