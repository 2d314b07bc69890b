"""Timing a call beside its peer in alternating rounds, and reporting the range over the rounds."""

import argparse
import io
import time

import numpy as np
import pandas as pd

from stepformula import step

ROUNDS = 3


def from_parquet(frame):
    """The frame as `read_parquet` returns it."""
    return pd.read_parquet(io.BytesIO(frame.to_parquet()))


def search(formula, frame, **options):
    """A function that runs the whole search, and returns the selected terms."""

    def call():
        result = step(formula, frame, **options)
        _ = result.params, result.bse, result.history
        return result.selected

    return call


def median_time(work, calls):
    time.sleep(0.3)  # for the threads of another library to stop spinning
    times = []
    for _ in range(calls):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def span(values, unit=""):
    return f"{min(values):.3g} to {max(values):.3g}{unit}"


def race(time_ours, peer, time_peer, target=None):
    """Print both times and their ratio. `target` is the most that ours may be, over the peer's."""
    ours, theirs = np.array([(time_ours(), time_peer()) for _ in range(ROUNDS)]).T
    line = f"  stepformula {span(ours, ' s')}, {peer} {span(theirs, ' s')}: "
    line += f"{span(ours / theirs)} times its time, {span(theirs / ours)} times as fast"
    if target is not None:
        n_met = int((ours / theirs <= target).sum())
        line += f" (at most {target:.3g} of its time: met in {n_met} of {ROUNDS} rounds)"
    print(line, flush=True)


def main(description, *workloads):
    """Run the workloads that the command line names, or all."""
    by_name = {workload.__name__: workload for workload in workloads}
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(by_name)}")
    for name in parser.parse_args().workloads or by_name:
        print(by_name[name].__doc__, flush=True)
        by_name[name]()
