"""The negative binomial's names, its intervals, its Poisson limit, and counts very near 0."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, StepFormulaWarning, step
from tests.models.cases import load, searched

BIRTHS = load("birthwt")
QUINE = load("quine")
FULL = {"start": "full", "max_steps": 0}
DATA = pd.DataFrame({"x": range(10), "y": [0.0, 2, 0, 1, 5, 0, 9, 3, 14, 6]})
GLM_NB = [-0.497603, 0.332727, 0.444235]  # R's glm.nb: the coefficients, and 1 / theta


@pytest.mark.parametrize("tiny", [1e-16, 1e-20, 1e-200, 5e-324])
def test_a_tiny_count_fits_as_zero_does(tiny):
    with pytest.warns(StepFormulaWarning, match="has fractions"):
        result = step("y ~ x", DATA.assign(y=[tiny, *DATA.y[1:]]), family="negbin")
    assert_allclose(result.params, GLM_NB, atol=1e-6)
    assert_allclose(result.llf, step("y ~ x", DATA, family="negbin").llf)


def test_a_group_of_tiny_counts_is_separated():
    data = DATA.assign(y=(DATA.y + 1).where(DATA.x > 4, 1e-20))
    with pytest.warns(StepFormulaWarning) as caught:
        step("y ~ I(x > 4)", data, family="negbin")
    assert any("separated" in str(each.message) for each in caught)


@pytest.mark.parametrize(
    "name",
    [
        *("nbinom2", "nbinom2(link = 'log')", "nb()", "NB2", "nbinom", "negbinomial", "glm.nb"),
        *("negative binomial", "negative.binomial", "NegativeBinomial", "neg_binomial_2", "nbreg"),
    ],
)
def test_other_packages_names_work(name):
    assert_allclose(step("y ~ x", DATA, family=name).params, GLM_NB, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("nbinom1", "in proportion to the mean"),
        ("NB-1", "in proportion to the mean"),
        ("nbinom12", "further parameter"),
        ("NBII", "gamlss"),
        ("zinb", "excess zeros"),
        ("truncated_nbinom2", "truncated at zero"),
        ("negative.binomial(2)", "known theta"),
        ("negative.binomial(theta = 2)", "known alpha"),
        ("nbinom2(link='sqrt')", "no link but the logarithm"),
        ("nbinom3", "negative binomial is 'negbin'"),
    ],
)
def test_the_names_of_other_models_are_refused_with_the_reason(name, reason):
    with pytest.raises(StepFormulaError, match=reason):
        step("y ~ x", DATA, family=name)


def test_quine():
    result = searched("quine")
    assert len(result.selected) == 7
    assert (round(result.theta, 5), round(result.llf, 5)) == (1.58391, -532.03153)


def test_without_overdispersion_the_fit_is_poisson():
    data = BIRTHS.assign(y=np.random.default_rng(0).binomial(6, BIRTHS.age / 50))
    result, poisson = (step("y ~ age + lwt", data, family=f) for f in ("negbin", "poisson"))
    assert result.theta == np.inf and np.isnan(result.bse["alpha"])
    assert_allclose(result.bse[:-1], poisson.bse)
    assert result.llf == pytest.approx(poisson.llf) == result.to_statsmodels().llf
    assert "Poisson limit" in str(result) and "Poisson limit" in str(result.summary())


def test_intervals_of_the_mean():
    result = step("Days ~ Eth + Age", QUINE, family="negbin", **FULL)
    family = sm.families.NegativeBinomial(alpha=result.alpha)
    expected = smf.glm("Days ~ Eth + Age", QUINE, family=family).fit(tol=1e-12)
    assert_allclose(*(r.get_prediction(QUINE).summary_frame() for r in (result, expected)), 1e-6)
    assert result.pearson_chi2 == pytest.approx(expected.pearson_chi2)
    assert (result.df_resid, result.df_model) == (expected.df_resid, expected.df_model)
