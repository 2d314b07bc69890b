"""The data and the reference values of the tests of mixed models, and a dense fit to check them."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import optimize

from stepformula import step

FOLDER = Path(__file__).parent
REFERENCE = json.loads((FOLDER / "reference.json").read_text(encoding="utf-8"))


@cache
def _read(name):
    return pd.read_csv(FOLDER / "data" / f"{name}.csv")


def load(name):
    return _read(name).copy()


def fit_whole(formula, data, **options):
    return step(formula, data, start="full", max_steps=0, **options)


def pupils(n_schools=15, seed=0):
    """Unbalanced pupils in classes in schools, with a measurement, a count and an event."""
    rng = np.random.default_rng(seed)
    n = 16 * n_schools
    school = rng.integers(n_schools, size=n)
    room = rng.integers(3, size=n)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=[*"abc"])
    data["f"] = rng.choice([*"pqr"], n)
    data["school"] = [f"s{number:02d}" for number in school]
    data["room"] = room
    intercepts, slopes = rng.normal(size=(2, n_schools)) * [[0.8], [0.5]]
    rooms = 0.6 * rng.normal(size=(n_schools, 3))
    eta = intercepts[school] + rooms[school, room] + (0.8 + slopes[school]) * data.a
    eta += 0.7 * (data.f == "q")
    data["y"] = eta + rng.normal(size=n)
    data["count"] = rng.poisson(np.exp(eta / 2))
    data["event"] = 1 * (eta + rng.logistic(size=n) > 0)
    return data


def dense_deviance(y, x, groupings):
    """The ML deviance of random intercepts, by searching the n by n covariance's log-variances."""
    same_group = [np.equal.outer(*[np.asarray(groups)] * 2) for groups in groupings]
    n = len(y)

    def deviance(ratios):
        covariance = np.eye(n) + sum(ratio**2 * same for ratio, same in zip(ratios, same_group))
        root = np.linalg.cholesky(covariance)
        whitened = np.linalg.solve(root, np.column_stack([x, y]))
        residual = np.linalg.qr(whitened, mode="r")[-1, -1]
        return 2 * np.log(root.diagonal()).sum() + n * (1 + np.log(2 * np.pi * residual**2 / n))

    options = {"xatol": 1e-6, "fatol": 1e-10}
    start = np.ones(len(groupings))
    return optimize.minimize(deviance, start, method="Nelder-Mead", options=options).fun
