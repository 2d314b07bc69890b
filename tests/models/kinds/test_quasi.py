"""The dispersions of a quasi-likelihood model: one for QAIC, and each fit's own."""

import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from stepformula import step
from stepformula.errors import InputError
from tests.models.cases import load

QUINE = load("quine")


@pytest.mark.parametrize("scale", [None, 30.0])
def test_qaic_has_one_dispersion_and_the_result_its_own(scale):
    result = step("Days ~ .", QUINE, family="quasipoisson", criterion="aic", scale=scale)
    full, own = (
        smf.glm(f, QUINE, family=sm.families.Poisson()).fit(tol=1e-12)
        for f in ("Days ~ Eth + Sex + Age + Lrn", result.formula)
    )
    dispersion = scale or full.pearson_chi2 / full.df_resid
    assert result.aic == pytest.approx(-2 * own.llf / dispersion + 2 * len(own.params))
    assert result.history.aic.iloc[-1] == result.aic
    assert result.scale == pytest.approx(own.pearson_chi2 / own.df_resid)


def test_qaic_needs_a_dispersion_and_f_tests_do_not():
    cells = QUINE.groupby(["Eth", "Age"], as_index=False).Days.sum()
    with pytest.raises(InputError, match=r"QAIC .* scale="):
        step("Days ~ Eth * Age", cells, family="quasipoisson", criterion="aic")
    assert step("Days ~ Eth * Age", cells, family="quasipoisson").history.aic.isna().all()
