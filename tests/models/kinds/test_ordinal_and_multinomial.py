"""What only ordinal and multinomial models have: classes, and their probabilities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from patsy import build_design_matrices
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from stepformula import StepFormulaWarning, cross_validate, stability, step
from stepformula.errors import InputError
from tests.models.cases import load

BIRTHS = load("birthwt")
NAMES = ["none", "one", "two", "more"]
BIRTHS["text"] = np.array(NAMES)[BIRTHS.visits]
BIRTHS["ordered"] = pd.Categorical(BIRTHS.text, ["unused", *NAMES], ordered=True)
BIRTHS["unordered"] = BIRTHS.text.astype("category")
FULL = {"start": "full", "max_steps": 0}


@pytest.mark.parametrize("left", ["ordered", f"factor(text, levels={NAMES}, ordered=TRUE)"])
def test_the_order_is_the_declared_one(left):
    result, numbered = (
        step(f"{y} ~ age + lwt", BIRTHS, family="ordinal") for y in (left, "visits")
    )
    assert list(result.thresholds.index) == ["none/one", "one/two", "two/more"]
    assert_allclose(result.params, numbered.params)
    table = result.predict(BIRTHS)
    assert list(table) == NAMES and list(numbered.predict(BIRTHS)) == [0, 1, 2, 3]
    assert result.predict(BIRTHS, which="class").tolist() == table.idxmax(axis=1).tolist()
    assert_allclose(result.predict(BIRTHS, which="linear"), BIRTHS.age * result.params["age"])


@pytest.mark.parametrize(
    ("family", "formula", "message"),
    [
        ("ordinal", "text ~ age", r"'text' has the classes .* pd.Categorical\(.*ordered=True"),
        ("ordinal", "unordered ~ age", "'unordered' has the classes .* no order"),
        ("ordinal", "I(0 * visits) ~ age", "one class, 0"),
        ("multinomial", "I(age > 0) ~ lwt", "one class, True"),
        ("multinomial", "bwt ~ age", "'bwt' has 131 classes"),
        ("multinomial", "race ~ age + offset(lwt)", r"offset\(lwt\)"),
        ("negbin", "I(visits - 1) ~ age", "values below 0"),
        ("negbin", "race ~ age", "'race' is text"),
        ("negbin(sqrt)", "visits ~ age", "takes no link"),
        ("quasipoisson", "I(visits - 1) ~ age", "values of 0 or more"),
        ("quasibinomial", "visits ~ age", "from 0 to 1"),
    ],
)
def test_bad_input_is_named(family, formula, message):
    with pytest.raises(InputError, match=message):
        step(formula, BIRTHS, family=family)


@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
def test_two_classes_are_logistic_regression(family):
    result = step("low ~ lwt + race + smoke + age", BIRTHS, family=family)
    logistic = step("low ~ lwt + race + smoke + age", BIRTHS, family="binomial")
    pd.testing.assert_frame_equal(result.history, logistic.history)
    assert_allclose(result.predict(BIRTHS)[1], logistic.predict(BIRTHS))


@pytest.mark.parametrize("right", ["age + smoke", "0 + age + smoke"])
def test_multinomial_has_the_shapes_of_mnlogit(right):
    result = step(f"visits ~ {right}", BIRTHS, family="multinomial", **FULL)
    expected = smf.mnlogit(f"visits ~ {right}", BIRTHS).fit(disp=0)
    assert list(result.params) == [1, 2, 3]
    for name in ("params", "bse", "pvalues", "aic", "bic", "df_resid"):
        assert_allclose(getattr(result, name), getattr(expected, name), rtol=1e-6)
    assert_allclose(result.cov_params(), expected.cov_params(), rtol=1e-6)
    assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-6)
    if right[0] != "0":
        for name in ("df_model", "llr", "llr_pvalue", "prsquared"):
            assert getattr(result, name) == pytest.approx(getattr(expected, name), rel=1e-5)


def test_the_reference_class_changes_no_probability():
    first = step("race ~ smoke + lwt", BIRTHS, family="multinomial")
    other = step("relevel(race, 'white') ~ smoke + lwt", BIRTHS, family="multinomial")
    assert other.classes == ["white", "black", "other"]
    assert_allclose(other.predict(BIRTHS)[first.classes], first.predict(BIRTHS))
    plain, turned = (
        step(f"{y} ~ lwt", BIRTHS, family="binomial") for y in ("low", "relevel(low, 2)")
    )
    assert_allclose(turned.params, -plain.params)


@pytest.mark.parametrize("family", ["ordinal", "multinomial", "negbin"])
def test_separation_is_reported_and_the_search_goes_on(family):
    data = BIRTHS.assign(leak=(BIRTHS.visits == 0) & (BIRTHS.lwt < 120))
    with pytest.warns(StepFormulaWarning, match="'leak' the response is separated"):
        result = step("visits ~ leak + age", data, family=family, criterion=1)
    assert result.selected == ["leak", "age"] and not result.converged
    assert "separated" in str(result.summary())


@pytest.mark.filterwarnings("ignore:.*separated")
@pytest.mark.parametrize("family", ["ordinal", "multinomial"])
@pytest.mark.parametrize("rare", [[-1], [1.5], [9], [1.4, 1.6], [-2, -1]])
def test_a_resample_may_lack_a_class(family, rare):
    data = BIRTHS.assign(visits=[*rare, *BIRTHS.visits[len(rare) :]])
    split = [(np.arange(40, 189), np.arange(40))]
    found = cross_validate("visits ~ force(age)", data, split, family=family).score
    usual = step("visits ~ force(age)", data[40:], family=family).predict(data[len(rare) : 40])
    seen = -2 * np.log(usual.to_numpy()[np.arange(len(usual)), BIRTHS.visits[len(rare) : 40]]).sum()
    assert np.log(149) < (40 * found - seen) / (2 * len(rare)) < np.log(149) + 4
    shares = stability("visits ~ age + ui", data, n_resamples=5, family=family, random_state=0)
    assert shares.inclusion["age"] > 0


@pytest.mark.parametrize(
    ("family", "offset"), [("ordinal", " + offset(age / 50)"), ("multinomial", "")]
)
def test_intervals_for_classes_are_the_delta_method(family, offset):
    result = step(f"ordered ~ lwt + C(race){offset}", BIRTHS, family=family, **FULL)
    converted, new = result.to_statsmodels(), BIRTHS[:4].assign(lwt=[100, np.nan, 150, 250])
    columns = build_design_matrices([converted.model.data.model_spec], new.dropna())[0]
    extra = {"offset": new.dropna().age.to_numpy() / 50} if offset else {}

    def chances(params):
        params = params.reshape(converted.params.shape, order="F")
        return converted.model.predict(params, np.asarray(columns), **extra).ravel()

    params = np.ravel(converted.params, "F")
    slopes = approx_fprime(params, chances, 1e-7, centered=True)
    errors = np.sqrt(np.diag(slopes @ np.asarray(converted.cov_params()) @ slopes.T))
    table = result.get_prediction(new).summary_frame(alpha=0.1)
    pd.testing.assert_frame_equal(converted.get_prediction(new).summary_frame(alpha=0.1), table)
    assert table.loc[new.index[1]].isna().all(axis=None)
    assert list(table.loc[new.index[0]].index) == NAMES
    table, mean = table.dropna(), chances(params)
    assert_allclose(table[["mean", "mean_se"]].T, [mean, errors], rtol=1e-5)
    upper = special.expit(special.logit(mean) + 1.6448536 * errors / (mean * (1 - mean)))
    assert_allclose(table.mean_ci_upper, upper, rtol=1e-5)
    assert_allclose(result.get_prediction().predicted_mean, np.ravel(result.fittedvalues))


def test_a_multinomial_term_has_one_wald_test():
    result = step("text ~ lwt + C(race)", BIRTHS, family="multinomial", test="wald", **FULL)
    table = result.wald_test_terms(combine_terms=["race"]).table
    expected = result.drop1().loc[["lwt", "C(race)", "C(race)"], ["statistic", "p_value", "df"]]
    assert_allclose(table.loc[["lwt", "C(race)", "race"]], expected, rtol=1e-5)
