"""Searches, subsets and resampling of mixed models, against fresh fits of each model."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.model_selection import KFold

import stepformula as sf
from stepformula.resampling.draws import draw_resamples
from stepformula.results.step_results import outcome_of
from stepformula.sklearn import StepwiseRegressor, StepwiseSelector
from tests.mixed.cases import fit_whole, pupils

DATA = pupils()
MODELS = [("y", None), ("count", "poisson")]

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("response", "family"), MODELS)
@pytest.mark.parametrize("criterion", ["aic", "p"])
def test_every_candidate_has_the_figures_of_a_fresh_fit(response, family, criterion):
    random = "(a | school) + (1 | school:room)"
    result = sf.step(f"{response} ~ a * f + b + {random}", DATA, family=family, criterion=criterion)
    for move in result.candidates.itertuples():
        terms = set(result.at_step(move.step - 1).selected) ^ {move.term}
        formula = f"{response} ~ {' + '.join([*sorted(terms), random])}"
        assert move.deviance == pytest.approx(fit_whole(formula, DATA, family=family).deviance)


def test_an_addition_is_tested_in_the_larger_models_reml_fit():
    additions = sf.Stepper("y ~ a + f + (a | school)", DATA, criterion="f").add1()
    for term in "af":
        expected = fit_whole(f"y ~ {term} + (a | school)", DATA).anova().loc[term]
        assert additions.f_value[term] == pytest.approx(expected.F, rel=1e-5)
        assert additions.df_denom[term] == pytest.approx(expected.df_denom, rel=1e-4)


@pytest.mark.parametrize("criterion", ["aic", "p"])
def test_a_tie_goes_to_the_first_term(criterion):
    data = DATA.assign(y=DATA.y / 1000, copy=3 * DATA.a + 1)
    for first, second in (("a", "copy"), ("copy", "a")):
        result = sf.step(f"y ~ {first} + {second} + (1 | school)", data, criterion=criterion)
        assert result.selected == [first]


def test_a_stepper_made_for_a_criterion_has_no_satterthwaite_tests():
    with pytest.raises(sf.StepFormulaError, match="Make it with criterion='p'"):
        sf.Stepper("y ~ a + (1 | school)", DATA).step(p_enter=0.05)
    stepper = sf.Stepper("y ~ b + a + (1 | school)", DATA, criterion="p")
    assert stepper.step(criterion="aic").term == "a"


def test_reduce_random_may_leave_no_random_term():
    result = sf.step("y ~ a + f + (1 | room)", DATA, reduce_random=True, criterion="p")
    expected = smf.ols("y ~ a + f", DATA).fit()
    assert result.formula == "y ~ a + f"
    assert result.history.action.tolist() == ["start", "drop", "start", "add", "add"]
    assert result.history.step.tolist() == [0, 0, 0, 1, 2]
    assert result.llf == pytest.approx(expected.llf)
    pd.testing.assert_frame_equal(result.conf_int(), expected.conf_int())
    assert result.predict({"a": [0], "f": ["p"]})[0] == pytest.approx(expected.params["Intercept"])


def test_a_refit_and_a_further_search_keep_the_reduced_random_terms():
    result = sf.step("y ~ a + (a + b | school)", DATA, reduce_random=True, reml=False)
    assert result.formula == "y ~ a + (1 + a | school)"
    assert "b in (1 + a + b | school)" in str(result.summary())
    other = pupils(seed=3)
    expected = fit_whole(result.formula, other, reml=False)
    pd.testing.assert_series_equal(result.refit(other).bse, expected.bse)
    assert sf.step(result, DATA, scope="~ . + f").formula == "y ~ a + f + (1 + a | school)"


@pytest.mark.parametrize(("response", "family"), MODELS)
def test_subsets_and_their_average(response, family):
    formula = f"{response} ~ a + b + f + (1 | school)"
    subsets = [terms for size in range(4) for terms in combinations("abf", size)]
    fits = [
        fit_whole(f"{response} ~ {' + '.join([*terms, '(1 | school)'])}", DATA, family=family)
        for terms in subsets
    ]
    aic = np.array([fit.aic for fit in fits])
    listed = sf.all_subsets(formula, DATA, family=family)
    assert dict(zip(listed.table.terms, listed.table.aic)) == pytest.approx(dict(zip(subsets, aic)))
    best = sf.best_subsets(formula, DATA, family=family, criterion="aic", nbest=3)
    assert best.table.aic.tolist() == pytest.approx(np.sort(aic)[:3])

    weights = np.exp((aic.min() - aic) / 2) / np.exp((aic.min() - aic) / 2).sum()
    average = listed.average()
    assert average.params["b"] == pytest.approx(weights @ [fit.params.get("b", 0) for fit in fits])
    for which in ("mean", "population"):
        expected = weights @ [fit.predict(DATA[:5], which=which) for fit in fits]
        assert average.predict(DATA[:5], which=which).tolist() == pytest.approx(expected)


def test_signs_are_those_that_the_result_reports():
    formula = "y ~ a + f + b + (1 | school)"
    signs = {"a": "-", "f[T.q]": "+"}
    assert sf.step(formula, DATA, signs=signs).selected[0] == "f"
    assert sf.best_subsets(formula, DATA, criterion="bic", signs=signs).best().params["f[T.q]"] > 0
    assert all("a" not in terms for terms in sf.all_subsets(formula, DATA, signs=signs).table.terms)


def held_out_error(formula, folds, **options):
    errors = [
        DATA.y[test] - sf.step(formula, DATA.drop(index=test), **options).predict(DATA.loc[test])
        for test in folds
    ]
    return (pd.concat(errors) ** 2).mean()


@pytest.mark.parametrize(
    "random",
    ["(1 | school:room) + (b | school)", "(1 | school) + (1 | f)"],
    ids=["nested", "crossed"],
)
def test_folds_hold_out_whole_groups_and_repeat_the_reduction(random):
    formula = f"y ~ a + c + {random}"
    validated = sf.cross_validate(formula, DATA, cv=15, reduce_random=True)
    folds = DATA.groupby("school").groups.values()
    assert validated.score == pytest.approx(held_out_error(formula, folds, reduce_random=True))


def test_folds_that_divide_groups_are_warned_of_and_use_the_groups_effects():
    formula = "y ~ a + c + (1 | school)"
    with pytest.warns(sf.StepFormulaWarning, match="both sides of a split"):
        validated = sf.cross_validate(formula, DATA, cv=KFold(3))
    folds = [test for _, test in KFold(3).split(DATA)]
    assert validated.score == pytest.approx(held_out_error(formula, folds))


def test_validation_rows_and_evaluate_score_what_predict_gives():
    result = sf.step("y ~ a + f + (a | school)", DATA[:180], validation=DATA[180:])
    mse = ((DATA.y[180:] - result.predict(DATA[180:])) ** 2).mean()
    assert result.history.validation_error[result.chosen_step] == pytest.approx(mse)
    assert result.evaluate(DATA[180:])["mse"] == pytest.approx(mse)


def test_a_resample_has_whole_groups_and_each_copy_is_a_new_one():
    formula = "y ~ force(a) + (1 | school:room) + (1 | school) + (1 | f)"
    rows = outcome_of(sf.step(formula, DATA)).problem.sample.rows
    estimates = []
    for resample in draw_resamples(rows, 3, np.random.default_rng(4)):
        table = DATA.iloc[resample.indices]
        assert (table.school.value_counts() % DATA.school.value_counts()).max() == 0
        copy = table.groupby(level=0).cumcount().astype(str).to_numpy()
        estimates.append(sf.step(formula, table.assign(school=table.school + copy)).params["a"])

    stable = sf.stability(formula, DATA, 3, random_state=4)
    assert stable.params["a"].tolist() == pytest.approx(estimates)


def test_validate_measures_predictions_for_new_groups():
    result = sf.step("y ~ a + f + (1 | school)", DATA)
    population = result.predict(which="population")
    table = sf.validate("y ~ a + f + (1 | school)", DATA, 5, random_state=0).table
    assert table.apparent["mse"] == pytest.approx(((DATA.y - population) ** 2).mean())
    assert table.apparent["calibration_slope"] == pytest.approx(
        np.polyfit(population, DATA.y, 1)[0]
    )


def test_the_scikit_learn_estimators_take_random_terms():
    features = DATA[["a", "b", "c", "school"]]
    right = "a + b + (a + c | school)"
    regressor = StepwiseRegressor(right, reduce_random=True).fit(features, DATA.y)
    expected = sf.step(f"y ~ {right}", DATA, reduce_random=True)
    assert regressor.predict(features) == pytest.approx(expected.fittedvalues)
    assert not hasattr(regressor, "coef_")
    selector = StepwiseSelector("a + (1 | school)").fit(features, DATA.y)
    assert selector.get_feature_names_out().tolist() == ["a", "school"]
