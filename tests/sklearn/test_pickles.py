"""Pickled estimators name only the public path, and those of an earlier release still predict.

To write the stored file, run this module as a script with release f566afa on the PYTHONPATH.
"""

import lzma
import pickle
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from stepformula import datasets
from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor, StepwiseSelector

STORED = Path(__file__).with_name("estimators-f566afa.pickle.xz")
X = datasets.hald().assign(site=list("abbababbaabab"))
Y = X.pop("y")
CLASSES = ["no", "no", "yes", "yes", "no", "yes", "no", "no", "yes", "yes", "no", "no", "yes"]
CASES = {
    "predict": (StepwiseRegressor("log(x1) + x2 + x3 + site", force="site"), Y),
    "predict_proba": (StepwiseClassifier("x1", force="x1"), CLASSES),
    "transform": (StepwiseSelector("x1 + x2 + x3 + x4", criterion="bic"), Y),
}


@pytest.mark.parametrize("method", CASES)
def test_an_estimator_of_an_earlier_release_loads_and_predicts(method):
    estimator, y = CASES[method]
    loaded, expected = pickle.loads(lzma.decompress(STORED.read_bytes()))[method]
    assert type(loaded) is type(estimator)
    assert loaded.get_params() == estimator.get_params()
    for model in (loaded, clone(loaded).fit(X, y)):
        assert_allclose(getattr(model, method)(X).astype(float), expected.astype(float), rtol=1e-6)


@pytest.mark.parametrize("method", CASES)
def test_a_pickle_names_no_module_inside_the_public_one(method):
    estimator, y = CASES[method]
    saved = pickle.dumps(clone(estimator).fit(X, y))
    assert b"stepformula.sklearn" in saved
    assert b"stepformula.sklearn." not in saved


if __name__ == "__main__":
    stored = {}
    for method, (estimator, y) in CASES.items():
        stored[method] = (estimator.fit(X, y), getattr(estimator, method)(X))
    STORED.write_bytes(lzma.compress(pickle.dumps(stored)))
