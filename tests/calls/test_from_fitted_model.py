"""A fitted model as the first argument: step 0 must be that very fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import Moments, StepFormulaError, Stepper, step
from tests.resampling.cases import sample

POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()


def table():
    frame = sample(rows=200, family="poisson")
    frame["y"] *= 1 + frame.index % 3
    frame = frame.assign(e=1 * (frame.y > 1), k=frame.y.clip(0, 2), firm=frame.index % 20)
    frame = frame.assign(said=np.where(frame.e, "yes", "no"), flag=frame.e > 0)
    frame.loc[[3, 17], "x1"] = np.nan
    return frame.set_axis(frame.index[::-1] * 2)


D = table()
RIGHT = "x0 + x1 + a"
FITS = {
    "ols": lambda: smf.ols(f"np.log1p(y) ~ {RIGHT} + x0:a + I(x2**2)", D).fit(),
    "no intercept": lambda: smf.ols("y ~ 0 + a + x1", D).fit(),
    "subset": lambda: smf.ols(f"y ~ {RIGHT}", D, subset=D.x2 > 0).fit(),
    "wls": lambda: smf.wls(f"y ~ {RIGHT}", D, weights=1 / D.w).fit(),
    "robust": lambda: smf.ols(f"y ~ {RIGHT}", D).fit(cov_type="HC3"),
    "clusters": lambda: smf.ols("y ~ x0", D).fit(cov_type="cluster", cov_kwds={"groups": D.firm}),
    "glm": lambda: smf.glm(
        f"y ~ {RIGHT}", D, family=POISSON, exposure=D.t, offset=D.x4 / 9, freq_weights=D.c
    ).fit(),
    "quasi": lambda: smf.glm(f"y ~ {RIGHT}", D, family=POISSON).fit(scale="X2"),
    "gamma": lambda: smf.glm(
        f"t ~ {RIGHT}", D, family=sm.families.Gamma(sm.families.links.Log()), var_weights=D.w
    ).fit(),
    "text": lambda: smf.glm(f"said ~ {RIGHT}", D, family=BINOMIAL).fit(),
    "flags": lambda: smf.glm(f"flag ~ {RIGHT}", D, family=BINOMIAL).fit(),
    "comparison": lambda: smf.glm(f"I(y > 1) ~ {RIGHT}", D, family=BINOMIAL).fit(),
    "pairs": lambda: smf.glm(f"k + c ~ {RIGHT}", D, family=BINOMIAL).fit(),
    "logit": lambda: smf.logit(f"e ~ {RIGHT}", D, offset=D.x4).fit(disp=0),
    "probit": lambda: smf.probit(f"e ~ {RIGHT}", D).fit(disp=0),
    "poisson": lambda: smf.poisson(f"y ~ {RIGHT}", D, exposure=2 * D.t).fit(disp=0),
    "twice": lambda: smf.poisson("y ~ x0", D, offset=np.log(D.t), exposure=D.t).fit(disp=0),
    "negbin": lambda: smf.negativebinomial(f"y ~ {RIGHT}", D, exposure=D.t).fit(
        disp=0, gtol=1e-9, maxiter=200
    ),
    "mnlogit": lambda: smf.mnlogit(f"k ~ {RIGHT}", D).fit(disp=0),
}


@pytest.fixture(params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        pytest.importorskip(request.param)
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param == "formulaic":
        pytest.skip("This statsmodels has patsy alone.")
    return request.param


@pytest.mark.parametrize("name", FITS)
def test_the_search_starts_at_the_fit(engine, name):
    fit, before = FITS[name](), D.copy()
    result = step(fit, scope="~ . + x3")
    assert "x3" in result.status and D.equals(before)
    # A result, and its statsmodels twin, are fitted models too.
    first = result.at_step(0)
    for found in (first, *(step(f, max_steps=0) for f in (first, first.to_statsmodels()))):
        for figure in ("params", "bse"):
            ours, theirs = (np.sort(np.ravel(getattr(f, figure))) for f in (found, fit))
            # statsmodels' discrete models use the observed information, and ours the expected.
            rough = figure == "bse" and name in ("probit", "negbin")
            assert_allclose(ours, theirs, 0.02 if rough else 1e-4, 1e-6)


def test_it_is_the_search_of_the_formula_on_the_fits_rows(engine):
    fit = smf.poisson("y ~ x1 + x4", D, exposure=D.t).fit(disp=0)
    found = step(fit, scope="~ . + x0 + x2", criterion="bic", exclude=None)
    formula = "y ~ x1 + x4 + x0 + x2 + offset(log(t))"
    expected = step(formula, D, family="poisson", start="x1 + x4", criterion="bic")
    pd.testing.assert_frame_equal(found.history, expected.history)
    assert "x1" not in found.selected and found.nobs == 198
    assert_allclose(found.predict(D[:5]), expected.predict(D[:5]))
    assert step(fit, exclude="x1").nobs == 198
    assert Stepper(fit, scope="~ . + x0 + x2").step().term == expected.history.term[1]


def test_the_fits_own_functions_are_found():
    def fitted():
        bend, knot = np.maximum, 0.5  # noqa: F841
        return smf.ols("y ~ bend(x0, knot) + center(x2) + C(a, Sum)", D).fit()

    assert_allclose(step(fitted(), max_steps=0).params, fitted().params)


def test_formulaics_spellings(engine):
    if engine == "formulaic":
        fit = smf.ols("y ~ {np.abs(x0)} + x3", D).fit()
        assert_allclose(step(fit, max_steps=0).params, fit.params)


def test_a_result_takes_further_columns_from_data():
    odd = D.rename(columns={"x0": "x 0"})
    options = {"weights": "w", "subset": "c > 1"}
    first = step("y ~ force(`x 0` + log(t) + (x4 > 0)) + x1 + offset(x3)", odd, **options)
    found = step(pickle.loads(pickle.dumps(first)), odd[::-1], scope="~ . + x2")
    terms = "`x 0` + log(t) + (x4 > 0)" + " + x1" * ("x1" in first.selected)
    expected = step(f"y ~ {terms} + x2 + offset(x3)", odd.dropna(), start=terms, **options)
    pd.testing.assert_frame_equal(found.history, expected.history)
    with pytest.raises(StepFormulaError, match="'x2' is not a column.*second argument"):
        step(first, scope="~ . + x2")
    with pytest.raises(StepFormulaError, match="its column 'y' differs"):
        step(first, odd.assign(y=1))


def test_a_cox_result_keeps_its_ties_and_strata():
    first = step("Surv(c, e) ~ force(x0) + strata(a)", D, ties="breslow")
    assert_allclose(step(first, max_steps=0).params, first.params)


def test_a_scope_may_not_lose_rows_unasked():
    fit = smf.ols("y ~ x0", D).fit()
    with pytest.raises(StepFormulaError, match="x1"):
        step(fit, scope="~ . + x1")
    assert step(fit, scope="~ . + x1", missing="drop").nobs == 198


def changed(column):
    fit = smf.ols("y ~ x0 + x2", frame := D.copy()).fit()
    frame[column] = frame[column] ** 2
    return fit


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: sm.OLS(D.y, D.x0).fit(), {}, "has no formula"),
        (lambda: smf.ols("y ~ x0", D), {}, r"Call its fit\(\)"),
        (lambda: smf.rlm("y ~ x0", D).fit(), {}, "RLM"),
        (lambda: smf.ols("y ~ x0", D).fit_regularized(alpha=1), {}, "fit_regularized"),
        (lambda: smf.logit("e ~ x0", D).fit_regularized(alpha=1, disp=0), {}, "fit_regularized"),
        (lambda: smf.glm("y ~ x0", D).fit_constrained("x0 = 1"), {}, "fit_constrained"),
        (lambda: smf.glm("y ~ x0", D).fit(scale="dev"), {}, "scale='dev'"),
        (lambda: smf.ols("y ~ x0", D).fit(cov_type="HAC", cov_kwds={"maxlags": 1}), {}, "HAC"),
        (lambda: smf.negativebinomial("y ~ x0", D, loglike_method="nb1").fit(disp=0), {}, "nb1"),
        (lambda: smf.ols("y ~ x0 + x2", D, drop_cols=["x2"]).fit(), {}, "'x2' cannot be carried"),
        (lambda: changed("x2"), {}, "'x2' cannot be carried"),
        (lambda: changed("y"), {}, "the response 'y'"),
        (FITS["ols"], {"family": "poisson"}, "family is taken from the fitted model"),
        (FITS["ols"], {"data": "~ x0"}, "Give the scope as scope="),
        (lambda: step("y ~ x0", Moments.from_frame(D[["y", "x0"]])), {}, "needs the rows"),
        (lambda: "y ~ x0", {}, "a formula needs a table"),
    ],
)
def test_what_cannot_be_carried_over_is_named(make, options, message):
    first = make()
    with pytest.raises(StepFormulaError, match=message):
        step(first, **options)
