"""`to_statsmodels()`, and the attributes that a result passes on to it."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula
import statsmodels.formula.api as smf
from statsmodels.stats.anova import anova_lm

from stepformula import StepFormulaError, step
from stepformula.formula import limits
from tests.results.cases import (
    CASES,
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

NEW = sample(12, seed=5).assign(x=lambda new: new.x.clip(-1, 1))


@pytest.fixture(params=["patsy", "formulaic"])
def use_engine(request, monkeypatch):
    """Call it once the expected figures are in hand."""
    options = getattr(statsmodels.formula, "options", None)
    if request.param == "formulaic":
        pytest.importorskip("formulaic")
        if options is None:
            pytest.skip("this statsmodels has one formula engine")
    return lambda: options and monkeypatch.setattr(options, "formula_engine", request.param)


def shared_figures(fit, offset):
    given = {"offset": np.log(NEW.t.to_numpy())} if offset else {}
    last = fit.params.index[-1]
    return [
        *(
            getattr(fit, name)
            for name in ("params", "bse", "pvalues", "fittedvalues", "llf", "aic")
        ),
        *(
            getattr(fit, name)
            for name in ("nobs", "df_model", "df_resid", "scale", "resid_pearson")
        ),
        fit.predict(NEW, **given),
        fit.get_prediction(NEW, **given).summary_frame().to_numpy(),
        fit.t_test(f"{last} = 0.1").tvalue,
        fit.f_test([f"{last} = 0", f"{fit.params.index[0]} = 1"]).fvalue,
        fit.wald_test_terms(scalar=True).table,
        fit.model.fit(cov_type="HC1").bse,
    ]


def linear_figures(fit):
    groups = np.arange(int(fit.nobs)) % 7
    figures = [
        *(anova_lm(fit, typ=typ) for typ in (1, 2, 3)),
        anova_lm(fit, typ=2, robust="hc3"),
        *(getattr(fit, name) for name in ("rsquared_adj", "fvalue", "condition_number", "HC2_se")),
        fit.get_robustcov_results("cluster", groups=groups).bse,
        fit.get_robustcov_results("HC3").get_prediction(NEW).se_mean,
    ]
    if isinstance(fit.model, sm.OLS):
        figures += [fit.get_influence().cooks_distance[0], fit.get_influence().hat_matrix_diag]
    return figures + shared_figures(fit, False)


def fresh(name):
    case = CASES[name]
    options = {"weights": case.weights, "freq_weights": case.counts, "family": case.family}
    return whole(case.formula, sample(), **options).to_statsmodels()


@cache
def linear_reference(name):
    """statsmodels' own fit and its figures, which the tests of both formula engines share."""
    theirs = refit(CASES[name])
    theirs.model.pinv_wexog = np.linalg.pinv(theirs.model.wexog)
    return theirs, linear_figures(theirs)


@pytest.mark.parametrize("name", LINEAR)
def test_linear_result_equals_a_formula_fit(name, use_engine):
    theirs, expected = linear_reference(name)
    use_engine()
    ours = fresh(name)
    assert type(ours) is type(theirs) and type(ours.model) is type(theirs.model)
    assert ours.model.endog_names == theirs.model.endog_names
    assert ours.summary().tables[1].data == theirs.summary().tables[1].data
    for found, figure in zip(linear_figures(ours), expected, strict=True):
        same(found, figure)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("name", GENERALISED)
def test_generalised_result_equals_a_formula_fit(name, use_engine):
    def figures(fit):
        own = [fit.deviance, fit.null_deviance, fit.resid_deviance, fit.pseudo_rsquared()]
        influence = fit.get_influence().cooks_distance[0]
        return [*own, influence, *shared_figures(fit, CASES[name].offset)]

    theirs = refit(CASES[name])
    expected = figures(theirs)
    use_engine()
    ours = fresh(name)
    assert type(ours) is type(theirs) and type(ours.model) is sm.GLM
    assert ours.summary().tables[1].data == theirs.summary().tables[1].data
    for found, figure in zip(figures(ours), expected, strict=True):
        same(found, figure, 1e-5)


def test_nested_results_and_pairwise_tests(use_engine):
    data = sample()
    small, large = (smf.ols(formula, data).fit() for formula in ("y ~ x", "y ~ x + a"))
    expected = anova_lm(small, large), large.t_test_pairwise("a").result_frame
    use_engine()
    small, large = (whole(formula, data).to_statsmodels() for formula in ("y ~ x", "y ~ x + a"))
    same(anova_lm(small, large), expected[0])
    same(large.t_test_pairwise("a").result_frame, expected[1])


def test_what_patsy_cannot_read(use_engine):
    clean = sample()
    clean.loc["row 3", "x"] = clean.loc["row 8", "n"] = np.nan
    theirs = smf.ols("y ~ bs(x, df=4) + a + z + I(z**2) + n", clean.dropna()).fit()
    expected = anova_lm(theirs, typ=1).sum_sq.to_numpy(), theirs.predict(NEW)

    def odd(data):
        data = data.astype({"n": "Int64", "a": "string", "x": "Float64"})
        return data.rename(columns={"a": "C", "n": 'n "%', "z": "Sepal.Length", "y": "class"})

    use_engine()
    data = odd(clean)[["class", "C", "x", "Sepal.Length", 'n "%']]
    result = whole("class ~ bs(x, df=4) + poly(Sepal.Length, 2) + . - x - Sepal.Length", data)
    ours = result.to_statsmodels()
    same(ours.params, result.params, 0)
    same(ours.fittedvalues, theirs.fittedvalues)
    same(ours.predict(odd(NEW)), expected[1])
    same(anova_lm(ours).sum_sq.iloc[[0, 1, 3, 4]], expected[0][[0, 1, 4, 5]])
    same(anova_lm(ours, typ=2), result.anova(2))
    same(ours.t_test(f"{ours.params.index[-1]} = 0").tvalue.item(), theirs.tvalues["n"])
    assert ours.predict(data).isna().sum() == 2


def test_patsy_builds_new_rows_from_the_design_info():
    data = sample().assign(flag=lambda d: d.u > 0)
    formula = "y ~ C(a, Sum) * center(x) + flag + bs(z, df=4):b"
    new = data[:9].assign(x=[np.nan, *range(8)])
    ours, theirs = whole(formula, data).to_statsmodels(), smf.ols(formula, data).fit()
    same(ours.model.fit().predict(new), theirs.predict(new))
    matrix = patsy.dmatrix(ours.model.data.design_info, data, return_type="dataframe")
    same(matrix, theirs.model.data.orig_exog)


@pytest.mark.parametrize("levels", [[False, True], ["no", "yes"]])
def test_a_two_level_response_keeps_its_signs(levels):
    data = sample()
    expected = smf.glm("hit ~ x + a", data, family=sm.families.Binomial()).fit()
    data["hit"] = np.array(levels)[data.hit]
    ours = whole("hit ~ x + a", data, family="binomial").to_statsmodels()
    same(ours.params, expected.params, 1e-6)
    same(ours.model.fit().params, expected.params, 1e-6)


def test_a_glm_predicts_with_the_formulas_offset_unless_given_one():
    result, theirs = pair("rates")
    ours, offset = result.to_statsmodels(), np.log(NEW.t.to_numpy())
    expected = theirs.predict(NEW, offset=offset)
    same(ours.predict(NEW), expected, 1e-6)
    same(ours.predict(NEW, True, None, None, "linear"), np.log(expected), 1e-6)
    same(ours.get_prediction(NEW).predicted_mean, expected.to_numpy(), 1e-6)
    same(ours.predict(NEW[["x", "a"]], exposure=2 * NEW.t), 2 * expected, 1e-6)
    assert ours.family is not result._problem.model.family


def test_one_row_and_one_column_as_a_series():
    ours, theirs = whole("y ~ x", sample()).to_statsmodels(), smf.ols("y ~ x", sample()).fit()
    same(ours.predict(NEW.x), theirs.predict(NEW))
    same(ours.predict(NEW.iloc[2]), theirs.predict(NEW)[2:3])
    same(ours.predict([[1, 2]], transform=False), theirs.predict([[1, 2]], transform=False))


def test_aliased_columns_keep_type_one_sums_right():
    result = whole("y ~ a:b + x", with_empty_cell())
    ours = result.to_statsmodels()
    same(anova_lm(ours).sum_sq, result.anova().sum_sq)
    assert (ours.df_model, ours.df_resid) == (5, len(ours.resid) - 6)


@pytest.mark.filterwarnings("ignore:.*nearly collinear")
def test_badly_conditioned_columns_keep_their_rank():
    x = np.arange(21)
    data = pd.DataFrame({f"x{k}": (x + 100) ** k for k in range(1, 6)})
    ours = whole("y ~ .", data.assign(y=data.sum(axis=1) + 1)).to_statsmodels()
    assert ours.df_model == 5
    same(ours.params, np.ones(6), 1e-6)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))])
@pytest.mark.parametrize("name", ["transforms", "rates"])
def test_it_can_be_copied_and_pickled(name, duplicate):
    result = pair(name)[0]
    other = duplicate(result.to_statsmodels())
    same(other.predict(NEW), result.predict(NEW))
    same(
        other.wald_test_terms(scalar=True).table,
        pair(name)[1].wald_test_terms(scalar=True).table,
        1e-5,
    )


def test_threads_share_one_result():
    result = whole("y ~ x * a", sample())
    with ThreadPoolExecutor(4) as pool:
        built = list(pool.map(lambda _: result.to_statsmodels(), range(8)))
    assert all(fit is result.to_statsmodels() for fit in built)


def test_what_cannot_be_built_says_why(monkeypatch):
    with pytest.raises(StepFormulaError, match="without any coefficient"):
        step("y ~ 0 + x", sample(), max_steps=0).to_statsmodels()
    monkeypatch.setattr(limits, "MAX_REPEATED_ROWS", 100)
    with pytest.raises(StepFormulaError, match="the limit is 100"):
        whole("y ~ x", sample(), freq_weights="n").to_statsmodels()


@pytest.mark.parametrize("name", ["crossed", "weights", "logistic"])
def test_a_result_offers_all_that_statsmodels_does(name):
    ours, theirs = pair(name)
    lacking = {name for name in dir(theirs) if name[0] != "_"} - set(dir(ours))
    assert lacking == {"initialize", "load", "save"}
    same(ours.t_test("x = 1").pvalue, theirs.t_test("x = 1").pvalue, 1e-5)
    assert ours.model is ours.to_statsmodels().model


def test_typos_and_private_names_build_nothing():
    result = whole("y ~ x", sample())
    with pytest.raises(AttributeError, match="Did you mean 'get_influence'"):
        result.get_influnce()
    with pytest.raises(AttributeError, match="Did you mean 'selected'"):
        _ = result.selectd
    assert not hasattr(result, "_results") and "HC3_se" in dir(result)
    assert not {"_statsmodels", "_fit"} & set(vars(result))


def test_without_rows_the_error_names_the_attribute():
    result = without_rows(pair("numeric")[0])
    for name in ("get_influence", "resid", "press"):
        with pytest.raises(StepFormulaError, match=f"{name} needs the rows.*from chunks"):
            getattr(result, name)
        assert not hasattr(result, name)
    assert "get_influence" not in dir(result)
