"""Held-out scores against scikit-learn's, and the other predictions of classes and averages."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import metrics

import stepformula as sf
from tests.missing.cases import KINDS, complete, imputed

TRAIN = complete()
TEST = complete(200, seed=5)


def concordance(risks, times, events):
    pairs = [(i, j) for i, j in itertools.permutations(range(len(risks)), 2) if times[i] < times[j]]
    return np.mean([risks[i] > risks[j] for i, j in pairs if events[i]])


def expected_scores(kind, result, weights=None):
    response = TEST.get(KINDS[kind][0])
    options = {"sample_weight": weights}
    if kind == "cox":
        return [concordance(result.predict(TEST).to_numpy(), TEST.time.values, TEST.event.values)]
    if kind == "ordinal":
        risks = -result.predict(TEST, which="linear").to_numpy()
        return [concordance(risks, response.to_numpy(), np.ones(len(TEST)))]
    predicted = result.predict(TEST)
    if kind == "multinomial":
        indicators = pd.get_dummies(response, dtype=float)
        return [
            metrics.roc_auc_score(response, predicted, multi_class="ovr", **options),
            3 * metrics.mean_squared_error(indicators, predicted, **options),
        ]
    if kind == "logistic":
        scorers = metrics.roc_auc_score, metrics.brier_score_loss
    else:
        scorers = metrics.r2_score, metrics.mean_squared_error
    return [scorer(response, predicted, **options) for scorer in scorers]


@pytest.mark.parametrize("how", ["step", "average", "pooled"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_scores_of_every_kind(kind, how):
    response, family = KINDS[kind]
    formula = f"{response} ~ x + z + g + u"
    if how == "average":
        result = sf.all_subsets(formula, TRAIN, family=family).average()
    else:
        data = sf.Imputations(imputed()) if how == "pooled" else TRAIN
        result = sf.step(formula, data, family=family)
        result.remove_data()
    scores = result.evaluate(TEST)
    assert_allclose(scores.iloc[:-1], expected_scores(kind, result))
    assert scores.index[-1] == "calibration_slope" and 0.3 < scores.iloc[-1] < 3


@pytest.mark.parametrize("kind", KINDS)
def test_the_fitted_rows_get_the_apparent_values_of_validate(kind):
    response, family = KINDS[kind]
    offset = "" if kind == "multinomial" else "+ offset(u / 9)"
    call = {"formula": f"{response} ~ x + g {offset}", "data": TRAIN, "family": family}
    apparent = sf.validate(**call, n_resamples=2, random_state=0).table.apparent
    assert sf.step(**call).evaluate(TRAIN).to_dict() == pytest.approx(apparent.to_dict(), rel=1e-6)


def test_the_calibration_slope_is_that_of_a_fit_to_the_predictor():
    result = sf.step("event ~ x + g", TRAIN, family="binomial")
    fit = sm.Logit(TEST.event, sm.add_constant(result.predict(TEST, which="linear"))).fit(disp=0)
    assert result.evaluate(TEST).calibration_slope == pytest.approx(fit.params.iloc[1])


@pytest.mark.parametrize("option", ["weights", "freq_weights"])
@pytest.mark.parametrize("kind", ["linear", "logistic", "multinomial"])
def test_weights_come_from_the_same_column_or_are_asked_for(kind, option):
    response, family = KINDS[kind]
    result = sf.step(f"{response} ~ x + g", TRAIN, family=family, **{option: "n"})
    assert_allclose(result.evaluate(TEST).iloc[:-1], expected_scores(kind, result, TEST.n))
    with pytest.raises(sf.StepFormulaError, match=f"column 'n'.*as {option}="):
        result.evaluate(TEST.drop(columns="n"))
    alike = result.evaluate(TEST.drop(columns="n"), **{option: np.ones(len(TEST))})
    assert_allclose(alike.iloc[:-1], expected_scores(kind, result))


def test_unseen_levels_and_incomplete_rows():
    result = sf.step("y ~ x + g", TRAIN)
    new = TEST.assign(g=TEST.g.mask(TEST.index < 50, "other"))
    with pytest.raises(sf.StepFormulaError, match="evaluate.*'other'.*unseen="):
        result.evaluate(new)
    assert_allclose(result.evaluate(new, unseen="nan"), result.evaluate(TEST[50:]))
    mse = metrics.mean_squared_error(new.y, result.predict(new, unseen="average"))
    assert result.evaluate(new, unseen="average").mse == pytest.approx(mse)

    with pytest.warns(sf.StepFormulaWarning, match="50 of 200 rows are left out"):
        scores = result.evaluate(TEST.assign(y=TEST.y.mask(TEST.index < 50)))
    assert_allclose(scores, result.evaluate(TEST[50:]))
    with pytest.raises(sf.StepFormulaError, match="evaluate: the model needs 'y'"):
        result.evaluate(TEST.drop(columns="y"))


@pytest.mark.parametrize("classes", [[0, 1], [False, True], ["no", "yes"]])
def test_the_class_of_a_binomial_model(classes):
    data = TRAIN.assign(event=np.take(classes, TRAIN.event))
    new = TEST.assign(x=TEST.x.mask(TEST.index == 0))
    subsets = sf.all_subsets("event ~ x + g + u", data, family="binomial")
    for result in (subsets.best(), subsets.average()):
        predicted = result.predict(new, which="class")
        assert predicted.isna().tolist() == [True] + [False] * 199
        assert predicted[1:].tolist() == np.take(classes, result.predict(new)[1:] > 0.5).tolist()
    with pytest.raises(sf.StepFormulaError, match="which"):
        sf.step("count ~ x", TRAIN, family="poisson").predict(which="class")


@pytest.mark.parametrize("family", [None, "binomial"])
def test_an_averages_intervals_count_the_differences_between_the_models(family):
    averaged = sf.all_subsets("event ~ force(x) + u + w", TRAIN, family=family).average()
    means, variances = [], []
    for terms in averaged.table.sort_index().terms:
        formula = f"event ~ {' + '.join(terms)}"
        model = smf.glm(formula, TRAIN, family=sm.families.Binomial() if family else None)
        prediction = model.fit(tol=1e-13).get_prediction(TEST)
        means.append(prediction.predicted_mean)
        variances.append(prediction.var_pred_mean)
    mean = averaged.weights @ np.array(means)
    se = np.sqrt(averaged.weights @ (variances + (means - mean) ** 2))

    frame = averaged.get_prediction(TEST).summary_frame()
    assert_allclose(frame[["mean", "mean_se"]].T, [mean, se], rtol=1e-6)
    z = stats.norm.ppf(0.975)
    upper = (
        special.expit(special.logit(mean) + z * se / mean / (1 - mean)) if family else mean + z * se
    )
    assert_allclose(frame.mean_ci_upper, upper, rtol=1e-6)
    assert_allclose(averaged.pvalues, 2 * stats.norm.sf(abs(averaged.params / averaged.bse)))


@pytest.mark.parametrize("kind", KINDS)
def test_an_averages_intervals_surround_its_predictions(kind):
    response, family = KINDS[kind]
    averaged = sf.all_subsets(f"{response} ~ x + u", TRAIN, family=family).average()
    frame = averaged.get_prediction(TEST).summary_frame()
    assert_allclose(frame["mean"], np.ravel(averaged.predict(TEST)))
    assert (frame.mean_ci_lower < frame["mean"]).all() and (
        frame["mean"] < frame.mean_ci_upper
    ).all()


def test_the_code_of_an_event_is_remembered_without_the_rows():
    result = sf.step("Surv(time, event + 1) ~ x", TRAIN)
    result.remove_data()
    with pytest.raises(sf.StepFormulaError, match="where an event is 2"):
        result.evaluate(TEST.assign(event=0))


def test_one_row_has_no_rsquared():
    assert sf.step("y ~ x", TRAIN).evaluate(TEST[:1]).isna().tolist() == [True, False, True]
