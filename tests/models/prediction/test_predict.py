"""`predict()` and `get_prediction()` on new rows."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError
from tests.results.cases import GENERALISED, LINEAR, pair, same, sample, without_rows


def new_rows():
    new = sample(12, seed=5)
    return new.assign(x=new.x.clip(-1, 1))


@pytest.mark.parametrize("name", LINEAR)
def test_linear_intervals_equal_statsmodels_even_without_rows(name):
    (ours, theirs), new = pair(name), new_rows()
    expected = theirs.get_prediction(new, weights=new.w).summary_frame(0.1).set_index(new.index)
    if LINEAR[name].offset:
        moved = expected.columns.drop("mean_se")
        expected[moved] = expected[moved].add(np.log(new.t), axis=0)
    for weights in ("w", new.w[::-1], new.w.to_numpy()):
        same(without_rows(ours).get_prediction(new, weights).summary_frame(0.1), expected)
    same(ours.predict(new), expected["mean"])


@pytest.mark.parametrize("name", GENERALISED)
def test_generalised_intervals_equal_statsmodels(name):
    (ours, theirs), new = pair(name), new_rows()
    offset = np.log(new.t.to_numpy()) if GENERALISED[name].offset else None
    expected = theirs.get_prediction(new, offset=offset)
    found = ours.get_prediction(new)
    same(found.summary_frame(0.1), expected.summary_frame(0.1).set_index(new.index), 1e-6)
    same(found.linpred.se_mean, expected.linpred.se_mean, 1e-6)
    same(ours.predict(new, which="linear"), expected.linpred.predicted_mean, 1e-6)


@pytest.mark.parametrize("name", ["crossed", "weights", "gamma"])
def test_the_rows_of_the_fit_keep_their_weights(name):
    ours, theirs = pair(name)
    same(ours.get_prediction().summary_frame(), theirs.get_prediction().summary_frame(), 1e-6)


def test_new_observations_have_weight_one_or_a_given_number():
    (ours, theirs), new = pair("weights"), new_rows()
    same(ours.get_prediction(new).se_obs, theirs.get_prediction(new).se_obs)
    same(ours.get_prediction(new, 4).se_obs, theirs.get_prediction(new, weights=4.0).se_obs)


@pytest.mark.parametrize("name", ["crossed", "logistic"])
def test_incomplete_rows_are_nan_under_any_index(name):
    ours, new = pair(name)[0], new_rows()
    expected = ours.get_prediction(new).summary_frame()
    new.loc["row 1", "x"] = new.loc["row 4", "a"] = expected.loc[["row 1", "row 4"]] = np.nan
    new.index = expected.index = pd.MultiIndex.from_arrays([[0] * 12, [1, 2] * 6])
    same(ours.get_prediction(new).summary_frame(), expected)
    assert ours.get_prediction(new.assign(x=np.nan)).summary_frame().isna().all(axis=None)
    assert ours.get_prediction(new[:0]).summary_frame().empty


@pytest.mark.parametrize(
    "name, new, weights, message",
    [
        ("numeric", new_rows(), -1, "positive number"),
        ("numeric", new_rows(), [1, 2], "one value for each of the 12"),
        ("numeric", new_rows(), "ww", "Did you mean 'w'"),
        ("numeric", None, "w", "only of new data"),
        ("logistic", new_rows(), 2, "intervals are for the mean"),
        ("crossed", new_rows().assign(a="s"), None, "never saw"),
    ],
)
def test_bad_input_is_named(name, new, weights, message):
    with pytest.raises(ValueError, match=message):
        pair(name)[0].get_prediction(new, weights)


def test_without_rows_new_data_is_needed():
    with pytest.raises(
        StepFormulaError, match=r"get_prediction\(\) without new data needs the rows"
    ):
        without_rows(pair("numeric")[0]).get_prediction()
