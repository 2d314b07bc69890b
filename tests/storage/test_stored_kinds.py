"""Stored Cox, negative binomial, ordinal, multinomial and quasi results still give R's figures."""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.models.cases import CASES, from_r, load

FILES = [p for p in Path(__file__).with_name("stored").glob("*.xz") if "format1-" not in p.name]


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
