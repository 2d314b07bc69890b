"""A search from a fit has that fit's choice between t and z."""

import pickle

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import step
from tests.calls.test_from_statsmodels import COVARIANCES, DATA, MODELS, NEWTON, fitted


@pytest.mark.parametrize("use_t", [None, False, True])
@pytest.mark.parametrize("covariance", ["plain", "HC1", "cluster"])
@pytest.mark.parametrize("name", MODELS)
def test_the_p_values_and_intervals_are_the_fits(name, covariance, use_t):
    fit = fitted(name, use_t=use_t, **COVARIANCES[covariance])
    result = step(fit, max_steps=0)
    restored = pickle.loads(pickle.dumps(result))
    for found in (result, restored, step(result, max_steps=0), result.to_statsmodels()):
        assert_allclose(found.pvalues, fit.pvalues, 1e-3)
        assert_allclose(np.ravel(found.conf_int()), np.ravel(fit.conf_int()), 1e-5, 1e-6)


def test_a_negative_binomials_t_tests_have_the_fits_degrees_of_freedom():
    fit = smf.negativebinomial("y ~ x", DATA).fit(use_t=True, **NEWTON)
    found = step(fit, max_steps=0)
    reaches = [(each.conf_int()[1] - each.params) / each.bse for each in (found, fit)]
    assert_allclose(*reaches, 1e-9)


def test_prediction_intervals_follow_the_fit():
    fit = fitted("ols", cov_type="HC1")
    found = step(fit, max_steps=0).get_prediction(DATA[:3])
    assert_allclose(found.summary_frame(), fit.get_prediction(DATA[:3]).summary_frame())


def test_the_callers_covariance_keeps_only_a_choice_that_the_fit_was_given():
    found = step(fitted("ols", cov_type="HC1"), cov_type="nonrobust", max_steps=0)
    assert_allclose(found.pvalues, fitted("ols").pvalues)
    found = step(fitted("logit", use_t=True), cov_type="HC0", max_steps=0)
    assert_allclose(found.pvalues, fitted("logit", use_t=True, cov_type="HC0").pvalues, 1e-4)
