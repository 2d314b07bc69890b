"""The exact tests against reruns of `step` around the circle, and their ends and backstop."""

import numpy as np
import patsy
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from stepformula import datasets, step
from stepformula.selective import conditional_tests
from tests.selective.cases import NUMERIC, frame


def by_reruns(formula, data, options, tested, value=0.0):
    """The chance of a larger statistic given the selection, for the columns that match `tested`.

    The response turns between the tested direction and the full model's residual.
    """
    result, full = step(formula, data, **options), smf.ols(formula, data).fit()
    x = patsy.dmatrices(result.formula, data, return_type="dataframe")[1]
    own = x.filter(regex=tested)
    others, df = x.drop(columns=own.columns).to_numpy(), own.shape[1]
    own = own.to_numpy() - others @ np.linalg.lstsq(others, own, rcond=None)[0]
    effects = np.linalg.lstsq(own, data.y, rcond=None)[0] - value
    part, sign = own @ effects, np.sign(effects[0]) if df == 1 else 1
    length, left = sign * np.linalg.norm(part), np.sqrt(full.ssr)
    law = stats.t(full.df_resid) if df == 1 else stats.f(df, full.df_resid)

    def selects(share):
        ratio = law.ppf(share) if df == 1 else np.sqrt(df * law.ppf(share))
        angle, radius = np.arctan(ratio / np.sqrt(full.df_resid)), np.hypot(length, left)
        y = data.y + part * (radius * np.sin(angle) / length - 1)
        y += full.resid * (radius * np.cos(angle) / left - 1)
        return step(formula, data.assign(y=y), **options).selected == result.selected

    ratio = length / left * np.sqrt(full.df_resid)
    observed = law.cdf(ratio if df == 1 else ratio**2 / df)
    grid = np.sort([*stats.norm.cdf(np.linspace(-4.5, 4.5, 30)), observed])
    inside, masses = [selects(share) for share in grid], np.zeros(2)
    for low, high, first, last in zip(grid, grid[1:], inside, inside[1:]):
        a, b = low, high
        for _ in range(12 * (first != last)):
            a, b = ((a + b) / 2, b) if selects((a + b) / 2) == first else (a, (a + b) / 2)
        masses[int(low >= observed)] += first * (a - low) + last * (high - a)
    return masses[1] / masses.sum()


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"f_enter": 2, "direction": "backward"}], ids=str)
def test_a_coefficient_and_the_ends_of_its_interval(options):
    data = frame(3, rows=20)
    table = step(NUMERIC, data, **options).selective_inference(alpha=0.2)
    name, row = table.index[1], table.iloc[1]
    values = 0.0, row.ci_lower, row.ci_upper
    null, lower, upper = (by_reruns(NUMERIC, data, options, name, value) for value in values)
    assert row.p_value == pytest.approx(2 * min(null, 1 - null), rel=2e-3)
    assert [lower, upper] == pytest.approx([0.1, 0.9], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"p_enter": 0.3}], ids=str)
def test_a_factor(options):
    formula, data = "y ~ x0 + x1 + x2 + a + b", frame(4, rows=24)
    data["y"] += 1.2 * (data.a == "q")
    found = step(formula, data, **options).selective_anova().p_value["a"]
    assert found == pytest.approx(by_reruns(formula, data, options, r"a\["), rel=2e-3)


def test_a_weak_term_does_not_hide_a_strong_one(monkeypatch):
    result = step("y ~ .", datasets.hald())
    row = result.selective_inference().loc["x1"]
    assert result.tvalues["x1"] > 12 and row.p_value < 0.001 and row.ci_lower > 0.5
    monkeypatch.setattr(conditional_tests, "BACKSTOP_FACTOR", 1e300)
    assert result.selective_anova().p_value["x1"] > 0.5


@pytest.mark.slow
def test_intervals_agree_with_p_values():
    for seed in range(6):
        table = step(NUMERIC, frame(seed, rows=12)).selective_inference(alpha=0.3)
        assert ((table.p_value < 0.3) == (table.ci_lower * table.ci_upper > 0)).all()


@pytest.mark.parametrize("size", [500, 1e8])
@pytest.mark.parametrize("rows", [4, 5, 60])
def test_overwhelming_effects_get_ordinary_intervals(rows, size):
    data = frame(1, rows).assign(y=lambda d: d.y + size * (d.x0 - d.x1))
    fit = smf.ols("y ~ x0 + x1", data).fit()
    table = step("y ~ x0 + x1", data, start="full").selective_inference()
    errors = (table[["ci_lower", "ci_upper"]].to_numpy() - fit.conf_int()).div(fit.bse, axis=0)
    assert errors.abs().max(axis=None) < (0.01 if rows > 5 else 1)
    assert (table.p_value[1:] < 0.01).all()


def test_an_effect_too_large_for_the_digits_of_its_quadratics():
    data = frame(1)
    found, expected = (
        step(NUMERIC, data.assign(y=data.y + size * data.x1)).selective_inference()
        for size in (1e9, 1e4)
    )
    np.testing.assert_allclose(found.p_value, expected.p_value, rtol=1e-4, atol=1e-100)
    np.testing.assert_allclose(
        found.ci_upper - found.ci_lower, expected.ci_upper - expected.ci_lower, rtol=1e-4
    )
