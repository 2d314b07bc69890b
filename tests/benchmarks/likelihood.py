"""step() on likelihood models beside R's stepAIC and statsmodels, in one run.

    python -m tests.benchmarks.likelihood [--no-r] [workload ...]

Needs Rscript with MASS, survival, nnet and leaps for the R peers, which take some minutes. Our
time is that of the whole call, from the DataFrame to selected, params, bse and history: the least
of several runs, unless the workload says otherwise. R's is that of its first fit and its search,
with the data already loaded.
"""

import argparse
import io
import os
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm

from stepformula import step
from tests.benchmarks.stepwise import (
    STEP_TERMS,
    correlated,
    extra_memory,
    in_r,
    least_time,
    ours,
    report,
    verdict,
)


def simulate(kind, rows, columns, active, effect, correlation=0.5):
    """Correlated normal columns, of which evenly spread ones have this effect on `y`."""
    frame = correlated(rows, columns, active, correlation=correlation)
    rng = np.random.default_rng(1)
    eta = effect * frame.iloc[:, : columns // active * active : columns // active].sum(axis=1)
    if kind == "negbin":
        return frame.assign(y=1.0 * rng.poisson(np.exp(0.5 + eta) * rng.gamma(2, 0.5, rows)))
    if kind == "cox":  # a negative time is one that is censored
        time, censored = rng.exponential(np.exp(-eta)), rng.exponential(3, rows)
        return frame.assign(y=np.where(time < censored, time, -censored))
    cuts = [0] if kind == "binomial" else [-1, 0, 1]
    return frame.assign(y=1.0 * np.digitize(eta + rng.logistic(size=rows), cuts))


def search(frame, kind, direction):
    if kind == "cox":
        frame = frame.drop(columns="y").assign(time=frame.y.abs(), status=1 * (frame.y > 0))
    formula = "Surv(time, status) ~ ." if kind == "cox" else "y ~ ."

    def call():
        result = step(formula, frame, family=kind, direction=direction)
        return result.selected, result.params, result.bse, result.history

    return call


def race(kind, frame, fit, target, use_r):
    """`fit` is R's call, with {} for the right side of its formula."""
    for direction in ("both", "backward"):
        call = search(frame, kind, direction)
        selected, seconds = call()[0], least_time(call, 7)
        report(f"stepformula, {direction}", seconds, f"{len(selected)} terms")
        if use_r:
            start = fit.format("1" if direction == "both" else " + ".join(frame.columns[:-1]))
            peer = f"stepAIC({start}, upper, direction = '{direction}', trace = 0)"
            theirs, names = in_r(frame, peer, STEP_TERMS)
            assert set(names) == set(selected), f"R differs in {set(names) ^ set(selected)}"
            report("R stepAIC", theirs, f"same model; {verdict(theirs / seconds, target)}")


def tall(use_r):
    """logistic, 100,000 x 50, 16 active, backward, BIC"""
    options = {"family": "binomial", "direction": "backward", "criterion": "bic"}
    frame = simulate("binomial", 100_000, 50, 16, 0.3)
    seconds, selected = ours(frame, runs=3, **options)
    report("stepformula", seconds, f"{len(selected)} terms")
    x = sm.add_constant(frame.drop(columns="y"))
    theirs = least_time(lambda: sm.Logit(frame.y, x).fit(disp=0).bse, 3)
    report("one Logit fit of the full model", theirs, verdict(seconds / theirs, 4, at_most=True))
    print("  working memory over the data:", verdict(extra_memory(frame, **options), 1.5, True))
    larger = ours(simulate("binomial", 1_000_000, 50, 16, 0.3), runs=2, **options)[0]
    report("stepformula, ten times the rows", larger, verdict(larger / seconds, 11, at_most=True))


def memory(use_r):
    """working memory over the data, 100,000 x 50, 16 active, AIC"""
    for kind in ("binomial", "cox", "negbin", "ordinal", "multinomial"):
        search(simulate(kind, 500, 5, 2, 0.3), kind, "both")()  # so that imports do not count
        frame = simulate(kind, 100_000, 50, 16, 0.3)
        for direction in ("both", "backward"):
            call = search(frame, kind, direction)
            tracemalloc.start()
            call()
            share = tracemalloc.get_traced_memory()[1] / frame.memory_usage().sum()
            tracemalloc.stop()
            print(f"  {kind}, {direction}:", verdict(share, 1.5, at_most=True))


# Real terms, their coefficient, and the correlation of neighbouring columns.
LOGISTIC_DESIGNS = [(3, 0.5, 0.5), (8, 0.3, 0.0), (8, 0.3, 0.5), (8, 1.0, 0.5), (15, 0.3, 0.8)]


def logistic(use_r):
    """logistic, 20,000 x 30 from read_csv, both directions, AIC: the median call in three rounds"""
    peer = "stepAIC(glm(y ~ 1, binomial, d), upper, trace = 0)"
    for active, effect, correlation in LOGISTIC_DESIGNS:
        text = simulate("binomial", 20_000, 30, active, effect, correlation).to_csv(index=False)
        frame = pd.read_csv(io.StringIO(text))
        call = search(frame, "binomial", "both")
        selected = call()[0]
        print(f"  {active} real terms of {effect}, correlation {correlation}")
        for _ in range(3):
            seconds = np.median([least_time(call, 1) for _ in range(9)])
            report("stepformula", seconds, f"{len(selected)} terms")
            if use_r:
                theirs, names = in_r(frame, peer, STEP_TERMS)
                assert set(names) == set(selected), f"R differs in {set(names) ^ set(selected)}"
                report("R stepAIC", theirs, f"same model; {verdict(theirs / seconds, 200)}")


def other(kind, fit, target, use_r):
    race(kind, simulate(kind, 5000, 25, 8, 0.3), fit, target, use_r)


WORKLOADS = {w.__name__: (w.__doc__, w) for w in (tall, memory, logistic)} | {
    kind: (f"{kind}, 5,000 x 25, 8 active, AIC", partial(other, kind, fit, target))
    for kind, fit, target in [
        ("cox", "coxph(Surv(abs(y), y > 0) ~ {}, d)", 100),
        ("negbin", "glm.nb(y ~ {}, d)", 100),
        ("ordinal", "polr(factor(y) ~ {}, d)", 100),
        ("multinomial", "multinom(factor(y) ~ {}, d, trace = FALSE)", 50),
    ]
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--no-r", action="store_true", help="skip the peers that run in R")
    arguments = parser.parse_args()
    os.environ["R_DEFAULT_PACKAGES"] = "methods,utils,stats,MASS,survival,nnet"  # loaded untimed
    for name in arguments.workloads or WORKLOADS:
        title, workload = WORKLOADS[name]
        print(title)
        workload(not arguments.no_r)
