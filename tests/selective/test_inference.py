"""`selective_inference` against normal theory, closed forms, invariances and short simulations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal
from scipy import stats

from stepformula import Stepper, step
from stepformula.data.moments.moments import Moments
from tests.benchmarks.selective import Scenario, simulate_intervals, simulate_tests
from tests.selective.cases import FACTORS, NUMERIC, frame

DATA = frame(11)


def normal_theory(fit, variance, alpha, law=stats.norm):
    errors = fit.bse * np.sqrt(variance / fit.scale)
    reach = law.isf(alpha / 2) * errors
    columns = {
        "coef": fit.params,
        "p_value": 2 * law.sf(np.abs(fit.params / errors)),
        "ci_lower": fit.params - reach,
        "ci_upper": fit.params + reach,
        "naive_p_value": fit.pvalues,
    }
    return pd.DataFrame(columns)


@pytest.mark.parametrize("scale", [None, 2.5])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x0 + a + x0:a", {"force": "x0:a"}),
        ("y ~ 0 + a + x1", {"force": "a + x1"}),
        (NUMERIC, {"f_enter": 0}),
        (FACTORS, {"criterion": 0, "direction": "backward"}),
        (NUMERIC, {"f_enter": np.inf, "direction": "forward", "start": "x2"}),
        (NUMERIC, {"max_steps": 0, "start": "x2 + x3"}),
    ],
)
def test_normal_theory_where_selection_cannot_matter(formula, options, scale):
    result = step(formula, DATA, weights="w", **options)
    fit, full = (smf.wls(f, DATA, weights=DATA.w).fit() for f in (result.formula, formula))
    law = stats.norm if scale else stats.t(full.df_resid)
    expected = normal_theory(fit, scale or full.scale, 0.1, law)
    assert_frame_equal(result.selective_inference(0.1, scale), expected, rtol=1e-7, atol=0)


def test_overwhelming_effects_get_ordinary_intervals():
    data = DATA.assign(y=DATA.y + 50 * DATA.x0 - 1e7 * DATA.x1)
    expected = normal_theory(smf.ols("y ~ x0 + x1", data).fit(), 1.0, 0.05)
    found = step("y ~ x0 + x1", data).selective_inference(scale=1.0)
    assert_frame_equal(found, expected, rtol=1e-6, atol=1e-7)


def test_one_candidate_has_a_closed_form():
    fit = smf.ols("y ~ x0", DATA).fit()
    # F > 4 is |t| > 2, and the residual does not move along the line.
    expected = stats.norm.sf(abs(fit.tvalues["x0"])) / stats.norm.sf(2)
    result = step("y ~ x0", DATA, f_enter=4)
    assert result.selective_inference(scale=fit.scale).p_value["x0"] == pytest.approx(expected)
    expected = fit.pvalues["x0"] / stats.f.sf(4, 1, fit.df_resid)
    assert result.selective_inference().p_value["x0"] == pytest.approx(expected)


@pytest.mark.parametrize("name", ["x0", "x1"])
def test_an_interval_touches_zero_at_the_p_value(name):
    result = step(NUMERIC, DATA)
    row = result.selective_inference(alpha=result.selective_inference().p_value[name]).loc[name]
    assert min(abs(row.ci_lower), abs(row.ci_upper)) < 1e-6


def test_the_scale_of_step_is_the_default():
    expected = step(NUMERIC, DATA).selective_inference(scale=3.0)
    assert_frame_equal(step(NUMERIC, DATA, scale=3.0).selective_inference(), expected)


@pytest.mark.parametrize("rule", [{}, {"criterion": "cp"}, {"p_enter": 0.2}], ids=str)
def test_units_and_origins_do_not_matter(rule):
    moved = DATA.assign(y=1e-40 * (DATA.y + 1e4), x0=1e30 * DATA.x0, x1=DATA.x1 + 1e6)
    found, expected = (step(NUMERIC, d, **rule).selective_inference() for d in (moved, DATA))
    np.testing.assert_allclose(found.p_value[1:], expected.p_value[1:], rtol=1e-6)


def test_counts_are_repeated_rows():
    expected = step(FACTORS, DATA.loc[DATA.index.repeat(DATA.k)]).selective_inference()
    assert_frame_equal(step(FACTORS, DATA, freq_weights="k").selective_inference(), expected)


def test_chunks_need_no_rows():
    found = step(FACTORS, lambda: iter([DATA[:25], DATA[25:]])).selective_inference()
    assert_frame_equal(found, step(FACTORS, DATA).selective_inference())


def test_moments_need_no_rows():
    numbers = DATA.drop(columns=["a", "b", "w", "k"])
    found = step(NUMERIC, Moments.from_frame(numbers)).selective_inference()
    assert_frame_equal(found, step(NUMERIC, numbers).selective_inference())


@pytest.mark.parametrize("k", [0, 1, 2])
def test_a_path_cut_short_is_max_steps(k):
    expected = step(NUMERIC, DATA, max_steps=k).selective_inference()
    assert_frame_equal(step(NUMERIC, DATA).at_step(k).selective_inference(), expected)
    stepper = Stepper(NUMERIC, DATA)
    for _ in range(k + 1):
        stepper.step()
    stepper.undo()
    assert_frame_equal(stepper.result().selective_inference(), expected)


@pytest.mark.slow
def test_a_stepper_is_finished_once_it_finds_no_move():
    whole, stepper = step(NUMERIC, DATA), Stepper(NUMERIC, DATA)
    count = len(whole.history) - 1
    for _ in range(count):
        stepper.step()
    capped = step(NUMERIC, DATA, max_steps=count).selective_inference()
    assert_frame_equal(stepper.result().selective_inference(), capped)
    assert stepper.step() is None
    assert_frame_equal(stepper.result().selective_inference(), whole.selective_inference())
    assert not np.allclose(capped, whole.selective_inference())


def test_a_model_of_nothing_has_an_empty_table():
    table = step("y ~ 0 + x4", DATA, f_enter=1e6).selective_inference()
    assert table.shape == (0, 5)


@pytest.mark.slow
def test_p_values_are_uniform_in_a_short_simulation():
    table = simulate_tests(Scenario("AIC, both", "noise"), 60)
    assert stats.kstest(table.p_value, "uniform").pvalue > 0.01
    assert stats.kstest(table.naive_p_value, "uniform").pvalue < 1e-6


@pytest.mark.slow
def test_intervals_cover_in_a_short_simulation():
    table = simulate_intervals(Scenario("AIC, forward", "weak"), 20)
    assert table.truth.between(table.ci_lower, table.ci_upper).mean() > 0.88
    assert table.truth.between(table.naive_lower, table.naive_upper).mean() < 0.8
