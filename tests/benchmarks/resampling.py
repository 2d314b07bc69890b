"""Resampling in units of one step() call, and on one core against all, in one run.

    python tests/benchmarks/resampling.py

The single call is timed from the DataFrame to selected, params, bse and history.
"""

import time

from stepwise import correlated, least_time, ours, report, verdict

from stepformula import cross_validate, stability, validate


def bootstrap(frame, **options):
    found = stability("y ~ .", frame, 200, random_state=0, **options)
    return found.inclusion, found.models, found.coefficients


def ten_folds(frame):
    found = cross_validate("y ~ .", frame, 10, random_state=0)
    return found.score, found.folds, found.table


def on_cores():
    """Compare one process with all. The first time on all cores includes starting the workers."""
    frame = correlated(5_000, 30, 6)
    frame["y"] = frame.y > 0
    options = {"family": "binomial", "random_state": 0}
    for function, count, name in (
        (validate, 200, "table"),
        (stability, 200, "params"),
        (cross_validate, 100, "table"),
    ):
        print(f"{function.__name__}, {count} searches of 5,000 x 30, logistic")
        tables, times = [], []
        for n_jobs in (1, -1):
            start = time.perf_counter()
            tables.append(getattr(function("y ~ .", frame, count, n_jobs=n_jobs, **options), name))
            times.append(time.perf_counter() - start)
            report(f"n_jobs={n_jobs}", times[-1], f"{times[0] / times[-1]:.2f}x")
        assert tables[0].equals(tables[1]), "the result depends on n_jobs"


def main():
    frame = correlated(2_000, 40, 10)
    for options in ({}, {"direction": "backward"}, {"f_enter": 4}):
        print(f"2,000 x 40, 10 active, {options or 'both directions, AIC'}")
        single, selected = ours(frame, runs=50, **options)
        shares = bootstrap(frame, **options)[0]
        assert set(shares.index[shares == 1]) <= set(selected), "a sure term was not selected"
        assert (shares.iloc[::4] == 1).all(), "an active column is missing"
        report("one step() call", single)
        seconds = least_time(lambda options=options: bootstrap(frame, **options), 5)
        report("200 resamples", seconds, verdict(seconds / single, 100, at_most=True))
        seconds = least_time(lambda options=options: validate("y ~ .", frame, **options).table, 5)
        report("validate, 200 resamples", seconds, f"{seconds / single:.0f}x")
    for rows, columns in ((2_000, 40), (200_000, 50)):
        print(f"{rows:,} x {columns}, 10 active, both directions, AIC")
        frame = correlated(rows, columns, 10)
        single = ours(frame)[0]
        seconds = least_time(lambda frame=frame: ten_folds(frame), 5)
        report("one step() call", single)
        report("10 folds", seconds, f"{seconds / single:.2g}x")


if __name__ == "__main__":
    main()
    on_cores()
