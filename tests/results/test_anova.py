"""`anova()`, against statsmodels' `anova_lm` and against refits of nested models."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.anova import anova_lm

from stepformula import step
from tests.results.cases import (
    GENERALISED,
    LINEAR,
    pair,
    refit,
    same,
    sample,
    whole,
    with_empty_cell,
    without_rows,
)


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("name", LINEAR)
def test_equals_anova_lm_even_without_rows(name, typ):
    ours, theirs = pair(name)
    same(ours.anova(typ), anova_lm(theirs, typ=typ))
    same(without_rows(ours).anova("I" * typ), anova_lm(theirs, typ=typ))


def test_weighted_type_one_equals_nested_fits():
    formulas = ["y ~ 1", "y ~ a", "y ~ a + x", "y ~ a * x", "y ~ a * x + z"]
    ssr = [refit(LINEAR["weights"], formula).ssr for formula in formulas]
    same(pair("weights")[0].anova().sum_sq, [*-np.diff(ssr), ssr[-1]])


def comparisons(matrix, typ):
    """For each term, the columns of the smaller and the larger model."""
    slices = matrix.design_info.term_slices
    terms = list(slices)

    def columns(kept):
        return np.hstack([matrix[:, :0], *(matrix[:, slices[t]] for t in kept)])

    for at, term in enumerate(terms):
        if term.factors:
            others = {
                1: terms[:at],
                2: [t for t in terms if not set(term.factors) <= set(t.factors)],
                3: [t for t in terms if t != term],
            }[typ]
            yield term.name(), columns(others), columns([*others, term])


def rank(columns):
    return np.linalg.matrix_rank(columns) if columns.size else 0


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("renamed", ["r", "o"])
@pytest.mark.parametrize(
    "right", ["a * b + x", "a:b", "0 + a:b + x", "a / b / x", "C(a, Sum) * C(b, Sum)", "0 + a:b:x"]
)
def test_aliased_columns_count_by_rank(right, renamed, typ):
    data = with_empty_cell()
    data = data.assign(a=data.a.replace("r", renamed))
    table = whole(f"y ~ {right}", data).anova(typ)

    def ssr(columns):
        return ((data.y - columns @ np.linalg.lstsq(columns, data.y, rcond=1e-10)[0]) ** 2).sum()

    matrix = patsy.dmatrix(right, data.astype({"a": object, "b": object}))
    for name, smaller, larger in comparisons(matrix, typ):
        assert table.df[name] == rank(larger) - rank(smaller)
        assert table.sum_sq[name] == pytest.approx(ssr(smaller) - ssr(larger), abs=1e-8)
        assert np.isnan(table.F[name]) == (table.df[name] == 0)
    assert table.df["Residual"] == len(data) - rank(matrix)
    if "Intercept" in table.index:
        expected = [rank(matrix) - rank(matrix[:, 1:]), ssr(matrix[:, 1:]) - ssr(matrix)]
        assert table.loc["Intercept", ["df", "sum_sq"]].tolist() == pytest.approx(
            expected, abs=1e-8
        )


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("name", ["logistic", "trials", "rates", "gamma"])
def test_deviance_equals_refits(name, typ):
    (ours, theirs), case, data = pair(name), GENERALISED[name], sample()
    table = ours.anova(typ)

    def deviance(columns):
        model = theirs.model
        offset = np.log(data.t) if case.offset else None
        weights = {"var_weights": model.var_weights, "freq_weights": model.freq_weights}
        return sm.GLM(model.endog, columns, case.family, offset, **weights).fit(tol=1e-12).deviance

    right = (case.plain or case.formula).split("~")[1]
    lines = list(comparisons(patsy.dmatrix(right, data.astype({"a": object, "b": object})), typ))
    assert table.index.tolist() == [*(line[0] for line in lines), "Residual"]
    for term, smaller, larger in lines:
        change, df = deviance(smaller) - deviance(larger), larger.shape[1] - smaller.shape[1]
        if name == "gamma":
            statistic = change / df / theirs.scale
            p_value = stats.f.sf(statistic, df, theirs.df_resid)
        else:
            statistic, p_value = change, stats.chi2.sf(change, df)
        same(table.loc[term], [df, change, statistic, p_value], 1e-6)
    same(table.loc["Residual"], [theirs.df_resid, theirs.deviance, np.nan, np.nan])


@pytest.mark.parametrize("typ", [1, 2, 3])
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 0 + x"])
def test_a_model_without_terms_has_only_a_residual(formula, typ):
    data = sample()
    table = step(formula, data, max_steps=0).anova(typ)
    centre = 0 if "0" in formula else data.y.mean()
    assert table.index.difference(["Intercept"]).tolist() == ["Residual"]
    same(table.sum_sq["Residual"], ((data.y - centre) ** 2).sum())


def test_a_large_shift_costs_no_digits():
    data = sample().round(3)
    shifted = whole("y ~ x + z + a", data.assign(x=data.x + 1e8, y=data.y + 1e8))
    for typ in (1, 2):
        same(shifted.anova(typ), whole("y ~ x + z + a", data).anova(typ), 1e-5)


@pytest.mark.parametrize("typ", [0, 4, "2", None, True, [1]])
def test_an_unknown_type_is_refused(typ):
    with pytest.raises(ValueError, match="typ: expected 1, 2 or 3"):
        pair("numeric")[0].anova(typ)
