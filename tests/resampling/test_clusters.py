"""Resampling with a robust covariance, with constraints, and of Cox models."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from stepformula import StepFormulaError, cross_validate, stability, step, validate
from tests.resampling.cases import FORMULA, folds_of, mean_and_error, plain_loop, sample

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}


def firms(family=None):
    return sample(family=family).assign(firm=np.random.default_rng(0).integers(25, size=120))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"p_enter": 0.1}, {"p_enter": 0.1, "family": "poisson"}])
def test_a_cluster_drawn_twice_is_two_clusters(options):
    frame, rng = firms(options.get("family")), np.random.default_rng(3)
    options = options | CLUSTERED | {"freq_weights": "c"}
    found = stability(FORMULA, frame, 8, random_state=3, **options).params
    whole = [rows for _, rows in frame.groupby("firm", sort=False)]
    for _, params in found.iterrows():
        drawn = enumerate(rng.integers(len(whole), size=len(whole)))
        rows = pd.concat([whole[at].assign(firm=new) for new, at in drawn], ignore_index=True)
        expected = step(FORMULA, rows, **options).params
        assert_allclose(params.dropna()[expected.index], expected, 1e-6)
        assert params.count() == len(expected)


def test_clusters_are_copied_with_the_columns_of_expressions():
    formula, frame = "y ~ log(t) + x0 + I(2 * x0)", firms()
    assert stability(formula, frame, 3, random_state=0, **CLUSTERED).n_resamples == 3


def test_copies_of_rows_do_not_hide_optimism():
    frame = sample()
    copies = pd.concat([frame.assign(firm=frame.index)] * 4, ignore_index=True)
    fixed = {"start": "full", "max_steps": 0}
    found = validate(FORMULA, copies, 10, 0, **fixed, **CLUSTERED).table
    assert_allclose(found, validate(FORMULA, frame, 10, 0, **fixed).table, atol=1e-9)


def test_folds_keep_clusters_whole():
    frame = firms()
    grouped = cross_validate(FORMULA, frame, 5, groups="firm", random_state=0)
    found = cross_validate(FORMULA, frame, 5, random_state=0, **CLUSTERED)
    pd.testing.assert_frame_equal(found.folds, grouped.folds)
    chosen = step(FORMULA, frame, choose="cv", cv=5, random_state=0, **CLUSTERED)
    assert_allclose(chosen.history.cv_error[:2], grouped.table.error[:2])


@pytest.mark.parametrize("function", [cross_validate, stability, validate])
def test_a_covariance_without_effect_is_refused(function):
    with pytest.raises(StepFormulaError, match="cov_type='HC1' has no effect"):
        function(FORMULA, firms(), cov_type="HC1")
    function(FORMULA, firms(), 2, cov_type="HC1", criterion="p", random_state=0)


@pytest.mark.parametrize(
    "options",
    [
        {"together": [["x0", "x1"]]},
        {"signs": {"x2": "+"}},
        {"criterion": "ebic", "gamma": 0.5},
        {"alternatives": [["x0", "x2"]]},
        {"max_vif": 1.1},
    ],
)
def test_constraints_hold_in_every_fold_and_resample(options):
    frame, pairs, formula = sample(), folds_of(120, 4), "y ~ x0 + x1 + x2 + x3 + x4"
    results, errors, weights = plain_loop(formula, frame, pairs, **options)
    found = cross_validate(formula, frame, pairs, **options)
    assert found.folds.terms.tolist() == [tuple(result.selected) for result in results]
    assert_allclose(found.table.error, mean_and_error(errors, weights)[0])
    assert found.table.n_terms.iloc[-1] == np.mean([len(result.selected) for result in results])
    rng = np.random.default_rng(0)
    for _, params in stability(formula, frame, 4, random_state=0, **options).params.iterrows():
        expected = step(formula, frame.iloc[rng.integers(120, size=120)], **options).params
        assert_allclose(params.dropna(), expected)


@pytest.mark.slow
@pytest.mark.parametrize("folds", [4, 40])
def test_a_cox_fold_loses_what_its_rows_add_to_the_partial_likelihood(folds):
    frame, pairs = sample(rows=40).assign(e=lambda d: d.c > 1), folds_of(40, folds)

    def likelihood(rows):
        return PHReg(rows.t, rows[["x0", "x1"]], rows.e, strata=rows.a, ties="efron")

    losses = []
    for train in (frame.iloc[train] for train, _ in pairs):
        slopes = likelihood(train).fit().params
        losses.append(-2 * (likelihood(frame).loglike(slopes) - likelihood(train).loglike(slopes)))
    formula = "Surv(t, e) ~ force(x0 + x1) + strata(a)"
    found = cross_validate(formula, frame, pairs).folds
    assert_allclose(found.error * found.nobs, losses, atol=1e-6)
    held = step(formula, frame[:25], validation=frame[25:])
    expected = -2 * likelihood(frame[25:]).loglike(held.params.to_numpy()) / 15
    assert_allclose(held.history.validation_error, expected)
