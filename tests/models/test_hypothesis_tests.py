"""Wald, score and robust tests, from the call to the tables, against R and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

from stepformula import step
from stepformula.errors import InputError
from tests.models.cases import from_r, load, plain

BIRTHS, LUNG, EPILEPSY = load("birthwt"), load("lung"), load("epilepsy")
LOGISTIC = "low ~ lwt + race + smoke + ht"
FULL = {"start": "full", "max_steps": 0}


def assert_as_in_r(found, case, what):
    expected = {plain(name): value for name, value in from_r(case, what).items()}
    assert {plain(name): value for name, value in found.items()} == pytest.approx(expected, 1e-5)


def test_score_tests():
    start = {"start": ["lwt", "race", "smoke", "ht"], "max_steps": 0}
    result = step(f"{LOGISTIC} + age + ui", BIRTHS, family="binomial", test="score", **start)
    assert_as_in_r(result.drop1().statistic, "logistic", "score")
    assert_as_in_r(result.add1().statistic, "logistic", "score to enter")
    cox = step("Surv(time, status) ~ age + sex + ph.ecog", LUNG, test="score", max_steps=0)
    assert_as_in_r(cox.add1().statistic, "cox", "score to enter")


@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3"])
def test_sandwiches_of_a_logistic_model(cov_type):
    result = step(LOGISTIC, BIRTHS, family="binomial", cov_type=cov_type, **FULL)
    assert_as_in_r(result.bse, "logistic", cov_type)
    assert "no part in the selection" in " ".join(str(result.summary()).split())


def test_sandwiches_of_cox_and_quasi_models():
    formula = "Surv(time, status) ~ age + sex + ph.ecog"
    assert_as_in_r(step(formula, LUNG, cov_type="HC0", **FULL).bse, "cox", "HC0")
    clusters = {"cov_type": "cluster", "cov_kwds": {"groups": "inst", "use_correction": False}}
    assert_as_in_r(step(formula, LUNG, **clusters, **FULL).bse, "cox", "cluster")
    clusters["cov_kwds"] = {"groups": "subject"}
    counts = step("y ~ lbase + trt + lage", EPILEPSY, family="quasipoisson", **clusters, **FULL)
    assert_as_in_r(counts.bse, "quasipoisson", "cluster")
    assert_allclose(counts.drop1().p_value[["lbase", "lage"]], counts.pvalues[["lbase", "lage"]])


def test_sas_enters_by_score_and_removes_by_wald():
    formula = f"{LOGISTIC} + age + ui + ptl"
    result = step(formula, BIRTHS, family="binomial", test=("score", "wald"), p_remove=0.05)
    for at, line in result.history[1:].iterrows():
        before, after = (result.at_step(k).formula for k in (at - 1, at))
        small, large = (
            smf.glm(f, BIRTHS, family=sm.families.Binomial()).fit(tol=1e-12)
            for f in sorted((before, after), key=len)
        )
        extra = [k for k, name in enumerate(large.params.index) if name not in small.params]
        if line.action == "add":
            expected = small.score_test(exog_extra=large.model.exog[:, extra])[0]
        else:
            expected = large.wald_test(np.eye(len(large.params))[extra], scalar=True).statistic
        assert line.statistic == pytest.approx(np.ravel(expected)[0], rel=1e-6)
        assert line.p_value == pytest.approx(stats.chi2.sf(line.statistic, len(extra)))
    table = result.to_statsmodels().wald_test_terms(scalar=True).table
    assert_allclose(result.drop1().statistic, table.statistic[result.selected])


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC1", "HC2", "HC3", "cluster"])
def test_robust_tests_of_a_linear_model_are_f_tests(cov_type, weights):
    robust = {"cov_type": cov_type}
    if cov_type == "cluster":
        robust["cov_kwds"] = {"groups": EPILEPSY.subject}

    def refit(formula):
        model = smf.wls(formula, EPILEPSY, weights=EPILEPSY.w if weights else np.ones(236))
        return model.fit(use_t=True, **robust)

    formula = "y ~ base + age + trt + C(period)"
    result = step(formula, EPILEPSY, weights=weights, p_enter=0.2, **robust)
    own = refit(result.formula)
    for name in ("bse", "pvalues", "fvalue", "f_pvalue"):
        assert_allclose(getattr(result, name), getattr(own, name), rtol=1e-7)
    assert_allclose(result.conf_int(), own.conf_int())
    assert_allclose(result.to_statsmodels().pvalues, own.pvalues)
    tables = result.drop1(), result.add1()
    for term, line in (pair for table in tables for pair in table.iterrows()):
        larger = refit(f"{result.formula} + {term}")
        tested = [name.startswith(term) for name in larger.params.index]
        expected = larger.f_test(np.eye(len(tested))[tested])
        assert_allclose([line.f_value, line.p_value], [expected.fvalue, expected.pvalue], 1e-7)


@pytest.mark.parametrize("family", ["negbin", "ordinal", "multinomial"])
def test_sandwiches_of_the_other_kinds(family):
    left = "ftv" if family == "negbin" else "visits"
    result = step(f"{left} ~ age + lwt", BIRTHS, family=family, cov_type="HC0", **FULL)
    converted = result.to_statsmodels()
    start = np.ravel(converted.params, "F")
    expected = converted.model.fit(start, method="newton", disp=0, cov_type="HC0")
    assert_allclose(converted.bse, expected.bse, rtol=2e-3)


def test_a_wald_test_of_a_multinomial_term_covers_all_equations():
    result = step("race ~ age + smoke", BIRTHS, family="multinomial", test="wald", **FULL)
    tested = result.cov_params().index.get_level_values(1) == "age"
    slopes, covariance = result.params.loc["age"], result.cov_params().loc[tested, tested]
    line = result.drop1().loc["age"]
    assert (line.df, line.statistic) == pytest.approx(
        (2, slopes @ np.linalg.solve(covariance, slopes))
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"test": "wlad"}, "Did you mean 'wald'"),
        ({"test": "wald", "criterion": "aic"}, "conflicts"),
        ({"test": "score", "cov_type": "HC0"}, "conflicts"),
        ({"cov_type": "cluster"}, "needs each row's cluster"),
        ({"cov_type": "HAC"}, "cov_type: expected"),
        ({"cov_kwds": {"groups": "race"}}, "no effect"),
    ],
)
def test_conflicts_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        step(LOGISTIC, BIRTHS, family="binomial", **options)
