"""A search that fits only what can win, against one that fits every candidate from scratch."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from stepformula import step
from stepformula.core.newton.move_fits import MoveFitter

FAMILIES = {
    "logistic": "binomial",
    "rare": "binomial",
    "poisson": "poisson",
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "cox": "cox",
    "negbin": "negbin",
    "ordinal": "ordinal",
    "multinomial": "multinomial",
}
SEARCHES = [
    {},
    {"direction": "backward", "criterion": "bic"},
    {"criterion": "p"},
    {"start": "full"},
    {"criterion": "p", "direction": "backward"},
]


def simulate(kind, seed):
    rng = np.random.default_rng([seed, list(FAMILIES).index(kind)])
    n = int(rng.choice([80, 300, 1500]))
    data = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    data["g"] = rng.choice(list("pqrs"), n, p=[0.5, 0.3, 0.18, 0.02])
    data["multiple"] = 2 * data.b  # an exact tie
    data["close"] = data.a + 10.0 ** -rng.integers(2, 6) * rng.normal(size=n)  # a near tie
    data["total"] = data.c + data.d
    eta = data[list("abc")] @ rng.choice([0.1, 0.3, 1.0], 3) + 0.6 * (data.g == "q")
    if kind == "gamma":
        data["y"] = rng.gamma(2, np.exp(eta))
    elif kind == "poisson":
        data["y"] = rng.poisson(np.exp(eta - 1))
    elif kind == "negbin":  # some are all but Poisson, where theta is at its limit
        data["y"] = rng.poisson(
            np.exp(eta - 1) * rng.gamma(shape := 4.0 ** (seed % 5), 1 / shape, n)
        )
    elif kind == "cox":  # with many tied times or none; those who leak are censored
        data["time"] = np.ceil(rng.exponential(np.exp(-eta)) * [5, 1e6][seed % 2])
        data["y"] = 1 * (rng.random(n) < 0.7)
    elif kind in ("ordinal", "multinomial"):  # the last class is rare
        data["y"] = np.digitize(eta + rng.logistic(size=n), [-0.5, 1, 4])
        data.loc[:2, "y"] = 3
    else:
        data["y"] = 1 * (rng.random(n) < expit(eta - 4 * (kind == "rare")))
        data.loc[:2, "y"] = 1
    return data.assign(leak=1 * ((data.y == data.y.min()) & (rng.random(n) < 0.05)))


def search(kind, seed):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        response = "Surv(time, y)" if kind == "cox" else "y"
        formula = f"{response} ~ a + b + multiple + close + c * g + d + total + e + leak"
        options = SEARCHES[seed % len(SEARCHES)]
        result = step(formula, simulate(kind, seed), family=FAMILIES[kind], **options)
    return result.history, result.candidates, [str(warning.message) for warning in caught]


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("seed", [0, 1, 2, 4, 28])
def test_the_path_is_that_of_refitting_every_candidate(kind, seed, monkeypatch):
    history, candidates, warned = search(kind, seed)
    prepare = MoveFitter.prepare
    monkeypatch.setattr(
        MoveFitter, "prepare", lambda self, *given, lazy: prepare(self, *given, lazy=False)
    )
    monkeypatch.setattr(MoveFitter, "_get_neighbourhood", lambda *_: None)
    expected = search(kind, seed)
    pd.testing.assert_frame_equal(history, expected[0], rtol=1e-5, atol=1e-3)
    columns = ["step", "term", "action", "df", "note", "deviance_change"]
    pd.testing.assert_frame_equal(candidates[columns], expected[1][columns], rtol=0, atol=1e-6)
    assert warned == expected[2]
