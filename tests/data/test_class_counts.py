"""A response of counts by class gives what a row for each class, with its count, gives."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, all_subsets, cross_validate, stability, step, validate

CLASSES = ["low", "mid", "high"]
LEFT = "cbind(low, mid, high)"
FAMILIES = pytest.mark.parametrize("family", ["multinomial", "ordinal"])


def table():
    """It has a row of zeros, a missing count and a missing predictor."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(30, 2)), np.arange(30) * 2 + 5, ["x", "z"])
    data["g"] = rng.choice(["p", "q", "r"], 30)
    odds = np.exp(np.outer(data.x + (data.g == "q"), [0, 0.6, 1.2]))
    data[CLASSES] = 1.0 * rng.multinomial(rng.integers(2, 12, 30), odds / odds.sum(axis=1)[:, None])
    data.loc[9, CLASSES] = 0.0
    data.loc[13, "mid"] = np.nan
    data.loc[21, "x"] = np.nan
    return data.assign(w=rng.integers(1, 4, 30), site=np.arange(30) % 6)


def by_class(data):
    """A row for each class of each complete row."""
    data = data.dropna()
    rows = data.loc[data.index.repeat(3)].assign(n=data[CLASSES].to_numpy().ravel())
    return rows.assign(y=pd.Categorical(CLASSES * len(data), CLASSES, ordered=True))


WIDE = table()
LONG = by_class(WIDE)


def both(function, right, family, **options):
    counted = function(f"{LEFT} ~ {right}", WIDE, family=family, **options)
    return counted, function(f"y ~ {right}", LONG, family=family, freq_weights="n", **options)


def test_the_fit_is_statsmodels_on_single_observations():
    single = LONG.loc[LONG.n > 0].reset_index()
    single = single.loc[single.index.repeat(single.n)]
    expected = sm.MNLogit(single.y.cat.codes, sm.add_constant(single.x)).fit(disp=0)
    result = step(f"{LEFT} ~ x", WIDE, family="multinomial")
    for fit in (result, result.to_statsmodels()):
        assert_allclose(fit.params, expected.params, 1e-6)
        assert_allclose(fit.bse, expected.bse, 1e-6)
        assert_allclose([fit.llf, fit.bic, fit.nobs], [expected.llf, expected.bic, len(single)])


@FAMILIES
@pytest.mark.parametrize(
    "options",
    [
        {"criterion": "bic"},
        {"weights": "w", "subset": "z > -1"},
        {"criterion": "p", "cov_type": "HC0"},
        {"criterion": "p", "cov_type": "cluster", "cov_kwds": {"groups": "site"}},
        {"choose": "cv", "cv": 3, "random_state": 0},
    ],
)
def test_a_search_is_that_of_the_rows_by_class(family, options):
    counted, expected = both(step, "standardize(x) + z + g", family, **options)
    pd.testing.assert_frame_equal(counted.history, expected.history)
    for result in (counted, pickle.loads(pickle.dumps(counted))):
        assert_allclose(result.params, expected.params)
        assert_allclose(result.bse, expected.bse)
        pd.testing.assert_frame_equal(result.predict(WIDE), expected.predict(WIDE))
        assert f"{expected.llf:.2f}" in str(result.summary())


def test_frequency_weights_multiply_the_counts():
    counted = step(f"{LEFT} ~ x", WIDE, family="multinomial", freq_weights=WIDE.w.to_numpy())
    expected = step("y ~ x", LONG, family="multinomial", freq_weights=LONG.n * LONG.w)
    assert_allclose(counted.bse, expected.bse)


@FAMILIES
def test_resamples_draw_single_observations(family):
    draws = {"n_resamples": 4, "random_state": 0}
    counted, expected = both(stability, "x + z", family, **draws)
    pd.testing.assert_series_equal(counted.inclusion, expected.inclusion)
    counted, expected = both(validate, "x + z", family, **draws)
    pd.testing.assert_frame_equal(counted.table, expected.table)
    counted, expected = both(cross_validate, "x + z", family, cv=3, random_state=0)
    assert_allclose(counted.score, expected.score)


def test_subsets_are_those_of_the_rows_by_class():
    counted, expected = both(all_subsets, "x + z + g", "multinomial")
    assert_allclose(counted.average().predict(WIDE), expected.average().predict(WIDE))


def test_classes_are_named_by_keyword_or_column_and_must_occur():
    data = WIDE.rename(columns={"high": "very high"}).assign(none=0)
    result = step("cbind(none, mid + 1, `very high`, few=low) ~ x", data, family="multinomial")
    assert result.classes == ["mid + 1", "very high", "few"]


def test_a_dot_leaves_out_the_counts():
    result = step(f"{LEFT} ~ .", WIDE[["x", *CLASSES]], family="multinomial", start="full")
    assert result.selected == ["x"]


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("cbind(low, mid - 1, high) ~ x", "multinomial", "below 0 or fractional, such as -1"),
        ("cbind(low / 2, mid, high) ~ x", "ordinal", "whole counts"),
        ("cbind(low, low, high) ~ x", "multinomial", "names a class twice"),
        ("cbind(low) ~ x", "multinomial", "two or more arguments"),
        ("cbind(low, 0 * mid) ~ x", "multinomial", "it has one class, 'low'"),
        ("cbind(0 * low, 0 * mid) ~ x", "multinomial", "0 in every row"),
        (f"{LEFT} ~ x + offset(z)", "multinomial", "offset has no meaning"),
        (f"{LEFT} ~ x", None, "pass family='multinomial'"),
        (f"{LEFT} ~ x", "binomial", "pass family='multinomial'"),
    ],
)
def test_refusals(formula, family, message):
    with pytest.raises(StepFormulaError, match=message):
        step(formula, WIDE.drop(index=[9, 13, 21]), family=family)
