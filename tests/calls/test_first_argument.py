"""Every entry point takes a fitted model first, and names the mistake in anything else."""

import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import stepformula as sf
from tests.calls.test_from_fitted_model import FITS, D

HALD = sf.datasets.hald()
ENTRY_POINTS = [
    sf.step,
    sf.Stepper,
    sf.all_subsets,
    sf.best_subsets,
    sf.cross_validate,
    sf.validate,
    sf.stability,
]
WRONG = {
    "none": None,
    "number": 3,
    "bytes": b"y ~ x1",
    "names": ["x1", "x2"],
    "table": HALD.assign(model=1),
    "array": HALD.to_numpy(),
    "description": patsy.ModelDesc.from_formula("y ~ x1"),
    "unfitted": smf.ols("y ~ x1", HALD),
    "function": smf.ols,
    "subsets": sf.all_subsets("y ~ x1", HALD),
    "averaged": sf.all_subsets("y ~ x1", HALD).average(),
    "stepper": sf.Stepper("y ~ x1", HALD),
    "moments": sf.Moments.from_frame(HALD),
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_a_wrong_first_argument_is_named(entry_point):
    for first in WRONG.values():
        for rest in ([], [HALD]):
            with pytest.raises(sf.StepFormulaError, match="^formula: "):
                entry_point(first, *rest)
    with pytest.raises(sf.StepFormulaError, match="a formula needs a table"):
        entry_point("y ~ x1")
    with pytest.raises(sf.StepFormulaError, match="^(data|formula): "):
        entry_point(HALD, "y ~ x1")


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("wls", "y ~ x0 + x1 + a", {"weights": 1 / D.w}),
        ("quasi", "y ~ x0 + x1 + a", {"family": "quasipoisson"}),
        ("logit", "e ~ x0 + x1 + a + offset(x4)", {"family": "binomial"}),
        ("mnlogit", "k ~ x0 + x1 + a", {"family": "multinomial"}),
    ],
)
def test_the_subsets_of_a_fit_are_those_of_its_formula(name, formula, options):
    fit = FITS[name]()
    for search, own in [
        (sf.all_subsets, {"force": "x0"}),
        (sf.best_subsets, {}),
        (sf.best_subsets, {"criterion": "bic", "nbest": 3}),
    ]:
        expected = search(formula, D, **options, **own).table
        pd.testing.assert_frame_equal(search(fit, **own).table, expected)


def test_the_subsets_of_a_result_are_of_its_selected_terms():
    table = sf.all_subsets(sf.step("y ~ .", HALD, f_enter=4)).table
    pd.testing.assert_frame_equal(table, sf.all_subsets("y ~ x1 + x2", HALD).table)


def test_a_fit_keeps_its_rows_and_family():
    assert sf.all_subsets(FITS["wls"](), exclude="x1").best().nobs == 198
    with pytest.raises(sf.StepFormulaError, match="family is taken from the fitted model"):
        sf.best_subsets(FITS["ols"](), family="poisson")
