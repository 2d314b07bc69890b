"""cross_validate(), against a plain loop of step() and predict()."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import model_selection as splitters

from stepformula import StepFormulaError, StepFormulaWarning, datasets, step
from stepformula.resampling import cross_validate, draws
from tests.resampling import cases
from tests.resampling.cases import FORMULA, folds_of, plain_loop, sample

BOTH = {"weights": "w", "freq_weights": "c"}
EXPOSED = FORMULA + " + offset(np.log(t))"


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        (FORMULA, None, {}),
        (FORMULA, None, {"direction": "backward", "criterion": "cp"}),
        (FORMULA, None, {"f_enter": 2, "force": "x4", "engine": "qr"}),
        (FORMULA, None, {"p_enter": 0.3, "hierarchy": False, "max_terms": 3}),
        (FORMULA, None, {"start": "x1 + x4", "weights": "w", "tolerance": 0.7}),
        (EXPOSED, None, BOTH),
        ("y ~ 0 + a + x0 + x1:a + x2", None, {"criterion": "bic"}),
        ("y ~ x0 + x2 + I(x0 + x2) + C(a, Sum)", None, {"direction": "backward"}),
        (FORMULA, "binomial", {"family": sm.families.Binomial(), **BOTH}),
        (EXPOSED, "poisson", {"family": sm.families.Poisson(), "direction": "backward"}),
        ("y ~ 0 + a + x0 + x1", "poisson", {"family": sm.families.Poisson()}),
        (FORMULA, "gamma", {"family": sm.families.Gamma(sm.families.links.Log()), "weights": "w"}),
    ],
)
@pytest.mark.parametrize("rows", [62, 143])  # too few to merge factors, and enough
def test_equals_a_plain_loop_of_step_calls(formula, family, options, rows):
    frame, pairs = sample(1, rows, family), folds_of(rows, 3)
    found = cross_validate(formula, frame, pairs, **options)
    results, errors, weights = plain_loop(formula, frame, pairs, **options)
    mean, spread = cases.mean_and_error(errors, weights)
    assert found.folds.terms.tolist() == [tuple(result.selected) for result in results]
    assert found.folds.n_steps.tolist() == [len(result.history) - 1 for result in results]
    assert_allclose(found.folds.error, errors[:, -1], rtol=1e-5)
    assert_allclose(found.table.error, mean, rtol=1e-5)
    assert_allclose(found.table.standard_error, spread, rtol=1e-4)
    assert_allclose([found.score, found.standard_error], [mean[-1], spread[-1]], rtol=1e-4)
    assert_allclose(found.table.n_terms.iloc[-1], np.mean([len(r.selected) for r in results]))
    assert found.table.n_folds.sum() == sum(len(result.history) for result in results)


@pytest.mark.parametrize(
    "splitter",
    [
        splitters.KFold(7, shuffle=True, random_state=0),
        splitters.TimeSeriesSplit(3),
        splitters.ShuffleSplit(3, random_state=0),
        splitters.RepeatedKFold(n_splits=2, n_repeats=2, random_state=0),
    ],
)
def test_a_splitter_counts_the_rows_that_are_dropped(splitter):
    frame = sample().set_axis(np.arange(120)[::-1] // 2)
    frame.iloc[[3, 50, 51], 1] = np.nan
    frame.iloc[[0, 77], -1] = np.nan
    complete = frame.notna().all(axis=1).to_numpy()
    pairs = [[side[complete[side]] for side in pair] for pair in splitter.split(frame)]
    _, errors, weights = plain_loop(FORMULA, frame, pairs)
    found = cross_validate(FORMULA, frame, splitter)
    assert_allclose(found.folds.error, errors[:, -1])
    assert found.folds.nobs.tolist() == weights.tolist()


def test_a_stratified_splitter_sees_a_response_of_text_with_gaps():
    frame = sample().assign(y=lambda d: np.where(d.y > 3.2, "yes", "no"))
    splitter = splitters.StratifiedKFold(4)
    expected = cross_validate("y ~ x0", frame, splitter.split(frame, frame.y), family="binomial")
    assert cross_validate("y ~ x0", frame, splitter, family="binomial").score == expected.score
    frame.loc[5, "y"] = None
    assert cross_validate("y ~ x0", frame, splitter, family="binomial").folds.nobs.sum() == 119


def test_leaving_one_out_of_a_fixed_model_gives_press():
    frame = sample(rows=61)
    residuals = smf.ols("y ~ x0 + a", frame).fit().get_influence().resid_press
    found = cross_validate("y ~ force(x0 + a)", frame, 61)
    assert found.score == pytest.approx(np.mean(residuals**2))


def test_wide_data():
    frame, pairs = cases.numeric(np.random.default_rng(0), 24, 60), folds_of(24, 4)
    errors = plain_loop("y ~ .", frame, pairs, max_terms=4)[1]
    assert_allclose(cross_validate("y ~ .", frame, pairs, max_terms=4).folds.error, errors[:, -1])


def test_more_held_out_rows_than_one_batch():
    frame, pairs = sample(0, 17_000, "poisson"), folds_of(17_000, 2)
    formula, options = "y ~ x0 + offset(np.log(t))", {"family": sm.families.Poisson(), **BOTH}
    errors = plain_loop(formula, frame, pairs, **options)[1]
    found = cross_validate(formula, frame, pairs, **options)
    assert_allclose(found.folds.error, errors[:, -1], rtol=1e-6)


@pytest.mark.slow
def test_selection_on_noise_does_not_beat_the_intercept():
    rng, gains, apparent = np.random.default_rng(0), [], []
    for _ in range(40):
        frame = cases.numeric(rng, 50, 12, effect=0)
        found = cross_validate("y ~ .", frame, 5, random_state=rng)
        gains.append(found.table.error[0] - found.score)
        apparent.append(frame.y.var() - step("y ~ .", frame).scale)
    assert np.mean(gains) < 0 < np.mean(apparent)


@pytest.mark.parametrize("factor", ["a", "C(a, Sum)", "C(a, Treatment('rare'))", "C(a, Helmert)"])
@pytest.mark.parametrize("intercept", ["1", "0"])
def test_a_level_absent_from_training_gets_the_average_prediction(factor, intercept):
    frame, pairs = sample(), folds_of(120, 3)
    frame.loc[[0, 3], "a"] = "rare"
    train, test = (frame.iloc[side] for side in pairs[0])
    fit = smf.wls("y ~ x0 * a", train, weights=train.w).fit()
    shares = train.groupby("a").w.sum() / train.w.sum()
    predicted = sum(share * fit.predict(test.assign(a=level)) for level, share in shares.items())
    predicted[test.a != "rare"] = fit.predict(test[test.a != "rare"])
    found = cross_validate(f"y ~ {intercept} + force(x0 * {factor})", frame, pairs, weights="w")
    assert found.folds.error[0] == pytest.approx(
        np.average((test.y - predicted) ** 2, weights=test.w)
    )


def test_a_fold_that_trains_on_a_constant_response_predicts_it():
    frame = sample(rows=30).assign(y=[5.0] + [1.0] * 29)
    found = cross_validate("y ~ x0 + x1", frame, folds_of(30, 3))
    assert found.folds.terms[0] == ()
    assert found.folds.error[0] == pytest.approx(16 / 10)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, "poisson"])
@pytest.mark.parametrize("choose", [None, "cv"])
def test_counts_split_as_repeated_rows_do(family, choose):
    frame = sample(family=family)
    frame.loc[4, "c"] = 0
    options = {"family": family, "weights": "w", "random_state": 3, "choose": choose}
    found = cross_validate(FORMULA, frame, 4, freq_weights="c", **options)
    expected = cross_validate(FORMULA, cases.repeated(frame), 4, **options)
    pd.testing.assert_frame_equal(found.table, expected.table)
    pd.testing.assert_frame_equal(found.folds, expected.folds)


def test_huge_counts_are_split_without_listing_them():
    frame = sample().assign(c=lambda d: d.c * draws._MAX_LISTED_OBSERVATIONS * 1000)
    found = cross_validate(FORMULA, frame, 4, freq_weights="c", random_state=0)
    assert found.folds.nobs.sum() == frame.c.sum()
    assert found.score == pytest.approx(step(FORMULA, frame, freq_weights="c").scale, rel=1e-5)


def test_groups_are_held_out_whole_and_left_out_of_the_dot():
    frame = sample()[["y", "x0", "x1"]].assign(site=np.repeat([7, 1, 4], [20, 40, 60]))
    frame["y"] += frame.site
    pairs = list(splitters.LeaveOneGroupOut().split(frame, groups=frame.site))
    expected = sorted(plain_loop("y ~ x0 + x1", frame, pairs)[1][:, -1])
    for cv, groups in [(3, "site"), (3, frame.site), (splitters.GroupKFold(3), "site")]:
        found = cross_validate("y ~ .", frame, cv, groups=groups)
        assert_allclose(sorted(found.folds.error), expected)
    with pytest.warns(StepFormulaWarning, match="both sides"):
        cross_validate("y ~ .", frame, folds_of(120, 3), groups="site")


@pytest.mark.parametrize("choose", ["cv", "cv1se"])
def test_choosing_is_nested_inside_each_fold(choose):
    frame, labels, options = sample(), np.arange(120) % 4, {"choose": choose, "criterion": 0}
    found = cross_validate(FORMULA, frame, folds_of(120, 4), **options)
    for fold in range(4):
        inner = splitters.PredefinedSplit(labels[labels != fold])
        result = step(FORMULA, frame[labels != fold], cv=inner, **options)
        assert found.folds.terms[fold] == tuple(result.selected)
        expected = cases.error_of(result, frame[labels == fold], {})
        assert found.folds.error[fold] == pytest.approx(expected)


def test_random_state_fixes_the_folds():
    def score(state):
        return cross_validate(FORMULA, sample(), 3, random_state=state).score

    assert score(1) == score(np.random.default_rng(1)) != score(2)
    assert score(np.random.RandomState(1)) == score(np.random.RandomState(1))
    assert score(None) != score(None)


def test_a_single_split_has_no_standard_error():
    train = np.arange(120) < 80
    found = cross_validate(FORMULA, sample(), [(train, ~train)])
    assert np.isnan(found.standard_error)
    assert found.score == pytest.approx(
        cases.error_of(step(FORMULA, sample()[train]), sample()[~train], {})
    )


def test_the_formula_sees_the_callers_names():
    def twice(x):
        return 2 * x

    found = cross_validate("y ~ twice(x0)", sample(), 2, random_state=0)
    assert found.folds.terms[0] == ("twice(x0)",)


def test_separation_gives_one_warning():
    frame = sample().assign(y=lambda d: 1.0 * ((d.y > 3.2) | (d.a == "r")))
    with pytest.warns(StepFormulaWarning, match="In 5 of 5 folds .* separated, with 'a'") as caught:
        cross_validate("y ~ x0 + a", frame, 5, family="binomial", random_state=0)
    assert len(caught) == 1


def test_a_mean_outside_the_familys_range_is_an_infinite_error():
    frame = sample(family="poisson").assign(y=lambda d: np.round(20 + 3 * d.x0))
    frame.loc[0, "x0"] = -50
    family = sm.families.Poisson(sm.families.links.Identity())
    with pytest.warns(StepFormulaWarning, match="infinite"):
        found = cross_validate("y ~ x0", frame, folds_of(120, 3)[:1], family=family)
    assert np.isfinite(found.table.error).tolist() == [True, False]


def test_a_pickle_opens_whole():
    found = cross_validate(FORMULA, sample(), 3)
    loaded = pickle.loads(pickle.dumps(found))
    assert loaded.table.equals(found.table) and loaded.folds.equals(found.folds)
    assert repr(loaded) == repr(found)


def test_progress(capsys):
    cross_validate(FORMULA, sample(), 3, progress=True)
    assert "3/3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cv": 1}, "cv: expected a whole number, 2 or more"),
        ({"cv": 0.2}, "cv: expected a whole number"),
        ({"cv": True}, "cv: expected a whole number"),
        ({"cv": "loo"}, "cv: expected a number of folds"),
        ({"cv": splitters.KFold}, "cv: expected a number of folds"),
        ({"cv": 14}, "too many for 13 observations"),
        ({"cv": 3, "groups": [0] * 6 + [1] * 7}, "too many for 2 groups"),
        ({"groups": [None] + [1] * 12}, "groups: it has 1 missing value"),
        ({"groups": "x5"}, "groups: 'x5' is not a column"),
        ({"cv": []}, "gave no split"),
        ({"cv": [0, 1] * 6 + [0]}, "not a pair"),
        ({"cv": [([0, 1, 2], [13])]}, "positions from 0 to 12"),
        ({"cv": [([0, 1, 2], [2, 3])]}, "both trains and tests on 1 row"),
        ({"cv": [([], [2, 3])]}, "no complete rows to train on"),
        ({"cv": splitters.GroupKFold(2)}, "GroupKFold cannot split"),
        ({"cv": splitters.KFold(2), "random_state": 0}, "random_state has no effect"),
        ({"random_state": -1}, "random_state: expected"),
        ({"cv": 2, "choose": "cv"}, "three or more"),
        ({"cv": splitters.TimeSeriesSplit(3), "choose": "cv"}, "three or more"),
        ({"choose": "best"}, "choose: expected"),
        ({"cv": [(range(4), [5])], "direction": "backward"}, "4 training observations of fold 0"),
        ({"trace": True}, "no option 'trace'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(StepFormulaError, match=message):
        cross_validate("y ~ .", datasets.hald(), **arguments)


def test_repeating_the_folds_does_not_shrink_the_standard_error():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=["a", "b", "y"])
    rows = np.arange(40)
    pairs = [(rows[rows % 5 != k], rows[rows % 5 == k]) for k in range(5)]
    once, often = (cross_validate("y ~ .", data, cv=pairs * repeats) for repeats in (1, 20))
    assert often.score == pytest.approx(once.score)
    assert often.standard_error == pytest.approx(once.standard_error * (4 / 4.95) ** 0.5)
