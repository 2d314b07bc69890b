"""Firth's logistic regression, beside the package firthmodels with its numba backend.

    python -m tests.benchmarks.firth [workload ...]

Needs firthmodels and numba. firthmodels gets a ready matrix and its default tolerances of 1e-4,
while our times include reading the formula and the frame. It has no search, so backward elimination
is a loop over its fits and tests. Each race first checks that the two answers agree.
"""

import numpy as np
import pandas as pd

from stepformula import step
from tests.benchmarks.rounds import ROUNDS, main, median_time, race, search, span

P_REMOVE = 0.1


def simulate(rows, columns, intercept):
    """Columns of which a third have an effect. The first is rare, and separates the response."""
    rng = np.random.default_rng(0)
    predictors = rng.normal(size=(rows, columns))
    eta = intercept + 0.5 * predictors[:, 1::3].sum(axis=1)
    response = 1.0 * (eta + rng.logistic(size=rows) > 0)
    predictors[:, 0] = response * (rng.random(rows) < 0.2)
    frame = pd.DataFrame(predictors, columns=[f"x{j}" for j in range(columns)])
    return frame.assign(y=response)


def beside_firthmodels(frame, calls):
    from firthmodels import FirthLogisticRegression

    names = list(frame.columns.drop("y"))
    predictors = frame[names].to_numpy()
    response = frame.y.to_numpy()

    def our_fit():
        return step("y ~ .", frame, family="firth", start="full", max_steps=0)

    def their_fit(columns=slice(None)):
        return FirthLogisticRegression(backend="numba").fit(predictors[:, columns], response)

    def our_inference():
        result = our_fit()
        return np.column_stack([result.pvalues, result.conf_int()])[1:]

    def their_inference():
        model = their_fit().lrt()
        return np.column_stack([model.lrt_pvalues_, model.conf_int(method="pl")])[:-1]

    def their_elimination():
        kept = list(range(len(names)))
        while True:
            p_values = their_fit(kept).lrt(list(range(len(kept)))).lrt_pvalues_[:-1]
            if p_values.max() <= P_REMOVE:
                return [names[column] for column in kept]
            del kept[p_values.argmax()]

    our_elimination = search("y ~ .", frame, family="firth", direction="backward")
    np.testing.assert_allclose(our_fit().params[1:], their_fit().coef_, atol=1e-3)
    np.testing.assert_allclose(our_inference(), their_inference(), atol=1e-2)
    assert our_elimination() == their_elimination()

    races = {
        "one fit": (lambda: our_fit().bse, their_fit),
        "with p-values and profile intervals": (our_inference, their_inference),
        "backward elimination": (our_elimination, their_elimination),
    }
    for title, (ours, theirs) in races.items():
        print(f" {title}")
        race(
            lambda ours=ours: median_time(ours, calls),
            "firthmodels",
            lambda theirs=theirs: median_time(theirs, calls),
        )


def small():
    """200 rows, 8 columns"""
    beside_firthmodels(simulate(200, 8, intercept=-1.5), calls=9)


def medium():
    """2,000 rows, 20 columns"""
    beside_firthmodels(simulate(2_000, 20, intercept=-3), calls=3)


def large():
    """20,000 rows with rare events, 20 columns"""
    beside_firthmodels(simulate(20_000, 20, intercept=-6), calls=1)


def wide():
    """600 rows, 40 columns"""
    beside_firthmodels(simulate(600, 40, intercept=-1), calls=1)


def factors():
    """5,000 rows, 10 factors of 8 levels, some of them rare: both directions, with no peer"""
    rng = np.random.default_rng(0)
    codes = np.minimum(rng.geometric(0.55, size=(5_000, 10)), 8)
    frame = pd.DataFrame(codes).add_prefix("f").astype("category")
    frame["y"] = 1.0 * (rng.logistic(size=len(frame)) > 1 + 0.4 * codes[:, :3].sum(axis=1))
    call = search("y ~ .", frame, family="firth")
    print(f"  stepformula {span([median_time(call, 1) for _ in range(ROUNDS)], ' s')}")


if __name__ == "__main__":
    main(__doc__, small, medium, large, wide, factors)
