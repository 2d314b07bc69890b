"""The arguments, searches and fits that selective inference refuses."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaWarning, Stepper, step
from stepformula.errors import InputError
from stepformula.subsets import all_subsets
from tests.selective.cases import NUMERIC, frame

DATA = frame(11)


def refused(result, message, **arguments):
    with pytest.raises(InputError, match=message):
        result.selective_inference(**arguments)


@pytest.mark.parametrize("alpha", [0, 1, 95, np.nan, "0.05", None])
def test_alpha(alpha):
    refused(step(NUMERIC, DATA), "alpha: expected", alpha=alpha)


@pytest.mark.parametrize("scale", [0, -1.0, np.inf, np.nan, "full", True])
def test_scale(scale):
    refused(step(NUMERIC, DATA), "scale: expected", scale=scale)


def test_a_glm():
    refused(step("k ~ x0 + x1", DATA, family="poisson"), "linear models.*family")


def test_a_step_chosen_out_of_sample():
    refused(step(NUMERIC, DATA, choose="cv", random_state=0), "choose= or validation=")
    refused(step(NUMERIC, DATA, validation=frame(2)), "choose= or validation=")


def test_a_best_subset():
    best = all_subsets(NUMERIC, DATA).best("aic")
    refused(best, "search of subsets")
    refused(best.at_step(0), "search of subsets")


def test_a_manual_move_even_if_the_rule_would_have_made_it():
    for term in ("x4", Stepper(NUMERIC, DATA).step().term):
        stepper = Stepper(NUMERIC, DATA)
        stepper.add(term)
        list(stepper)
        refused(stepper.result(), "step 1 was a manual move")


def test_a_manual_move_after_the_end():
    stepper = Stepper(NUMERIC, DATA)
    count = len(list(stepper))
    stepper.drop(stepper.selected[0])
    refused(stepper.result(), f"step {count + 1} was a manual move")


@pytest.mark.parametrize(("own", "other"), [(1000, 0.1), (0.1, 1000)])
def test_a_changed_threshold(own, other):
    stepper = Stepper(NUMERIC, DATA, f_enter=own)
    stepper.step(f_enter=other)
    refused(stepper.result(), "other settings")


def test_coefficients_that_are_not_estimable_are_named():
    data = DATA.assign(copy=1e9 * DATA.x0)
    result = step("y ~ x1 + x0 + copy", data, start="full", direction="forward")
    refused(result, "test 'x0', 'copy':")
    holed = DATA[(DATA.a != "r") | (DATA.b != "v")]
    refused(step("y ~ a * b", holed, force="a:b"), r"test 'a\[T.r\]:b\[T.v\]':")


def test_no_variance():
    result = step("y ~ .", frame(2, rows=12, columns=15), max_terms=2)
    refused(result, "no residual degrees of freedom. Give scale=")
    assert result.selective_inference(scale=1.0).notna().all(axis=None)
    exact = DATA.assign(y=DATA.x0 + DATA.x1)
    refused(step(NUMERIC, exact, max_steps=1), "fits perfectly. Give scale=")


def test_a_perfect_fit():
    refused(step(NUMERIC, DATA.assign(y=DATA.x0 + DATA.x1)), "fits perfectly", scale=1.0)


def test_a_tie_that_decides_the_model():
    data = pd.DataFrame({"u": [-1, 1, -1, 1] * 2, "v": [-1, -1, 1, 1] * 2})
    data["y"] = data.u + data.v + np.repeat([0.5, -0.5], 4)
    with pytest.warns(StepFormulaWarning, match="A tie decided.*'u'"):
        table = step("y ~ u + v", data, max_terms=1).selective_inference()
    assert table.p_value.isna().to_dict() == {"Intercept": False, "u": True}
    assert step("y ~ u + v", data).selective_inference().notna().all(axis=None)
