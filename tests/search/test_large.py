"""Large problems take routes of their own, which must change nothing."""

import numpy as np
import pytest
import statsmodels.api as sm

from stepformula import step
from tests.simulated import normal, path


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ . - a", "y ~ ."])
@pytest.mark.parametrize(
    "options",
    [{"direction": "backward"}, {"f_enter": 0.3}, {"start": "full", "tolerance": 1e-3}],
)
def test_many_columns(formula, options):
    data = normal(400, 130).assign(a=[*"pqrs"] * 100)
    data["y"] += data.x7 - data.x90
    swept, by_qr = (step(formula, data, engine=e, **options) for e in ("sweep", "qr"))
    assert path(swept) == path(by_qr) and len(path(swept)) > 50
    np.testing.assert_allclose(swept.candidates.ss_change, by_qr.candidates.ss_change, 1e-8, 1e-12)
    fresh = sm.OLS.from_formula(swept.formula, data).fit()
    assert swept.history.ssr.iloc[-1] == pytest.approx(fresh.ssr, rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ 0 + ."])
def test_rows_shared_between_threads(formula):
    data = normal(90_001, 20).assign(trend=np.arange(90_001.0), w=np.arange(90_001) % 3)
    data["y"] += 50 + data.x3 + 1e-4 * data.trend
    data.loc[::97, "x5"] = np.nan
    result = step(formula, data, weights="w", start="full", max_steps=0)
    used = data.dropna().query("w > 0")
    fresh = sm.WLS.from_formula(result.formula, used, weights=used.w).fit()
    np.testing.assert_allclose(result.params, fresh.params, 1e-8)
    assert result.ssr == pytest.approx(fresh.ssr, rel=1e-11)
