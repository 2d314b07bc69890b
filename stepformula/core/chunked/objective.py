"""The deviance and its derivatives for Newton's method, when the data is read in chunks.

`ChunkedObjective` has the methods of `Objective`, which computes these from data in memory. Here
every sum over the rows takes a *pass*, which is one reading of all the chunks. Reading costs far
more than computing, so passes are saved in two ways.

A pass also computes what is likely to be needed next. The information matrix always comes with the
gradient, and the latest evaluation of each model is cached.

Many fits share each pass. `map_batched` hands them to a scheduler (`passes.py`), which calls each
fit in turn. A fit that asks for a sum not yet computed is interrupted by an exception. The
scheduler then makes one pass for all the requested sums, and calls the unfinished fits again from
their beginning. `solve` lets such a repeated call resume its iterations where they stopped.

A *model* is a sequence of column indices, and `eta` is the linear predictor.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.chunked import aggregations
from stepformula.core.chunked.likelihood import ChunkedLikelihood, LazyPredictor
from stepformula.core.chunked.passes import Aggregation, Checkpoint, ModelEvaluation
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.newton.objective import (
    Item,
    IterativeSolver,
    ModelColumns,
    Objective,
    Point,
    Result,
    RowSum,
)

_MAX_FITS_PER_PASS = 512
_MAX_NUMBERS_PER_PASS = 2**23  # in the information matrices of those fits together: 64 MB


class ChunkedObjective(Objective):
    """An objective that holds no design, and caches the last evaluation of each model.

    Attributes
    ----------
    likelihood
        The likelihood of all rows, which computes its sums chunk by chunk.
    rows
        The scheduler that makes the passes, and the cached results of earlier passes.
    """

    likelihood: ChunkedLikelihood

    def __init__(self, likelihood: ChunkedLikelihood) -> None:
        self.likelihood = likelihood
        self.rows = likelihood.rows

    def with_likelihood(self, likelihood: Likelihood) -> Objective:
        """Return the objective of the same rows under another chunked likelihood."""
        assert isinstance(likelihood, ChunkedLikelihood)
        return ChunkedObjective(likelihood)

    def map_batched(
        self, function: Callable[[Item], Result], items: Sequence[Item], n_parameters: int
    ) -> list[Result]:
        """Apply a function to each item, with as many calls sharing a pass as memory allows.

        Each call is taken to need the information matrix of about `n_parameters` parameters.
        """
        memory_limit = max(_MAX_NUMBERS_PER_PASS // (n_parameters + 1) ** 2, 1)
        batch_size = min(memory_limit, _MAX_FITS_PER_PASS)
        results = []
        for first in range(0, len(items), batch_size):
            results += self.rows.scheduler.map_batched(function, items[first : first + batch_size])
        return results

    def solve(self, solver: IterativeSolver[Result]) -> Result:
        """Iterate a solver until it ends, and return its result.

        Within `map_batched`, any iteration may be interrupted to wait for a pass. The caller is
        then run again, and comes here with a new solver for the same fit. So the first solver is
        saved in a checkpoint, and is continued in place of each new one.
        """
        call = self.rows.scheduler.current_call
        if call is None:  # outside `map_batched`, nothing is interrupted
            return super().solve(solver)

        model_key = self._cache_key(solver.model)
        evaluations = self.rows.last_evaluations
        checkpoint = call.checkpoints.setdefault(
            (model_key, solver.key), Checkpoint(solver, evaluations.get(model_key))
        )
        solver = checkpoint.solver
        # On its way here, the repeated call may have cached an earlier point of this model.
        if checkpoint.evaluation is not None:
            evaluations[model_key] = checkpoint.evaluation

        call.active_checkpoint = checkpoint  # the scheduler stores the requested sums in it
        try:
            while solver.result is None:
                solver.advance()
                checkpoint.evaluation = evaluations.get(model_key)
                checkpoint.sums.clear()  # only the iteration that has just ended needed them
        finally:
            call.active_checkpoint = None
        return solver.result

    def columns(self, model: ModelColumns) -> Any:
        """Return the column indices, which `ChunkedLikelihood` takes in place of the columns."""
        return model

    def predictor(self, model: ModelColumns, parameters: Floats) -> Any:
        """Return a `LazyPredictor`, which `ChunkedLikelihood` takes in place of the values."""
        return LazyPredictor(model, parameters)

    def sum_over_rows(self, function: RowSum, model: ModelColumns, parameters: Floats) -> float:
        """Return the sum of a function over all chunks, at a model's parameters."""
        return self.rows.sum_over_rows(function, LazyPredictor(model, parameters))

    def bound_eta_change(self, model: ModelColumns, step: Floats) -> float:
        """Bound the change that a step makes in any eta, from each column's largest value alone."""
        coefficient_step = self.likelihood.split_parameters(step)[0]
        return float(self.rows.column_maxima[list(model)] @ np.abs(coefficient_step))

    def evaluate(
        self,
        model: ModelColumns,
        parameters: Floats,
        observed: bool | None = None,
        reference_eta: Floats | None = None,
        transform: Floats | None = None,
    ) -> Point:
        """Return the deviance, the gradient and the information matrix, from the cache or a pass.

        Parameters
        ----------
        model, parameters
            The columns, and the (p,) parameters at which to evaluate.
        observed
            True for the observed information, False for the expected, and None if either will do.
        reference_eta
            Must be None. In memory it is a linear predictor to compare with, one value a row.
        transform
            If given, derivatives are with respect to the coefficients of X @ transform.
        """
        assert reference_eta is None, "chunked data cannot hold a value for each row"
        cached = self.get_last_evaluation(model) if transform is None else None
        if cached is not None:
            # Under a canonical link, the observed information is also the expected.
            right_information = observed in (None, cached.observed) or self.likelihood.canonical
            if right_information and np.array_equal(cached.point.parameters, parameters):
                return cached.point
        point, _ = self._evaluate_in_pass(model, parameters, observed=observed, transform=transform)
        return point

    def compute_eta_change(
        self, model: ModelColumns, parameters: Floats, step: Floats, include_extreme: bool
    ) -> float:
        """Make a pass, and return the most that a step from these parameters changes eta.

        Only rows that could be separated count, such as those with a Poisson response of 0.
        `include_extreme` says whether to count, scaled down, the rows whose eta is already huge, as
        an outlier's is. The test for separation counts them, and the line search does not.
        """
        arguments = (model, parameters, step, include_extreme)
        largest_change = Aggregation(Objective.compute_eta_change, arguments, merge=np.maximum)
        if include_extreme:  # the fit is ending, so the step may never be taken
            (eta_change,) = self.rows.scheduler.aggregate(largest_change)
        else:  # the line search will next try the step, so the same pass evaluates that point
            _, other_values = self._evaluate_in_pass(model, parameters + step, [largest_change])
            eta_change = other_values[0]
        return eta_change.item()

    def get_last_evaluation(self, model: ModelColumns) -> ModelEvaluation | None:
        """Return the last evaluation of a model of these columns, rearranged into this order."""
        cached = self.rows.last_evaluations.get(self._cache_key(model))
        return None if cached is None else self.restrict(cached, list(model))

    def restrict(self, evaluation: ModelEvaluation, model: list[int]) -> ModelEvaluation:
        """Cut an evaluation down to some of its columns. The others' coefficients must be 0."""
        indices = self.submodel_indices(evaluation.model, model)
        parameters, deviance, gradient, information, _ = evaluation.point
        assert information is not None
        information = information[indices[:, None], indices]
        point = Point(parameters[indices], deviance, gradient[indices], information)
        return ModelEvaluation(model, evaluation.observed, point)

    def cache_evaluation(self, evaluation: ModelEvaluation) -> None:
        """Keep an evaluation, so that evaluating the same point takes no pass."""
        self.rows.last_evaluations[self._cache_key(evaluation.model)] = evaluation

    def clear_evaluations(self, keep: ModelColumns) -> None:
        """Drop the cached evaluations of all models but one."""
        key = self._cache_key(keep)
        cached = self.rows.last_evaluations
        self.rows.last_evaluations = {key: cached[key]} if key in cached else {}

    def _cache_key(self, model: ModelColumns) -> tuple[frozenset[int], float]:
        """Return the set of columns, and the weight of any log-barrier penalty on the deviance."""
        return frozenset(model), self.likelihood.barrier_strength

    def _evaluate_in_pass(
        self,
        model: ModelColumns,
        parameters: Floats,
        others: Sequence[Aggregation] = (),
        *,
        observed: bool | None = None,
        transform: Floats | None = None,
    ) -> tuple[Point, list[Floats]]:
        """Make one pass, and return the derivatives at a point and the values of `others`.

        `others` are further sums or maxima over the rows. The remaining arguments are those of
        `evaluate`. The point is cached unless there is a `transform`.
        """
        if observed is None:
            # Use the kind that a fit starts with: the expected, if it starts by Fisher scoring.
            observed = self.likelihood.scoring_steps == 0
        arguments = (self.likelihood.barrier_strength, model, parameters, observed, transform)
        derivatives = Aggregation(aggregations.derivatives, arguments)
        sums, *other_values = self.rows.scheduler.aggregate(derivatives, *others)

        n_parameters = len(parameters)
        # The sums are one flat array: two numbers, then the gradient, then the information.
        deviance, alpha_information = sums[:2].tolist()
        gradient = sums[2 : 2 + n_parameters]
        information = sums[2 + n_parameters :].reshape(n_parameters, n_parameters)

        # `alpha_information` is 0 except with the expected information of a negative binomial,
        # whose first parameter is alpha. There, a batch of rows whose observed information on alpha
        # is not positive puts a positive stand-in at [0, 0]. The true total is better if it is
        # positive, unless alpha is held at its limit of 0, where the stand-in is always used.
        if alpha_information > 0 and parameters[0] > 0:
            information[0, 0] = alpha_information
        if np.isnan(deviance):
            deviance = np.inf

        point = Point(parameters, deviance, gradient, information)
        if transform is None:
            self.cache_evaluation(ModelEvaluation(list(model), observed, point))
        return point, other_values
