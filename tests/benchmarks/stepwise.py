"""step() beside its peers, in one run. Needs Rscript with the leaps package for the R peers.

    python tests/benchmarks/stepwise.py [--no-r] [workload ...]

Our time is that of the whole call, from the DataFrame to selected, params, bse and history: the
least of several runs. R's time is that of its search call alone, with the data already loaded.
"""

import argparse
import io
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from threadpoolctl import threadpool_limits

from stepformula import datasets, step


def correlated(rows, columns, active, seed=0, correlation=0.5):
    """Neighbours correlate; evenly spread active columns have coefficient 1; the noise has sd 1."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((columns, rows))
    for j in range(1, columns):
        x[j] = correlation * x[j - 1] + (1 - correlation**2) ** 0.5 * x[j]
    signal = x[:: columns // active][:active].sum(axis=0)
    data = {f"x{j}": column for j, column in enumerate(x)}
    return pd.DataFrame(data | {"y": signal + rng.standard_normal(rows)})


def least_time(work, runs):
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def call(frame, formula="y ~ .", **options):
    result = step(formula, frame, **options)
    return result.selected, result.params, result.bse, result.history


def ours(frame, runs=7, **options):
    """The time, and the selected terms."""
    selected = call(frame, **options)[0]
    time.sleep(0.3)  # for the threads of another BLAS to stop spinning
    return least_time(lambda: call(frame, **options), runs), selected


def extra_memory(frame, **options):
    """The peak of what the call allocates, over the size of the frame."""
    tracemalloc.start()
    call(frame, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / frame.memory_usage().sum()


def in_r(frame, search, terms):
    """The time of the R expression `search`, and the names that `terms` reads from its `fit`."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.bin")
        frame.to_numpy(float).T.tofile(path)
        script = f"""
            values <- readBin("{path.as_posix()}", "double", {frame.size})
            d <- as.data.frame(matrix(values, {len(frame)}))
            names(d) <- c(paste0("x", 0:{frame.shape[1] - 2}), "y")
            x <- as.matrix(d[-ncol(d)])
            upper <- reformulate(colnames(x))
            library(leaps)
            cat(system.time(fit <- {search})[["elapsed"]], {terms})
        """
        Path(folder, "peer.R").write_text(script)
        printed = subprocess.check_output(["Rscript", str(Path(folder, "peer.R"))], text=True)
    seconds, *names = printed.split()
    return float(seconds), names


def report(label, seconds, remark=""):
    print(f"  {label:<34}{seconds * 1e3:>11,.1f} ms  {remark}", flush=True)


def verdict(ratio, target, at_most=False):
    met = ratio <= target if at_most else ratio >= target
    return f"{ratio:,.3g}x (target {'at most ' * at_most}{target:,}x: {'met' if met else 'MISSED'})"


def race(frame, use_r, peer, search, terms, target, **options):
    seconds, selected = ours(frame, **options)
    report("stepformula", seconds, f"{len(selected)} terms")
    by_qr, same = ours(frame, runs=2, engine="qr", **options)
    assert same == selected, "the engines disagree"
    report('stepformula, engine="qr"', by_qr)
    if use_r:
        theirs, names = in_r(frame, search, terms)
        assert set(names) == set(selected), f"{peer} differs in {set(names) ^ set(selected)}"
        report(peer, theirs, f"same model; {verdict(theirs / seconds, target)}")


STEP_TERMS = 'attr(terms(fit), "term.labels")'
# leaps gives a whole path; a BIC search stops where the next model along it is no better.
LEAPS_TERMS = """{{
    s <- summary(fit); bic <- {order}(s$bic); size <- {order}(seq_along(bic))
    names(which(s$which[size[which(diff(bic) >= 0)[1]], -1]))
}}"""


def hald(use_r):
    """Hald, 13 x 4"""
    frame = datasets.hald()
    seconds = ours(frame, runs=300)[0]
    theirs = least_time(lambda: smf.ols("y ~ x1 + x2 + x3 + x4", frame).fit(), 300)
    report("stepformula", seconds)
    report("one smf.ols().fit()", theirs, verdict(theirs / seconds, 3))


def backward(use_r):
    """20,000 x 60, 15 active, backward AIC"""
    search = "step(lm(y ~ ., d), direction = 'backward', trace = 0)"
    frame = correlated(20_000, 60, 15)
    race(frame, use_r, "R step", search, STEP_TERMS, 1000, direction="backward")


def forward(use_r):
    """100,000 x 100, 20 active, forward BIC"""
    search = "regsubsets(x, d$y, nvmax = 100, method = 'forward')"
    frame, terms = correlated(100_000, 100, 20), LEAPS_TERMS.format(order="c")
    race(frame, use_r, "leaps forward", search, terms, 15, direction="forward", criterion="bic")


def gram_time(matrix, threads=(1, None)):
    """The time of Z.T @ Z, on one thread or on BLAS's default number, whichever is faster."""
    times = []
    for count in threads:
        with threadpool_limits(count):
            times.append(least_time(lambda: matrix.T @ matrix, 7))
    return min(times)


def tall(use_r):
    """1,000,000 x 50, 10 active, both directions, BIC"""
    frame = correlated(1_000_000, 50, 10)
    matrix, names = np.asfortranarray(frame), frame.columns
    frame = pd.DataFrame(matrix, columns=names, copy=False)
    floor = gram_time(matrix)
    seconds, selected = ours(frame, criterion="bic")
    assert {f"x{j}" for j in range(0, 50, 5)} <= set(selected), "an active column is missing"
    report("Z.T @ Z", floor)
    report("one column-major block", seconds, verdict(seconds / floor, 1.5, at_most=True))
    with threadpool_limits(1):
        alone, single = gram_time(matrix, [1]), ours(frame, criterion="bic")[0]
    report("the same, all on one BLAS thread", single, verdict(single / alone, 1.5, at_most=True))
    layouts = {
        "separate columns, as from read_csv": {
            name: frame[name].to_numpy(copy=True) for name in names
        },
        "one row-major block": np.ascontiguousarray(matrix),
    }
    if find_spec("pyarrow"):
        layouts["from read_parquet"] = pd.read_parquet(
            io.BytesIO(frame.to_parquet(use_dictionary=False))
        )
    for label in list(layouts):
        other = pd.DataFrame(layouts.pop(label), copy=False).set_axis(names, axis=1)
        taken = ours(other, criterion="bic")[0]
        report(label, taken, verdict(taken / floor, 3, at_most=True))
    print(f"  extra memory {verdict(extra_memory(frame, criterion='bic'), 0.25, at_most=True)}")
    tenth = ours(frame.iloc[:100_000].copy(), criterion="bic")[0]
    report("a tenth of the rows", tenth, f"ten times the rows take {seconds / tenth:.1f}x")
    by_qr, same = ours(frame, runs=2, criterion="bic", engine="qr")
    assert same == selected, "the engines disagree"
    report('stepformula, engine="qr"', by_qr, f"{by_qr / floor:.1f}x Z.T @ Z")
    frame["x1"] = frame.x0 + 1e-7 * frame.x1
    with warnings.catch_warnings(action="ignore"):  # that they are nearly collinear
        hard = ours(frame, runs=2, criterion="bic", force="x0 + x1")[0]
    report("two forced columns 1e-7 apart", hard, f"{hard / floor:.1f}x Z.T @ Z")


def many(use_r):
    """5,000 x 1,000, 50 active, backward BIC"""
    search = "regsubsets(x, d$y, nvmax = 1000, method = 'backward')"
    frame, terms = correlated(5_000, 1_000, 50), LEAPS_TERMS.format(order="rev")
    race(frame, use_r, "leaps backward", search, terms, 20, direction="backward", criterion="bic")


def wide(use_r):
    """500 x 10,000, 20 active, forward, max_terms=20"""
    frame, options = correlated(500, 10_000, 20), {"direction": "forward", "max_terms": 20}
    report("stepformula", ours(frame, runs=3, **options)[0])
    print(f"  extra memory {verdict(extra_memory(frame, **options), 4, at_most=True)}")


def factors(use_r):
    """200,000 rows, 10 numeric columns and 5 text factors of 50 levels"""
    frame, rng = correlated(200_000, 10, 5), np.random.default_rng(1)
    for j in range(5):
        codes = rng.integers(50, size=len(frame))
        frame[f"f{j}"] = np.array([f"level {k}" for k in range(50)])[codes]
        frame["y"] += rng.standard_normal(50)[codes] * (j < 3)
    formula = "y ~ " + " + ".join(frame.columns.drop("y"))
    seconds, selected = ours(frame)
    assert {"f0", "f1", "f2"} <= set(selected), "an active factor is missing"
    theirs = least_time(lambda: smf.ols(formula, frame).fit(), 1)
    report("stepformula", seconds)
    report("one smf.ols().fit()", theirs, verdict(theirs / seconds, 20))


def absorbed(use_r):
    """100,000 rows, a forced factor of 4,000 levels and 20 free columns"""
    frame, rng = correlated(100_000, 20, 5), np.random.default_rng(1)
    frame["firm"] = rng.integers(4_000, size=len(frame))
    frame["y"] += rng.standard_normal(4_000)[frame.firm]

    def demeaned():
        columns = frame.drop(columns="firm")
        return call(columns - columns.groupby(frame.firm).transform("mean"), criterion="bic")

    formula = "y ~ force(C(firm)) + . - firm"
    seconds, selected = ours(frame, formula=formula, criterion="bic")
    assert selected[1:] == demeaned()[0], "demeaning selects other terms"
    by_hand = least_time(demeaned, 7)
    report("demeaning with pandas, then step", by_hand)
    report("stepformula", seconds, verdict(seconds / by_hand, 20, at_most=True))


WORKLOADS = {w.__name__: w for w in (hald, backward, forward, tall, many, wide, factors, absorbed)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--no-r", action="store_true", help="skip the peers that run in R")
    arguments = parser.parse_args()
    for name in arguments.workloads or WORKLOADS:
        print(WORKLOADS[name].__doc__)
        WORKLOADS[name](not arguments.no_r)
