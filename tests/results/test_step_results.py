"""The attributes of a result, against fresh statsmodels fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import StepFormulaError, StepResults, datasets, step
from stepformula.search.path import ChosenStep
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
)

SHARED = ["params", "bse", "tvalues", "pvalues", "df_model", "df_resid", "scale", "llf", "aic"]
SQUARES = ["ssr", "ess", "centered_tss", "uncentered_tss", "mse_model", "mse_resid", "mse_total"]
OF_LINEAR = [*SHARED, *SQUARES, "nobs", "bic", "rsquared", "rsquared_adj", "fvalue", "f_pvalue"]


@pytest.mark.parametrize("name", LINEAR)
def test_linear_figures(name):
    ours, theirs = pair(name)
    for figure in OF_LINEAR:
        same(getattr(ours, figure), getattr(theirs, figure))
    same(ours.conf_int(0.1), theirs.conf_int(0.1))
    same(ours.cov_params(), theirs.cov_params())
    once = ~theirs.resid.index.duplicated()
    offset = np.log(sample().t) if LINEAR[name].offset else 0
    same(ours.resid, theirs.resid[once])
    same(ours.fittedvalues, theirs.fittedvalues[once] + offset)


@pytest.mark.parametrize("name", GENERALISED)
def test_generalised_figures(name):
    ours, theirs = pair(name)
    for figure in [*SHARED, "deviance", "null_deviance", "pearson_chi2", "fittedvalues"]:
        same(getattr(ours, figure), getattr(theirs, figure), 1e-6)
    same(ours.bic, theirs.bic_llf)
    same(ours.nobs, theirs.model.wnobs)
    same(ours.resid, theirs.fittedvalues.rsub(theirs.model.endog), 1e-6)
    same(ours.conf_int(0.1), theirs.conf_int(0.1), 1e-6)
    assert ours.converged


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("formula", ["y ~ a * b + x", "y ~ a:b + x", "y ~ 0 + a:b + a:b:x"])
def test_rank_deficiency_gives_the_solution_of_least_norm(formula):
    data = with_empty_cell()
    data = data.assign(a=data.a.replace("r", "o"))  # the empty cell aliases, and is no zero column
    ours, theirs = whole(formula, data), smf.ols(formula, data).fit()
    assert len(ours.params) > ours.df_model + 1
    for figure in ["params", "bse", "df_model", "df_resid", "rsquared_adj", "aic", "fittedvalues"]:
        same(getattr(ours, figure), getattr(theirs, figure))


@pytest.mark.parametrize("name", ["crossed", "no intercept", "weights", "both weights", "offset"])
def test_press_equals_leaving_each_observation_out(name):
    ours, theirs = pair(name)
    columns, response = theirs.model.wexog, theirs.model.wendog
    total = 0.0
    for i in range(len(response)):
        slopes = np.linalg.lstsq(np.delete(columns, i, 0), np.delete(response, i), rcond=None)[0]
        total += (response[i] - columns[i] @ slopes) ** 2
    same(ours.press, total)


@pytest.mark.parametrize("name", ["crossed", "both weights", "rates"])
def test_every_step_equals_a_fresh_fit(name):
    case = CASES[name]
    options = {"weights": case.weights, "freq_weights": case.counts, "family": case.family}
    result = step(case.formula, sample(), **options)
    assert result.chosen_step == len(result.history) - 1 >= 2
    for k in result.history.step:
        earlier = result.at_step(k)
        theirs = refit(case, earlier.formula)
        assert earlier.chosen_step == k
        same(earlier.params, theirs.params, 1e-6)
        same(result.history.aic[k], theirs.aic)
    assert result.at_step(-2).selected == result.at_step(result.chosen_step - 1).selected


@pytest.mark.parametrize("k", [99, -99, 1.0, True, "1"])
def test_at_step_refuses_what_is_no_step(k):
    with pytest.raises(ValueError, match="at_step: expected a step from 0 to"):
        step("y ~ .", datasets.hald()).at_step(k)


def test_add1_and_drop1_equal_fresh_fits():
    data = sample()
    result = step("y ~ x + a + z + u", data, start="x + a", max_steps=0)
    base = smf.ols("y ~ x + a", data).fit()
    same(result.add1().f_value["z"], smf.ols("y ~ x + a + z", data).fit().compare_f_test(base)[0])
    same(result.drop1().f_value["a"], base.compare_f_test(smf.ols("y ~ x", data).fit())[0])


def test_status_names_every_state():
    data = sample().assign(twin=lambda d: 2 * d.z)
    result = step("y ~ force(z) + x + u + twin + exclude(t)", data, criterion="bic")
    assert result.status.to_dict() == {
        "z": "forced",
        "x": "selected",
        "u": "not selected",
        "twin": "collinear",
        "t": "excluded",
    }
    assert result.at_step(0).status["x"] == "not selected"


@pytest.mark.parametrize(
    "method, columns",
    [("cv", ["cv_error", "cv_se"]), ("cv1se", ["cv_error", "cv_se"]), ("x", ["validation_error"])],
)
def test_a_kept_step_shows_in_history_and_summary(method, columns):
    full = step("y ~ .", datasets.hald(), f_enter=4)
    errors = np.array([9.0, 7.0, 3.25, 4.0, 5.0])
    kept = StepResults(
        full._problem, full._path, ChosenStep(method, 2, errors, errors / 9, "Lowest.")
    )
    assert (kept.chosen_step, kept.selected) == (2, ["x1", "x4"])
    assert kept.history.columns.difference(full.history.columns).tolist() == columns
    same(kept.history[columns[0]], errors)
    assert "This is the model of step 2 of 4, marked *." in str(kept.summary())
    assert "selective_inference" not in str(kept.summary())
    row = kept.summary().tables[2].data[3]
    assert (row[0], row[-1]) == ("2 *", "3.250")


@pytest.mark.parametrize("rows", [90, 130_000])
def test_changing_the_frame_afterwards_changes_nothing(rows):
    generator = np.random.default_rng(1)
    data = pd.DataFrame(generator.normal(size=(rows, 5)), columns=["x", "z", "u", "w", "y"])
    data["y"] += data.x
    data["w"] = data.w.abs() + 0.1
    theirs = smf.wls("y ~ x + z + u", data.copy(), weights=data.w.copy()).fit()
    result = whole("y ~ x + z + u + exclude(w)", data.assign(), weights="w")
    shared = step("y ~ force(x + z + u + w)", data)
    expected = smf.ols("y ~ x + z + u + w", data.copy()).fit().resid
    weighted = whole("y ~ x + z + u", data, weights=data.w)
    data.iloc[:5] = 100.0
    data.loc[:, "w"] = 1.0
    data["x"] *= 2
    del data["z"]
    same(shared.resid, expected)
    for ours in (result, weighted):
        same(ours.resid, theirs.resid)
        same(ours.to_statsmodels().HC0_se, theirs.HC0_se)


def test_writing_to_a_borrowed_array_is_never_a_silent_error():
    values = np.random.default_rng(2).normal(size=(130_000, 4))
    data = pd.DataFrame(values, columns=["x", "z", "u", "y"], copy=False)
    expected = smf.ols("y ~ x + z + u", data.copy()).fit()
    result = whole("y ~ .", data)
    values[:100] = 7.0
    same(result.params, expected.params)
    try:
        resid = result.to_statsmodels().resid
    except StepFormulaError as error:
        assert "written to since the search" in str(error)
    else:
        same(resid, expected.resid)


def test_changing_what_a_result_returns_changes_nothing():
    result = whole("y ~ x + z", sample(), weights="w")
    before, text = result.resid.copy(), str(result.summary())
    for series in (result.params, result.bse, result.fittedvalues):
        series.iloc[:] = 0.0
    del result.history["ssr"]
    theirs = result.to_statsmodels()
    theirs._results.params[:] = theirs.model.weights[:] = 0.0
    theirs.model.data.frame.iloc[:] = 0.0
    same(result.resid, before)
    same(result.press, whole("y ~ x + z", sample(), weights="w").press)
    assert str(result.summary()) == text


def test_a_figure_of_the_other_kind_says_so():
    with pytest.raises(StepFormulaError, match="rsquared does not apply to a GLM"):
        _ = pair("logistic")[0].rsquared
    with pytest.raises(StepFormulaError, match="press does not apply to a GLM"):
        _ = pair("logistic")[0].press
    assert not hasattr(pair("numeric")[0], "deviance")


def test_repr_is_short():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 80))).add_prefix("column")
    assert repr(pair("numeric")[0]) == "<StepResults: y ~ x + z>"
    assert len(repr(whole("column0 ~ .", data))) < 220
