"""Awkward data, and the comparison of a result with the one from the rows in memory."""

import numpy as np
import pandas as pd


def awkward(rows=600, seed=0):
    """Gaps, zero weights, a large mean, and a first level that only the last rows have."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=["x", "z", "u"])
    frame["far"] = 1e5 + rng.normal(size=rows)
    frame["g"] = rng.choice(["b", "c", "d"], rows).astype(object)
    frame.loc[rows - 15 :, "g"] = "a"
    frame["h"] = rng.choice(["p", "q"], rows)
    frame["k"] = rng.integers(1, 4, rows)
    frame["flag"] = rng.random(rows) < 0.4
    frame["w"] = rng.uniform(0.5, 2, rows) * (rng.random(rows) > 0.03)
    frame["n"] = rng.integers(0, 4, rows)
    effect = frame.g.map({"a": 2.0, "b": 0.0, "c": 1.0, "d": -1.0}).astype(float)
    frame["y"] = 1 + frame.x * (1 + effect) + effect + frame.z**2 + rng.normal(size=rows)
    frame.loc[rng.choice(rows, rows // 50), "x"] = np.nan
    frame.loc[rng.choice(rows - 20, rows // 100), "g"] = None
    return frame


def split(frame, size):
    return [frame.iloc[at : at + size] for at in range(0, len(frame), size)]


def assert_same(found, expected, rtol=1e-9):
    assert found.selected == expected.selected
    assert found.formula == expected.formula
    assert found.stop_reason == expected.stop_reason
    pd.testing.assert_series_equal(found.status, expected.status)
    for name in ("params", "bse"):
        one, two = getattr(found, name), getattr(expected, name)
        pd.testing.assert_series_equal(one, two, rtol=rtol, atol=rtol * 1e-2)
    for name in ("nobs", "df_model", "df_resid", "ssr", "rsquared", "llf", "aic", "bic"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol, 1e-12)
    for name in ("history", "candidates"):
        one, two = getattr(found, name), getattr(expected, name)
        # A p-value far in the tail magnifies the error of its F ratio.
        pd.testing.assert_frame_equal(one, two, rtol=rtol, atol=rtol)


def outcomes(rows=600, seed=0):
    """The awkward data, with a response for each family."""
    frame, rng = awkward(rows, seed), np.random.default_rng(seed + 100)
    eta = 0.5 * frame.x.fillna(0) * (frame.g != "b") - 0.4 * frame.z + 0.5 * (frame.g == "c")
    frame["event"] = (rng.logistic(size=rows) < eta).astype(int)
    frame["answer"] = np.where(frame.event, "Yes", "no")
    trials = rng.integers(0, 8, rows)
    frame["hits"] = rng.binomial(trials, 1 / (1 + np.exp(-eta)))
    frame["misses"] = trials - frame.hits
    frame["exposure"] = rng.uniform(1, 3, rows)
    frame["count"] = rng.poisson(frame.exposure * np.exp(eta) * rng.gamma(3, 1 / 3, rows))
    frame["amount"] = rng.gamma(5, np.exp(eta / 3) / 5)
    return frame


def assert_same_glm(found, expected):
    assert (found.formula, found.stop_reason) == (expected.formula, expected.stop_reason)
    pd.testing.assert_series_equal(found.status, expected.status)
    for name in ("params", "bse"):
        one, two = getattr(found, name), getattr(expected, name)
        pd.testing.assert_series_equal(one, two, rtol=1e-7, atol=1e-9)
    for name in ("nobs", "df_resid", "deviance", "pearson_chi2", "scale", "llf", "aic", "bic"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-7)
    for name in ("history", "candidates"):
        one, two = getattr(found, name), getattr(expected, name)
        pd.testing.assert_frame_equal(one, two, rtol=1e-5, atol=1e-7)
    new = outcomes(50, seed=2).assign(g="b")
    pd.testing.assert_series_equal(found.predict(new), expected.predict(new), rtol=1e-7)
    assert str(found) == str(expected)
    assert str(found.summary()) == str(expected.summary())
