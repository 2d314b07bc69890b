"""Variance inflation and standardised coefficients, against their definitions."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import variance_inflation_factor

from stepformula import datasets, step

HALD, WHOLE = datasets.hald(), {"start": "full", "max_steps": 0}
rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(200, 3)) + 2 * rng.normal(size=(200, 1)), columns=[*"abc"])
DATA["g"] = pd.qcut(DATA.a + rng.normal(size=200), 3, labels=[*"pqr"])
DATA["y"] = DATA.a + DATA.b + DATA.c + 3 * rng.normal(size=200)
DATA["k"], DATA["n"] = pd.qcut(DATA.y, 3, labels=False), rng.integers(1, 4, 200)
KINDS = [
    ("y", None),
    ("k", "poisson"),
    ("k", "ordinal"),
    ("k", "multinomial"),
    ("Surv(exp(y / 9), n > 1)", "cox"),
]


def test_one_column_terms_have_statsmodels_factors():
    columns = np.column_stack([np.ones(13), HALD[["x1", "x2", "x3", "x4"]]])
    expected = [variance_inflation_factor(columns, j) for j in range(1, 5)]
    assert_allclose(step("y ~ .", HALD, **WHOLE).vif(), expected)


@pytest.mark.parametrize("factor", ["g", "C(g, Helmert)"])
@pytest.mark.parametrize(("left", "family"), KINDS)
def test_a_factor_has_the_generalised_factor(left, family, factor):
    found = step(f"{left} ~ a + {factor} + b", DATA, family=family, freq_weights="n", **WHOLE).vif()
    r = np.corrcoef(patsy.dmatrix("g + a + b", DATA.loc[DATA.index.repeat(DATA.n)])[:, 1:].T)
    det = np.linalg.det
    assert_allclose(found[factor], det(r[:2, :2]) * det(r[2:, 2:]) / det(r))
    assert_allclose(found[["a", "b"]], np.linalg.inv(r).diagonal()[2:])


def test_terms_that_repeat_each_other_are_infinite():
    found = step("y ~ a + I(2 * a) + b", DATA, **WHOLE).vif()
    assert_allclose(found, [np.inf, np.inf, 1 / (1 - DATA.a.corr(DATA.b) ** 2)])
    assert step("y ~ a", DATA, max_steps=0).vif().empty


@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize(("left", "family"), KINDS)
def test_max_vif_bounds_them_for_every_kind(left, family, direction):
    options = {"family": family, "direction": direction, "k": 0}
    assert step(f"{left} ~ a + b + c", DATA, **options).vif().max() > 3.2
    result = step(f"{left} ~ a + b + c", DATA, max_vif=3.2, **options)
    assert 1 < result.vif().max() <= 3.2 and (result.status == "collinear").sum() == 1


def test_standardised_coefficients_are_those_of_standardised_columns():
    scaled = (HALD - HALD.mean()) / HALD.std()
    expected = smf.ols("y ~ x1 + x2", scaled).fit().params.drop("Intercept")
    pd.testing.assert_series_equal(step("y ~ x1 + x2", HALD).standardized_params, expected)
    expected = smf.poisson("k ~ standardize(a) + standardize(b)", DATA).fit(disp=0).params[1:]
    found = step("k ~ a + b", DATA, family="poisson", **WHOLE).standardized_params
    assert_allclose(found, expected, 1e-6)
