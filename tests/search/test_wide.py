"""The shortcuts for many more columns than rows give the path of the plain search."""

import gc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from stepformula import StepFormulaWarning, Stepper, step
from stepformula.core.least_squares import standardised
from stepformula.core.newton.move_fits import MoveFitter
from stepformula.errors import InputError


def simulate(seed, n=60, p=200):
    """Wide data with a copy, a sum, a near copy, a constant, a rare indicator and two factors."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    x[:, 5] = x[:, 0]
    x[:, 6] = x[:, 1] + x[:, 2]
    x[:, 7] = x[:, 3] + 1e-4 * x[:, 7]
    x[:, 8] = 3.0
    x[:, 9] = np.arange(n) >= n - 3
    x[:, 10] = x[:, :4].sum(axis=1) + x[:, 10]  # enters early, and leaves later
    data = pd.DataFrame(x).add_prefix("x")
    data["f"] = rng.choice(list("pqr"), n)
    data["g"] = np.where(data.f == "p", "p", "other")
    signal = x[:, :4].sum(axis=1) + 2 * (data.f == "q")
    return data, signal, rng


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=StepFormulaWarning):
        result = step(*arguments, **options)
        return result, result.candidates


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ .", {"criterion": "ebic"}),
        ("y ~ 0 + .", {"criterion": "bic", "max_terms": 9}),
        ("y ~ .", {"f_enter": 6, "f_remove": 5.9, "max_steps": 15, "weights": np.arange(1, 61)}),
        ("y ~ .", {"max_vif": 3, "max_terms": 6}),
        ("y ~ . - f - g", {"max_vif": 3, "max_terms": 6}),
        ("y ~ .", {"start": "x0 + x5 + x1 + x2 + x6 + x20 + f + g", "criterion": "ebic"}),
        ("I(x0 + x1 - x30) ~ . - y + x0 + x1 + x30", {}),  # a perfect fit
    ],
)
def test_gram_schmidt_scores_every_move_as_householder_does(formula, options, seed, monkeypatch):
    data, signal, rng = simulate(seed)
    data["y"] = signal + 0.3 * rng.normal(size=len(data))
    expected, expected_candidates = quietly(formula, data, **options)
    expected_history = expected.history
    monkeypatch.setattr(standardised, "MIN_WIDE_NUMBERS", 0)
    found, candidates = quietly(formula, data, **options)

    pd.testing.assert_frame_equal(found.history, expected_history, rtol=1e-8)
    pd.testing.assert_frame_equal(candidates, expected_candidates, rtol=1e-6, atol=1e-8)


def test_a_wide_search_can_go_on_until_the_rows_run_out(monkeypatch):
    monkeypatch.setattr(standardised, "MIN_WIDE_NUMBERS", 0)
    data, signal, rng = simulate(0, n=14, p=60)
    data["y"] = signal + rng.normal(size=14)
    result, _ = quietly("y ~ . - f - g", data, direction="forward")
    for size, ssr in enumerate(result.history.ssr[:9]):
        x = np.column_stack([np.ones(14), data[result.history.term[1 : size + 1]]])
        assert ssr == pytest.approx(sm.OLS(data.y, x).fit().ssr, rel=1e-7)
    assert result.history.cp.isna().all()  # the full model is saturated


def test_cp_is_known_if_many_columns_have_a_low_rank(monkeypatch):
    monkeypatch.setattr(standardised, "MIN_WIDE_NUMBERS", 0)
    rng = np.random.default_rng(0)
    factors = rng.normal(size=(30, 28))
    data = pd.DataFrame(factors @ rng.normal(size=(28, 100))).add_prefix("x")
    data["y"] = rng.normal(size=30)
    variance = sm.OLS(data.y, sm.add_constant(factors)).fit().scale
    start = step("y ~ .", data, max_terms=1).history.iloc[0]
    assert start.cp == pytest.approx(start.ssr / variance - 30 + 2)


def respond(family, signal, rng):
    latent = signal + rng.logistic(size=len(signal))
    if family == "poisson":
        return {"y": rng.poisson(np.exp(signal / 3))}
    if family == "cox":
        return {"y": 1 * (rng.random(len(signal)) < 0.8), "t": np.ceil(9 * np.exp(-latent / 3))}
    return {"y": np.digitize(latent, [0] if family == "binomial" else [-1, 2])}


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "ordinal", "multinomial"])
def test_bounding_in_bulk_gives_the_path_of_fitting_every_candidate(family, seed, monkeypatch):
    monkeypatch.setattr(standardised, "MIN_WIDE_NUMBERS", 0)
    data, signal, rng = simulate(seed, n=70, p=150)
    data = data.assign(**respond(family, signal, rng))
    formula = "Surv(t, y) ~ ." if family == "cox" else "y ~ ."
    options = {"family": family, "criterion": "bic", "max_steps": 5}

    n_bounded = []
    bound = MoveFitter.min_deviances_of_columns

    def count_bounds(fitter, columns):
        bounds = bound(fitter, columns)
        n_bounded.append(0 if bounds is None else np.isfinite(bounds).sum())
        return bounds

    monkeypatch.setattr(MoveFitter, "min_deviances_of_columns", count_bounds)
    found, candidates = quietly(formula, data, **options)
    monkeypatch.setattr(standardised, "MIN_WIDE_NUMBERS", np.inf)
    expected, expected_candidates = quietly(formula, data, trace=lambda event: None, **options)

    assert n_bounded[0] > 120
    assert found.history.term.tolist() == expected.history.term.tolist()
    assert_allclose(found.history.bic, expected.history.bic, atol=1e-6)
    assert candidates.note.tolist() == expected_candidates.note.tolist()


@pytest.mark.parametrize("family", ["binomial", "poisson", "cox", "ordinal", "multinomial"])
def test_the_bulk_bounds_are_below_the_fits(family):
    data, signal, rng = simulate(1, n=90, p=70)
    data = data.assign(**respond(family, signal, rng))
    formula = "Surv(t, y) ~ ." if family == "cox" else "y ~ ."
    search = Stepper(formula, data, family=family, start="x0 + x1")._search
    bounds = search.score_legal_moves(adding=True, criterion="aic", lazy=True).scores
    fits = search.score_legal_moves(adding=True, criterion="aic").scores

    assert bounds.pending.sum() > 55
    assert (bounds.loss <= fits.loss + 1e-9).all()
    assert bounds.status.tolist() == fits.status.tolist()
    assert bounds.df.tolist() == fits.df.tolist()


@pytest.mark.parametrize("was_enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_after_an_error(was_enabled):
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 2500))).add_prefix("x")
    (gc.enable if was_enabled else gc.disable)()
    try:
        assert len(step("x0 ~ .", data, max_terms=1).selected) == 1
        with pytest.raises(InputError, match="absent"):
            step("absent ~ .", data)
        assert gc.isenabled() == was_enabled
    finally:
        gc.enable()
