"""A logistic search on Parquet files that are larger than the memory allowed.

    python tests/benchmarks/large_glm.py [--rows 10000000] [--direction forward] [--workers 0]

The files go to a temporary folder, 250 bytes a row, and are deleted. The search runs in a fresh
process, on batches from pyarrow or, with --workers, on a Dask cluster of so many processes. It
fails if the peak memory of all its processes together passes the cap.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from stepformula import step

COLUMNS, ACTIVE, EFFECT, CHUNK = 30, 10, 0.3, 100_000
OPTIONS = {"family": "binomial", "criterion": "bic"}


def write(folder, rows):
    """Neighbouring columns are correlated 0.5, and every third has an effect."""
    for start in range(0, rows, CHUNK):
        rng = np.random.default_rng(start)
        x = rng.standard_normal((COLUMNS, min(CHUNK, rows - start)))
        for j in range(1, COLUMNS):
            x[j] = 0.5 * x[j - 1] + 0.75**0.5 * x[j]
        frame = pd.DataFrame(x.T).add_prefix("x")
        frame["y"] = (rng.logistic(size=len(frame)) < EFFECT * x[::3].sum(axis=0) - 1).astype(int)
        frame.to_parquet(folder / f"{start:012}.parquet", use_dictionary=False)


def peak_megabytes():
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def on_batches(folder, direction):
    def chunks():
        passes.append(None)
        for path in sorted(folder.iterdir()):
            yield pq.read_table(path)

    passes = []
    step("y ~ x0", next(chunks())[:1000], **OPTIONS)  # so that the imports are done
    began = time.perf_counter()
    for _ in chunks():
        pass
    reading, began = time.perf_counter() - began, time.perf_counter()
    result = step("y ~ .", chunks, direction=direction, **OPTIONS)
    seconds, count = time.perf_counter() - began, len(passes) - 2
    print(f"{count} passes, each {seconds / count / reading:.1f} times as long as reading alone")
    return result, seconds, peak_megabytes()


def on_cluster(folder, direction, workers):
    import dask
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    # By default a worker on Linux gives each freed array back to the system, which is slow.
    heap = {"MALLOC_TRIM_THRESHOLD_": 2**26, "MALLOC_MMAP_THRESHOLD_": 2**25}
    dask.config.set({f"distributed.nanny.pre-spawn-environ.{k}": v for k, v in heap.items()})
    pages = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": pages}
    settings |= {"n_workers": workers, "threads_per_worker": 1}
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        began = time.perf_counter()
        result = step("y ~ .", dd.read_parquet(folder), direction=direction, **OPTIONS)
        seconds = time.perf_counter() - began
        return result, seconds, peak_megabytes() + sum(client.run(peak_megabytes).values())


def measure(folder, given):
    if given.workers:
        result, seconds, peak = on_cluster(folder, given.direction, given.workers)
    else:
        result, seconds, peak = on_batches(folder, given.direction)
    steps, fits = len(result.history) - 1, len(result.candidates)
    print(f"{steps} steps and {fits} candidates in {seconds:.0f} s; peak memory {peak:,.0f} MB")
    assert result.nobs == given.rows
    assert set(result.selected) >= {f"x{3 * j}" for j in range(ACTIVE)}, result.selected
    assert abs(result.params["x3"] - EFFECT) < 5 * result.bse["x3"]
    assert peak < given.cap, f"the cap is {given.cap:,} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--direction", default="forward", choices=["forward", "backward", "both"])
    parser.add_argument("--workers", type=int, default=0)
    parser.add_argument("--cap", type=int, default=2000, help="in MB")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        write(folder := Path(name), given.rows)
        size = sum(path.stat().st_size for path in folder.iterdir()) / 1e6
        print(f"{given.rows:,} rows of {COLUMNS} columns, {size:,.0f} MB, {given.direction}")
        # A peak cannot be reset, so the search has a process of its own.
        search = multiprocessing.get_context("spawn").Process(target=measure, args=(folder, given))
        search.start()
        search.join()
    sys.exit(search.exitcode)


if __name__ == "__main__":
    main()
