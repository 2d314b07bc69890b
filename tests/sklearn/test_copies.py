"""Estimators with the user's own functions and modules: cloned, pickled and sent to processes."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

import stepformula
from stepformula import datasets
from stepformula.sklearn import StepwiseRegressor

X = datasets.hald()
Y = X.pop("y")
NAMES = {"np": np, "tools": {"numbers": np}, "centred": patsy.center}
RIGHT = "np.log(x1) + tools['numbers'].sqrt(x2) + centred(x4)"
COPIES = [clone, copy.copy, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))]


@pytest.mark.parametrize("copied", COPIES)
def test_modules_in_eval_env_survive_copying(copied):
    model = StepwiseRegressor(RIGHT, eval_env=NAMES)
    expected = copied(model).fit(X, Y).predict(X)
    assert copied(model).eval_env == NAMES
    assert model.eval_env is NAMES
    assert_allclose(model.fit(X, Y).predict(X), expected)
    if copied is not clone:
        assert_allclose(copied(model).predict(X), expected)


def test_a_grid_search_takes_a_whole_namespace():
    model = StepwiseRegressor("np.log(x1) + x2", eval_env=globals())
    search = GridSearchCV(model, {"k": [2, 3]}, cv=2, error_score="raise").fit(X, Y)
    assert set(search.best_estimator_.result_.selected) == {"np.log(x1)", "x2"}


SCRIPT = """
import joblib, numpy as np, patsy
from sklearn.model_selection import cross_validate
from stepformula import datasets
from stepformula.sklearn import StepwiseRegressor

def f(x):
    return np.sqrt(x)

@patsy.stateful_transform
class Shift:
    def memorize_chunk(self, x):
        self.least = np.min(x)
    def memorize_finish(self):
        pass
    def transform(self, x):
        return x - self.least

X = datasets.hald()
y = X.pop("y")
names = {"f": f, "g": lambda x: np.log(x), "Shift": Shift, "np": np}
model = StepwiseRegressor("f(x1) + g(x2) + Shift(x4)", start="full", max_steps=0, eval_env=names)
found = cross_validate(model, X, y, cv=2, n_jobs=2, return_estimator=True, error_score="raise")
expected = model.fit(X[7:], y[7:]).predict(X)
np.testing.assert_allclose(found["estimator"][0].predict(X), expected)
sent = joblib.Parallel(2)(joblib.delayed(each.predict)(X) for each in (model, model.result_))
np.testing.assert_allclose(sent, [expected, expected])
"""


@pytest.mark.slow
def test_the_functions_of_a_script_go_to_other_processes_and_back():
    root = Path(stepformula.__file__).parent.parent
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
