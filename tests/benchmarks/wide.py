"""Searches of more columns than rows by the extended BIC, beside abess over the sizes 0 to 20.

    python -m tests.benchmarks.wide [workload ...]

Needs abess and pyarrow. Ten columns are real. Our time is that of the whole search, from the frame
that `read_parquet` returns to params, bse and history. abess is handed a ready array.
"""

import numpy as np

from tests.benchmarks.likelihood import simulate
from tests.benchmarks.rounds import ROUNDS, from_parquet, main, median_time, race, search, span
from tests.benchmarks.stepwise import correlated

N_REAL = 10


def build(kind, rows, columns):
    """The frame, and the search of it."""
    if kind == "linear":
        frame = from_parquet(correlated(rows, columns, N_REAL))
        return frame, search("y ~ .", frame, criterion="ebic")
    frame = from_parquet(simulate("binomial", rows, columns, N_REAL, effect=1.0))
    return frame, search("y ~ .", frame, criterion="ebic", family="binomial")


def beside_abess(kind, rows, columns, target):
    import abess

    frame, call = build(kind, rows, columns)
    x = frame.drop(columns="y").to_numpy()
    y = frame.y.to_numpy()
    peer = abess.LinearRegression if kind == "linear" else abess.LogisticRegression

    def fit():
        return peer(support_size=range(21), ic_type="ebic").fit(x, y)

    real = set(frame.columns[: -1 : columns // N_REAL])
    found = {"stepformula": set(call()), "abess": set(frame.columns[np.flatnonzero(fit().coef_)])}
    for name, terms in found.items():
        print(f"  {kind}: {name} finds {len(terms & real)} real and {len(terms - real)} false")
    race(lambda: median_time(call, 3), "abess", lambda: median_time(fit, 3), target)


def smaller():
    """500 x 10,000"""
    for kind in ("linear", "logistic"):
        beside_abess(kind, 500, 10_000, target=1)


def larger():
    """2,000 x 20,000"""
    for kind in ("linear", "logistic"):
        beside_abess(kind, 2_000, 20_000, target=1 / 1.5)


def scaling():
    """ten times the columns of 1,000 x 2,000"""
    for kind in ("linear", "logistic"):
        _, base = build(kind, 1_000, 2_000)
        _, call = build(kind, 1_000, 20_000)
        ratios = [median_time(call, 3) / median_time(base, 5) for _ in range(ROUNDS)]
        print(f"  {kind}: {span(ratios)} times as long", flush=True)


if __name__ == "__main__":
    main(__doc__, smaller, larger, scaling)
