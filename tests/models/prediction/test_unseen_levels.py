"""`unseen=`: predictions for rows that have a level which the fit never saw.

The expected average is built by hand, from predictions for each of the fitted levels in turn.
"""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, StepFormulaWarning, all_subsets, step
from tests.formula.cases import full
from tests.simulated import mixed


def table():
    data, rng = mixed(120), np.random.default_rng(1)
    return data.assign(
        w=rng.uniform(0.5, 3, len(data)),
        n=rng.integers(1, 4, len(data)),
        count=rng.poisson(np.exp(data.y / 4)),
        grade=np.digitize(data.y, [-0.5, 1]),
        time=rng.exponential(np.exp(-data.y / 3)),
        dead=rng.random(len(data)) < 0.8,
    )


DATA = table()
NEW = pd.DataFrame({"x1": [0.5, -1, 2, np.nan], "a": ["q", "s", "t", "s"], "b": "v"}, [*"wxyz"])
KINDS = {
    "linear": ("y", None),
    "binomial": ("I(y > 0)", "binomial"),
    "negbin": ("count", "negbin"),
    "ordinal": ("grade", "ordinal"),
    "multinomial": ("grade", "multinomial"),
    "cox": ("Surv(time, dead)", None),
}


def averaged_over_a(predict, weights=1.0):
    """The prediction for NEW, where its second and third rows average over the levels of `a`."""
    totals = pd.Series(weights, DATA.index).groupby(DATA.a).sum()
    expected = sum(total * predict(NEW.assign(a=level)) for level, total in totals.items())
    expected /= totals.sum()
    expected.iloc[0] = predict(NEW[:1]).iloc[0]
    return expected


@pytest.mark.parametrize("kind", KINDS)
def test_the_three_choices_for_every_kind_of_model(kind):
    response, family = KINDS[kind]
    result = full(f"{response} ~ x1 * a + b", DATA, family=family)
    expected = averaged_over_a(lambda new: result.predict(new, which="linear"))
    assert_allclose(result.predict(NEW, which="linear", unseen="average"), expected)

    blank = pd.DataFrame(result.predict(NEW, unseen="nan"))
    assert blank.isna().all(axis=1).to_dict() == {"w": False, "x": True, "y": True, "z": True}
    assert_allclose(blank[:1], pd.DataFrame(result.predict(NEW[:1])))

    for method in (result.predict, result.get_prediction):
        with pytest.raises(StepFormulaError, match="'s', 't'.*unseen='average'.*unseen='nan'"):
            method(NEW)
    for unseen in ("average", "nan"):
        means = result.get_prediction(NEW, unseen=unseen).summary_frame()["mean"]
        assert_allclose(means, np.ravel(result.predict(NEW, unseen=unseen)))


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * a",
        "x1 * C(a, Sum)",
        "x1 * C(a, Treatment('r'))",
        "0 + a + a:x1",
        "x1 * C(a, levels=['r', 'q', 'p'])",
        "x1 * factor(a, labels=c('one', 'two', 'three'))",
    ],
)
def test_the_average_is_weighted_and_the_same_in_any_coding(terms):
    expected = averaged_over_a(smf.wls("y ~ x1 * a", DATA, weights=DATA.w).fit().predict, DATA.w)
    result = full(f"y ~ {terms}", DATA, weights="w")
    assert_allclose(result.predict(NEW, unseen="average"), expected)
    assert_allclose(result.predict(NEW[1:2], unseen="average"), expected[1:2])
    assert result.predict(NEW, unseen="nan").isna().tolist() == [False, True, True, True]


def test_the_error_of_an_average_is_that_of_the_same_contrast_in_statsmodels():
    shares = DATA.a.value_counts(normalize=True)
    expected = smf.ols("y ~ a + x1", DATA).fit().t_test([1, shares["q"], shares["r"], -1])
    found = full("y ~ a + x1", DATA).get_prediction(NEW, unseen="average")
    assert_allclose(found.se_mean[1], expected.sd.item())


@pytest.mark.parametrize("terms", ["x1 * a", "x1 + x1:a"])
@pytest.mark.parametrize("weights", [{}, {"freq_weights": "n"}, {"weights": "w"}])
def test_a_fit_without_rows_averages_alike(terms, weights):
    result = full(f"y ~ {terms}", DATA, **weights)
    expected = averaged_over_a(result.predict, DATA[[*weights.values()]].prod(axis=1))
    result.remove_data()
    chunked = full(f"y ~ {terms}", lambda: iter([DATA[:50], DATA[50:]]), **weights)
    for fit in (pickle.loads(pickle.dumps(result)), chunked):
        if "weights" in weights and "*" not in terms:
            with pytest.raises(StepFormulaError, match="Add 'a' to the formula"):
                fit.predict(NEW, unseen="average")
        else:
            assert_allclose(fit.predict(NEW, unseen="average"), expected)


def test_an_absorbed_factor_of_many_levels():
    rng = np.random.default_rng(0)
    data = mixed(900).assign(firm=np.arange(900) % 250, w=rng.uniform(1, 2, 900))
    result = step("y ~ force(C(firm)) + force(x1)", data, weights="w")
    expected = np.average(result.predict(data.assign(x1=2.0)), weights=data.w)
    result.remove_data()
    assert_allclose(result.predict({"firm": [-1], "x1": [2.0]}, unseen="average"), [expected])


def test_expressions_that_use_the_order_of_a_categorical():
    data = DATA.assign(a=pd.Categorical(DATA.a, ordered=True))
    for term in ("I(a >= 'q')", "as.numeric(a)", "C(a, Sum)"):
        result = full(f"y ~ x1 + {term}", data)
        assert_allclose(result.predict(NEW, unseen="average"), averaged_over_a(result.predict))
        with pytest.raises(StepFormulaError, match="never saw.*unseen='average'"):
            result.predict(NEW)


def test_averaged_models():
    averaged = all_subsets("y ~ x1 + a + b", DATA).average()
    assert_allclose(averaged.predict(NEW, unseen="average"), averaged_over_a(averaged.predict))
    assert averaged.predict(NEW, unseen="nan").isna().tolist() == [False, True, True, True]
    with pytest.raises(StepFormulaError, match="unseen='average'"):
        averaged.predict(NEW)


@pytest.mark.parametrize("fit", [full, lambda *given: all_subsets(*given).average()])
def test_an_unseen_stratum_gets_the_average_of_the_fitted_curves(fit):
    result = fit("Surv(time, dead) ~ x1 + b + strata(a)", DATA)
    expected = averaged_over_a(lambda new: result.predict_survival(new, [0.5, 2]))
    assert_allclose(result.predict_survival(NEW, [0.5, 2], unseen="average"), expected)
    blank = result.predict_survival(NEW, 1, unseen="nan")
    assert blank[1].isna().tolist() == [False, True, True, True]
    with pytest.raises(StepFormulaError, match="unseen='average'"):
        result.predict_survival(NEW)


def test_an_unseen_level_in_a_survival_curve_averages_the_log_hazard():
    result = full("Surv(time, dead) ~ x1 + a", DATA)
    expected = averaged_over_a(lambda new: np.log(-np.log(result.predict_survival(new, 1))))
    assert_allclose(np.log(-np.log(result.predict_survival(NEW, 1, unseen="average"))), expected)


def test_a_wrong_choice_is_refused_with_or_without_new_data():
    result = full("Surv(time, dead) ~ x1", DATA)
    for method in (result.predict, result.get_prediction, result.predict_survival):
        for new in (None, NEW):
            with pytest.raises(StepFormulaError, match="unseen: .*Did you mean 'average'"):
                method(new, unseen="avarage")


@pytest.mark.parametrize(
    "term", ["pd.qcut(x1, 3)", "pd.cut(x1, 3)", "cut(x1, 3)", "cut(x1, c(-9, 0, 9))"]
)
def test_rows_outside_the_fitted_bins_are_counted(term):
    result = full(f"y ~ {term}", DATA)
    with pytest.warns(StepFormulaWarning, match="no value in 2 rows outside the fitted bins"):
        found = result.predict({"x1": [0, 99, -99, np.nan]})
    assert found.isna().tolist() == [False, True, True, True]


@pytest.mark.parametrize("shift", [0, 2000])
def test_a_slope_by_stratum_goes_with_that_stratums_baseline(shift):
    result = full("Surv(time, dead) ~ x1 + x1:a + strata(a)", DATA.assign(x1=DATA.x1 + shift))
    unshifted = full("Surv(time, dead) ~ x1 + x1:a + strata(a)", DATA)
    expected = averaged_over_a(lambda new: unshifted.predict_survival(new, 1))
    result.remove_data()
    found = result.predict_survival(NEW.assign(x1=NEW.x1 + shift), 1, unseen="average")
    assert_allclose(found, expected, 1e-6)


def test_a_new_subject_in_a_known_group_is_not_determined():
    data = DATA.assign(subject=DATA.a + DATA.b)
    with pytest.warns(StepFormulaWarning, match="does not determine 1 row"):
        full("y ~ a + subject", data).predict({"a": ["p"], "subject": "new"}, unseen="average")
