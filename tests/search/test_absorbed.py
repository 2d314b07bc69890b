"""A forced factor of many levels is absorbed, with the result of fitting its columns."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stepformula as sf
from stepformula.data.memory import table_reader
from stepformula.formula.design import contrasts

rng = np.random.default_rng(0)
FIRM = rng.integers(210, size=1500)
DATA = pd.DataFrame(rng.normal(size=(1500, 4)) + rng.normal(size=(210, 4))[FIRM] + 1000)
DATA = DATA.add_prefix("x").assign(firm=FIRM, g=rng.choice(list("abc"), 1500))
DATA["size"], DATA["w"] = rng.normal(size=210)[FIRM], rng.integers(0, 4, 1500) + (FIRM < 300)
DATA["y"] = DATA.x0 - DATA.x2 + (DATA.g == "b") + DATA["size"] + rng.normal(size=1500)
DATA.loc[7, "x1"] = np.nan
CASES = [
    ("y ~ x0 + x1 + force(C(firm)) + x2 + x3 + g + size", {}),
    ("y ~ force(C(firm, Treatment(5))) + x0 + x1 * g + x2", {"weights": "w", "f_enter": 4}),
    ("y ~ 0 + force(C(firm) + x1) + x0 + x2 + g", {"freq_weights": "w", "criterion": "adjr2"}),
    (
        "y ~ force(C(firm)) + size + x0 + x2 + offset(x3)",
        {"direction": "backward", "criterion": "cp"},
    ),
    ("y ~ 0 + g + force(C(firm)) + x0", {}),
    ("y ~ force(C(firm)) + x3", {"criterion": "bic"}),
]


@pytest.fixture
def unabsorbed(monkeypatch):
    """Calls a function with the factor coded by patsy, and its columns formed."""

    def call(function, *args, **options):
        with monkeypatch.context() as patch:
            patch.setattr(contrasts, "MANY_LEVELS", 10**6)
            return function(*args, **options)

    return call


@pytest.mark.parametrize(("formula", "options"), CASES)
def test_the_result_is_that_of_the_columns(formula, options, unabsorbed):
    found, plain = sf.step(formula, DATA, **options), unabsorbed(sf.step, formula, DATA, **options)
    assert found._problem.sample.absorption and not plain._problem.sample.absorption
    for result in (found, pickle.loads(pickle.dumps(found))):
        for name in ("history", "candidates"):
            pd.testing.assert_frame_equal(getattr(result, name), getattr(plain, name), rtol=1e-6)
        for name in ("params", "bse", "status", "resid"):
            pd.testing.assert_series_equal(getattr(result, name), getattr(plain, name), atol=1e-6)
        for name in ("rsquared", "fvalue", "llf", "df_model"):
            assert_allclose(getattr(result, name), getattr(plain, name))
    assert_allclose(found.cov_params(), plain.cov_params(), 1e-6, 1e-9)
    pd.testing.assert_frame_equal(found.anova(2), plain.anova(2), rtol=1e-6)


@pytest.mark.slow
def test_against_statsmodels_without_ever_forming_the_columns(monkeypatch):
    monkeypatch.setattr(table_reader, "reduce_rows", None)
    result = sf.step(CASES[0][0], DATA, weights="w")
    used = DATA.dropna()
    theirs = smf.wls(result.formula, used, weights=used.w).fit()
    assert result.status["size"] == "collinear" and "C(firm)" in str(result.summary())
    assert_allclose(result.press, ((theirs.resid / (1 - _leverage(theirs))) ** 2 * used.w).sum())
    assert "full_reduction" not in vars(result._problem.sample.absorption)
    result.remove_data()
    saved = pickle.dumps(result)
    small = pickle.loads(saved)
    pd.testing.assert_series_equal(small.params, theirs.params, atol=1e-6)
    pd.testing.assert_series_equal(small.bse, theirs.bse, rtol=1e-6)
    assert_allclose(small.predict(used[:9]), theirs.fittedvalues[:9])
    assert len(saved) < 40_000


def _leverage(fit):
    return (np.linalg.qr(fit.model.wexog)[0] ** 2).sum(axis=1)


@pytest.mark.slow
def test_the_other_entry_points(unabsorbed):
    formula = "y ~ force(C(firm)) + x0 + x2 + x3"
    for read, function, options in [
        (lambda r: r.table.ssr, sf.all_subsets, {}),
        (lambda r: r.table.error, sf.cross_validate, {"cv": 3, "random_state": 0}),
        (lambda r: r.coefficients.estimate, sf.stability, {"n_resamples": 2, "random_state": 0}),
        (lambda r: r.params, sf.step, {"signs": {"x2": "+"}}),
        (lambda r: r.history.validation_error, sf.step, {"validation": DATA[:50]}),
    ]:
        found, plain = (
            function(formula, DATA, **options),
            unabsorbed(function, formula, DATA, **options),
        )
        assert_allclose(read(found), read(plain), 1e-6, 1e-6)


def test_a_forced_term_that_is_constant_within_the_levels_is_refused():
    with pytest.raises(sf.StepFormulaError, match="force: .*'size'.* collinear"):
        sf.step("y ~ force(C(firm) + size) + x0", DATA)
