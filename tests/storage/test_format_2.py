"""Results of release 0.2.0 whose formulas or baselines are now read otherwise still predict alike.

The stored file is what this module writes when it is run as a script under that release.
"""

import lzma
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, step
from tests.storage import own

FILE = Path(__file__).with_name("format2-bytes-and-strata.pickle.xz")
ROW = np.arange(40)
DATA = pd.DataFrame(
    {
        "g": [b"p", b"q"] * 20,
        "h": [b"N", b"N", b"it's", b"it's"] * 10,
        "site": ROW % 3,
        "x": np.sin(ROW),
        "z": 10 * (ROW % 3) - np.sin(ROW),  # aliased with x, but for a constant in each site
        "gappy": np.where(ROW % 13 == 0, np.nan, np.cos(ROW)),
        "y": 2 + np.cos(ROW**2),
    }
)
FORMULAS = [
    "y ~ g * h + x",
    "y ~ C(g, Treatment(b'q')) + I(h == b'N')",
    "y ~ interaction(g, h)",
    "y ~ paste(g, h)",
    "y ~ x + x:g",
    "y ~ floored(gappy)",
    "Surv(y, x > -0.9) ~ x + z + strata(site)",
]

pytestmark = pytest.mark.filterwarnings("ignore:predict. the fit does not determine")


def predictions(result):
    is_cox = result.formula.startswith("Surv")
    return np.ravel(result.predict_survival(DATA, 2) if is_cox else result.predict(DATA)).tolist()


def stored(formula):
    whole, without_rows, expected = pickle.loads(lzma.decompress(FILE.read_bytes()))[formula]
    return pickle.loads(whole), pickle.loads(without_rows), expected


@pytest.mark.parametrize("formula", FORMULAS)
def test_predictions_are_those_that_the_release_made(formula):
    *results, expected = stored(formula)
    for result in results:
        assert_allclose(predictions(result), expected)


def test_an_unseen_level_is_averaged_or_refused_without_the_rows():
    whole, without_rows, _ = stored(FORMULAS[0])
    new = DATA[:2].assign(g="new")
    expected = (whole.predict(new.assign(g="p")) + whole.predict(new.assign(g="q"))) / 2
    assert_allclose(without_rows.predict(new, unseen="average"), expected)
    with pytest.raises(StepFormulaError, match="Add 'g' to the formula"):
        stored("y ~ x + x:g")[1].predict(new, unseen="average")
    with pytest.raises(StepFormulaError, match="sizes of the strata"):
        stored(FORMULAS[-1])[1].predict_survival(new.assign(site=9), unseen="average")


if __name__ == "__main__":
    saved = {}
    for formula in FORMULAS:
        result = step(formula, DATA, start="full", max_steps=0, eval_env=vars(own))
        whole, expected = pickle.dumps(result), predictions(result)
        result.remove_data()
        saved[formula] = whole, pickle.dumps(result), expected
    FILE.write_bytes(lzma.compress(pickle.dumps(saved, 4)))
