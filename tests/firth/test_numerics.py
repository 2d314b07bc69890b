"""Firth's method on hard data, and the derivatives that it climbs by."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from stepformula.core.firth import objective
from tests.firth.cases import brute_profile, brute_test, fit_all, load, penalised_llf, search


def simulate(rows, columns, effect, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(rows, columns))).add_prefix("x")
    return data.assign(y=1 * (effect * (data.x0 + data.x1) + rng.logistic(size=rows) > 0))


@pytest.mark.parametrize(("n_rows", "n_columns"), [(60, 3), (20, 8)])  # each way to form H * H
def test_the_derivatives_are_those_of_the_function(n_rows, n_columns, monkeypatch):
    monkeypatch.setattr(objective, "_MAX_BLOCK_CELLS", 100)
    rng = np.random.default_rng(0)
    successes, failures, offset = rng.uniform(0, 2, (3, n_rows))
    rows = objective.BinomialRows(successes, failures, successes + failures, offset)
    likelihood = objective.PenalisedLikelihood(rng.normal(size=(n_columns, n_rows)), rows)
    point = likelihood.evaluate(3 * rng.normal(size=n_columns))
    slope = likelihood.differentiate(point)

    def gradient(at):
        return likelihood.differentiate(likelihood.evaluate(at)).gradient

    numerical = optimize.approx_fprime(point.coefficients, lambda at: likelihood.evaluate(at).value)
    assert_allclose(slope.gradient, numerical, atol=1e-5)
    curvature = likelihood.augmented_information(point, slope)
    curvature -= likelihood.curvature_shortfall(point, slope)
    assert_allclose(-curvature, optimize.approx_fprime(point.coefficients, gradient), atol=1e-6)


@pytest.mark.parametrize("size", [1e-3, 1, 1e8])
def test_a_saturated_model_adds_a_half_to_each_count(size):
    data = pd.DataFrame({"g": [*"abcd"], "yes": [0, 5, 3, 1], "no": [7, 0, 2, 0]})
    result = fit_all("cbind(yes, no) ~ 0 + g", data, weights=np.full(4, size))
    yes = size * data.yes + 0.5
    no = size * data.no + 0.5
    assert_allclose(result.params, np.log(yes / no), rtol=1e-8)

    def llf(eta):
        return yes * special.log_expit(eta) + no * special.log_expit(-eta)

    for limits in result.conf_int().to_numpy().T:
        assert_allclose(2 * (llf(np.log(yes / no)) - llf(limits)), stats.chi2.isf(0.05, 1), 1e-5)


@pytest.mark.parametrize(
    ("rows", "columns", "effect"), [(24, 22, 1), (40, 25, 1), (2000, 3, 1e6), (3000, 12, 1)]
)
def test_wide_separated_and_tall_data_solve_firths_equations(rows, columns, effect):
    data = simulate(rows, columns, effect)
    result = fit_all("y ~ .", data)
    design = np.column_stack([np.ones(rows), data.drop(columns="y")])
    eta = design @ result.params.to_numpy()
    p = special.expit(eta)
    hat_root, _ = np.linalg.qr(design * np.sqrt(p * special.expit(-eta))[:, None])
    leverages = (hat_root**2).sum(axis=1)
    assert_allclose(design.T @ (data.y - p + leverages * (0.5 - p)), 0, atol=1e-8)

    limits = result.conf_int()
    assert ((limits[0] < result.params) & (result.params < limits[1])).all()
    assert ((limits[0] * limits[1] > 0) == (result.pvalues < 0.05)).all()


def test_large_data_has_the_profile_of_brute_force():
    data = simulate(3000, 12, 1)
    formula = f"y ~ {' + '.join(data.columns[:-1])}"
    result = fit_all(formula, data)
    statistics = [brute_profile(formula, data, "x2", t) for t in result.conf_int().loc["x2"]]
    assert_allclose(statistics, stats.chi2.isf(0.05, 1), rtol=1e-6)


def test_more_columns_than_rows():
    result = search("y ~ .", simulate(60, 100, 4), p_enter=0.001)
    assert result.selected == ["x0", "x1"]


def test_nearly_collinear_columns_keep_their_digits():
    data = load().assign(year=lambda data: 300 + data.x)
    raw = fit_all("y ~ year + I(year**2) + I(year**3)", data)
    centred = fit_all("y ~ x + I(x**2) + I(x**3)", data)
    assert_allclose(raw.fittedvalues, centred.fittedvalues, rtol=1e-5)
    assert_allclose(raw.conf_int().iloc[-1], centred.conf_int().iloc[-1], rtol=1e-5)


def test_a_factor_with_levels_of_one_row():
    data = load().assign(g=np.minimum(np.random.default_rng(0).geometric(0.25, 120), 14))
    row = fit_all("y ~ C(g) + z", data).drop1().loc["C(g)"]
    expected = brute_test("y ~ C(g) + z", "y ~ z", data)
    assert_allclose([row.statistic, row.df, row.p_value], expected, rtol=1e-6)


@pytest.mark.parametrize("outlier", [15, 25, 40, 80, 300])
def test_the_higher_of_two_maxima_is_found(outlier):
    """The penalty may hold the outlier at a moderate probability, or let the other rows decide."""
    x = np.append(np.linspace(-2, 2, 14), outlier)
    y = np.array([0, 0, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1, 1, 1])
    columns = np.column_stack([np.ones(15), x])

    def loss(coefficients):
        return -penalised_llf(columns @ coefficients, columns, y)

    fits = [optimize.minimize(loss, [0, slope]) for slope in (0, 0.02, 0.1, 0.5, 1, 2)]
    result = fit_all("y ~ x", pd.DataFrame({"x": x, "y": y}))
    assert_allclose(result.penalised_llf, -min(fit.fun for fit in fits), atol=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_a_fit_with_several_maxima_does_not_depend_on_the_path(seed):
    data = simulate(30, 4, 2, seed)
    data = np.exp(1.5 * data).assign(y=data.y)
    fresh = fit_all("y ~ .", data.iloc[::-1])
    assert_allclose(search("y ~ .", data, p_enter=1).params, fresh.params, rtol=1e-7)


@pytest.mark.parametrize("gap", [1.5, 3, 5])
def test_the_choice_between_equal_maxima_does_not_depend_on_the_coding(gap):
    """A level with one event and one non-event, far apart, is fitted as well by holding either."""
    pair = pd.DataFrame({"x0": [-gap, gap], "x1": 0.0, "y": [0, 1], "g": "pair"})
    data = pd.concat([simulate(101, 2, 2).assign(g="rest"), pair], ignore_index=True)
    expected = fit_all("y ~ x0 + x1 + g", data).fittedvalues
    for seed in range(4):
        shuffled = data.sample(frac=1, random_state=seed)
        result = fit_all("y ~ C(g, Treatment('rest')) + x1 + I(7 - x0)", shuffled)
        assert_allclose(result.fittedvalues.sort_index(), expected, rtol=1e-6)
