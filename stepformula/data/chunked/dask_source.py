"""A Dask DataFrame: partitions are reduced where they live, and the parts merged as a tree."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import pandas as pd

from stepformula.core.threads import one_blas_thread
from stepformula.data.chunked.source import Work
from stepformula.data.memory import intake
from stepformula.data.memory.source import formula_on
from stepformula.data.response import ResponseReader
from stepformula.display.progress import Progress
from stepformula.errors import InputError, import_extra
from stepformula.formula.formula import Formula
from stepformula.formula.values.table_columns import column_labels
from stepformula.options import Options

_BRANCHES = 4  # parts that one task merges


def is_dask(data: Any) -> bool:
    return hasattr(type(data), "__dask_graph__")


class Partitions:
    """Runs on whatever scheduler Dask is set to. Only the last part reaches the client."""

    name = "a Dask DataFrame"
    steadying = "Every pass must give the same rows: seed what is random, or call .persist()."

    def __init__(self, frame: Any) -> None:
        if (
            not hasattr(type(frame), "to_delayed")
            or getattr(frame, "ndim", 0) != 2
            or not hasattr(frame, "columns")
        ):
            raise InputError(f"data: expected a Dask DataFrame, not a Dask {type(frame).__name__}.")
        self._frame, self._labels = frame, column_labels(frame.columns)
        self._partitions: list[Any] = []

    def formula(
        self, text: str, options: Options, aside: Iterable[Any], reader: ResponseReader | None
    ) -> Formula:
        return formula_on(text, pd.DataFrame(columns=self._frame.columns), options, aside, reader)

    def names(self) -> list[str]:
        return list(self._labels)

    def check_repeatable(self, reason: str) -> None:
        """A graph can be computed any number of times."""

    def rewind(self, reason: str) -> None:
        """Each pass computes the graph anew."""

    def fold(self, work: Work, progress: bool | None, title: str) -> Any:
        dask, plan = import_extra("dask", "dask"), work.plan
        if not self._partitions:  # with the columns chosen first, only those are read from a file
            self._partitions = self._frame[[self._labels[n] for n in plan.columns]].to_delayed()
        partitions, shared = self._partitions, dask.delayed(work, traverse=False)
        scheduler = dask.base.get_scheduler(collections=partitions)
        # scipy's QR keeps Python's global lock, so threads take turns in it and BLAS may spread.
        in_turn = plan.engine == "qr" and scheduler is dask.threaded.get
        parallel = len(partitions) > 1 and scheduler is not dask.local.get_sync and not in_turn
        level = leaves = [
            dask.delayed(_summarise)(shared, partition, f"partition {at}", parallel)
            for at, partition in enumerate(partitions)
        ]
        while len(level) > 1:
            groups = (level[at : at + _BRANCHES] for at in range(0, len(level), _BRANCHES))
            level = [dask.delayed(_merge)(shared, *group) for group in groups]
        client = getattr(scheduler, "__self__", None)
        # Dask's workers take the cores. This holds BLAS back for those that are our own threads.
        with (
            one_blas_thread() if parallel else nullcontext(),
            Progress(progress, title, "partitions", len(leaves)) as bar,
        ):
            if hasattr(client, "scheduler_info"):
                return _on_cluster(client, level[0], [dask.delayed(bool)(x) for x in leaves], bar)
            return _locally(level[0], {leaf.key for leaf in leaves}, bar)


def _summarise(work: Work, partition: pd.DataFrame, where: str, parallel: bool) -> Any:
    """One partition's task, which holds BLAS back where a worker is a process of its own."""
    with one_blas_thread() if parallel else nullcontext():
        return work.summarise(work.plan, intake.as_frame(partition), where)


def _merge(work: Work, *parts: Any) -> Any:
    return work.merge(work.plan, *parts)


def _locally(root: Any, leaves: set[Any], bar: Progress) -> Any:
    """Compute on a scheduler of this machine, advancing the bar as each partition is done."""

    def finished(key: Any, *details: Any) -> None:
        if key in leaves:
            bar.advance()

    # Dask drops the user's callbacks, such as a ProgressBar, once it is given any. Ours is not
    # registered beside them, since every thread's computations would then call it.
    registered = import_extra("dask.callbacks", "dask").Callback.active
    return root.compute(callbacks=[*registered, (None, None, None, finished, None)])


def _on_cluster(client: Any, root: Any, marks: list[Any], bar: Progress) -> Any:
    """The bar follows `marks`, as to watch the parts themselves would keep them all in memory."""
    distributed = import_extra("distributed", "dask")
    result, *futures = client.compute([root, *marks])
    try:
        for future in distributed.as_completed(futures, loop=client.loop):
            if future.status == "error":
                future.result()
            future.release()
            bar.advance()
        return result.result()
    finally:
        client.cancel([result, *futures])
