"""statsmodels' transforms learn from all rows of the table, and a search keeps what they hold."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import all_subsets, cross_validate, step
from tests.calls.test_check_fitted_values import KINDS, POISSON, table
from tests.calls.test_from_fitted_model import engine as engine

DATA = table()
DATA.loc[DATA.z.nlargest(30).index, ["y", "event", "grade"]] = np.nan
NEW = DATA[10:16]


@pytest.mark.parametrize("term", ["bs(z, df=5)", "center(z)", "standardize(z):g", "cr(z, df=4):x"])
def test_the_columns_are_the_fits(term):
    fit = KINDS["ols"](f"w + {term}", DATA)
    result = step(fit, scope="~ . + firm", max_steps=0)
    restored = pickle.loads(pickle.dumps(result))
    subsets = all_subsets(fit)
    for found in (result, restored, step(restored, max_steps=0), subsets.at_row(-1)):
        assert_allclose(found.params, fit.params, atol=1e-9)
        assert_allclose(found.predict(NEW), fit.predict(NEW))
    assert_allclose(step(result.to_statsmodels(), max_steps=0).params, fit.params, atol=1e-9)


@pytest.mark.parametrize("kind", ["wls", "glm", "logit", "mnlogit"])
def test_every_kind_keeps_its_knots(engine, kind):
    fit = KINDS[kind]("bs(z, df=4) + center(x)", DATA)
    assert_allclose(step(fit, max_steps=0).llf, fit.llf)


def test_weights_play_no_part_in_the_fits_knots():
    data = table()
    counts = np.where(data.z > 0, 4, 1)
    fit = smf.glm("y ~ bs(z, df=5) + center(x)", data, family=POISSON, freq_weights=counts).fit()
    assert_allclose(step(fit, max_steps=0).params, fit.params, 1e-6)


def test_a_transform_that_only_the_scope_has_learns_from_the_rows_used():
    fit = KINDS["ols"]("center(z)", DATA)
    found = step(fit, scope={"lower": "~ center(z) + center(x)"}, start="full")
    centred = DATA.assign(z=DATA.z - DATA.z.mean(), x=DATA.x - DATA.dropna().x.mean())
    assert_allclose(found.params.sort_index(), smf.ols("y ~ x + z", centred).fit().params)


def test_folds_keep_the_knots():
    knots = DATA.z.quantile([1 / 3, 2 / 3]).tolist()
    spline = f"bs(z, knots={knots}, lower_bound={DATA.z.min()}, upper_bound={DATA.z.max()})"
    options = {"cv": 3, "random_state": 0, "max_steps": 0}
    found = cross_validate(KINDS["ols"]("bs(z, df=5)", DATA), **options)
    expected = cross_validate(f"y ~ {spline}", DATA.dropna(), start="full", **options)
    assert_allclose(found.score, expected.score)
