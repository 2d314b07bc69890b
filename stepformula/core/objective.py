"""A likelihood as a function of the coefficients of any columns of a design.

Everything that reads rows is here, each as one pass that adds up, or takes the largest of, a
figure for each block of rows. The fitting and the bounds above see only small arrays.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stepformula.core.arrays import Floats, Ints, invert_triangle, safe_cholesky
from stepformula.core.columns import Columns
from stepformula.core.likelihoods.base import Likelihood

Model = Sequence[int]  # columns of the design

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
        self._work = np.empty((0, design.shape[1]))
        self._slots: dict[int, int] = {}  # of the columns that are in `_work`
        self._sizes: dict[tuple[int, ...], float] = {}

    def columns(self, model: Model) -> Columns:
        """A model's columns, valid until the next call.

        A few are copied side by side, and stay there for the next model. Many are left in the
        design, where multiplying the others by 0 costs less than a copy would.
        """
        room, slots = len(self.design) // 4, self._slots
        if len(model) > room:
            return Columns(self.design[: max(model) + 1], np.array(model, dtype=np.intp))
        if missing := [column for column in model if column not in slots]:
            if not len(self._work):
                self._work = np.zeros((room, self.design.shape[1]))
            kept = {slots[column] for column in model if column in slots}
            free = (slot for slot in range(room) if slot not in kept)
            loaded = dict(zip(free, missing))
            slots = self._slots = {c: slot for c, slot in slots.items() if slot not in loaded}
            for slot, column in loaded.items():
                self._work[slot], slots[column] = self.design[column], slot
        at = [slots[column] for column in model]
        return Columns(self._work[: max(at, default=-1) + 1], np.array(at, dtype=np.intp))

    def blocks(
        self, model: Model, parameters: Floats, transform: Floats | None = None
    ) -> Iterator[tuple[slice, Likelihood, Columns, Floats]]:
        """Each block's rows, likelihood, columns and predictor. The transform is for columns."""
        whole, coefficients = self.columns(model), self.likelihood.split(parameters)[0]
        for rows, block in self.likelihood.blocks():
            columns = whole.of_rows(rows)
            predictor = columns.combine(coefficients)
            if transform is not None:
                columns = replace(columns, transform=transform)
            yield rows, block, columns, predictor

    def predictor(self, model: Model, parameters: Floats) -> Floats:
        """The linear predictor of all rows, without the offset."""
        return self.columns(model).combine(self.likelihood.split(parameters)[0])

    def evaluate(
        self,
        model: Model,
        parameters: Floats,
        observed: bool | None = None,
        origin: Floats | None = None,
        transform: Floats | None = None,
    ) -> Point:
        """The deviance and the gradient, and the information unless `observed` is None.

        `origin` is a predictor to measure the distance from. With a `transform`, the derivatives
        are those with respect to the coefficients of the columns X @ transform.
        """
        count, size = self.likelihood.n_ancillary, len(parameters)
        deviance, distance, gradient = 0.0, 0.0, np.zeros(size)
        information = None if observed is None else np.zeros((size, size))
        ancillary = parameters[:count]
        for rows, block, columns, predictor in self.blocks(model, parameters, transform):
            part = block.derivatives(predictor, ancillary)
            deviance += part.deviance
            if not deviance < np.inf:
                return Point(parameters, np.inf, gradient, information)
            gradient[:count] += part.ancillary
            gradient[count:] += columns.project(part.scores).ravel()
            if information is not None:
                information += block.information_matrix(
                    columns, predictor, ancillary, bool(observed)
                )
            if origin is not None:
                distance = max(distance, block.distance(predictor - origin[..., rows]))
        return Point(parameters, deviance, gradient, information, distance)

    def root(self, model: Model, point: Point, observed: bool = False) -> Floats:
        """A matrix S such that SS' is the inverse of the point's information.

        Cross-products lose digits where columns are nearly dependent, or separation has emptied a
        direction. They are then taken again of columns that the first attempt has made nearly
        orthogonal, which is as accurate as a QR factorisation (Fukaya and others 2020).
        """
        information, size = point.information, len(point.parameters)
        assert information is not None
        count, equations = self.likelihood.n_ancillary, self.likelihood.equations
        transform, whole = np.eye(len(model)), np.eye(size)
        for attempt in range(3):
            if (root := inverse_root(information)) is not None:
                return whole @ root if attempt else root
            if not np.isfinite(information).all():
                return np.full((size, size), np.nan)
            if attempt < 2:
                own = information[count:, count:].reshape((len(model), equations) * 2)
                transform = transform @ _floored_root(np.trace(own, axis1=1, axis2=3))
                whole[count:, count:] = np.kron(transform, np.eye(equations))
                information = self.evaluate(model, point.parameters, observed, None, transform)[3]
                assert information is not None
        return whole @ _floored_root(information)

    def pace(
        self, model: Model, parameters: Floats, step: Floats, limit: float, far: bool
    ) -> float:
        """The most that a step moves a predictor that could run off to infinity.

        The move of one that is far out already, as an outlier's is, counts in proportion if `far`
        and otherwise not at all. If the pace is plainly within `limit`, no pass is made to find it.
        """
        fastest, change = 0.0, self.likelihood.split(step)[0]
        ceiling = np.max(np.array([self.size((column,)) for column in model]) @ np.abs(change))
        if ceiling <= limit:
            return float(ceiling)
        for _, block, columns, predictor in self.blocks(model, parameters):
            pace = np.abs(columns.combine(change))
            if block.edge is not None:
                pace *= block.edge
            if max(predictor.max(), -predictor.min()) > _FAR:
                size = np.abs(predictor) / _FAR
                pace = pace / np.maximum(1.0, size) if far else pace[size < 1]
            fastest = pace.max(initial=fastest)
        return float(fastest)

    def longest_row(self, model: Model, root: Floats) -> float:
        """The largest norm of x @ root over the rows x of a model's columns."""
        longest = 0.0
        for _, piece in self.columns(model).pieces():
            image = root.T @ piece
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


def inverse_root(information: Floats) -> Floats | None:
    """S with SS' = inv(information), or None unless it is safely positive definite."""
    if not len(information):
        return information
    upper = safe_cholesky(information)
    return None if upper is None or len(upper) < len(information) else invert_triangle(upper)


def _floored_root(information: Floats) -> Floats:
    """As `inverse_root`, with the eigenvalues that are lost in rounding raised to that level."""
    values, vectors = np.linalg.eigh(information)
    values = np.abs(values)
    return vectors / np.sqrt(np.maximum(values, 1e-15 * values.max(initial=0.0) + 1e-100))
