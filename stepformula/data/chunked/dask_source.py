"""A Dask DataFrame as a source of chunks.

Each partition is a chunk. A *pass*, or reading of all the chunks, is one Dask graph: a task
processes each partition on the worker that holds it, and further tasks merge the results as a tree.
The graph runs on whichever scheduler Dask is set to (threads, processes or a cluster), and only the
last result comes back to the caller.

Dask is an optional dependency, so it is imported only when a pass is run.
"""

from collections.abc import Hashable, Iterable
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import pandas as pd

from stepformula.core.threads import one_blas_thread
from stepformula.data.chunked.source import PassTask, Result
from stepformula.data.memory import to_pandas
from stepformula.data.memory.source import read_formula_for_table
from stepformula.data.response import ResponseReader
from stepformula.display.progress import Progress
from stepformula.errors import InputError, import_extra
from stepformula.formula.formula import Formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options

if TYPE_CHECKING:
    from dask.delayed import Delayed
    from distributed import Client

_RESULTS_PER_MERGE = 4  # the number of branches at each node of the tree


def is_dask(data: Any) -> bool:
    """Return whether the data is any Dask collection, without importing Dask."""
    return hasattr(type(data), "__dask_graph__")


class DaskSource:
    """The partitions of a Dask DataFrame, with the methods of the `ChunkSource` protocol."""

    name = "a Dask DataFrame"
    same_rows_advice = (
        "Every pass must give the same rows: seed what is random, or call .persist()."
    )

    def __init__(self, frame: Any) -> None:
        is_data_frame = (
            hasattr(type(frame), "to_delayed")
            and getattr(frame, "ndim", 0) == 2
            and hasattr(frame, "columns")
        )
        if not is_data_frame:
            raise InputError(f"data: expected a Dask DataFrame, not a Dask {type(frame).__name__}.")
        self._frame = frame
        self._label_by_name = column_labels(frame.columns)
        self._partitions: list[Delayed] = []  # made in the first pass, and used in all

    def read_formula(
        self,
        text: str,
        options: Options,
        row_arguments: Iterable[Any],
        reader: ResponseReader | None,
    ) -> Formula:
        """Return the formula, parsed against the frame's columns. No partition is computed.

        A dot in the formula leaves out the columns that `row_arguments` name. `reader` is the kind
        of model, or None for least squares.
        """
        return read_formula_for_table(
            text, pd.DataFrame(columns=self._frame.columns), options, row_arguments, reader
        )

    def column_names(self) -> list[str]:
        """Return the names of the frame's columns."""
        return list(self._label_by_name)

    def check_repeatable(self, reason: str) -> None:
        """Do nothing, since a Dask graph can be computed any number of times."""

    def rewind(self, reason: str) -> None:
        """Do nothing, since each pass computes its graph from the start."""

    def run_pass(self, task: PassTask[Result], progress: bool | None, title: str) -> Result:
        """Process every partition on Dask's current scheduler, and return the merged result.

        `task` has the function to apply to each partition, and the one that merges the results.
        `progress` is the user's option for progress bars, and `title` is the bar's label.
        """
        dask = import_extra("dask", "dask")
        if not self._partitions:
            # With the columns selected first, Dask reads only those from a file.
            labels = [self._label_by_name[name] for name in task.settings.columns]
            self._partitions = self._frame[labels].to_delayed()

        # Partitions that run at once already use the cores, so BLAS must not start more threads.
        # The exception is QR on Dask's threads: scipy holds Python's global lock during it, so only
        # one partition runs at a time.
        scheduler = dask.base.get_scheduler(collections=self._partitions)
        is_synchronous = scheduler is dask.local.get_sync
        threads_take_turns = task.settings.engine == "qr" and scheduler is dask.threaded.get
        limit_blas = len(self._partitions) > 1 and not is_synchronous and not threads_take_turns

        root, leaves = _build_graph(task, self._partitions, limit_blas)
        client = getattr(scheduler, "__self__", None)  # a cluster's scheduler is `Client.get`
        is_cluster = hasattr(client, "scheduler_info")
        with (
            one_blas_thread() if limit_blas else nullcontext(),  # for workers that are our threads
            Progress(progress, title, "partitions", len(leaves)) as bar,
        ):
            if is_cluster:
                return _compute_on_cluster(client, root, leaves, bar)
            return _compute_locally(root, leaves, bar)


def _build_graph(
    task: PassTask[Result], partitions: list["Delayed"], limit_blas: bool
) -> tuple["Delayed", list["Delayed"]]:
    """Return the root and the leaves of a pass's tree.

    A leaf is the result of one partition, and the root is the merged result of all.
    """
    dask = import_extra("dask", "dask")
    shared_task = dask.delayed(task, traverse=False)  # in the graph once, and not once a partition
    leaves = [
        dask.delayed(_summarise_partition)(
            shared_task, partition, f"partition {position}", limit_blas
        )
        for position, partition in enumerate(partitions)
    ]

    nodes = leaves
    while len(nodes) > 1:
        nodes = [
            dask.delayed(_merge_results)(shared_task, *nodes[first : first + _RESULTS_PER_MERGE])
            for first in range(0, len(nodes), _RESULTS_PER_MERGE)
        ]
    return nodes[0], leaves


def _summarise_partition(
    task: PassTask[Result], partition: pd.DataFrame, location: str, limit_blas: bool
) -> Result:
    """Return one partition's result. BLAS is limited here too, for a worker in another process."""
    with one_blas_thread() if limit_blas else nullcontext():
        return task.process_chunk(task.settings, to_pandas.as_frame(partition), location)


def _merge_results(task: PassTask[Result], *results: Result) -> Result:
    """Return the merged result of a node's branches."""
    return task.merge(task.settings, *results)


def _compute_locally(root: "Delayed", leaves: list["Delayed"], bar: Progress) -> Any:
    """Return the root's value from a scheduler of this machine, advancing the bar at each leaf."""
    leaf_keys = {leaf.key for leaf in leaves}

    def after_task(key: Hashable, *details: object) -> None:
        """Advance the bar if the task that has finished is a leaf."""
        if key in leaf_keys:
            bar.advance()

    # Dask drops the user's callbacks, such as a ProgressBar, once it is given any. Ours is not
    # registered beside them, since every thread's computations would then call it.
    users_callbacks = import_extra("dask.callbacks", "dask").Callback.active
    # Dask's order is: start, start_state, pretask, posttask, finish.
    our_callbacks = (None, None, None, after_task, None)
    return root.compute(callbacks=[*users_callbacks, our_callbacks])


def _compute_on_cluster(
    client: "Client", root: "Delayed", leaves: list["Delayed"], bar: Progress
) -> Any:
    """Return the root's value from a distributed cluster, advancing the bar at each leaf."""
    dask = import_extra("dask", "dask")
    distributed = import_extra("distributed", "dask")

    # A future for each leaf would keep all their results in memory. So the bar follows tiny tasks
    # that depend on the leaves.
    markers = [dask.delayed(bool)(leaf) for leaf in leaves]
    root_future, *marker_futures = client.compute([root, *markers])
    try:
        for future in distributed.as_completed(marker_futures, loop=client.loop):
            if future.status == "error":
                future.result()  # raises the partition's error without waiting for the others
            future.release()
            bar.advance()
        return root_future.result()
    finally:
        client.cancel([root_future, *marker_futures])
