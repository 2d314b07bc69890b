"""best_subsets() beside R's regsubsets and step, in one run. Needs Rscript with leaps.

    python tests/benchmarks/subsets.py [--no-r] [--scattered] [--seed N] [--threads N]

1,000 rows; neighbouring columns correlate 0.5; the first half of the coefficients are 1 and the
rest 0; noise sd 3. Our time is that of the whole call, from the DataFrame to the table, with the
kernel compiled: the least of several runs. R's is that of its search call alone. It takes minutes.
The logistic and the `within` workloads have ten real terms among 40.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from stepformula import all_subsets, best_subsets

LEAPS = """
    values <- matrix(readBin("{path}", "double", {rows} * ({columns} + 1)), {rows})
    x <- values[, 1:{columns}]; y <- values[, {columns} + 1]
    library(leaps)
    seconds <- system.time(fit <- regsubsets(x, y, nvmax = {columns}, really.big = TRUE))
    cat(seconds[["elapsed"]], "\\n")
    write.table(summary(fit)$which[, -1] + 0, row.names = FALSE, col.names = FALSE)
"""


STEP = """
    values <- matrix(readBin("{path}", "double", {rows} * ({columns} + 1)), {rows})
    d <- data.frame(values[, 1:{columns}], y = values[, {columns} + 1])
    seconds <- system.time(fit <- step(glm(y ~ ., binomial, d), k = log({rows}), trace = 0))
    cat(seconds[["elapsed"]], format(BIC(fit), digits = 12), sep = "\\n")
"""


def problem(columns, seed, scattered, rows=1000):
    """Return data in which half the columns have an effect: the first, or a `scattered` half."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((columns, rows))
    for j in range(1, columns):
        x[j] = 0.5 * x[j - 1] + 0.75**0.5 * x[j]
    active = rng.permutation(columns) if scattered else np.arange(columns)
    y = x[active[: columns // 2]].sum(axis=0) + 3 * rng.standard_normal(rows)
    return pd.DataFrame({f"x{j}": column for j, column in enumerate(x)} | {"y": y})


def sparse_problem(seed, rows, slope, logistic=False):
    """Return data with 40 columns, of which every fourth has this slope."""
    frame = problem(40, seed, scattered=False, rows=rows)
    rng = np.random.default_rng([seed, 1])
    signal = slope * frame.iloc[:, :40:4].sum(axis=1)
    if logistic:
        return frame.assign(y=1.0 * (signal + rng.logistic(size=rows) > 0))
    return frame.assign(y=signal + 3 * rng.standard_normal(rows))


def time_search(search, frame, runs, **options):
    """Return the least time of several runs, and the models found."""
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        table = search("y ~ .", frame, progress=False, **options).table
        times.append(time.perf_counter() - start)
    return min(times), table.terms.tolist()


def run_r(code, frame):
    """The lines that a script prints, given a table whose last column is the response."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.bin")
        script = Path(folder, "peer.R")
        frame.to_numpy().T.tofile(path)
        rows = len(frame)
        columns = frame.shape[1] - 1
        script.write_text(code.format(path=path.as_posix(), rows=rows, columns=columns))
        return subprocess.check_output(["Rscript", script], text=True).splitlines()


def leaps(frame):
    """Return the time of regsubsets, and its best model of each size from one term up."""
    names = frame.columns[:-1]
    seconds, *lines = run_r(LEAPS, frame)
    return float(seconds), [tuple(names[np.array(line.split()) == "1"]) for line in lines]


def report(name, seconds, peer=None, target=None, tool="leaps"):
    """Print our time, and beside it any time of the R `tool`, with their ratio and its target."""
    line = f"{name:<34}{seconds * 1e3:10.1f} ms"
    if peer is not None:
        line += f"   {tool} {peer:6.1f} s   ratio {peer / seconds:7,.0f}   target {target}"
    print(line, flush=True)


def logistic(seed, use_r):
    """The proven best by BIC, beside R's greedy backward search."""
    for slope in 0.5, 0.3:
        frame = sparse_problem(seed, 2000, slope, logistic=True)
        options = {"family": "binomial"}
        seconds, _ = time_search(best_subsets, frame, 3, criterion="bic", **options)
        peer = None
        if use_r:
            peer, greedy = map(float, run_r(STEP, frame))
            if (
                best_subsets("y ~ .", frame, criterion="bic", **options).table.bic[0]
                > greedy + 1e-6
            ):
                raise SystemExit("R's step found a better model.")
        report(f"logistic 2,000 x 40, slopes {slope}", seconds, peer, 1, "step")


def within(seed, threads):
    """Every model within 6 of the best BIC, beside the best alone."""
    frame = sparse_problem(seed, 1000, 1.0)
    options = {"criterion": "bic", "threads": threads}
    alone, _ = time_search(best_subsets, frame, 15, **options)
    seconds, models = time_search(best_subsets, frame, 15, within=6, **options)
    report(f"{len(models)} models within 6, 40 columns", seconds)
    print(f"    {seconds / alone:.1f} times the best alone; target at most 5")


def aliased(seed, threads):
    """The best of every size, with ten of 30 columns repeated, and with six sums of two."""
    frame = problem(30, seed, scattered=False)
    copies = {f"copy{j}": 2 * frame[f"x{j}"] + 1 for j in range(10)}
    sums = {f"sum{j}": frame[f"x{j}"] + frame[f"x{j + 1}"] for j in range(0, 18, 3)}
    for name, extra in {"alone": {}, "and 10 copies": copies, "and 6 sums": sums}.items():
        seconds, _ = time_search(best_subsets, frame.assign(**extra), 3, threads=threads)
        report(f"30 columns {name}", seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--no-r", action="store_true", help="skip R")
    parser.add_argument("--scattered", action="store_true", help="shuffle the coefficients: harder")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    given = parser.parse_args()
    peer = None
    for columns, target in (35, 200), (40, 500):
        frame = problem(columns, given.seed, given.scattered)
        seconds, models = time_search(best_subsets, frame, 15, threads=given.threads)
        if not given.no_r:
            peer, expected = leaps(frame)
            if models[1:] != expected:
                raise SystemExit(f"The models differ from leaps' at {columns} columns.")
        report(f"best of every size, {columns} columns", seconds, peer, target)
    frame = problem(80, given.seed, given.scattered)
    seconds, _ = time_search(best_subsets, frame, 15, criterion="bic", threads=given.threads)
    report("best by BIC, 80 columns", seconds)
    frame = problem(20, given.seed, given.scattered)
    report("all subsets, 20 columns", time_search(all_subsets, frame, 2)[0])
    within(given.seed, given.threads)
    aliased(given.seed, given.threads)
    logistic(given.seed, not given.no_r)


if __name__ == "__main__":
    main()
