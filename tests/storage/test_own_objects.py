"""The user's functions and classes: saved by name, and needed only where they are used."""

import pickle
import sys
import types

import numpy as np
import pandas as pd
import patsy
import pytest
from statsmodels.genmod import families

from stepformula import StepFormulaError, step
from tests.storage import own
from tests.storage.cases import assert_same, new_rows, reloaded, sample

NAMES = {**vars(own), "gain": own.Gain(), "table": {"f": own.damped}}
USES = {
    "damped(x)": "damped",
    "table['f'](x)": "damped",
    "shift(x)": "Shift",
    "Decorated(x)": "Decorated",
    "I(x * gain)": "Gain",
}


def _fit(term, names=NAMES):
    return step(f"y ~ force({term}) + z + g", sample(), eval_env=names)


@pytest.mark.parametrize("term", USES)
def test_objects_of_a_module_come_back(term):
    result = _fit(term)
    assert_same(reloaded(result), result, new_rows())


@pytest.mark.parametrize(("term", "name"), USES.items())
def test_a_result_opens_without_them_and_only_predict_complains(term, name, monkeypatch):
    result = _fit(term)
    saved = pickle.dumps(result)
    with monkeypatch.context() as patch:
        patch.delattr(own, name)
        loaded = pickle.loads(saved)
        assert_same(loaded, result)
        assert str(loaded.summary()).count("\n") == str(result.summary()).count("\n")
        with pytest.raises(StepFormulaError, match=f"cannot be loaded here.*{name}"):
            loaded.predict(new_rows())
        saved_again = pickle.dumps(loaded)
    assert_same(loaded, result, new_rows())
    assert_same(pickle.loads(saved_again), result, new_rows())


def test_a_module_that_is_not_installed(monkeypatch):
    module = types.ModuleType("laboratory")
    module.f = lambda x: np.sin(x)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "laboratory", module)
        result = _fit("lab.f(x)", {"lab": module})
        saved = pickle.dumps(result)
        assert_same(pickle.loads(saved), result, new_rows())
    assert_same(pickle.loads(saved), result)
    with pytest.raises(StepFormulaError, match="No module named 'laboratory'"):
        pickle.loads(saved).predict(new_rows())


def _unpicklable():
    def inner(x):
        return np.sin(x)

    class Local(own.Shift):
        pass

    return [lambda x: np.sin(x), inner, patsy.stateful_transform(Local)]


@pytest.mark.parametrize("function", _unpicklable())
@pytest.mark.parametrize("formula", ["y ~ force(f(x))", "f(y) ~ x", "y ~ z + offset(f(x))"])
def test_what_cannot_be_pickled_is_named_at_once(formula, function):
    result = step(formula, sample(), eval_env={"f": function})
    with pytest.raises(StepFormulaError, match=r"'f' in 'f\([xy]\)' cannot be pickled.*top level"):
        pickle.dumps(result)


@pytest.mark.parametrize("function", _unpicklable())
def test_a_term_that_was_not_selected_does_not_block_saving(function):
    options = {"direction": "backward", "criterion": "bic", "eval_env": {"f": function}}
    result = step("y ~ f(u) + x + z + g", sample(), **options)
    assert "f(u)" not in result.selected
    loaded = reloaded(result)
    assert_same(loaded, result, new_rows())
    assert_same(loaded.at_step(0), result.at_step(0))
    with pytest.raises(StepFormulaError, match=r"in 'f\(u\)' could not be pickled"):
        loaded.at_step(0).predict(new_rows())


def test_a_function_of_a_spare_term_and_a_selected_one_blocks_saving():
    result = step("y ~ exclude(f(u)) + force(f(x))", sample(), eval_env={"f": lambda x: x})
    with pytest.raises(StepFormulaError, match=r"'f' in 'f\(x\)'"):
        pickle.dumps(result)


def test_levels_of_the_users_class(monkeypatch):
    data = sample().assign(g=lambda d: d.g.map(dict(zip("abc", own.Colour))))
    result = step("y ~ x + C(g)", data)
    assert_same(reloaded(result), result, data)
    saved = pickle.dumps(result)
    monkeypatch.delattr(own, "Colour")
    assert_same(pickle.loads(saved), result)


def test_values_from_outside_the_data():
    data = sample()
    result = step("y ~ force(outside) + g", data, eval_env={"outside": data.x.rename("v")})
    assert_same(reloaded(result), result, data.assign(outside=data.u))


def test_a_link_of_the_users(monkeypatch):
    result = step("count ~ x + z", sample(), family=families.Poisson(own.OwnLog()))
    assert_same(reloaded(result), result, new_rows())
    saved = pickle.dumps(result)
    monkeypatch.delattr(own, "OwnLog")
    pd.testing.assert_frame_equal(pickle.loads(saved).history, result.history)
    with pytest.raises(StepFormulaError, match="OwnLog"):
        pickle.loads(saved).predict(new_rows())


def test_a_family_of_the_users_is_needed_to_open_the_result(monkeypatch):
    result = step("count ~ x + z", sample(), family=own.OwnPoisson())
    assert_same(reloaded(result), result, new_rows())
    saved = pickle.dumps(result)
    monkeypatch.delattr(own, "OwnPoisson")
    with pytest.raises(StepFormulaError, match="OwnPoisson"):
        pickle.loads(saved)


def test_a_family_with_a_changed_variance_keeps_it():
    family = families.Gamma(families.links.Log())
    family.variance = families.varfuncs.Power(1.5)
    assert (
        reloaded(step("y ~ force(x)", sample(), family=family))._problem.model.family.variance(4)
        == 8
    )
