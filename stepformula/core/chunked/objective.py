"""The objective of chunked data, for which every reading of the rows is a pass over the chunks.

Newton's method runs on it just as on an `Objective` in memory. A pass costs far more to read than
to compute, so each pass also computes what is likely to be needed next. The information always
comes with the gradient, and a step's largest change in the linear predictor comes with the
derivatives at the point that the step leads to.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.chunked import aggregations
from stepformula.core.chunked.likelihood import ChunkedLikelihood, LazyPredictor
from stepformula.core.chunked.passes import Aggregation, Checkpoint, ModelEvaluation
from stepformula.core.column_view import GramBorder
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
        The likelihood of all rows. Only it understands what `columns` and `predictor` return.
    rows
        The access to the rows, and the caches.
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
        """Apply a function to each item, with as many calls sharing a pass as memory allows."""
        n_fitting_in_memory = max(_MAX_NUMBERS_PER_PASS // (n_parameters + 1) ** 2, 1)
        batch_size = min(n_fitting_in_memory, _MAX_FITS_PER_PASS)
        results = []
        for first in range(0, len(items), batch_size):
            results += self.rows.scheduler.map_batched(function, items[first : first + batch_size])
        return results

    def solve(self, solver: IterativeSolver[Result]) -> Result:
        """Advance a solver until it ends, resuming the same run if it was interrupted for a pass.

        Within `map_batched`, a call is repeated after each pass, and so creates its solver again.
        The solver of the first attempt takes its place, so that no iteration is computed twice
        and the sums of completed iterations need not be kept.
        """
        call = self.rows.scheduler.current_call
        if call is None:
            return super().solve(solver)

        model_key = self._cache_key(solver.model)
        evaluations = self.rows.last_evaluations
        checkpoint = call.checkpoints.setdefault(
            (model_key, solver.key), Checkpoint(solver, evaluations.get(model_key))
        )
        solver = checkpoint.solver
        if checkpoint.evaluation is not None:  # the repeated call may have replaced it
            evaluations[model_key] = checkpoint.evaluation

        call.running = checkpoint
        try:
            while solver.result is None:
                solver.advance()
                checkpoint.evaluation = evaluations.get(model_key)
                checkpoint.values.clear()
        finally:
            call.running = None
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

    def max_row_norm(self, group: tuple[int, ...]) -> float:
        """Return the largest norm of a row of one column, or an upper bound for several."""
        return float(np.linalg.norm(self.rows.column_maxima[list(group)]))

    def evaluate(
        self,
        model: ModelColumns,
        parameters: Floats,
        observed: bool | None = None,
        origin: Floats | None = None,
        transform: Floats | None = None,
        border: GramBorder | None = None,
    ) -> Point:
        """Return the deviance, the gradient and all the information, from the cache or a pass."""
        assert origin is None, "bounds are not used on chunks"
        cached = self.get_last_evaluation(model) if transform is None else None
        if cached is not None:
            right_information = observed in (None, cached.observed) or self.likelihood.canonical
            if right_information and np.array_equal(cached.point.parameters, parameters):
                return cached.point
        return self._evaluate_in_pass(model, parameters, observed, transform)[0]

    def max_eta_change(
        self,
        model: ModelColumns,
        parameters: Floats,
        step: Floats,
        limit: float,
        include_extreme: bool,
    ) -> float:
        """Return the most that a step changes a linear predictor, as `Objective` defines it."""
        upper_bound = self.bound_eta_change(model, step)
        if upper_bound <= limit:
            return upper_bound

        # A negative limit makes each batch compute the change itself, and not a bound.
        arguments = (model, parameters, step, -1.0, include_extreme)
        aggregation = Aggregation(Objective.max_eta_change, arguments, np.maximum)
        if include_extreme:  # this is the test of convergence, so the step may never be taken
            return self.rows.scheduler.aggregate(aggregation)[0].item()
        _, (eta_change,) = self._evaluate_in_pass(model, parameters + step, None, None, aggregation)
        return eta_change.item()

    def get_last_evaluation(self, model: ModelColumns) -> ModelEvaluation | None:
        """Return the last evaluation of a model of these columns, rearranged into this order."""
        cached = self.rows.last_evaluations.get(self._cache_key(model))
        return None if cached is None else self.restrict(cached, list(model))

    def restrict(self, evaluation: ModelEvaluation, model: list[int]) -> ModelEvaluation:
        """Return the derivatives of some of the columns. The others' coefficients must be 0."""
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
        return frozenset(model), self.likelihood.barrier_strength

    def _evaluate_in_pass(
        self,
        model: ModelColumns,
        parameters: Floats,
        observed: bool | None,
        transform: Floats | None,
        *others: Aggregation,
    ) -> tuple[Point, list[Floats]]:
        """Return the derivatives at a point and the values of other aggregations, in one pass.

        The arguments are those of `evaluate`, but the information is always computed: if `observed`
        is None, it is the kind that Newton's method starts with. An untransformed point is cached.
        """
        if observed is None:
            observed = not self.likelihood.scoring_steps
        arguments = (self.likelihood.barrier_strength, model, parameters, observed, transform)
        derivatives = Aggregation(aggregations.derivatives, arguments)
        sums, *other_values = self.rows.scheduler.aggregate(derivatives, *others)

        n_parameters = len(parameters)
        deviance, ancillary_information = sums[:2].tolist()
        gradient = sums[2 : 2 + n_parameters]
        information = sums[2 + n_parameters :].reshape(n_parameters, n_parameters)
        # A batch substitutes for an ancillary parameter's observed information where its own is not
        # clearly positive. That is unnecessary if the sum over all rows is positive.
        if ancillary_information > 0 and parameters[0] > 0:
            information[0, 0] = ancillary_information
        if np.isnan(deviance):
            deviance = np.inf

        point = Point(parameters, deviance, gradient, information)
        if transform is None:
            self.cache_evaluation(ModelEvaluation(list(model), observed, point))
        return point, other_values
