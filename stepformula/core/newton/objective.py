"""A likelihood as a function of the coefficients of any subset of the columns of a design.

All the code of the maximum-likelihood fits that reads rows is here. Each reading is one *pass*,
which sums a quantity over blocks of rows or takes its maximum. Newton's method and the bounds on
unfitted models see only the small arrays that result, so `ChunkedObjective` can replace this class
for data that is not in memory.

A *model* is a sequence of column indices. Its parameter vector holds the ancillary parameters (such
as cutpoints) and then each column's coefficients. `eta` is the linear predictor.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import SAFE_INVERSE_NORM, Floats, Ints, invert_triangle
from stepformula.core.column_view import ColumnView, GramBorder
from stepformula.core.likelihoods.base import Likelihood

ModelColumns = Sequence[int]  # the indices of a model's columns in the design
# A sum over rows, given some kind of likelihood on them, their eta and the ancillary parameters.
RowSum = Callable[[Any, Floats, Floats], float]
Item = TypeVar("Item")
Result = TypeVar("Result")

_MIN_WORKSPACE = 2**18  # numbers that may be copied, whatever fraction of the design they are
_EXTREME_ETA = 30.0  # beyond this, a logistic row's information is lost in rounding
_MAX_REORTHOGONALISATIONS = 2  # further passes for the information of ill-conditioned columns
_MIN_INFORMATION = 1e-280  # a smaller diagonal entry is too near underflow to be scaled
_TINY = 1e-100  # keeps a divisor positive where a matrix is all zeros
# Eigenvalues, relative to the largest or to a unit diagonal.
_EIGENVALUE_ROUNDING = 1e-15  # a smaller one is rounding error
_CHOLESKY_SHIFT = 1e-14  # adding this much lets a Cholesky factorisation succeed
_CLEARLY_NEGATIVE = -1e-6  # rounding cannot explain a lower one


class Point(NamedTuple):
    """The deviance, and the derivatives of the log-likelihood, at some parameters."""

    parameters: Floats  # (p,)
    deviance: float  # infinite if the parameters are out of range
    gradient: Floats  # (p,)
    information: Floats | None = None  # (p, p), if it was requested
    distance: float = 0.0  # the largest change in eta from a reference eta, if one was given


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
        The columns at a common scale, of shape (columns, n).
    likelihood
        The likelihood of the same n rows.
    """

    _last_maxima: tuple[list[int], Floats] | None = None  # a model, and its columns' largest values
    _last_root: tuple[Point, Floats] | None = None  # a point, and its `compute_inverse_root`

    def __init__(self, design: Floats, likelihood: Likelihood) -> None:
        self.design = design
        self.likelihood = likelihood

        n_columns, n_rows = design.shape
        n_slots = max(int(n_columns * likelihood.copy_share), _MIN_WORKSPACE // n_rows)
        self._workspace = np.empty((min(n_slots, n_columns), n_rows))
        self._slots: dict[int, int] = {}  # where each copied column is in the workspace
        self._last_columns: tuple[list[int], ColumnView] | None = None
        self._max_row_norms: dict[tuple[int, ...], float] = {}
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
        if self._last_columns is None or self._last_columns[0] != list(model):
            self._last_columns = (list(model), self._gather_columns(model))
        return self._last_columns[1]

    def _gather_columns(self, model: ModelColumns) -> ColumnView:
        """Copy a few columns side by side into the workspace, or leave many in the design.

        Copied columns stay in their slots, because the next model usually shares most of them.
        """
        width = max(model, default=-1) + 1
        nearly_contiguous = 4 * len(model) >= 3 * width
        if len(model) > len(self._workspace) or nearly_contiguous:
            return ColumnView(self.design[:width], np.array(model, dtype=np.intp))

        slots = self._slots
        if absent := [column for column in model if column not in slots]:
            in_use = {slots[column] for column in model if column in slots}
            free = (slot for slot in range(len(self._workspace)) if slot not in in_use)
            to_load = dict(zip(free, absent))
            slots = {column: slot for column, slot in slots.items() if slot not in to_load}
            self._slots = slots
            for slot, column in to_load.items():
                self._workspace[slot] = self.design[column]
                slots[column] = slot
        positions = [slots[column] for column in model]
        return ColumnView(self._workspace[: max(positions) + 1], np.array(positions, dtype=np.intp))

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
        border: GramBorder | None = None,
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
        border
            If given, the information between different candidate terms may be left out.

        Returns
        -------
        Point
            If its deviance is infinite, its derivatives are incomplete.
        """
        cache_key = None
        is_plain = reference_eta is None and transform is None and border is None
        if observed is not None and is_plain:
            cache_key = (tuple(model), parameters.tobytes(), observed or self.likelihood.canonical)
            if self._last_information is not None and self._last_information[0] == cache_key:
                return self._last_information[1]  # a fit's last pass also gives its covariance

        n_ancillary = self.likelihood.n_ancillary
        n_parameters = len(parameters)
        ancillary = parameters[:n_ancillary]
        deviance = distance = 0.0
        gradient = np.zeros(n_parameters)
        information = None if observed is None else np.zeros((n_parameters, n_parameters))

        for rows, block, columns, eta in self.iterate_row_blocks(model, parameters):
            columns.transform = transform
            columns.border = border
            derivatives = block.derivatives(eta, ancillary)
            deviance += derivatives.deviance
            if not deviance < np.inf:
                return Point(parameters, np.inf, gradient, information)
            if n_ancillary:
                gradient[:n_ancillary] += derivatives.ancillary
            gradient[n_ancillary:] += columns.project(derivatives.scores).ravel()
            if information is not None:
                information += block.information_matrix(columns, eta, ancillary, bool(observed))
            if reference_eta is not None:
                distance = max(distance, block.change_size(eta - reference_eta[..., rows]))

        point = Point(parameters, deviance, gradient, information, distance)
        if cache_key is not None:
            self._last_information = (cache_key, point)
        return point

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
            if may_be_indefinite and (not finite or _is_indefinite(information)):
                return self.compute_inverse_root(
                    model, self.evaluate(model, point.parameters, observed=False)
                )
            if not finite:
                return np.full((n_parameters, n_parameters), np.nan)
            if attempt == _MAX_REORTHOGONALISATIONS:
                root = _shifted_inverse_root(information)
                break

            # Find a transform that makes the columns nearly orthogonal, and evaluate again. The
            # equations of a multinomial model share the columns, so their information is summed.
            shape = (len(model), likelihood.n_equations) * 2
            by_equation = information[n_ancillary:, n_ancillary:].reshape(shape)
            gram = np.trace(by_equation, axis1=1, axis2=3)
            update = _shifted_inverse_root(gram) if attempt else _clipped_inverse_root(gram)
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
        """Bound the change that a step makes in any eta, from each column's largest value alone."""
        if self._last_maxima is None or self._last_maxima[0] != model:
            maxima = np.array([self.max_row_norm((column,)) for column in model])
            self._last_maxima = (list(model), maxima)
        bounds = self._last_maxima[1] @ np.abs(self.likelihood.split_parameters(step)[0])
        return float(bounds.max())

    def max_transformed_row_norm(self, model: ModelColumns, transform: Floats) -> float:
        """Return the largest norm of x @ transform over the rows x of a model's columns."""
        columns = self.columns(model)
        largest_square = 0.0
        for first in range(0, self.design.shape[1], columns.piece_size):
            image = columns.of_rows(slice(first, first + columns.piece_size)).combine(transform)
            largest_square = max(largest_square, np.einsum("ij,ij->j", image, image).max())
        return float(np.sqrt(largest_square))

    def max_row_norm(self, group: tuple[int, ...]) -> float:
        """Return the largest norm of a row of these columns."""
        if group not in self._max_row_norms:
            if len(group) == 1:
                norm = max(self.design[group[0]].max(), -self.design[group[0]].min())
            else:
                norm = np.sqrt(np.max(sum(self.design[column] ** 2 for column in group)))
            self._max_row_norms[group] = float(norm)
        return self._max_row_norms[group]

    def coefficient_indices(self, positions: Sequence[int] | Sequence[Sequence[int]]) -> Ints:
        """Return the parameter indices of the columns at some positions within a model.

        Positions of shape (..., k) give indices of shape (..., k * equations).
        """
        equations = self.likelihood.n_equations
        columns = np.asarray(positions, dtype=np.intp)
        indices = columns[..., None] * equations + np.arange(equations)
        return (indices + self.likelihood.n_ancillary).reshape(*columns.shape[:-1], -1)

    def submodel_indices(self, model: ModelColumns, submodel: ModelColumns) -> Ints:
        """Return the indices of a submodel's parameters, ancillary ones included, in a model's."""
        position = {column: index for index, column in enumerate(model)}
        indices = self.coefficient_indices([position[column] for column in submodel])
        return np.concatenate([np.arange(self.likelihood.n_ancillary), indices])

    def transfer_parameters(
        self, parameters: Floats, model: ModelColumns, target: ModelColumns
    ) -> Floats:
        """Rearrange a model's parameters for a target model, with zeros for the new columns."""
        coefficients, ancillary = self.likelihood.split_parameters(parameters)
        position = {column: index for index, column in enumerate(model)}
        padded = np.concatenate([coefficients, np.zeros((1, *self.likelihood.shape))])
        return np.append(ancillary, padded[[position.get(column, -1) for column in target]])


def compute_inverse_root(information: Floats, limit: float = SAFE_INVERSE_NORM) -> Floats | None:
    """Return S with SS' = inv(information), or None unless the matrix is safely positive definite.

    `limit` is the largest acceptable norm of the inverse, after scaling to a unit diagonal.
    """
    if not len(information):
        return information
    if not information.diagonal().min() > _MIN_INFORMATION:
        return None
    scale = np.sqrt(information.diagonal())[:, None]
    upper, failed = lapack.dpotrf((information / scale / scale.T).T, overwrite_a=True)
    if failed or not lapack.dpocon(upper, 1.0)[0] > 1 / limit:
        return None
    return invert_triangle(upper) / scale


def _is_indefinite(information: Floats) -> bool:
    """Return whether some direction has more negative information than rounding could explain."""
    scale = np.sqrt(np.abs(information.diagonal())) + _TINY
    return bool(np.linalg.eigvalsh(information / scale / scale[:, None])[0] < _CLEARLY_NEGATIVE)


def _clipped_inverse_root(information: Floats) -> Floats:
    """Return a root of the inverse, after raising tiny eigenvalues to the level of rounding error.

    Its columns run from the best determined direction to the worst.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    eigenvalues = np.abs(eigenvalues)
    smallest = _EIGENVALUE_ROUNDING * eigenvalues.max(initial=0.0) + _TINY
    root = eigenvectors / np.sqrt(np.maximum(eigenvalues, smallest))
    return root[:, ::-1]


def _shifted_inverse_root(information: Floats) -> Floats:
    """Return a root of the inverse, after adding enough to the diagonal to make it definite.

    The root is triangular, so the directions keep their order.
    """
    eigenvalues = np.linalg.eigvalsh(information)
    shift = _CHOLESKY_SHIFT * eigenvalues.max(initial=0.0) - 2 * eigenvalues.min(initial=0.0)
    shifted = information + (shift + _TINY) * np.eye(len(eigenvalues))
    return invert_triangle(np.linalg.cholesky(shifted).T)
