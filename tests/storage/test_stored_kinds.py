"""Stored results of the kinds of model other than linear ones and GLMs still give R's figures."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.firth import cases as firth
from tests.mixed import cases as mixed
from tests.models.cases import CASES, from_r, load

FILES = [p for p in Path(__file__).with_name("stored").glob("*.xz") if "format1-" not in p.name]
SINCE_FORMAT_3 = sorted(path for path in FILES if "format2-" not in path.name)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(FILES), ids=lambda path: path.name)
def test_each_kind(path):
    for name, both in pickle.loads(lzma.decompress(path.read_bytes()))["kinds"].items():
        new, (whole, bare) = load(CASES.data[name]).iloc[[0, 19, 44]], map(pickle.loads, both)
        for result in (whole, bare):
            if CASES.family[name] == "cox":
                found, what = result.predict_survival(new, [5, 30, 100, 400]), "survival"
            else:
                found, what = result.predict(new), "predict"
            assert_allclose(np.ravel(found), from_r(name, what), 2e-3, err_msg=name)
            errors = np.sort(np.ravel(result.bse.drop("alpha", errors="ignore")))
            assert_allclose(errors, np.sort(from_r(name, "bse")), 2e-3, err_msg=name)
            assert len(result.history) == 1 + len(from_r(name, "path"))
        assert str(bare.summary()) == str(whole.summary())
        assert whole.to_statsmodels().df_resid == whole.df_resid


def read_mixed_and_firth(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))["mixed and firth"]


@pytest.mark.parametrize("path", SINCE_FORMAT_3, ids=lambda path: path.name)
def test_mixed_models(path):
    stored = read_mixed_and_firth(path)
    for name, method in (("sleepstudy", "reml"), ("cbpp", "ml")):
        expected = mixed.REFERENCE[name][method]
        deviations = [row["sdcor"] for row in expected["variances"] if row["var2"] is None]
        for result in map(pickle.loads, stored[name]):
            assert_allclose(result.predict(mixed.load(name)[:10]), expected["fitted"], 1e-4)
            assert_allclose(result.bse, list(expected["bse"].values()), 1e-3)
            assert_allclose(result.variance_components.sd, deviations, 1e-4)

    expected = mixed.REFERENCE["carrots"]["paths"]["step_random"]
    for result in map(pickle.loads, stored["carrots"]):
        p_values = [move["p"] for move in expected["random"] + expected["fixed"]]
        assert_allclose(result.history.p_value[1:], p_values, 1e-3)
        assert result.reml_criterion == pytest.approx(expected["criterion"])

    averaged = pickle.loads(stored["average"]).predict(mixed.load("cbpp")[:10])
    assert_allclose(averaged, mixed.REFERENCE["cbpp"]["ml"]["fitted"], 1e-4)

    whole = pickle.loads(stored["sleepstudy"][0])
    assert str(pickle.loads(stored["report"])).count("Subject") > 2
    assert_allclose(pickle.loads(stored["report"]).table.ci_lower, whole.conf_int()[0][1:])


@pytest.mark.parametrize("path", SINCE_FORMAT_3, ids=lambda path: path.name)
def test_firth(path):
    expected = pd.read_csv(firth.HERE / "firthmodels.csv").query("formula == 'HG ~ NV + PI + EH'")
    for result in map(pickle.loads, read_mixed_and_firth(path)["firth"]):
        assert_allclose(result.pvalues, expected.p_value, 1e-5)
        assert_allclose(result.conf_int(), expected[["lower", "upper"]], 1e-5)
