"""With a response of counts by class, what goes by row goes by the rows of the user's table."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, all_subsets, cross_validate, step
from tests.data.test_class_counts import CLASSES, FAMILIES, LEFT, LONG, WIDE, both, by_class

USED = WIDE.drop(index=[9, 13, 21])


@FAMILIES
def test_fitted_values_have_a_line_for_each_row_used(family):
    result = pickle.loads(pickle.dumps(step(f"{LEFT} ~ x + g", WIDE, family=family)))
    expected = result.predict(USED)
    pd.testing.assert_frame_equal(result.fittedvalues, expected)
    pd.testing.assert_frame_equal(result.predict(), expected)
    assert_allclose(result.get_prediction().predicted_mean, expected.to_numpy().ravel())
    shares = USED[CLASSES].div(USED[CLASSES].sum(axis=1), axis=0)
    assert_allclose(result.resid, shares - expected)
    averaged = all_subsets(f"{LEFT} ~ x + z", WIDE, family=family).average()
    pd.testing.assert_frame_equal(averaged.predict(), averaged.predict(USED))


@pytest.mark.parametrize(
    "options", [{"groups": "site"}, {"cov_type": "cluster", "cov_kwds": {"groups": "site"}}]
)
def test_groups_keep_their_rows_together(options):
    folds = {"cv": 3, "random_state": 0}
    counted, expected = both(cross_validate, "x + z", "multinomial", **folds, **options)
    assert_allclose(counted.score, expected.score)


def test_the_positions_of_splits_are_the_tables():
    def pairs(data):
        return [(data.site > 2, data.site < 2), (data.site < 3, data.site > 2)]

    counted = cross_validate(f"{LEFT} ~ x + z", WIDE, pairs(WIDE), family="multinomial")
    expected = cross_validate(
        "y ~ x + z", LONG, pairs(LONG), family="multinomial", freq_weights="n"
    )
    assert_allclose(counted.score, expected.score)


@FAMILIES
def test_validation_rows_are_counts_too(family):
    held = USED[:12]
    counted = step(f"{LEFT} ~ x + z + g", USED[12:], family=family, validation=held)
    options = {"family": family, "freq_weights": "n", "validation": by_class(held)}
    expected = step("y ~ x + z + g", by_class(USED[12:]), **options)
    pd.testing.assert_frame_equal(counted.history, expected.history)
    with pytest.raises(StepFormulaError, match="counts of 'mid', which the fit never saw"):
        step(f"{LEFT} ~ x", USED.assign(mid=0), family=family, validation=held)


@pytest.mark.parametrize("options", [{}, {"freq_weights": "w"}])
def test_a_search_goes_on_from_a_result(options):
    first = step(f"{LEFT} ~ x", WIDE, family="multinomial", **options)
    expected = step(f"{LEFT} ~ x + g", WIDE, family="multinomial", k=0.01, **options)
    assert_allclose(step(first, WIDE, scope="~ . + g", k=0.01).bse, expected.bse)


def test_a_named_column_keeps_its_place():
    named = step("cbind(few=low, mid, high) ~ x", WIDE, family="ordinal")
    assert named.classes == ["few", "mid", "high"]
    assert_allclose(named.params, step(f"{LEFT} ~ x", WIDE, family="ordinal").params)
    assert step("cbind(hits=high, low) ~ x", USED, family="binomial").params["x"] > 0


def test_remove_data_forgets_an_array_from_outside_the_table():
    outside = np.linspace(0.123, 1, len(WIDE))
    result = step(f"{LEFT} ~ force(outside)", WIDE, family="multinomial")
    result.remove_data()
    assert outside.tobytes() not in pickle.dumps(result)
