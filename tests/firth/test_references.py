"""Firth's fits against the output of brglm2 and of firthmodels."""

import re

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.firth.cases import HERE, fit_all, load


def cases_of(file_name):
    table = pd.read_csv(HERE / file_name).fillna({"weights": ""})
    return [pytest.param(rows, id=formula) for formula, rows in table.groupby("formula")]


def fit_case(expected):
    case = expected.iloc[0]
    return fit_all(case.formula, load(case.data), weights=case.weights or None)


@pytest.mark.parametrize("expected", cases_of("r_brglm2.csv"))
def test_estimates_and_errors_are_those_of_brglm2(expected):
    result = fit_case(expected)
    r_names = [re.sub(r"\[(T\.)?|\]", "", name) for name in result.params.index]
    expected = expected.set_index(expected.name.str.strip("()")).loc[r_names]
    assert_allclose(result.params, expected.coef, rtol=1e-8)
    assert_allclose(result.bse, expected.se, rtol=1e-8)
    assert_allclose(result.deviance, expected.deviance, rtol=1e-8)


@pytest.mark.parametrize("expected", cases_of("firthmodels.csv"))
def test_tests_and_intervals_are_those_of_firthmodels(expected):
    result = fit_case(expected)
    assert list(result.params.index) == list(expected.name)
    assert_allclose(result.params, expected.coef, rtol=1e-5)
    assert_allclose(result.penalised_llf, expected.penalised_llf, rtol=1e-9)
    assert_allclose(result.pvalues, expected.p_value, rtol=1e-5)
    assert_allclose(result.conf_int(), expected[["lower", "upper"]], rtol=1e-5)
