"""What must not change a mixed fit, and its predictions, pickles and statsmodels result."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import StepFormulaWarning, all_subsets, step
from stepformula.errors import InputError, UnavailableError
from tests.mixed.cases import dense_deviance, fit_whole, pupils

DATA = pupils()
MODELS = [("y", None), ("event", "binomial"), ("count", "poisson")]


@pytest.mark.parametrize(
    "groupings", [["school", "class"], ["school", "f"], ["class", "f", "room"]]
)
def test_the_deviance_is_that_of_the_dense_covariance(groupings):
    data = DATA[:120].assign(**{"class": DATA.school + DATA.room.astype(str)})
    random = " + ".join(f"(1 | `{name}`)" for name in groupings)
    columns = np.column_stack([np.ones(120), data.a])
    expected = dense_deviance(data.y, columns, [data[name].astype(object) for name in groupings])
    assert fit_whole(f"y ~ a + {random}", data).deviance == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("response", "family"), MODELS)
@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.assign(a=data.a + 1e6),
        lambda data: data.assign(a=data.a * 1e-40, b=data.b * 1e40),
        lambda data: data.sample(frac=1, random_state=0),
        lambda data: data.assign(school=-data.school.str[1:].astype(float)),
        lambda data: data.assign(school=data.school.astype("category")),
    ],
    ids=["zero", "unit", "order", "numbers", "categories"],
)
def test_what_should_not_matter_does_not(response, family, change):
    formula = f"{response} ~ a + b + f + (a | school)"
    expected = step(formula, DATA, family=family, direction="backward")
    result = step(formula, change(DATA), family=family, direction="backward")
    pd.testing.assert_frame_equal(result.history, expected.history, atol=1e-6)
    pd.testing.assert_series_equal(result.tvalues[1:], expected.tvalues[1:], rtol=1e-4)
    pd.testing.assert_series_equal(
        result.fittedvalues.sort_index(), expected.fittedvalues, atol=1e-5
    )


def test_the_units_of_the_weights_and_of_the_response_do_not_matter():
    weights = 1 + DATA.b**2
    expected = step("y ~ a + b + f + (a | school)", DATA, weights=weights, criterion="p")
    changed = DATA.assign(y=DATA.y * 1e-30)
    result = step("y ~ a + b + f + (a | school)", changed, weights=weights * 1e12, criterion="p")
    assert result.deviance < 0
    pd.testing.assert_series_equal(result.history.p_value, expected.history.p_value, rtol=1e-4)
    pd.testing.assert_series_equal(result.pvalues, expected.pvalues, rtol=1e-4)


@pytest.mark.parametrize(("response", "family"), MODELS)
def test_frequency_weights_equal_repeated_rows(response, family):
    counts = np.random.default_rng(0).integers(3, size=len(DATA))
    formula = f"{response} ~ a + (a | school)"
    result = fit_whole(formula, DATA, family=family, freq_weights=counts)
    expected = fit_whole(formula, DATA.loc[DATA.index.repeat(counts)], family=family)
    assert result.bic == pytest.approx(expected.bic)
    pd.testing.assert_frame_equal(result.conf_int(), expected.conf_int(), atol=1e-5)


def test_proportions_with_weights_equal_cbind():
    data = DATA.assign(n=DATA["count"] + 3)
    result = fit_whole("I(count / n) ~ a + (1 | school)", data, family="binomial", weights="n")
    expected = fit_whole("cbind(count, n - count) ~ a + (1 | school)", data, family="binomial")
    pd.testing.assert_frame_equal(result.conf_int(), expected.conf_int(), atol=1e-6)


def test_aliased_columns_change_neither_the_tests_nor_the_predictions():
    data = DATA.assign(q=1.0 * (DATA.f == "q"))
    result = fit_whole("y ~ a + f + q + (1 | school)", data, criterion="p")
    expected = fit_whole("y ~ a + f + (1 | school)", data, criterion="p")
    assert result.reml_criterion == pytest.approx(expected.reml_criterion)
    assert result.pvalues["a"] == pytest.approx(expected.pvalues["a"], rel=1e-4)
    pd.testing.assert_series_equal(result.predict(data), expected.predict(data))

    # Beside q, the factor adds only its level r.
    only_r = fit_whole("y ~ a + q + (f == 'r') + (1 | school)", data, criterion="p").drop1()
    assert result.drop1().p_value["f"] == pytest.approx(only_r.p_value.iloc[-1], rel=1e-4)
    assert result.anova(2)["PR(>F)"]["f"] == pytest.approx(only_r.p_value.iloc[-1], rel=1e-4)
    assert result.anova(2).df["q"] == 0


def test_a_balanced_design_has_the_f_tests_of_the_classical_analysis():
    rng = np.random.default_rng(0)
    levels = [range(12), [*"uvw"]]
    data = pd.MultiIndex.from_product(levels, names=["subject", "time"]).to_frame(index=False)
    data["arm"] = np.array([*"pqr"])[data.subject % 3]
    data["y"] = 2 * rng.normal(size=12)[data.subject] + rng.normal(size=36)
    sums = fit_whole("y ~ arm + time + C(subject) + arm:time", data).anova().mean_sq

    for typ in (1, 2):
        table = fit_whole("y ~ arm * time + (1 | subject)", data).anova(typ)
        assert table.df_denom.tolist() == pytest.approx([9, 18, 18], rel=1e-5)
        errors = sums[["C(subject)", "Residual", "Residual"]].to_numpy()
        assert table.F.tolist() == pytest.approx(sums[table.index] / errors, rel=1e-5)


@pytest.mark.parametrize("ratio", [1e2, 1e4])
def test_groups_that_differ_far_more_than_rows_give_the_within_group_fit(ratio):
    data = DATA.assign(y=DATA.y + ratio * DATA.groupby("school").b.transform("mean"))
    result = fit_whole("y ~ a + (1 | school)", data)
    within = smf.ols("y ~ a + school", data).fit()
    assert result.tvalues["a"] == pytest.approx(within.tvalues["a"], rel=1e-3)
    assert result.df_satterthwaite.tolist() == pytest.approx([14, within.df_resid], rel=1e-2)


def test_a_singular_fit_is_noted_and_the_search_goes_on():
    result = step("y ~ a + b + (1 | room)", DATA, direction="backward", criterion="p")
    assert result.singular
    assert result.selected == ["a"]
    assert result.variance_components.variance[0] == 0
    assert result.bse.tolist() == pytest.approx(smf.ols("y ~ a", DATA).fit().bse.tolist())
    for text in (str(result), str(result.summary()), str(result.report())):
        assert "the fit is singular: '(1 | room)'" in text


def test_a_search_leaves_a_variance_of_zero_when_a_term_reveals_the_groups():
    rng = np.random.default_rng(1)
    groups = np.repeat(np.arange(10), 8)
    x = rng.normal(size=10)[groups] + rng.normal(size=80)
    noise = rng.normal(size=80)
    y = 3 * (x - pd.Series(x).groupby(groups).transform("mean")) + noise
    data = pd.DataFrame({"y": y, "x": x, "g": groups})
    result = step("y ~ x + (1 | g)", data)
    assert result.at_step(0).singular
    expected = dense_deviance(y, np.column_stack([np.ones(80), x]), [groups])
    assert result.history.deviance[1] == pytest.approx(expected, abs=1e-6)


def test_separation_by_a_fixed_term_is_warned_of_without_naming_firth():
    data = DATA.assign(sign=(DATA.event == 1) & (DATA.b > 0))
    with pytest.warns(StepFormulaWarning, match="With 'sign' the response is separated") as caught:
        result = step("event ~ a + sign + (1 | school)", data, family="binomial")
    assert "firth" not in str(caught[0].message)
    assert not result.converged
    assert "not estimable" in str(result.report())


def test_overdispersed_counts_are_noted():
    data = DATA.assign(count=DATA["count"] * 9, row=np.arange(len(DATA)))
    assert "(1 | row)" in str(fit_whole("count ~ a + (1 | school)", data, family="poisson"))
    assert "overdisp" not in str(fit_whole("count ~ a + (1 | row)", data, family="poisson"))


def test_predictions_use_a_known_groups_effects_and_none_for_a_new_group():
    result = fit_whole("count ~ a + (a | school) + (1 | school:room)", DATA, family="poisson")
    effect = result.random_effects.set_index(["level", "term"]).estimate
    new = pd.DataFrame({"a": 2.0, "school": ["s03", "s03", "new", None], "room": [1, 7, 1, 1]})
    fixed = result.params["Intercept"] + 2 * result.params["a"]
    school = effect["s03", "Intercept"] + 2 * effect["s03", "a"]
    expected = fixed + np.array([school + effect["s03:1", "Intercept"], school, 0, 0])

    assert result.predict(new, which="linear").tolist() == pytest.approx(expected)
    assert result.predict(new).tolist() == pytest.approx(np.exp(expected))
    assert result.predict({"a": [2]}, which="population")[0] == pytest.approx(np.exp(fixed))
    with pytest.raises(InputError, match="which='population'"):
        result.predict({"a": [2]})
    with pytest.warns(StepFormulaWarning, match="'room' was numbers in the fit"):
        result.predict(new.astype({"room": str}))


def test_a_missing_slope_matters_only_in_a_known_group():
    result = fit_whole("y ~ 1 + (a | school)", DATA)
    predicted = result.predict({"a": [None, None, 1.0], "school": ["s03", "new", "new"]})
    assert predicted.isna().tolist() == [True, False, False]


@pytest.mark.parametrize(("response", "family"), MODELS)
@pytest.mark.parametrize("has_rows", [True, False])
def test_a_pickle_opens_whole(response, family, has_rows):
    formula = f"{response} ~ a + b + f + (a + c | school) + (1 | school:room)"
    result = step(formula, DATA, family=family, criterion="p", reduce_random=True)
    loaded = pickle.loads(pickle.dumps(result))
    if not has_rows:
        loaded.remove_data()
        loaded = pickle.loads(pickle.dumps(loaded))

    assert str(loaded.summary()) == str(result.summary())
    pd.testing.assert_series_equal(loaded.predict(DATA), result.predict(DATA), check_exact=True)
    for table in ("history", "candidates", "variance_components", "random_effects"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(result, table))
    if family is None:
        pd.testing.assert_frame_equal(loaded.report().table, result.report().table, rtol=1e-4)
    report = result.report()
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


@pytest.mark.parametrize(
    "random", ["(a | school)", "(a || school)", "(1 | school/room)", "(1 | school) + (1 | f)"]
)
@pytest.mark.parametrize("reml", [True, False])
def test_statsmodels_finds_the_same_likelihood_and_effects(random, reml):
    result = fit_whole(f"y ~ a + {random}", DATA, reml=reml)
    mixed = result.to_statsmodels()
    assert -2 * mixed.llf == pytest.approx(result.reml_criterion if reml else result.deviance)
    np.testing.assert_allclose(mixed.fittedvalues, result.fittedvalues, atol=1e-8)
    pd.testing.assert_series_equal(mixed.bse_fe, result.bse)
    assert "Mixed Linear Model" in str(mixed.summary())
    assert step(mixed).formula == result.formula


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ (a | school) + (a | f)", {}),
        ("y ~ a + (I(c + 1e7) | school)", {}),  # singular, and too badly conditioned
        ("y ~ (1 | school)", {"weights": np.linspace(1, 2, len(DATA))}),
        ("count ~ (1 | school)", {"family": "poisson"}),
    ],
)
def test_a_model_that_mixedlm_cannot_hold_is_refused(formula, options):
    with pytest.raises(UnavailableError, match="statsmodels"):
        step(formula, DATA, **options).to_statsmodels()


def test_the_report_has_the_variances_and_satterthwaites_intervals():
    data = DATA.rename(columns={"school": "<b>"})
    result = fit_whole("y ~ a + f + (a | `<b>`)", data)
    report = result.report(labels={"a": "Age"})
    variances = result.variance_components
    assert report.table.ci_lower[0] == pytest.approx(result.conf_int()[0]["a"])
    assert report.table.term_p_value[1] == pytest.approx(result.anova(2)["PR(>F)"]["f"], rel=1e-4)
    for text in (str(report), report.to_markdown(), report.to_latex(), report.to_html()):
        assert f"{variances.variance[1]:.3f} ({variances.sd[1]:.3f})" in text
        assert "intercept with Age" in text
    assert "<b>" not in report.to_html() + result.summary().as_html()


def test_labels_of_random_slopes_do_not_replace_each_other():
    result = fit_whole("y ~ (0 + a:b | school) + (f | room)", DATA)
    report = str(result.report(labels={"a": "lab", "b": "Base", "f": "kind"}))
    assert "school: lab:Base" in report
    assert "room: kind[q]" in report


def test_a_refit_is_reported_by_the_test_of_its_search():
    result = step("y ~ a + f + (1 | school)", DATA, test="lr")
    pd.testing.assert_frame_equal(result.refit(DATA).report().table, result.report().table)


@pytest.mark.parametrize("random", ["(1 | room)", "(c | school)", "(c || school) + (1 | room)"])
def test_statsmodels_holds_a_singular_fit(random):
    result = fit_whole(f"y ~ a + {random}", DATA)
    assert result.singular
    mixed = result.to_statsmodels()
    assert -2 * mixed.llf == pytest.approx(result.reml_criterion, abs=1e-4)
    np.testing.assert_allclose(mixed.fittedvalues, result.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_with_few_groups_a_search_ends_at_the_fit_of_its_terms_alone(seed):
    data = pupils(n_schools=5, seed=seed)[:30]
    result = step("y ~ a + b + c + (a | school)", data, k=0)
    assert result.deviance == fit_whole(result.formula, data).deviance


@pytest.mark.parametrize("fixed", ["a", "a + f"])
def test_an_unseen_level_of_a_random_slope_follows_the_option(fixed):
    result = fit_whole(f"y ~ {fixed} + (f | school)", DATA)
    new = pd.DataFrame({"a": 1.0, "f": [*"pqrs"], "school": "s03", "y": [0, 1, 2, 3]})
    with pytest.raises(InputError, match="unseen='average'"):
        result.predict(new)
    assert result.predict(new, unseen="nan").isna().tolist() == [False, False, False, True]

    predicted = result.predict(new, unseen="average")
    shares = DATA.f.value_counts(normalize=True).sort_index()
    assert predicted[3] == pytest.approx(predicted[:3].to_numpy() @ shares.to_numpy())
    mse = ((predicted - new.y) ** 2).mean()
    assert result.evaluate(new, unseen="average")["mse"] == pytest.approx(mse)
    result.remove_data()
    pd.testing.assert_series_equal(result.predict(new, unseen="average"), predicted)


@pytest.mark.parametrize("change", [str, lambda day: day.tz_localize("UTC")])
def test_dates_of_another_type_are_warned_of(change):
    data = DATA.assign(day=pd.to_datetime(DATA.school.str[1:].astype(int), unit="D"))
    result = fit_whole("y ~ (1 | day)", data)
    with pytest.warns(StepFormulaWarning, match="'day' was dates or times in the fit"):
        result.predict(data.assign(day=data.day.map(change)))


@pytest.mark.parametrize(("response", "family"), MODELS)
def test_an_average_predicts_without_its_rows(response, family):
    average = all_subsets(f"{response} ~ a + b + (1 | school)", DATA, family=family).average()
    assert "Every model has (1 | school)" in " ".join(str(average).split())
    expected = average.predict(DATA)
    average.remove_data()
    pd.testing.assert_series_equal(pickle.loads(pickle.dumps(average)).predict(DATA), expected)


def test_statsmodels_takes_groups_that_mix_numbers_and_text():
    result = fit_whole("y ~ a + (1 | school)", DATA.replace({"school": {"s03": 3}}))
    np.testing.assert_allclose(result.to_statsmodels().fittedvalues, result.fittedvalues)


def test_groups_that_separate_the_response_are_noted_in_the_result():
    with pytest.warns(StepFormulaWarning, match="no group has both outcomes"):
        result = fit_whole("(school < 's07') ~ a + (1 | school)", DATA, family="binomial")
    result.remove_data()
    for shown in (result, result.summary(), result.report()):
        assert "no group has both outcomes" in " ".join(str(shown).split())
