"""`selective_anova` against type 2 analyses of variance and closed forms."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.anova import anova_lm

from stepformula import step
from stepformula.errors import InputError
from tests.selective.cases import FACTORS, NUMERIC, frame

DATA = frame(11)


@pytest.mark.parametrize("formula", ["y ~ x0 + a + b + a:b + x0:a", "y ~ bs(x1, df=4) + a"])
def test_a_type_2_analysis_where_selection_cannot_matter(formula):
    result = step(formula, DATA, weights="w", criterion=0, direction="backward")
    expected = anova_lm(smf.wls(formula, DATA, weights=DATA.w).fit(), typ=2).loc[result.selected]
    found = result.selective_anova()
    assert list(found.index) == result.selected
    columns = ["df", "sum_sq", "PR(>F)", "PR(>F)"]
    np.testing.assert_allclose(found, expected[columns], rtol=1e-7)
    known = stats.chi2.sf(expected.sum_sq / 2.5, expected.df)
    np.testing.assert_allclose(result.selective_anova(scale=2.5).p_value, known, rtol=1e-7)


def test_one_factor_has_a_closed_form():
    result, fit = step("y ~ a", DATA, f_enter=1.5), smf.ols("y ~ a", DATA).fit()
    expected = fit.f_pvalue / stats.f.sf(1.5, 2, fit.df_resid)
    assert result.selective_anova().p_value["a"] == pytest.approx(expected)
    expected = stats.chi2.sf(fit.ess / 0.8, 2) / stats.chi2.sf(4, 2)
    result = step("y ~ a", DATA, criterion="cp", scale=0.8)
    assert result.selective_anova().p_value["a"] == pytest.approx(expected)


@pytest.mark.parametrize("scale", [None, 1.0])
def test_a_term_of_one_column_has_its_coefficients_p_value(scale):
    result = step(NUMERIC, DATA)
    expected = result.selective_inference(scale=scale).p_value[1:]
    np.testing.assert_allclose(result.selective_anova(scale).p_value, expected, rtol=1e-6)


def test_the_coding_of_a_factor_does_not_matter():
    data = frame(0, rows=90)
    expected = step(FACTORS, data).selective_anova()
    assert expected.df.max() > 1
    found = step(FACTORS.replace("a", "C(a, Helmert)"), data).selective_anova()
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_aliased_columns_do_not_count():
    holed = DATA[(DATA.a != "r") | (DATA.b != "v")].assign(copy=lambda d: 2 * d.x0)
    result = step("y ~ a * b + x0 + copy + x1", holed, start="full", direction="forward")
    found = result.selective_anova()
    assert found.df[["a:b", "x0", "copy"]].tolist() == [1, 0, 0]
    assert (found.p_value.isna() == (found.df == 0)).all()
    np.testing.assert_allclose(found.naive_p_value, result.anova(2)["PR(>F)"][found.index])


def test_a_model_of_no_terms_has_an_empty_table():
    assert step("y ~ x4", DATA, f_enter=1e6).selective_anova().shape == (0, 4)


def test_refusals_name_the_method():
    with pytest.raises(InputError, match="selective_anova is for linear models"):
        step("k ~ x0 + x1", DATA, family="poisson").selective_anova()
    with pytest.raises(InputError, match="scale: expected"):
        step(NUMERIC, DATA).selective_anova(scale=0)
