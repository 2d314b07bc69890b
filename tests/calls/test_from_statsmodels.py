"""A search from a fit has that fit's scale, covariance and Wald tests."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, step
from tests.calls.test_check_fitted_values import POISSON, table
from tests.reference.test_messy_tables import draw

DATA = table()
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.firm}}
NEWTON = {"method": "newton", "disp": 0}


@pytest.mark.parametrize("method", ["irls", "newton"])
@pytest.mark.parametrize(("first", "later"), [("X2", None), (None, "X2"), (None, "dev"), ("X2", 3)])
def test_a_later_fit_of_the_model_does_not_change_the_scale(first, later, method):
    model = smf.glm("y ~ x + g", DATA, family=POISSON, offset=DATA["shift"] / 9)
    fit = model.fit(scale=first, method=method)
    model.fit(scale=later, maxiter=2)
    found = step(fit, max_steps=0)
    assert_allclose(found.scale, fit.scale, 1e-6)
    assert_allclose(found.bse, fit.bse, 1e-4)


@pytest.mark.parametrize("family", [POISSON, sm.families.Gamma(sm.families.links.Log())])
@pytest.mark.parametrize("scale", ["dev", 2.5])
def test_a_later_fit_does_not_hide_a_scale_that_is_refused(family, scale):
    model = smf.glm("w ~ x", DATA, family=family)
    fit = model.fit(scale=scale)
    later = model.fit()
    with pytest.raises(StepFormulaError, match=f"scale={scale!r}"):
        step(fit)
    model.fit(scale=scale)
    assert_allclose(step(later, max_steps=0).scale, later.scale, 1e-6)


@pytest.mark.parametrize("settings", [{"scale": "X2"}, {"cov_type": "HC0"}, CLUSTERS])
def test_another_fit_of_a_twins_model_brings_its_own_settings(settings):
    twin = step("y ~ force(x + g)", DATA, family="poisson").to_statsmodels()
    native = smf.glm("y ~ x + g", DATA, family=POISSON)
    assert_allclose(
        step(twin.model.fit(**settings), max_steps=0).bse, native.fit(**settings).bse, 1e-4
    )
    assert_allclose(step(twin, max_steps=0).bse, native.fit().bse, 1e-4)


def test_what_a_search_cannot_reproduce_is_refused():
    twin = step("y ~ force(x)", DATA).to_statsmodels()
    with pytest.raises(StepFormulaError, match="fit_regularized"):
        step(twin.model.fit_regularized(alpha=1))
    fit = smf.poisson("y ~ x", DATA).fit(disp=0, cov_type="HC0", cov_kwds={"scaling_factor": 2})
    with pytest.raises(StepFormulaError, match="scaling_factor"):
        step(fit)


MODELS = {
    "ols": (lambda: smf.ols("y ~ x + z + g", DATA), {}),
    "wls": (lambda: smf.wls("y ~ x + z + g", DATA, weights=DATA.w), {}),
    "glm": (lambda: smf.glm("y ~ x + z + g", DATA, family=POISSON), {"tol": 1e-12}),
    "gaussian": (lambda: smf.glm("y ~ x + z + g", DATA), {}),
    "quasi": (
        lambda: smf.glm("y ~ x + z + g", DATA, family=POISSON),
        {"scale": "X2", "tol": 1e-12},
    ),
    "logit": (lambda: smf.logit("event ~ x + z + g", DATA), NEWTON),
    "poisson": (lambda: smf.poisson("y ~ x + z + g", DATA), NEWTON),
    "mnlogit": (lambda: smf.mnlogit("grade ~ x + z + g", DATA), NEWTON),
}
COVARIANCES = {
    "plain": {},
    "HC1": {"cov_type": "HC1"},
    "HC3": {"cov_type": "HC3"},
    "cluster": CLUSTERS,
}


def fitted(name, **settings):
    model, usual = MODELS[name]
    return model().fit(**usual, **settings)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("name", MODELS)
def test_the_standard_errors_are_the_fits(name, covariance):
    fit = fitted(name, **COVARIANCES[covariance])
    assert_allclose(step(fit, max_steps=0).bse, fit.bse, 1e-5)


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("name", ["ols", "glm", "quasi", "logit"])
def test_robust_wald_tests_of_the_search_are_the_fits(name, use_t):
    fit = fitted(name, use_t=use_t, **CLUSTERS)
    expected = fit.wald_test_terms(scalar=True).table.pvalue[["x", "z", "g"]]
    found = step(fit, criterion="p", max_steps=0).drop1().p_value[["x", "z", "g"]]
    assert_allclose(found, expected.astype(float), 1e-4)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_an_aliased_fit_that_has_not_converged_is_not_taken_for_an_edited_one():
    search = draw(634)
    rows, family = search.data.dropna(), sm.families.Gamma(sm.families.links.Log())
    model = smf.glm(search.formula, rows, family=family, offset=np.zeros(len(rows)))
    assert step(model.fit(maxiter=2), max_steps=0).nobs == len(rows)


def test_rows_that_statsmodels_kept_by_comparing_a_gap_can_be_dropped():
    data = DATA.assign(x=DATA.x.mask(np.arange(len(DATA)) < 3))
    fit = smf.ols("y ~ I(x > 0)", data).fit()
    with pytest.raises(StepFormulaError, match="pass missing='drop'"):
        step(fit)
    expected = smf.ols("y ~ I(x > 0)", data[3:]).fit()
    assert_allclose(step(fit, missing="drop", max_steps=0).params, expected.params)
