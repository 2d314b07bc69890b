"""The log-likelihood's quadratic approximation at a fitted model, which all moves from it share.

A move adds or removes a group of columns. The approximation gives each move starting values, and a
bound on its deviance that may save fitting it. One pass over the rows gives the cross-products for
many additions. The inverse of the model's own information matrix serves for every removal.

The information matrix is the costly part, so a recent model's is reused if it is close enough. The
fit at which it was computed is the *anchor*. If no row's linear predictor has since moved by more
than R, at least exp(-R) of that information remains: this fraction is the *discount*. The bounds
also need the model's *reach*, the largest R of a step of unit length (see `bounds.py`).
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints, split_range
from stepformula.core.engine import FitStatus
from stepformula.core.matrices.base import GramBorder
from stepformula.core.newton import bounds
from stepformula.core.newton.additions import AdditionDerivatives, Additions, BaseFit
from stepformula.core.newton.bfgs import (
    Anchor,
    AnchoredPoint,
    CandidateFit,
    compute_removal_start,
    max_deviance_error,
)
from stepformula.core.newton.column_groups import (
    ColumnGroup,
    batch_groups,
    pool_weak_additions,
    positions_by_width,
)
from stepformula.core.newton.inverse_roots import compute_inverse_root
from stepformula.core.newton.objective import Objective, Point
from stepformula.core.newton.separation import stabilise_information
from stepformula.core.newton.solver import Optimum

_MAX_POOL_COLUMNS = 24  # in a pool of weak additions
_MAX_BORDER_NUMBERS = 2**21  # in the cross-products of one batch of single columns with the model
_MIN_DISCOUNT = 0.8  # an earlier information that must be discounted further is not worth reusing
_MIN_GROUPS_TO_POOL = 4  # a pool has three weak additions or more, and leaves out the best

# The batch that holds an addition, and the addition's index in that batch.
_BatchEntry = tuple[Additions, int]


class AnchoredInformation(NamedTuple):
    """The information matrix of some columns, with the point at which it was computed."""

    columns: list[int]
    information: Floats
    anchor: Anchor


class Neighbourhood:
    """Bounds and starting values for the models that are one move away from a fitted model.

    That fit must have converged inside the range of its means, or be separated.

    Parameters
    ----------
    objective, model, fit
        The likelihood and design, the model's columns, and its fit.
    likely_additions
        Groups that will probably be scored. If they are few, they share the model's own pass.
    earlier
        An earlier model's information, which is reused if it has all the columns and is close.
    last_point
        The last evaluation of the fit, which may save a pass when `earlier` is reused.
    reach_finder
        Computes the model's reach. It is None if bounds that need the reach do not apply.
    observed
        Whether to use the observed information rather than the expected.

    Attributes
    ----------
    usable
        Whether the information could be inverted. If not, no method may be called but `can_add`.
    reuses_information
        Whether `earlier` was reused. Then only the likely additions can be scored.
    reusable_information
        The information for a later model to reuse, if there is any.
    """

    def __init__(
        self,
        objective: Objective,
        model: list[int],
        fit: Optimum,
        likely_additions: list[ColumnGroup],
        earlier: AnchoredInformation | None,
        last_point: AnchoredPoint | None,
        reach_finder: bounds.ReachFinder | None,
        observed: bool,
    ) -> None:
        self._objective = objective
        self._model = model
        self._fit = fit
        self._reach_finder = reach_finder
        self._observed = observed
        self._discount = 1.0
        self._additions: dict[ColumnGroup, _BatchEntry | None] = {}  # None if ill-conditioned
        self._bulk_additions: list[Additions] = []  # from `max_gains_of_columns`
        self._batch_columns = max(objective.design.batch_columns, len(model))

        separated = fit.status == FitStatus.SEPARATED
        too_many = sum(map(len, likely_additions)) > self._batch_columns
        if too_many:
            likely_additions = []
        if too_many or separated:
            earlier = None

        self._point = self._find_derivatives(likely_additions, earlier, last_point, separated)
        self._invert_information(separated)
        if self.usable:
            self._build_additions(likely_additions, self._point, self._border)

    def _find_derivatives(
        self,
        likely_additions: list[ColumnGroup],
        earlier: AnchoredInformation | None,
        last_point: AnchoredPoint | None,
        separated: bool,
    ) -> Point:
        """Return the gradient and the information of the model's and the likely additions' columns.

        The `earlier` information is reused if it is close enough, and otherwise a new one is
        computed. The point that it belongs to becomes the anchor, from which steps are measured.
        """
        columns = self._columns_with(likely_additions)
        point = None if earlier is None else self._reuse_information(earlier, columns, last_point)
        self.reuses_information = point is not None
        self.reusable_information = earlier
        self._border: GramBorder | None = None  # the part of the information that the point has
        if point is None or earlier is None:
            self._anchor = self._build_anchor()
            point, self._border = self._evaluate_with(likely_additions)
            computed = AnchoredInformation(columns, _information_of(point), self._anchor)
            self.reusable_information = computed if self._border is None and not separated else None
        else:
            self._anchor = earlier.anchor
        return point

    def _invert_information(self, separated: bool) -> None:
        """Invert the information of the model's own parameters, and set `usable` if that works.

        The inverse is kept as its root S, where SS' = inv(H). The information of a separated fit is
        singular along the diverging directions, and is first made invertible.
        """
        point = self._point
        n_parameters = len(self._fit.parameters)
        self._information = _information_of(point)[:n_parameters, :n_parameters]
        self._diverging = np.zeros(n_parameters, bool)
        invertible = point.deviance < np.inf
        if separated:
            stabilised = stabilise_information(self._objective, self._model, self._information)
            if stabilised is None:
                invertible = False
            else:
                self._information, self._diverging = stabilised
        root = compute_inverse_root(self._information, bounds.MAX_CONDITION) if invertible else None
        self.usable = root is not None
        self._root = np.zeros((n_parameters, n_parameters)) if root is None else root

        whitened_gradient = point.gradient[:n_parameters] @ self._root
        self._remaining_score = float(whitened_gradient @ whitened_gradient)

    def _columns_with(self, groups: list[ColumnGroup]) -> list[int]:
        """Return the model's columns, followed by the distinct columns of the groups."""
        return self._model + list(dict.fromkeys(column for group in groups for column in group))

    def _build_anchor(self) -> Anchor:
        """Return the model's own fit as the point from which distances are measured."""
        likelihood = self._objective.likelihood
        ancillary = likelihood.split_parameters(self._fit.parameters)[1]
        rates = likelihood.ancillary_rates(ancillary)
        predictor = self._objective.predictor(self._model, self._fit.parameters)
        return Anchor(predictor, ancillary, rates, self._fit.status)

    def _reuse_information(
        self, earlier: AnchoredInformation, columns: list[int], last_point: AnchoredPoint | None
    ) -> Point | None:
        """Return the columns' gradient with an earlier information, or None if that is too far.

        On success, the discount is set and the fit's parameters become those of the point.
        """
        anchor = earlier.anchor
        if not set(columns) <= set(earlier.columns):
            return None
        point = None
        if last_point is not None and last_point.anchor is anchor:
            point = last_point.point
            if anchor.discount(point) < _MIN_DISCOUNT:
                return None

        # The fit's last point has the gradient of the model's own columns only.
        if point is None or columns != self._model:
            parameters = self._objective.transfer_parameters(
                self._fit.parameters, self._model, columns
            )
            point = self._objective.evaluate(columns, parameters, reference_eta=anchor.predictor)
        discount = anchor.discount(point)
        if not discount >= _MIN_DISCOUNT:
            return None

        self._fit = self._fit._replace(parameters=point.parameters[: len(self._fit.parameters)])
        self._discount = float(discount)
        indices = self._objective.submodel_indices(earlier.columns, columns)
        return point._replace(information=earlier.information[indices[:, None], indices])

    def _evaluate_with(self, groups: list[ColumnGroup]) -> tuple[Point, GramBorder | None]:
        """Return the derivatives with these groups added, and their border if they have one.

        If most columns are new, the cross-products between different groups are left out. Each
        group then has all its columns, even those that it shares with another.
        """
        columns = self._columns_with(groups)
        border = None
        mostly_new = 3 * len(self._model) < len(columns)
        if mostly_new:
            columns = self._model + [column for group in groups for column in group]
            border = GramBorder.of_candidates(len(self._model), list(map(len, groups)))
        return self._evaluate_columns(columns, border), border

    def _evaluate_columns(self, columns: list[int], border: GramBorder | None) -> Point:
        """Return the derivatives at the fit for the model's columns and those that follow them."""
        return self._objective.evaluate_with_additions(
            columns, self._fit.parameters, self._anchor.predictor, self._observed, border
        )

    @cached_property
    def _inverse(self) -> Floats:
        """The inverse of the model's information."""
        return self._root @ self._root.T

    @cached_property
    def _reach(self) -> float:
        """The model's reach, or infinity if nothing can be proven."""
        if self._reach_finder is None:
            return np.inf
        return self._reach_finder.bound_reach(self._model, self._root, self._anchor.rates)

    def bound_removals(self, groups: list[ColumnGroup]) -> Floats:
        """Return a lower bound on the rise in deviance from removing each group of columns.

        The bound is minus infinity for a group that has a part in separation.
        """
        position = {column: index for index, column in enumerate(self._model)}
        wald = np.empty(len(groups))
        diverging = np.zeros(len(groups), bool)
        for members in positions_by_width(groups):
            positions = [[position[column] for column in groups[member]] for member in members]
            indices = self._objective.coefficient_indices(positions)
            wald[members] = _wald_statistics(self._fit.parameters, self._inverse, indices)
            if self._fit.status == FitStatus.SEPARATED:
                diverging[members] = self._diverging[indices].any(axis=1)

        if self._reach_finder is None:
            return np.where(diverging, -np.inf, 0.0)
        rises = bounds.bound_rise(wald, self._remaining_score, self._reach, self._discount)
        return np.where(diverging, -np.inf, rises)

    def score_additions(self, groups: list[ColumnGroup], lazy: bool) -> list[tuple[float, float]]:
        """Return each group's score statistic, and an upper bound on the fall in deviance.

        They are NaN and infinity where unknown. If `lazy`, further passes are made to find bounds.
        """
        self._prepare_additions(groups)
        entries = {group: self._additions[group] for group in groups}
        usable = {group: entry for group, entry in entries.items() if entry is not None}
        if lazy and self._fit.status == FitStatus.NONE:
            if self._reach_finder is not None:
                self._bound_strong_additions(usable)
            elif self._objective.likelihood.fixed_dispersion and len(groups) >= _MIN_GROUPS_TO_POOL:
                self._bound_weak_additions(usable)

        results = []
        for entry in entries.values():
            if entry is None:
                results.append((np.nan, np.inf))
            else:
                additions, index = entry
                results.append((additions.scores.item(index), additions.max_gains.item(index)))
        return results

    def max_gains_of_columns(self, columns: Ints) -> Floats:
        """Return an upper bound on the fall in deviance from adding each of many single columns.

        Nothing is made for an addition but its entries in a few arrays, until it is asked for. The
        model's reach must be known, and its information must be its own.
        """
        assert not self.reuses_information
        objective = self._objective
        border = GramBorder(len(self._model))
        size = max(
            _MAX_BORDER_NUMBERS // (len(self._root) + 1) // objective.likelihood.n_equations, 1
        )
        self._bulk_additions = []
        for part in split_range(len(columns), size):
            batch = columns[part]
            point = self._evaluate_columns(self._model + batch.tolist(), border)
            positions = len(self._model) + np.arange(len(batch))[:, None]
            additions = self._make_additions(batch[:, None], positions, point, border)
            strong = np.flatnonzero(additions.well_conditioned & (additions.max_gains == np.inf))
            if len(strong):
                additions.bound_gains_after_step(strong)
            self._bulk_additions.append(additions)
        return np.concatenate([additions.max_gains for additions in self._bulk_additions])

    def _prepare_additions(self, groups: list[ColumnGroup]) -> None:
        """Compute the cross-products of the groups that have none yet, a batch in each pass."""
        if self._bulk_additions:
            for group in groups:
                if len(group) == 1 and group not in self._additions:
                    self._look_up_in_bulk(group)
        new_groups = [group for group in groups if group not in self._additions]
        for batch in batch_groups(new_groups, self._batch_columns):
            self._build_additions(batch, *self._evaluate_with(batch))

    def _look_up_in_bulk(self, group: ColumnGroup) -> None:
        """Give a single column its entry in `_additions`, if it was bounded in bulk."""
        for additions in self._bulk_additions:
            for index in np.flatnonzero(additions.groups == group).tolist():
                self._enter_addition(group, additions, index)

    def _enter_addition(self, group: ColumnGroup, additions: Additions, index: int) -> None:
        """Record where a group is in a batch, or that it is ill-conditioned."""
        self._additions[group] = (additions, index) if additions.well_conditioned[index] else None

    def _bound_strong_additions(self, entries: dict[ColumnGroup, _BatchEntry]) -> None:
        """Take the first step of the additions that are too strong to have a bound without it."""
        unbounded = defaultdict(list)
        for additions, index in entries.values():
            if additions.max_gains[index] == np.inf and not additions.has_first_step(index):
                unbounded[additions].append(index)
        for additions, batch_indices in unbounded.items():
            additions.bound_gains_after_step(np.sort(batch_indices))

    def _bound_weak_additions(self, entries: dict[ColumnGroup, _BatchEntry]) -> None:
        """Fit pools of weak additions together, since none gains more alone than its pool does."""
        scores = {
            group: additions.scores.item(index)
            for group, (additions, index) in entries.items()
            if additions.scores[index] >= 0
        }
        for pool in pool_weak_additions(scores, _MAX_POOL_COLUMNS):
            pooled_columns = tuple(self._columns_with(pool)[len(self._model) :])
            candidate = self.start_addition(pooled_columns)
            if candidate is None:
                continue
            fit = candidate.finish()
            if fit.status == FitStatus.NONE:
                error = max_deviance_error(self._objective.likelihood, fit.deviance)
                for group in pool:
                    additions, index = entries[group]
                    additions.max_gains[index] = self._fit.deviance - fit.deviance + error

    def can_add(self, groups: list[ColumnGroup]) -> bool:
        """Return whether these groups can be scored. Reused information cannot be extended."""
        return not self.reuses_information or all(group in self._additions for group in groups)

    def _build_additions(
        self, groups: list[ColumnGroup], point: Point, border: GramBorder | None
    ) -> None:
        """Score and bound the groups, given the derivatives of the model with all of them added.

        Groups of equal width go into one `Additions`, so that their small matrices are factorised
        together. Each group's entry is stored in `_additions`.
        """
        if not groups:
            return
        positions: list[Sequence[int]]  # of each group's columns among those of the point
        if border is None:
            position_of = {column: index for index, column in enumerate(self._columns_with(groups))}
            positions = [[position_of[column] for column in group] for group in groups]
        else:
            starts = accumulate(map(len, groups), initial=len(self._model))
            positions = [range(start, stop) for start, stop in pairwise(starts)]

        for members in positions_by_width(groups):
            batch = np.array([groups[member] for member in members])
            batch_positions = np.array([positions[member] for member in members])
            additions = self._make_additions(batch, batch_positions, point, border)
            for index, member in enumerate(members):
                self._enter_addition(groups[member], additions, index)

    def _make_additions(
        self, groups: Ints, positions: Ints, point: Point, border: GramBorder | None
    ) -> Additions:
        """Score and bound groups (m, width), whose columns are at these positions of a point's."""
        n_parameters = len(self._root)
        information = _information_of(point)
        indices = self._objective.coefficient_indices(positions)
        # In a border, a group's products with itself follow its products with the model.
        own_indices = (
            indices[:, None] if border is None else n_parameters + np.arange(indices.shape[1])
        )
        derivatives = AdditionDerivatives(
            gradients=point.gradient[indices],
            cross=information[indices, :n_parameters],
            own=information[indices[..., None], own_indices],
        )
        base = BaseFit(
            self._model,
            Point(self._fit.parameters, self._point.deviance, self._point.gradient[:n_parameters]),
            self._information.diagonal(),
            self._root,
            self._anchor,
            self._discount,
        )
        additions = Additions(self._objective, base, groups, derivatives)
        if self._reach_finder is not None:
            additions.bound_gains(self._reach)
        return additions

    def start_addition(self, group: ColumnGroup) -> CandidateFit | None:
        """Set up the fit with these columns added, or return None if it is ill-conditioned."""
        self._prepare_additions([group])
        entry = self._additions[group]
        if entry is None:
            return None
        additions, index = entry
        return additions.start_fit(index)

    def start_removal(self, group: ColumnGroup) -> CandidateFit | None:
        """Set up the fit without these columns.

        The result is None if that model is ill-conditioned, or the group has a part in separation.
        """
        objective = self._objective
        model = [column for column in self._model if column not in group]
        kept = objective.submodel_indices(self._model, model)
        start = compute_removal_start(self._fit.parameters, self._information, kept)
        n_diverging = np.count_nonzero(self._diverging)
        if start is None or (n_diverging and np.count_nonzero(self._diverging[kept]) < n_diverging):
            return None
        return CandidateFit(
            objective,
            model,
            start.point,
            start.inverse,
            self._anchor,
            self._reach,
            has_finite_optimum=objective.likelihood.regular,
        )


def _wald_statistics(parameters: Floats, covariance: Floats, indices: Ints) -> Floats:
    """Return b' inv(V) b for each of m groups of parameters, whose indices are (m, d)."""
    if indices.shape[1] == 1:
        return (parameters * parameters / covariance.diagonal())[indices[:, 0]]
    coefficients = parameters[indices][..., None]
    covariances = covariance[indices[:, :, None], indices[:, None, :]]
    return (coefficients * np.linalg.solve(covariances, coefficients)).sum(axis=(1, 2))


def _information_of(point: Point) -> Floats:
    """Return the information of a point that was evaluated with it."""
    assert point.information is not None
    return point.information
