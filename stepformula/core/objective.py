"""A likelihood as a function of the coefficients of any columns of a design.

Everything that reads rows is here, each as one pass that adds up, or takes the largest of, a
figure for each block of rows. The fitting and the bounds above see only small arrays.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

from stepformula.core.arrays import SAFE_INVERSE_NORM, Floats, Ints, invert_triangle
from stepformula.core.columns import Border, Columns
from stepformula.core.likelihoods.base import Likelihood

Model = Sequence[int]  # columns of the design
RowSum = Callable[[Any, Floats, Floats], float]  # of a likelihood, a predictor and ancillaries
Item = TypeVar("Item")
Result = TypeVar("Result")

_SMALL = 2**18  # numbers that may be copied, whatever share of the design they are
_FAR = 30.0  # a predictor beyond which a logistic row's information is lost in rounding


class Point(NamedTuple):
    """The likelihood at some parameters."""

    parameters: Floats
    deviance: float
    gradient: Floats
    information: Floats | None = None
    distance: float = 0.0  # of the predictor from an origin, if one was given


class Objective:
    """`design` has one column a row, at a common scale. One thread may use an instance."""

    def __init__(self, design: Floats, likelihood: Likelihood) -> None:
        self.design, self.likelihood = design, likelihood
        room = min(max(int(len(design) * likelihood.spare), _SMALL // design.shape[1]), len(design))
        self._work = np.empty((room, design.shape[1]))
        self._last: tuple[list[int], Columns] | None = None
        self._slots: dict[int, int] = {}  # of the columns that are in `_work`
        self._sizes: dict[tuple[int, ...], float] = {}
        self._informed: tuple[tuple[Any, ...], Point] | None = None  # the last with information

    def under(self, likelihood: Likelihood) -> "Objective":
        """The same design under another likelihood."""
        return Objective(self.design, likelihood)

    def each(
        self, function: Callable[[Item], Result], items: Sequence[Item], size: int
    ) -> list[Result]:
        """Independent work on models of about `size` parameters, which may share its passes."""
        return [function(item) for item in items]

    def columns(self, model: Model) -> Columns:
        """A model's columns, valid until those of another model are asked for.

        A few are copied side by side, and stay there for the next model. Many are left in the
        design.
        """
        if self._last is None or self._last[0] != (model := list(model)):
            self._last = list(model), self._gather(model)
        return self._last[1]

    def _gather(self, model: Model) -> Columns:
        slots, width = self._slots, max(model, default=-1) + 1
        if len(model) > len(self._work) or 4 * len(model) >= 3 * width:
            return Columns(self.design[:width], np.array(model, dtype=np.intp))
        if missing := [column for column in model if column not in slots]:
            kept = {slots[column] for column in model if column in slots}
            free = (slot for slot in range(len(self._work)) if slot not in kept)
            loaded = dict(zip(free, missing))
            slots = self._slots = {c: slot for c, slot in slots.items() if slot not in loaded}
            for slot, column in loaded.items():
                self._work[slot], slots[column] = self.design[column], slot
        at = [slots[column] for column in model]
        return Columns(self._work[: max(at) + 1], np.array(at, dtype=np.intp))

    def blocks(
        self, model: Model, parameters: Floats
    ) -> Iterator[tuple[slice, Likelihood, Columns, Floats]]:
        """Each block's rows, likelihood, columns and predictor."""
        whole, coefficients = self.columns(model), self.likelihood.split(parameters)[0]
        for rows, block in self.likelihood.blocks():
            columns = whole.of_rows(rows)
            yield rows, block, columns, columns.combine(coefficients)

    def predictor(self, model: Model, parameters: Floats) -> Floats:
        """The linear predictor of all rows, without the offset."""
        return self.columns(model).combine(self.likelihood.split(parameters)[0])

    def total(self, function: RowSum, model: Model, parameters: Floats) -> float:
        """A figure that adds up over the rows, at a model's parameters."""
        ancillary, blocks = self.likelihood.split(parameters)[1], self.blocks(model, parameters)
        return sum(function(block, predictor, ancillary) for _, block, _, predictor in blocks)

    def evaluate(
        self,
        model: Model,
        parameters: Floats,
        observed: bool | None = None,
        origin: Floats | None = None,
        transform: Floats | None = None,
        border: Border | None = None,
    ) -> Point:
        """The deviance and the gradient, and the information unless `observed` is None.

        `origin` is a predictor to measure the distance from. With a `transform`, the derivatives
        are those with respect to the coefficients of the columns X @ transform. With a `border`,
        only that part of the information is found.
        """
        key = None
        if observed is not None and origin is None and transform is None and border is None:
            key = tuple(model), parameters.tobytes(), observed or self.likelihood.canonical
            if self._informed is not None and self._informed[0] == key:
                return self._informed[1]  # a fit's last pass is also that of its covariance
        count, size = self.likelihood.n_ancillary, len(parameters)
        deviance, distance, gradient = 0.0, 0.0, np.zeros(size)
        information = None if observed is None else np.zeros((size, size))
        ancillary = parameters[:count]
        for rows, block, columns, predictor in self.blocks(model, parameters):
            columns.transform, columns.border = transform, border
            part = block.derivatives(predictor, ancillary)
            deviance += part.deviance
            if not deviance < np.inf:
                return Point(parameters, np.inf, gradient, information)
            if count:
                gradient[:count] += part.ancillary
            gradient[count:] += columns.project(part.scores).ravel()
            if information is not None:
                information += block.information_matrix(
                    columns, predictor, ancillary, bool(observed)
                )
            if origin is not None:
                distance = max(distance, block.distance(predictor - origin[..., rows]))
        point = Point(parameters, deviance, gradient, information, distance)
        if key is not None:
            self._informed = key, point
        return point

    def root(self, model: Model, point: Point, observed: bool = False) -> Floats:
        """A matrix S such that SS' is the inverse of the point's information.

        Cross-products lose digits where columns are nearly dependent, or separation has emptied a
        direction. They are then taken again of columns that the first attempt has made nearly
        orthogonal, which is as accurate as a QR factorisation (Fukaya and others 2020).

        Where the `observed` information is not positive definite, the expected takes its place.
        """
        information, size = point.information, len(point.parameters)
        count, equations = self.likelihood.n_ancillary, self.likelihood.equations
        transform = whole = None
        for attempt in range(3):
            assert information is not None
            if (root := inverse_root(information)) is not None:
                break
            finite = np.isfinite(information).all()
            if (
                observed
                and not self.likelihood.canonical
                and (not finite or _indefinite(information))
            ):
                return self.root(model, self.evaluate(model, point.parameters, observed=False))
            if not finite:
                return np.full((size, size), np.nan)
            if attempt == 2:
                root = _shifted_root(information)
                break
            own = information[count:, count:].reshape((len(model), equations) * 2)
            further = (_shifted_root if attempt else _floored_root)(np.trace(own, axis1=1, axis2=3))
            # The ancillary parameters are not transformed, so the columns keep the weights' unit.
            further *= np.sqrt(self.likelihood.typical_weight)
            transform = further if transform is None else transform @ further
            whole = np.eye(size)
            whole[count:, count:] = np.kron(transform, np.eye(equations))
            information = self.evaluate(model, point.parameters, observed, transform=transform)[3]
        assert root is not None
        return root if whole is None else whole @ root

    def pace(
        self, model: Model, parameters: Floats, step: Floats, limit: float, far: bool
    ) -> float:
        """The most that a step moves a predictor that could run off to infinity.

        The move of one that is far out already, as an outlier's is, counts in proportion if `far`
        and otherwise not at all. If the pace is plainly within `limit`, no pass is made to find it.
        """
        if (ceiling := self.most_pace(model, step)) <= limit:
            return ceiling
        fastest, change = 0.0, self.likelihood.split(step)[0]
        for _, block, columns, predictor in self.blocks(model, parameters):
            pace = np.abs(columns.combine(change))
            if block.edge is not None:
                pace *= block.edge
            if max(predictor.max(), -predictor.min()) > _FAR:
                size = np.abs(predictor) / _FAR
                pace = pace / np.maximum(1.0, size) if far else pace[size < 1]
            fastest = pace.max(initial=fastest)
        return float(fastest)

    def most_pace(self, model: Model, step: Floats) -> float:
        """A bound on how far a step moves any predictor, from the columns' sizes alone."""
        sizes = np.array([self.size((column,)) for column in model])
        return float(np.max(sizes @ np.abs(self.likelihood.split(step)[0])))

    def longest_row(self, model: Model, root: Floats) -> float:
        """The largest norm of x @ root over the rows x of a model's columns."""
        longest, whole = 0.0, self.columns(model)
        for first in range(0, self.design.shape[1], whole.piece_size):
            image = whole.of_rows(slice(first, first + whole.piece_size)).combine(root)
            longest = max(longest, np.einsum("ij,ij->j", image, image).max())
        return float(np.sqrt(longest))

    def size(self, group: tuple[int, ...]) -> float:
        """The largest norm of a row of these columns."""
        if group not in self._sizes:
            if len(group) == 1:
                size = max(self.design[group[0]].max(), -self.design[group[0]].min())
            else:
                size = np.sqrt(np.max(sum(self.design[column] ** 2 for column in group)))
            self._sizes[group] = float(size)
        return self._sizes[group]

    def places(self, positions: Sequence[int] | Sequence[Sequence[int]]) -> Ints:
        """Where the coefficients of a model's columns at these positions are in its parameters."""
        equations, at = self.likelihood.equations, np.asarray(positions, dtype=np.intp)
        places = at[..., None] * equations + np.arange(equations) + self.likelihood.n_ancillary
        return places.reshape(*at.shape[:-1], -1)

    def shared(self, model: Model, part: Model) -> Ints:
        """Where all parameters of a part of a model are in the model's."""
        position = {column: at for at, column in enumerate(model)}
        places = self.places([position[column] for column in part])
        return np.concatenate([np.arange(self.likelihood.n_ancillary), places])

    def carry(self, parameters: Floats, model: Model, target: Model) -> Floats:
        """One model's parameters as another's, with zeros for the columns that are new."""
        coefficients, ancillary = self.likelihood.split(parameters)
        position = {column: at for at, column in enumerate(model)}
        padded = np.concatenate([coefficients, np.zeros((1, *self.likelihood.shape))])
        return np.append(ancillary, padded[[position.get(column, -1) for column in target]])


def inverse_root(information: Floats, limit: float = SAFE_INVERSE_NORM) -> Floats | None:
    """S with SS' = inv(information), or None unless the matrix is positive definite.

    The `limit` is on the norm of the inverse of its unit-diagonal form.
    """
    if not len(information):
        return information
    if not information.diagonal().min() > 1e-280:
        return None
    scale = np.sqrt(information.diagonal())[:, None]
    upper, failed = lapack.dpotrf((information / scale / scale.T).T, overwrite_a=True)
    if failed or not lapack.dpocon(upper, 1.0)[0] > 1 / limit:
        return None
    return invert_triangle(upper) / scale


def _indefinite(information: Floats) -> bool:
    """Whether some direction has negative information, by more than rounding could explain."""
    scale = np.sqrt(np.abs(information.diagonal())) + 1e-100
    return bool(np.linalg.eigvalsh(information / scale / scale[:, None])[0] < -1e-6)


def _floored_root(information: Floats) -> Floats:
    """As `inverse_root`, with the eigenvalues that are lost in rounding raised to that level.

    Its columns run from the best determined direction to the worst.
    """
    values, vectors = np.linalg.eigh(information)
    values = np.abs(values)
    return (vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=0.0) + 1e-100)))[
        :, ::-1
    ]


def _shifted_root(information: Floats) -> Floats:
    """As `_floored_root`, but triangular, so that directions keep their order."""
    values = np.linalg.eigvalsh(information)
    shift = 1e-14 * values.max(initial=0.0) - 2 * values.min(initial=0.0) + 1e-100
    return invert_triangle(np.linalg.cholesky(information + shift * np.eye(len(values))).T)
