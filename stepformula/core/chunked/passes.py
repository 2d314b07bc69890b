"""Let many fits share their passes over chunked data.

A pass is one reading of all the chunks. Reading costs far more than computing, so a step of a
search should read the data once for all its candidate models' gradients, and not once for each. A
fit is ordinary code that sometimes calls `PassScheduler.aggregate` for a sum over all rows.
`map_batched` runs many fits in a plain loop:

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
_Sums = dict[bytes, Floats]  # the computed value of each aggregation, which is pickled as the key


class ModelEvaluation(NamedTuple):
    """The derivatives of a model at a point."""

    model: list[int]
    observed: bool  # whether the point has the observed information rather than the expected
    point: Point


@dataclass
class Checkpoint:
    """A solver as it was after its last complete iteration."""

    solver: IterativeSolver[Any]
    evaluation: ModelEvaluation | None  # the latest derivatives of the solver's model at that time
    sums: _Sums = field(default_factory=dict)  # those computed so far for its next iteration


@dataclass
class BatchedCall:
    """What one call of `map_batched`'s function keeps between its attempts."""

    sums: _Sums = field(default_factory=dict)  # those that it requested outside any solver
    checkpoints: dict[Hashable, Checkpoint] = field(default_factory=dict)
    active_checkpoint: Checkpoint | None = None  # that of the solver which is iterating, if one is


class _PassNeeded(Exception):
    """Interrupts a call until the values of some aggregations have been stored in `destination`."""

    def __init__(self, aggregations: dict[bytes, Aggregation], destination: _Sums) -> None:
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
        """Return the values of the aggregations, which all come from one pass.

        Outside `map_batched` the pass is made at once. Inside it, the values are returned if an
        earlier pass computed them for this call, and otherwise the call is interrupted.
        """
        call = self.current_call
        if call is None:
            return self._one_pass(aggregations)

        known = call.sums if call.active_checkpoint is None else call.active_checkpoint.sums
        keys = [pickle.dumps(aggregation) for aggregation in aggregations]
        if not all(key in known for key in keys):
            raise _PassNeeded(dict(zip(keys, aggregations)), destination=known)
        return [known[key].copy() for key in keys]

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

    def _make_shared_pass(self, requests: list[tuple[dict[bytes, Aggregation], _Sums]]) -> None:
        """Compute each distinct aggregation once, and store it for every call that needs it."""
        distinct: dict[bytes, Aggregation] = {}
        for aggregations, _ in requests:
            distinct.update(aggregations)
        values = dict(zip(distinct, self._one_pass(list(distinct.values()))))
        for aggregations, destination in requests:
            destination.update({key: values[key] for key in aggregations})
