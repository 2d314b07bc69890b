"""A likelihood as a function of the coefficients of any subset of the columns of a design.

Each reading of the rows is one *pass*, which sums a quantity over blocks of rows or takes its
maximum. Newton's method sees only the small arrays that result, so `ChunkedObjective` can replace
this class for data that is not in memory. The bounds on unfitted models also use the `design`
itself, and so are only for data in memory.

A *model* is a sequence of column indices. Its parameter vector holds the ancillary parameters (such
as cutpoints) and then each column's coefficients. `eta` is the linear predictor.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from stepformula.core.arrays import CACHED_NUMBERS, Floats, Ints, split_range
from stepformula.core.likelihoods.base import Likelihood
from stepformula.core.matrices.base import ColumnView, DesignMatrix, GramBorder
from stepformula.core.matrices.dense import as_design_matrix
from stepformula.core.newton.inverse_roots import (
    clipped_inverse_root,
    compute_inverse_root,
    is_indefinite,
    shifted_inverse_root,
)

ModelColumns = Sequence[int]  # the indices of a model's columns in the design
# A sum over rows, given some kind of likelihood on them, their eta and the ancillary parameters.
RowSum = Callable[[Any, Floats, Floats], float]
Item = TypeVar("Item")
Result = TypeVar("Result")

_EXTREME_ETA = 30.0  # beyond this, a logistic row's information is lost in rounding
_MAX_REORTHOGONALISATIONS = 2  # further passes for the information of ill-conditioned columns


class Point(NamedTuple):
    """The deviance, and the derivatives of the log-likelihood, at some parameters."""

    parameters: Floats  # (p,)
    deviance: float  # infinite if the parameters are out of range
    gradient: Floats  # (p,)
    information: Floats | None = None  # (p, p) or a border of that, if it was requested
    distance: float = 0.0  # the largest change in eta from a reference eta, if one was given


class Points(NamedTuple):
    """The fields of m points that have no information, each with a first axis for the points."""

    parameters: Floats
    deviances: Floats
    gradients: Floats
    distances: Floats

    def get(self, position: int) -> Point:
        """Return one of the points."""
        parameters, deviance, gradient, distance = (values[position] for values in self)
        return Point(parameters, float(deviance), gradient, None, float(distance))


class IterativeSolver(Protocol[Result]):
    """An iterative fit of one model, whose `advance` can be repeated if it is interrupted."""

    model: ModelColumns
    result: Result | None  # None until the fit ends

    @property
    def key(self) -> Hashable:
        """The arguments that determine the fit, given its objective."""

    def advance(self) -> None:
        """Make one iteration."""


class Objective:
    """A likelihood and a design in memory. Only one thread may use an instance.

    Attributes
    ----------
    design
        The columns at a common scale. They may be given as an array of shape (columns, n).
    likelihood
        The likelihood of the same n rows.
    """

    _last_root: tuple[Point, Floats] | None = None  # a point, and its `compute_inverse_root`

    def __init__(self, design: Floats | DesignMatrix, likelihood: Likelihood) -> None:
        self.design = as_design_matrix(design, likelihood.copy_share)
        self.likelihood = likelihood
        self._last_information: tuple[Hashable, Point] | None = None

    def with_likelihood(self, likelihood: Likelihood) -> "Objective":
        """Return the objective of the same design under another likelihood."""
        return Objective(self.design, likelihood)

    def map_batched(
        self, function: Callable[[Item], Result], items: Sequence[Item], n_parameters: int
    ) -> list[Result]:
        """Apply a function to each item, for independent work on models of about `n_parameters`.

        Here that is a plain loop. `ChunkedObjective` interrupts a call that needs a pass, so that
        many can share it, and then repeats the call. So the function must be safe to call again.
        """
        return [function(item) for item in items]

    def solve(self, solver: IterativeSolver[Result]) -> Result:
        """Advance a solver until it ends, and return its result."""
        while solver.result is None:
            solver.advance()
        return solver.result

    def columns(self, model: ModelColumns) -> ColumnView:
        """Return a model's columns, which are valid until those of another model are requested."""
        return self.design.columns(model)

    def iterate_row_blocks(
        self, model: ModelColumns, parameters: Floats
    ) -> Iterator[tuple[slice, Likelihood, ColumnView, Floats]]:
        """Yield the slice, the likelihood, the columns and the eta of each block of rows."""
        all_rows = self.columns(model)
        coefficients = self.likelihood.split_parameters(parameters)[0]
        for rows, block in self.likelihood.row_blocks():
            columns = all_rows.of_rows(rows)
            yield rows, block, columns, columns.combine(coefficients)

    def predictor(self, model: ModelColumns, parameters: Floats) -> Floats:
        """Return the linear predictor of all rows, without the offset."""
        return self.columns(model).combine(self.likelihood.split_parameters(parameters)[0])

    def sum_over_rows(self, function: RowSum, model: ModelColumns, parameters: Floats) -> float:
        """Return the sum of a function over all blocks of rows, at a model's parameters."""
        ancillary = self.likelihood.split_parameters(parameters)[1]
        blocks = self.iterate_row_blocks(model, parameters)
        return sum(function(block, eta, ancillary) for _, block, _, eta in blocks)

    def evaluate(
        self,
        model: ModelColumns,
        parameters: Floats,
        observed: bool | None = None,
        reference_eta: Floats | None = None,
        transform: Floats | None = None,
    ) -> Point:
        """Compute the deviance, the gradient and optionally the information, in one pass.

        Parameters
        ----------
        model, parameters
            The columns, and the (p,) parameters at which to evaluate.
        observed
            True for the observed information, False for the expected, and None for neither.
        reference_eta
            The linear predictor of another fit, from which to measure the point's `distance`.
        transform
            If given, derivatives are with respect to the coefficients of X @ transform.

        Returns
        -------
        Point
            If its deviance is infinite, its derivatives are incomplete.
        """
        columns = self.columns(model)
        if transform is not None:
            predictor = self.predictor(model, parameters)
            return self._sum_blocks(columns.transformed(transform), parameters, observed, predictor)
        if observed is None or reference_eta is not None:
            return self._sum_blocks(columns, parameters, observed, reference_eta=reference_eta)

        # A fit's last pass also gives its covariance.
        key = (tuple(model), parameters.tobytes(), observed or self.likelihood.canonical)
        if self._last_information is None or self._last_information[0] != key:
            self._last_information = (key, self._sum_blocks(columns, parameters, observed))
        return self._last_information[1]

    def evaluate_with_additions(
        self,
        columns: ModelColumns,
        parameters: Floats,
        predictor: Floats,
        observed: bool,
        border: GramBorder | None,
    ) -> Point:
        """Compute the derivatives at a fitted model, for its own columns and some new ones.

        Parameters
        ----------
        columns
            The model's columns, and then the new ones, whose coefficients are 0.
        parameters, predictor
            The model's own parameters, and its linear predictor.
        observed
            Whether to compute the observed information rather than the expected.
        border
            If given, only this part of the information is computed. It then has the ancillary
            parameters first, and a column's coefficients in place of each column.
        """
        padded = np.zeros(self.likelihood.n_ancillary + len(columns) * self.likelihood.n_equations)
        padded[: len(parameters)] = parameters
        return self._sum_blocks(self.columns(columns).bordered(border), padded, observed, predictor)

    def evaluate_each_addition(
        self, model: list[int], groups: Ints, parameters: Floats, reference_eta: Floats
    ) -> Points:
        """Evaluate m models, each of which adds a group of columns to the same model.

        `groups` has shape (m, d), and `parameters` has each larger model's in a row. The distances
        are measured from `reference_eta`.
        """
        batch_size = CACHED_NUMBERS // reference_eta.size
        if groups.shape[1] > 1 or self.likelihood.shape or batch_size < 2:
            points = [
                self.evaluate([*model, *group], own_parameters, reference_eta=reference_eta)
                for group, own_parameters in zip(groups.tolist(), parameters)
            ]
            _, deviances, gradients, _, distances = map(np.array, zip(*points))
            return Points(parameters, deviances, gradients, distances)

        parts = [
            self._evaluate_together(model, groups[batch, 0], parameters[batch], reference_eta)
            for batch in split_range(len(groups), batch_size)
        ]
        return Points(*map(np.concatenate, zip(*parts)))

    def _evaluate_together(
        self, model: list[int], added: Ints, parameters: Floats, reference_eta: Floats
    ) -> Points:
        """Evaluate the models that each add one of these columns, by matrix products."""
        likelihood = self.likelihood
        ancillary = parameters[:, : likelihood.n_ancillary]
        new_columns = self.design.take(added)
        old_columns = self.columns(model)
        etas = old_columns.combine(parameters[:, likelihood.n_ancillary : -1].T)
        etas += new_columns * parameters[:, -1:]

        deviances, scores, ancillary_gradients = likelihood.derivatives_of_each(etas, ancillary)
        new_gradients = np.einsum("ij,ij->i", new_columns, scores)
        old_gradients = old_columns.project(scores).T
        gradients = np.column_stack([ancillary_gradients, old_gradients, new_gradients])
        etas -= reference_eta
        return Points(parameters, deviances, gradients, likelihood.change_size(etas))

    def _sum_blocks(
        self,
        columns: ColumnView,
        parameters: Floats,
        observed: bool | None,
        predictor: Floats | None = None,
        reference_eta: Floats | None = None,
    ) -> Point:
        """Make the pass for `evaluate`. The `predictor` is computed, unless it is given."""
        in_one_block = observed is not None and self.design.has_costly_grams
        if in_one_block or len(blocks := self.likelihood.row_blocks()) == 1:
            return _evaluate_block(
                self.likelihood, columns, parameters, observed, predictor, reference_eta
            )

        total = None
        for rows, block in blocks:
            point = _evaluate_block(
                block,
                columns.of_rows(rows),
                parameters,
                observed,
                predictor=None if predictor is None else predictor[..., rows],
                reference_eta=None if reference_eta is None else reference_eta[..., rows],
            )
            if point.deviance == np.inf:
                return point
            total = point if total is None else _add_points(total, point)
        assert total is not None
        return total

    def compute_inverse_root(
        self, model: ModelColumns, point: Point, observed: bool = False
    ) -> Floats:
        """Return a matrix S such that SS' is the inverse of a point's information.

        Cross-products lose digits where columns are nearly dependent, or where separation has left
        a direction without information. They are then computed again, from columns that the first
        attempt has made nearly orthogonal. That is as accurate as a QR factorisation (Fukaya and
        others 2020).

        Parameters
        ----------
        model, point
            The columns, and an evaluation of them that includes the information.
        observed
            Whether that is the observed information. Where the observed information is not
            positive definite, the expected takes its place.

        Returns
        -------
        Floats
            S, of shape (p, p). It is all NaN if the information is not finite.
        """
        if self._last_root is not None and self._last_root[0] is point:
            return self._last_root[1]  # a fit's last step also gives its covariance

        likelihood = self.likelihood
        information = point.information
        n_parameters = len(point.parameters)
        n_ancillary = likelihood.n_ancillary
        transform = None  # of the columns
        parameter_transform = None  # the same map on all parameters

        for attempt in range(_MAX_REORTHOGONALISATIONS + 1):
            # A Cholesky factorisation is enough, unless the information is ill-conditioned.
            assert information is not None
            root = compute_inverse_root(information)
            if root is not None:
                break

            finite = np.isfinite(information).all()
            may_be_indefinite = observed and not likelihood.canonical
            if may_be_indefinite and (not finite or is_indefinite(information)):
                return self.compute_inverse_root(
                    model, self.evaluate(model, point.parameters, observed=False)
                )
            if not finite:
                return np.full((n_parameters, n_parameters), np.nan)
            if attempt == _MAX_REORTHOGONALISATIONS:
                root = shifted_inverse_root(information)
                break

            # Find a transform that makes the columns nearly orthogonal, and evaluate again. The
            # equations of a multinomial model share the columns, so their information is summed.
            shape = (len(model), likelihood.n_equations) * 2
            by_equation = information[n_ancillary:, n_ancillary:].reshape(shape)
            gram = np.trace(by_equation, axis1=1, axis2=3)
            update = shifted_inverse_root(gram) if attempt else clipped_inverse_root(gram)
            # The ancillary parameters are not transformed, so the columns keep the weights' unit.
            update *= np.sqrt(likelihood.typical_weight)
            transform = update if transform is None else transform @ update

            parameter_transform = np.eye(n_parameters)
            coefficient_transform = np.kron(transform, np.eye(likelihood.n_equations))
            parameter_transform[n_ancillary:, n_ancillary:] = coefficient_transform
            transformed = self.evaluate(model, point.parameters, observed, transform=transform)
            information = transformed.information

        assert root is not None
        if parameter_transform is not None:
            return parameter_transform @ root
        self._last_root = (point, root)
        return root

    def max_eta_change(
        self,
        model: ModelColumns,
        parameters: Floats,
        step: Floats,
        limit: float,
        include_extreme: bool,
    ) -> float:
        """Return the most that a step changes eta, or an upper bound if that is within `limit`.

        Only rows that could be separated count, such as those with a Poisson response of 0.

        Parameters
        ----------
        model, parameters, step
            The columns, the (p,) parameters, and the (p,) step from them.
        limit
            If a cheap upper bound is within this limit, the bound is returned and no pass is made.
        include_extreme
            How to count a row whose eta is already extreme, as an outlier's is. If True, its change
            is divided by |eta| / `_EXTREME_ETA`. If False, the row is left out.
        """
        upper_bound = self.bound_eta_change(model, step)
        if upper_bound <= limit:
            return upper_bound
        return self.compute_eta_change(model, parameters, step, include_extreme)

    def compute_eta_change(
        self, model: ModelColumns, parameters: Floats, step: Floats, include_extreme: bool
    ) -> float:
        """Compute `max_eta_change` from the rows, without first trying its bound."""
        largest = 0.0
        coefficient_step = self.likelihood.split_parameters(step)[0]
        for _, block, columns, eta in self.iterate_row_blocks(model, parameters):
            change = np.abs(columns.combine(coefficient_step))
            if block.edge_rows is not None:
                change *= block.edge_rows
            if max(eta.max(), -eta.min()) > _EXTREME_ETA:
                excess = np.abs(eta) / _EXTREME_ETA
                change = change / np.maximum(1.0, excess) if include_extreme else change[excess < 1]
            largest = change.max(initial=largest)
        return float(largest)

    def bound_eta_change(self, model: ModelColumns, step: Floats) -> float:
        """Bound the change that a step makes in any eta, without reading the rows."""
        return self.design.bound_combination(model, self.likelihood.split_parameters(step)[0])

    def coefficient_indices(self, positions: ArrayLike) -> Ints:
        """Return the parameter indices of the columns at some positions within a model.

        Positions of shape (..., k) give indices of shape (..., k * equations).
        """
        equations = self.likelihood.n_equations
        columns = np.asarray(positions, dtype=np.intp)
        if equations == 1:
            return columns + self.likelihood.n_ancillary
        indices = columns[..., None] * equations + np.arange(equations)
        return (indices + self.likelihood.n_ancillary).reshape(*columns.shape[:-1], -1)

    def submodel_indices(self, model: ModelColumns, submodel: ModelColumns) -> Ints:
        """Return the indices of a submodel's parameters, ancillary ones included, in a model's."""
        n_ancillary = self.likelihood.n_ancillary
        position = {column: index for index, column in enumerate(model)}
        indices = self.coefficient_indices([position[column] for column in submodel])
        return np.concatenate([np.arange(n_ancillary), indices]) if n_ancillary else indices

    def transfer_parameters(
        self, parameters: Floats, model: ModelColumns, target: ModelColumns
    ) -> Floats:
        """Rearrange a model's parameters for a target model, with zeros for the new columns."""
        if model == target:
            return parameters
        coefficients, ancillary = self.likelihood.split_parameters(parameters)
        position = {column: index for index, column in enumerate(model)}
        padded = np.concatenate([coefficients, np.zeros((1, *self.likelihood.shape))])
        chosen = padded[[position.get(column, -1) for column in target]]
        return np.concatenate([ancillary, chosen.ravel()])


def _evaluate_block(
    likelihood: Likelihood,
    columns: ColumnView,
    parameters: Floats,
    observed: bool | None,
    predictor: Floats | None,
    reference_eta: Floats | None,
) -> Point:
    """Evaluate the likelihood of one block of rows. The arguments are `Objective._sum_blocks`'."""
    coefficients, ancillary = likelihood.split_parameters(parameters)
    if predictor is None:
        predictor = columns.combine(coefficients)
    if observed is None:
        derivatives = likelihood.derivatives(predictor, ancillary)
        gradient = columns.project(derivatives.scores)
        information = None
    else:
        derivatives, gradient, information = likelihood.derivatives_with_information(
            columns, predictor, ancillary, observed
        )
    if not derivatives.deviance < np.inf:
        return Point(parameters, np.inf, np.zeros(len(parameters)), information)

    gradient = gradient.ravel()
    if likelihood.n_ancillary:
        gradient = np.concatenate([derivatives.ancillary, gradient])
    distance = 0.0
    if reference_eta is not None:
        distance = float(likelihood.change_size(predictor - reference_eta))
    return Point(parameters, derivatives.deviance, gradient, information, distance)


def _add_points(total: Point, point: Point) -> Point:
    """Return the point of two blocks of rows together. `total`'s information is overwritten."""
    information = total.information
    if information is not None:
        information += point.information
    return Point(
        total.parameters,
        total.deviance + point.deviance,
        total.gradient + point.gradient,
        information,
        max(total.distance, point.distance),
    )
