"""What a result of family="firth" offers and refuses, and the warning that names the family."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import stepformula
from stepformula import Imputations, Moments, StepFormulaError, StepFormulaWarning, step
from tests.firth.cases import brute_profile, brute_test, fit_all, load, search

FORMULA = "y ~ x + z + a"


@pytest.mark.parametrize("alpha", [0.5, 0.05, 1e-4])
def test_intervals_profile_the_penalised_likelihood(alpha):
    for name, limits in fit_all(FORMULA).conf_int(alpha).iterrows():
        statistics = [brute_profile(FORMULA, load(), name, limit) for limit in limits]
        assert_allclose(statistics, stats.chi2.isf(alpha, 1), rtol=1e-6)


def test_an_interval_at_the_p_value_ends_at_zero():
    result = fit_all(FORMULA)
    for name, p_value in result.pvalues.items():
        assert result.conf_int(p_value).loc[name].abs().min() < 1e-5


def test_anova_and_the_overall_test():
    data = load()
    result = fit_all("y ~ a * b")
    expected = {
        (1, "a"): brute_test("y ~ a", "y ~ 1", data),
        (2, "a"): brute_test("y ~ a + b", "y ~ b", data),
        (3, "a:b"): brute_test("y ~ a * b", "y ~ a + b", data),
    }
    for (typ, term), test in expected.items():
        assert_allclose(result.anova(typ).loc[term, ["statistic", "df", "p_value"]], test, 1e-6)
    statistic, _, p_value = brute_test("y ~ a * b", "y ~ 1", data)
    assert_allclose([result.llr, result.llr_pvalue], [statistic, p_value], rtol=1e-6)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ x + z + C(a, Sum)", "y ~ 0 + x + z + a"])
def test_the_report_profiles_each_level_whatever_the_coding(formula):
    report = fit_all(formula).report(univariable=True, alpha=0.1)
    rows = report.table.set_index("level").loc[["q", "r", "s"]]
    names = ["a[T.q]", "a[T.r]", "a[T.s]"]
    for prefix, larger, smaller in [("", FORMULA, "y ~ x + z"), ("univariable_", "y ~ a", "y ~ 1")]:
        plain = fit_all(larger)
        limits = rows[[f"{prefix}ci_lower", f"{prefix}ci_upper"]]
        assert_allclose(np.log(limits), plain.conf_int(0.1).loc[names], rtol=1e-6)
        assert_allclose(rows[f"{prefix}p_value"], plain.pvalues[names], rtol=1e-6)
        assert_allclose(rows[f"{prefix}term_p_value"], brute_test(larger, smaller, load())[2], 1e-5)
    text = " ".join(str(report).split())
    assert "Odds ratio" in text
    assert "profile of the penalised likelihood" in text
    assert "by the penalised likelihood-ratio test" in text


def test_aliased_coefficients_have_no_test_and_leave_the_others_alone():
    result = fit_all("y ~ x + twin + z + a", load().assign(twin=lambda data: 2 * data.x))
    plain = fit_all(FORMULA)
    others = plain.params.index.drop("x")
    assert result.pvalues[["x", "twin"]].isna().all()
    assert result.conf_int().loc[["x", "twin"]].isna().all(axis=None)
    assert_allclose(result.conf_int().loc[others], plain.conf_int().loc[others], rtol=1e-6)
    assert "not estimable" in result.summary().as_text()


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 0 + z"])
def test_an_empty_model_has_its_tables(formula):
    result = search(formula, p_enter=1e-6)
    assert result.selected == []
    assert "AIC" not in result.summary().as_text()
    assert "No term is in the model" in " ".join(str(result.report()).split())


def test_statsmodels_gets_the_estimates_and_recomputes_the_statistics():
    result = search("y ~ x + z + a + offset(shift)", weights="trials")
    converted = result.to_statsmodels()
    for name in ["params", "bse", "deviance", "llf", "pearson_chi2", "fittedvalues"]:
        assert_allclose(getattr(converted, name), getattr(result, name), rtol=1e-8)
    assert_allclose(converted.predict(load()), result.predict(load()))
    assert_allclose(converted.get_prediction(load()).conf_int(), result.get_prediction().conf_int())
    assert "Firth" in converted.summary().as_text()
    assert not hasattr(converted, "aic")


def test_pickles_with_and_without_the_rows():
    result = search(FORMULA, direction="backward")
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy.report()) == str(result.report())

    copy.remove_data()
    copy = pickle.loads(pickle.dumps(copy))
    assert copy.summary().as_text() == result.summary().as_text()
    pd.testing.assert_frame_equal(copy.candidates, result.candidates)
    assert_allclose(copy.predict(load()), result.fittedvalues)
    for call in [copy.report, lambda: copy.conf_int(0.1)]:
        with pytest.raises(StepFormulaError, match="need the rows"):
            call()


def test_cross_validation_scores_the_ordinary_deviance_of_each_folds_fit():
    data = load()
    halves = np.arange(60), np.arange(60, 120)
    folds = [halves, halves[::-1]]
    result = search(FORMULA, start="full", max_steps=0, choose="cv", cv=folds)
    total = 0.0
    for train, test in folds:
        p = fit_all(FORMULA, data.iloc[train]).predict(data.iloc[test])
        total -= 2 * stats.bernoulli.logpmf(data.y.iloc[test], p).sum()
    assert_allclose(result.history.cv_error[0], total / len(data))


def test_resampling_gives_no_warning_and_computes_the_apparent_slope():
    data = load()
    options = {"family": "firth", "n_resamples": 5, "random_state": 0}
    stepformula.stability(FORMULA, data, **options)
    table = stepformula.validate(FORMULA, data, **options).table
    predictor = sm.add_constant(search(FORMULA).predict(which="linear").to_numpy())
    slope = sm.Logit(data.y, predictor).fit(disp=False).params.iloc[1]
    assert_allclose(table.apparent["calibration_slope"], slope, rtol=1e-6)


def test_the_classifier():
    pytest.importorskip("sklearn")
    from stepformula.sklearn import StepwiseClassifier

    data = load()
    columns = data[["x", "z", "a"]]
    classifier = StepwiseClassifier(family="firth").fit(columns, data.y)
    assert_allclose(classifier.predict_proba(columns)[:, 1], search(FORMULA).fittedvalues)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "aic"}, "criterion: AIC .* a penalty of its own.* Use criterion='p'"),
        ({"criterion": "ebic"}, "a penalty of its own"),
        ({"k": 3}, "or k: .* a penalty of its own"),
        ({"f_enter": 4}, "f_enter.* least squares.* criterion='p'"),
        ({"test": "wald"}, "test: .* Leave out"),
        ({"test": ("score", "lr")}, "test: "),
        ({"cov_type": "HC1"}, "cov_type='HC1' does not apply"),
        ({"scale": 2}, "scale: "),
        ({"data": Moments.from_frame(load()[["x", "z", "y"]])}, "needs the rows in memory"),
        ({"data": lambda: iter([load()])}, "needs the rows in memory"),
        ({"data": Imputations([load(), load().assign(z=0.5 * load().z)])}, "cannot be pooled"),
    ],
)
def test_refused_options(options, message):
    with pytest.raises(StepFormulaError, match=message):
        search(FORMULA, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.aic, "aic does not apply .* a penalty of its own"),
        (lambda result: result.bic, "bic does not apply"),
        (lambda result: result.bic_llf, "bic_llf does not apply"),
        (lambda result: result.info_criteria("aic"), "a penalty of its own"),
        (lambda result: result.score_test(), "Use add1"),
        (lambda result: result.selective_inference(), "is for linear models"),
        (stepformula.all_subsets, "family: subsets .* Use step"),
        (stepformula.best_subsets, "family: subsets .* Use step"),
        (lambda result: stepformula.Stepper(result).step(criterion="bic"), "criterion: BIC"),
    ],
)
def test_refused_results(call, message):
    with pytest.raises(StepFormulaError, match=message):
        call(search(FORMULA))


@pytest.mark.parametrize(
    ("options", "is_remedy"),
    [
        ({}, True),
        ({"family": sm.families.Binomial()}, True),
        ({"family": "binomial(probit)"}, False),
        ({"family": "quasibinomial"}, False),
        ({"family": "poisson"}, False),
        ({"cov_type": "HC0"}, False),
        ({"data": lambda: iter([load()])}, False),
    ],
)
def test_the_warning_of_separation_names_firth_where_it_is_a_remedy(options, is_remedy):
    with pytest.warns(StepFormulaWarning, match="separated") as caught:
        result = step(FORMULA, **{"data": load(), "family": "binomial", **options})
    assert ("family='firth'" in str(caught[0].message)) == is_remedy
    assert ("family='firth'" in result.summary().as_text()) == is_remedy


@pytest.mark.parametrize("method", [stepformula.cross_validate, stepformula.all_subsets])
def test_other_warnings_of_separation_name_firth(method):
    with pytest.warns(StepFormulaWarning, match="separated.*family='firth'"):
        method(FORMULA, load(), family="binomial")
