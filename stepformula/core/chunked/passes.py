"""Let many fits share their passes over chunked data.

Reading the data costs far more than computing on it, so a step should read it once for all its
candidates' gradients, and not once for each. A fit is ordinary code that sometimes calls
`PassScheduler.aggregate` for a sum over all rows. `map_batched` runs many fits in a plain loop:

1. Call each unfinished fit. A fit that needs a sum which is not yet known is interrupted by an
   exception that names the sum.
2. Make one pass that computes all those sums.
3. Go back to 1. Each fit is called again, finds its sum, and gets further.

If three fits need 2, 4 and 5 sums in turn, the data is thus read 5 times rather than 11. A repeated
call does not repeat its Newton iterations: `ChunkedObjective.solve` resumes them from a
`Checkpoint`.
"""

import pickle
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from stepformula.core.arrays import Floats
from stepformula.core.newton.objective import Item, IterativeSolver, Point, Result


class Aggregation(NamedTuple):
    """A quantity to compute on each batch of rows, and the way to combine the batches' values.

    It is pickled, to be sent to the process that holds the rows.
    """

    function: Callable[..., Floats | float]  # of an `Objective` on one batch, and the arguments
    arguments: tuple[object, ...] = ()
    merge: Callable[[Floats, Floats], Floats] = np.add


# Reads all rows once, and returns the value of each aggregation.
Pass = Callable[[Sequence[Aggregation]], list[Floats]]
_Values = dict[bytes, Floats]  # by pickled aggregation


class ModelEvaluation(NamedTuple):
    """The derivatives of a model at a point."""

    model: list[int]
    observed: bool  # whether the point has the observed information rather than the expected
    point: Point


@dataclass
class Checkpoint:
    """A solver as it was after its last complete iteration."""

    solver: IterativeSolver[Any]
    evaluation: ModelEvaluation | None  # the last of the solver's model at that time
    values: _Values = field(default_factory=dict)  # those computed for its next iteration


@dataclass
class BatchedCall:
    """What one call of `map_batched`'s function keeps between its attempts."""

    values: _Values = field(default_factory=dict)  # those computed for it outside any solver
    checkpoints: dict[Hashable, Checkpoint] = field(default_factory=dict)
    running: Checkpoint | None = None  # that of the solver which is iterating, if one is


class _PassNeeded(Exception):
    """Interrupts a call until the values of some aggregations have been stored in `destination`."""

    def __init__(self, aggregations: dict[bytes, Aggregation], destination: _Values) -> None:
        self.aggregations = aggregations
        self.destination = destination


class PassScheduler:
    """Computes aggregations over all rows, in passes that are shared within `map_batched`.

    Attributes
    ----------
    current_call
        The call that `map_batched` is attempting, or None outside it.
    """

    def __init__(self, one_pass: Pass) -> None:
        self._one_pass = one_pass
        self.current_call: BatchedCall | None = None

    def aggregate(self, *aggregations: Aggregation) -> list[Floats]:
        """Return the values of the aggregations, which all come from one pass."""
        call = self.current_call
        if call is None:
            return self._one_pass(aggregations)

        values = call.values if call.running is None else call.running.values
        keys = [pickle.dumps(aggregation) for aggregation in aggregations]
        if not all(key in values for key in keys):
            raise _PassNeeded(dict(zip(keys, aggregations)), values)
        return [values[key].copy() for key in keys]

    def map_batched(
        self, function: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """Return the function's value for each item, in only as many passes as the slowest needs.

        The function is called repeatedly for an item, and must request the same aggregations each
        time.
        """
        if len(items) < 2 or self.current_call is not None:
            return [function(item) for item in items]

        results: dict[int, Result] = {}
        unfinished = {index: BatchedCall() for index in range(len(items))}
        while unfinished:
            requests = []
            for index in list(unfinished):
                self.current_call = unfinished[index]
                try:
                    results[index] = function(items[index])
                    del unfinished[index]
                except _PassNeeded as request:
                    requests.append((request.aggregations, request.destination))
                finally:
                    self.current_call = None
            if requests:
                self._make_shared_pass(requests)
        return [results[index] for index in range(len(items))]

    def _make_shared_pass(self, requests: list[tuple[dict[bytes, Aggregation], _Values]]) -> None:
        """Compute each distinct aggregation once, and store it for every call that needs it."""
        distinct: dict[bytes, Aggregation] = {}
        for aggregations, _ in requests:
            distinct.update(aggregations)
        values = dict(zip(distinct, self._one_pass(list(distinct.values()))))
        for aggregations, destination in requests:
            destination.update({key: values[key] for key in aggregations})
