"""`rsquared_cp`: its values, its warning and its errors."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import StepFormulaWarning, datasets, rsquared_cp

GIVEN = {"ssr": [8.0, 4.0], "n_terms": [1, 2], "nobs": 10, "tss": 16.0, "scale": 0.5}


def test_reproduces_nags_figures_for_the_oxygen_data():
    right = ["1", "TKN", "TVS", "BOD", "BOD + TKN + TS + TVS + COD"]
    fits = [smf.ols(f"y ~ {terms}", datasets.oxygen()).fit() for terms in right]
    full, ssr = fits[-1], [fit.ssr for fit in fits[:4]]
    table = rsquared_cp(ssr, [0, 1, 1, 1], nobs=20, tss=full.centered_tss, scale=full.scale)
    assert table.cp.round(2).tolist() == [55.45, 56.84, 20.33, 13.50]
    assert table.rsquared.round(4).tolist() == [0.0, 0.0082, 0.5054, 0.5983]


def test_without_an_intercept_there_is_a_coefficient_less():
    assert rsquared_cp(**GIVEN).to_dict("list") == {"rsquared": [0.5, 0.75], "cp": [10, 4]}
    assert rsquared_cp(**GIVEN, intercept=False).cp.tolist() == [8, 2]


def test_takes_numbers_and_keeps_an_index():
    assert rsquared_cp(**GIVEN | {"ssr": 8, "n_terms": 1}).cp.tolist() == [10]
    table = rsquared_cp(**GIVEN | {"ssr": pd.Series({"a": 8, "b": 4}), "n_terms": 2})
    assert table.cp.to_dict() == {"a": 12, "b": 4}


def test_a_negative_cp_warns():
    with pytest.warns(StepFormulaWarning, match="negative for 1 of the 2"):
        assert rsquared_cp(**GIVEN | {"ssr": [8, 1]}).cp.tolist() == [10, -2]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ssr": [8, 17]}, "ssr: 17, at position 1, is above"),
        ({"ssr": [-1, 4]}, "negative"),
        ({"ssr": [np.nan, 4]}, "finite"),
        ({"ssr": [[8, 4]]}, "shape"),
        ({"ssr": "much"}, "numbers"),
        ({"ssr": [8]}, "one for each"),
        ({"ssr": pd.Series([8, 4]), "n_terms": pd.Series([1, 2], [1, 0])}, "indexes"),
        ({"n_terms": [1, 9]}, "no residual degrees of freedom"),
        ({"n_terms": [1, 1.5]}, "whole number"),
        ({"scale": 0}, "scale"),
        ({"tss": -1}, "tss"),
        ({"nobs": None}, "nobs"),
        ({"intercept": "no"}, "intercept"),
    ],
)
def test_errors(change, message):
    with pytest.raises(ValueError, match=message):
        rsquared_cp(**GIVEN | change)
