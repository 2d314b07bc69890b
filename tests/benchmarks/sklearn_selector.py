"""StepwiseSelector beside scikit-learn's SequentialFeatureSelector, in one run.

    python tests/benchmarks/sklearn_selector.py

Both search forward for as many columns as are active. scikit-learn's scores each candidate by
five-fold cross-validation, and ours by the likelihood, so the work differs as well as the speed.
The second of our times also cross-validates, by repeating the search in five folds.
"""

import time

import numpy as np
from sklearn.feature_selection import SequentialFeatureSelector
from sklearn.linear_model import LinearRegression, LogisticRegression
from stepwise import correlated, least_time, report

from stepformula.sklearn import StepwiseSelector


def compare(rows, columns, active, classes):
    table = correlated(rows, columns, active).to_numpy()
    x, y = table[:, :-1], table[:, -1]
    peer, scoring, family = LinearRegression(), "neg_mean_squared_error", None
    if classes:
        y, peer, scoring, family = 1 * (y > 0), LogisticRegression(), "neg_log_loss", "binomial"
    truth = np.arange(columns)[:: columns // active][:active]
    print(f"{rows:,} x {columns}, {active} active, {family or 'linear'}")

    def found(selector):
        return f"{selector.get_support()[truth].sum()} of {active} found"

    theirs = SequentialFeatureSelector(peer, n_features_to_select=active, scoring=scoring)
    start = time.perf_counter()
    theirs.fit(x, y)
    seconds = time.perf_counter() - start
    report("SequentialFeatureSelector", seconds, found(theirs))
    for name, options in (("StepwiseSelector", {}), ("with cv=5", {"cv": 5, "random_state": 0})):
        ours = StepwiseSelector(
            direction="forward", criterion=0, max_terms=active, family=family, **options
        )
        own = least_time(lambda ours=ours: ours.fit(x, y), 5)
        report(name, own, f"{seconds / own:,.0f}x faster, {found(ours)}")


if __name__ == "__main__":
    compare(1_000, 20, 5, classes=False)
    compare(10_000, 50, 10, classes=False)
    compare(2_000, 30, 6, classes=True)
