"""Likelihood searches among factors, beside one unpenalised glum fit of the full model.

    python -m tests.benchmarks.factors [workload ...]

Needs glum and pyarrow. Both libraries get the same frame, whose factors are categorical columns, as
glum requires. Our time is that of the whole search by BIC, to params, bse and history.
"""

import tracemalloc

import numpy as np
import pandas as pd

from tests.benchmarks.rounds import ROUNDS, from_parquet, main, median_time, race, search, span
from tests.benchmarks.stepwise import correlated

N_REAL = 4  # the first factors have an effect


def simulate(kind, rows, factors, levels, numeric=0):
    """Factors whose real levels have effects of sd 0.3, and columns of which a third have 0.3."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(index=range(rows))
    eta = np.zeros(rows)
    if numeric:
        frame = correlated(rows, numeric, 1).drop(columns="y")
        eta += 0.3 * frame.iloc[:, ::3].sum(axis=1)
    names = [f"level {k:03}" for k in range(levels)]
    for j in range(factors):
        codes = rng.integers(levels, size=rows)
        frame[f"f{j}"] = pd.Categorical.from_codes(codes, names)
        eta += rng.normal(0, 0.3, levels)[codes] * (j < N_REAL)

    if kind == "binomial":
        frame["y"] = 1.0 * (eta + rng.logistic(size=rows) > 0)
    elif kind == "poisson":
        frame["years"] = rng.uniform(0.1, 1, rows)
        frame["y"] = 1.0 * rng.poisson(frame.years * np.exp(eta - 1.5))
    else:
        time = rng.exponential(np.exp(-eta))
        censored = rng.exponential(3, rows)
        frame["days"] = np.ceil(365 * np.minimum(time, censored))
        frame["died"] = 1 * (time < censored)
    return from_parquet(frame)


FORMULAS = {
    "binomial": "y ~ .",
    "poisson": "y ~ . - years + offset(log(years))",
    "cox": "Surv(days, died) ~ .",
}


def checked_search(kind, frame, more_terms="", **options):
    """The search, once it has been seen to select the real factors and no others."""
    call = search(FORMULAS[kind] + more_terms, frame, family=kind, criterion="bic", **options)
    selected = [term for term in call() if term.startswith("f")]
    assert selected == [f"f{j}" for j in range(N_REAL)], f"selected {selected}"
    return call


def beside_glum(kind, frame, target=None, calls=3, **options):
    from glum import GeneralizedLinearRegressor

    call = checked_search(kind, frame, **options)
    predictors = frame.drop(columns=["y", "years"], errors="ignore")
    offset = np.log(frame.years) if kind == "poisson" else None

    def fit():
        model = GeneralizedLinearRegressor(family=kind, alpha=0, drop_first=True)
        return model.fit(predictors, frame.y, offset=offset)

    fit()
    race(lambda: median_time(call, calls), "glum", lambda: median_time(fit, calls), target)


def bytes_a_row(call, frame):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / len(frame)


def million():
    """logistic, 1,000,000 rows, 10 factors of 50 levels: both directions, then backward"""
    frame = simulate("binomial", 1_000_000, 10, 50)
    beside_glum("binomial", frame, target=4, calls=1)
    beside_glum("binomial", frame, calls=1, direction="backward")


def thirty():
    """logistic, 100,000 rows, 30 factors of 10 levels: both directions, then backward"""
    frame = simulate("binomial", 100_000, 30, 10)
    beside_glum("binomial", frame, target=1)
    beside_glum("binomial", frame, direction="backward")


def insurance():
    """Poisson with an offset, 1,000,000 rows, 10 factors of 50 levels and 5 numeric columns"""
    beside_glum("poisson", simulate("poisson", 1_000_000, 10, 50, numeric=5), calls=1)


def cox():
    """Cox, 200,000 rows, 10 factors of 50 levels and 5 numeric columns"""
    frame = simulate("cox", 200_000, 10, 50, numeric=5)
    call = checked_search("cox", frame)
    print(f"  stepformula {span([median_time(call, 1) for _ in range(ROUNDS)], ' s')}")
    print(f"  peak working memory {bytes_a_row(call, frame):.0f} bytes a row")


def memory():
    """logistic, 1,000,000 rows, 10 factors: peak working memory (target 400 bytes a row)"""
    for levels in (5, 50, 200):
        frame = simulate("binomial", 1_000_000, 10, levels)
        used = bytes_a_row(checked_search("binomial", frame), frame)
        print(f"  {levels} levels: {used:.0f} bytes a row", flush=True)


def scaling():
    """logistic: ten times the rows, levels or factors of 200,000 rows, 5 factors and 10 levels"""
    base = checked_search("binomial", simulate("binomial", 200_000, 5, 10))
    larger = {"rows": (2_000_000, 5, 10), "levels": (200_000, 5, 100), "factors": (200_000, 50, 10)}
    for what, shape in larger.items():
        call = search("y ~ .", simulate("binomial", *shape), family="binomial", criterion="bic")
        ratios = [median_time(call, 1) / median_time(base, 3) for _ in range(ROUNDS)]
        print(f"  ten times the {what}: {span(ratios)} times as long", flush=True)


if __name__ == "__main__":
    main(__doc__, million, thirty, insurance, cox, memory, scaling)
