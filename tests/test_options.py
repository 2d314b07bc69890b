"""Every entry point honours or refuses every option. None is ignored."""

import contextlib
import inspect
import io
import warnings

import numpy as np
import pandas as pd
import pytest

import stepformula as sf
from stepformula.core.least_squares.standardised import StandardisedReduction
from stepformula.options import OPTION_NAMES

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(60, 4)) + rng.normal(size=(60, 1)), columns=[*"abcd"])
DATA["y"] = np.exp((DATA.a + DATA.b / 2 - DATA.c / 3) / 2 + rng.normal(size=60) / 2).round(1) + 0.1
DATA["y"] *= np.exp(DATA.a * DATA.d / 8)
DATA = DATA.assign(n=rng.integers(1, 9, 60), firm=np.arange(60) // 6, time=np.ceil(9 / DATA.y))
GAPPY = DATA.assign(a=DATA.a.mask(DATA.index == 3))
TERMS = "a + b + c + d + a:d"
PLAIN = {"formula": f"y ~ {TERMS}", "data": DATA}
COX = {"formula": f"Surv(time, n > 2) ~ {TERMS}"}
MIXED = {"formula": f"y ~ {TERMS} + (1 | n) + (1 | firm)"}
CLUSTERS = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}, "p_enter": 0.02}


def opaque(values):
    return values


# For each option: a value that must change what comes out, and the call that it is added to.
TRIALS = {
    "direction": ("backward", {"max_steps": 1}),
    "criterion": (40, {}),
    "k": (40, {}),
    "f_enter": (500, {"criterion": "f"}),
    "f_remove": (0, {"f_enter": 50, "direction": "backward", "f_remove": 50}),
    "p_enter": (1e-30, {"criterion": "p"}),
    "p_remove": (1, {"criterion": "p", "direction": "backward"}),
    "force": ("d + c", {"criterion": 40}),
    "exclude": ("a", {}),
    "start": ("c + d", {"max_steps": 1}),
    "hierarchy": (False, {"force": "a:d", "criterion": 40}),
    "weights": ("n", {}),
    "freq_weights": ("n", {}),
    "subset": ("n > 3", {}),
    "max_terms": (0, {}),
    "max_steps": (0, {}),
    "tolerance": (0.95, {"k": 0}),
    "max_vif": (1.05, {"k": 0}),
    "signs": ({"a": "-"}, {}),
    "together": ([["b", "c"]], {"criterion": 15}),
    "alternatives": ([["a", "b", "c"]], {"k": 0}),
    "gamma": (40, {"criterion": "ebic"}),
    "scale": (500.0, {"criterion": "cp"}),
    "engine": ("qr", {}),
    "missing": ("raise", {"data": GAPPY}),
    "trace": (True, {}),
    "progress": (True, {}),
    "eval_env": ({"opaque": np.sin}, {"formula": "y ~ opaque(a) + b"}),
    "family": ("Gamma(log)", {}),
    "ties": ("breslow", COX),
    "test": ("score", {"family": "Gamma(log)", "p_enter": 1e-7}),
    "cov_type": ("HC3", {"p_enter": 1e-5}),
    "cov_kwds": ({"groups": np.arange(60) // 20}, CLUSTERS),
    "reml": (False, MIXED),
    "reduce_random": (True, MIXED),
}


def _of_result(result):
    return result.history, result.params, result.bse


def _stepped(formula, data, **options):
    stepper = sf.Stepper(formula, data, **options)
    return list(stepper), _of_result(stepper.result())


def _of_subsets(found):
    return found.table, found.best().bse


def _chunks(formula, data, **options):
    return _of_result(sf.step(formula, [data[:25], data[25:]], **options))


def _imputed(formula, data, **options):
    tables = [data, data.assign(b=data.b.round(1)), data.assign(b=data.b.round())]
    return _of_result(sf.step(formula, sf.Imputations(tables), **options))


def _selective(formula, data, **options):
    return sf.step(formula, data, **options).selective_inference()


ENTRY_POINTS = {
    "step": lambda **call: _of_result(sf.step(**call)),
    "step on chunks": _chunks,
    "step on imputations": _imputed,
    "step by cv": lambda **call: _of_result(sf.step(**call, choose="cv", cv=3, random_state=0)),
    "Stepper": _stepped,
    "all_subsets": lambda **call: _of_subsets(sf.all_subsets(**call)),
    "best_subsets": lambda **call: _of_subsets(sf.best_subsets(**call)),
    "cross_validate": lambda **call: sf.cross_validate(**call, cv=3, random_state=0).table,
    "stability": lambda **call: sf.stability(**call, n_resamples=6, random_state=0).params,
    "validate": lambda **call: sf.validate(**call, n_resamples=3, random_state=0).table,
    "selective_inference": _selective,
}


def _outcome(entry_point, call, monkeypatch):
    """All that a call shows or says, with the factorisations that it made."""
    shown, kinds, begin = io.StringIO(), set(), StandardisedReduction.__init__

    def recorded(self, reduction, intercept, kind):
        kinds.add(kind)
        begin(self, reduction, intercept, kind)

    with contextlib.ExitStack() as stack:
        stack.enter_context(monkeypatch.context()).setattr(
            StandardisedReduction, "__init__", recorded
        )
        stack.enter_context(contextlib.redirect_stdout(shown))
        stack.enter_context(contextlib.redirect_stderr(shown))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(pd.option_context("display.width", 999, "display.max_rows", 999))
        stack.enter_context(pd.option_context("display.max_columns", 99))
        found = ENTRY_POINTS[entry_point](**PLAIN | {"eval_env": {"opaque": opaque}} | call)
        return repr(found), bool(shown.getvalue()), kinds


def test_every_option_has_a_trial():
    assert set(TRIALS) == set(OPTION_NAMES)
    assert set(OPTION_NAMES) <= set(inspect.signature(sf.step).parameters)


def test_every_function_of_a_formula_is_tried():
    functions = [name for name in sf.__all__ if callable(getattr(sf, name))]
    plain = [name for name in functions if "Error" not in name and "Warning" not in name]
    takers = [
        name for name in plain if "formula" in inspect.signature(getattr(sf, name)).parameters
    ]
    assert set(takers) <= set(ENTRY_POINTS)


@pytest.fixture(scope="module")
def baselines():
    """The outcomes without the option on trial, which many trials have in common."""
    return {}


@pytest.mark.parametrize("option", TRIALS)
@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
def test_an_option_is_honoured_or_refused(entry_point, option, baselines, monkeypatch):
    value, context = TRIALS[option]
    if entry_point.endswith("subsets"):  # which take few of the options that set the scene
        taken = inspect.signature(getattr(sf, entry_point)).parameters
        context = {name: given for name, given in context.items() if name in taken}
    try:
        changed = _outcome(entry_point, context | {option: value}, monkeypatch)
    except sf.StepFormulaError as error:
        assert any(name in str(error) for name in (option, *context, "family")), error
    else:
        key = (entry_point, repr(context))
        if key not in baselines:
            baselines[key] = _outcome(entry_point, context, monkeypatch)
        assert changed != baselines[key]
