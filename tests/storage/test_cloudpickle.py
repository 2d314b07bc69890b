"""cloudpickle saves a result's functions with their code, as it does any other object's."""

import pickle

import numpy as np
import patsy
import pytest

from stepformula import StepFormulaError, all_subsets, step
from tests.storage import own
from tests.storage.cases import assert_same, new_rows, sample

cloudpickle = pytest.importorskip("cloudpickle")


def local_functions():
    shift = 2.0

    def closure(x):
        return np.sin(x + shift)

    class Local(own.Shift):
        pass

    return [lambda x: np.sin(x), closure, patsy.stateful_transform(Local)]


@pytest.mark.parametrize("function", local_functions())
def test_functions_without_an_importable_name_are_saved(function):
    result = step("y ~ force(f(x)) + z", sample(), eval_env={"f": function})
    assert_same(pickle.loads(cloudpickle.dumps(result)), result, new_rows())
    with pytest.raises(StepFormulaError, match="with cloudpickle"):
        pickle.dumps(result)


def test_subsets_are_saved_likewise():
    subsets = all_subsets("y ~ f(x) + z", sample(), eval_env={"f": lambda x: x**3})
    loaded = pickle.loads(cloudpickle.dumps(subsets))
    assert loaded.average().predict(new_rows()).equals(subsets.average().predict(new_rows()))
