"""The calls that R's users type: k=, subset=, families by R's names, cbind() and print()."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stepformula as sf
from stepformula import StepFormulaError, datasets, step
from tests.simulated import mixed

HALD, DATA = datasets.hald(), mixed(120)
WHOLE = {"start": "full", "max_steps": 0}
TRIALS = pd.DataFrame({"x": range(1, 6), "k": [2, 6, 9, 15, 18], "n": 20}).eval("failures = n - k")


def test_k_is_the_penalty():
    assert step("y ~ .", HALD, k=2).selected == ["x1", "x2", "x4"]  # as in R
    result = step("y ~ .", HALD, k=np.log(13))
    assert_allclose(result.history.criterion.iloc[-1], smf.ols("y ~ x1 + x2", HALD).fit().bic)
    assert sf.best_subsets("y ~ .", HALD, k=np.log(13)).best().selected == ["x1", "x2"]
    assert sf.Stepper("y ~ .", HALD, k=2).step(k=1000) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": 2, "criterion": "bic"}, "k=2.*criterion='bic'"),
        ({"k": 2, "p_enter": 0.1}, "p_enter.*k=2"),
        ({"k": -1}, "k: expected a penalty"),
        ({"k": "bic"}, "k: expected a number"),
        ({"steps": 3}, "no option 'steps'.*max_steps"),
        ({"directon": "both"}, "Did you mean 'direction'"),
        ({"subset": [0, 1, 2]}, "subset: .*data.iloc"),
        ({"subset": [True, False]}, "subset: .*13 rows"),
        ({"subset": "x1 > 1000"}, "subset= selects none"),
        ({"subset": "x9 > 1"}, "subset: 'x9' is not a column"),
        ({"family": "binomial(logist)"}, "Did you mean 'logit'"),
    ],
)
def test_a_call_that_cannot_be_meant(options, message):
    with pytest.raises(StepFormulaError, match=message):
        step("y ~ .", HALD, **options)


@pytest.mark.parametrize("function", [step, sf.all_subsets, sf.best_subsets, sf.Stepper])
def test_an_unknown_option_is_still_a_type_error(function):
    with pytest.raises(TypeError, match="has no option 'nonsense'"):
        function("y ~ .", HALD, nonsense=1)


MASK = (DATA.x1 > -0.5) & (DATA.a != DATA.a[0])
SUBSETS = {
    "text": f"x1 > -0.5 & a != {DATA.a[0]!r}",
    "series": MASK[::-1],
    "array": MASK.to_numpy(),
    "list": MASK.tolist(),
    "gaps": MASK.astype("boolean").mask(~MASK),
}


@pytest.mark.parametrize("name", SUBSETS)
def test_a_subset_is_as_if_the_other_rows_were_not_there(name):
    data = DATA.assign(w=np.where(MASK, 1 + DATA.x3.abs(), np.nan))
    data.loc[~MASK, "x2"] = np.inf
    result = step("y ~ center(x1) + x2 + a", data, subset=SUBSETS[name], weights="w", **WHOLE)
    theirs = smf.wls("y ~ center(x1) + x2 + a", data[MASK], weights=data.w[MASK]).fit()
    pd.testing.assert_series_equal(result.params, theirs.params)
    pd.testing.assert_series_equal(result.resid, theirs.resid)
    assert f"outside the subset: {(~MASK).sum()} of 120" in str(result.summary())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("Gamma", sm.families.Gamma()),
        ("inverse.gaussian", sm.families.InverseGaussian()),
        ("Gamma(link = 'log')", sm.families.Gamma(sm.families.links.Log())),
        ("gaussian(log)", sm.families.Gaussian(sm.families.links.Log())),
        ("poisson(link=sqrt)", sm.families.Poisson(sm.families.links.Sqrt())),
    ],
)
@pytest.mark.filterwarnings("ignore:The .* link function")
def test_families_by_rs_names(ours, theirs):
    data = HALD.round()
    expected = smf.glm("y ~ x1 + x2", data, family=theirs).fit(tol=1e-12)
    assert_allclose(step("y ~ x1 + x2", data, family=ours, **WHOLE).params, expected.params, 1e-6)


@pytest.mark.parametrize("left", ["cbind(k, n - k)", "k + failures"])
def test_successes_and_failures(left):
    data = pd.concat([TRIALS, TRIALS[:1] * 0], ignore_index=True)  # and a row of no trials
    result = pickle.loads(pickle.dumps(step(f"{left} ~ x", data, family="binomial")))
    assert_allclose([result.deviance, result.aic], [0.411556, 19.392671], atol=1e-6)  # R's
    theirs = smf.glm("k + failures ~ x", TRIALS, family=sm.families.Binomial()).fit()
    for ours in (result, result.to_statsmodels()):
        for name in ("params", "bse", "llf", "nobs", "null_deviance", "pearson_chi2"):
            assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-6, err_msg=name)
        assert_allclose(ours.predict(TRIALS), theirs.predict(TRIALS), 1e-6)
    held_out = step(f"{left} ~ x", data, family="binomial", validation=data).history
    assert_allclose(held_out.validation_error, held_out.deviance / 100)


@pytest.mark.parametrize(
    ("formula", "family", "message"),
    [
        ("cbind(k, n - 2 * k) ~ x", "binomial", "2 values below 0"),
        ("cbind(k, n - k) ~ x", None, "family='binomial'"),
        ("I(1 + (k > 8)) ~ x", "binomial", r"C\(I\(1 \+ \(k > 8\)\)\).* == 2"),
    ],
)
def test_a_response_that_is_not_binomial(formula, family, message):
    with pytest.raises(StepFormulaError, match=message):
        step(formula, TRIALS, family=family)


@pytest.mark.parametrize("levels", [("no", "Yes"), ("No", "yes"), ("absent", "Present")])
def test_the_event_does_not_depend_on_letter_case(levels):
    data = {"x": range(8), "y": [levels[k] for k in (0, 0, 0, 1, 0, 1, 1, 1)]}
    assert_allclose(step("y ~ x", data, family="binomial").params["x"], 1.282293, 1e-6)  # R's


def test_the_average_prediction_of_the_statsmodels_twin():
    data = DATA.assign(y=1 * (DATA.y > DATA.y.median()), u=np.exp(DATA.x1))
    ours = step("y ~ a + log(u)", data, family="binomial", **WHOLE).to_statsmodels()
    theirs = smf.glm("y ~ a + np.log(u)", data, family=sm.families.Binomial()).fit()
    found, expected = (
        r.get_prediction(data[:9], which="mean", average=True) for r in (ours, theirs)
    )
    assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-5)


def test_print_shows_the_path_and_the_coefficients():
    lines = str(step("y ~ .", HALD, f_enter=4)).splitlines()
    assert lines[0] == "y ~ x1 + x2" and lines[1].endswith("+x4, +x1, +x2, -x4")
    assert lines[-2].split()[:3] == ["x1", "1.4683", "0.1213"] and len(lines) == 6
    wide = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 120))).add_prefix("x")
    assert len(str(step("x0 ~ .", wide, k=0)).splitlines()) < 50
    assert "none" in str(step("y ~ 0 + x1", HALD, f_enter=1e9))


def test_held_out_survival_times_are_read_by_the_datas_codes():
    data = DATA.assign(time=np.exp(DATA.x1 + DATA.x2), status=1 + (DATA.x2 > 0))
    assert step("Surv(time, status) ~ x1 + x3", data, validation=data).chosen_step > 0
    with pytest.raises(StepFormulaError, match="no events.*an event is 2"):
        step("Surv(time, status) ~ x1 + x3", data, validation=data[data.status == 1])
