"""Bad input is refused with its cause."""

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError, StepFormulaWarning, Stepper, datasets, step
from tests.simulated import mixed, normal

HALD = datasets.hald()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"f_enter": 2, "f_remove": 3}, "f_remove <= f_enter"),
        ({"f_enter": -1}, "0 <= f_remove"),
        ({"p_enter": 0.2, "p_remove": 0.1}, "p_enter <= p_remove"),
        ({"p_enter": 5}, "p_remove <= 1"),
        ({"f_enter": 4, "p_remove": 0.1}, "p_remove .* conflicts with f_enter"),
        ({"f_enter": 4, "criterion": "bic"}, "f_enter .* conflicts with criterion='bic'"),
        ({"f_enter": "4"}, "f_enter: expected a number"),
        ({"p_enter": np.nan}, "p_enter: expected a number"),
        ({"criterion": "bicc"}, "Did you mean 'bic'"),
        ({"criterion": -1}, "criterion: expected"),
        ({"criterion": True}, "criterion: expected"),
        ({"direction": "backwards"}, "Did you mean 'backward'"),
        ({"engine": "svd"}, "engine: expected one of"),
        ({"missing": "omit"}, "missing: expected one of"),
        ({"hierarchy": "no"}, "hierarchy: expected True or False"),
        ({"trace": "yes"}, "trace: expected True or False or a function"),
        ({"max_terms": 1.5}, "max_terms: expected a whole number"),
        ({"max_steps": -1}, "max_steps: expected a whole number"),
        ({"max_terms": 1, "force": "x1 + x2"}, "max_terms=1 counts the forced"),
        ({"tolerance": 1}, "tolerance: expected"),
        ({"scale": 0}, "scale: expected a positive"),
        ({"eval_env": "here"}, "eval_env: expected"),
        ({"force": "x11"}, "force: 'x11' is not a term of the formula. Did you mean 'x1'"),
        ({"start": "x5"}, "start: 'x5' is not a term"),
        ({"start": "x1", "exclude": "x1"}, "start: 'x1' is excluded"),
        ({"force": "x1", "exclude": ["x1"]}, "'x1' cannot be both forced and excluded"),
        ({"weights": -np.ones(13)}, "weights: .* 13 negative values"),
        ({"weights": [np.nan] + [1] * 12}, "weights: .* 1 missing value"),
        ({"weights": np.ones(12)}, "weights: .* each of the 13 rows"),
        ({"weights": pd.Series(1.0, range(1, 14))}, "weights: the Series cannot be aligned"),
        ({"weights": "w"}, "weights: 'w' is not a column"),
        ({"weights": np.zeros(13)}, "no rows left .* every weight is 0"),
        ({"freq_weights": np.full(13, 0.5)}, "freq_weights: .* whole counts"),
    ],
)
def test_options(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        step("y ~ .", HALD, **options)
    assert isinstance(caught.value, StepFormulaError)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        ("y ~ x1 + xx2", HALD, {}, "'xx2' is not a column of the data. Did you mean 'x2'"),
        ("y ~ .", HALD.assign(y=0.1), {}, "response 'y' is constant"),
        ("y ~ .", HALD.assign(y=HALD.y * 1e200), {}, "response 'y' is too large"),
        ("y ~ .", HALD.replace({"x2": {26: np.inf}}), {}, "'x2' has infinite values"),
        ("y ~ .", HALD.replace({"y": {78.5: -np.inf}}), {}, "'y' has infinite values"),
        ("y ~ .", HALD.head(0), {}, "no rows left"),
        ("y ~ .", HALD.assign(x3=np.nan), {}, "'x3' is missing throughout"),
        ("y ~ .", HALD.replace({"x2": {26: np.nan}}), {"missing": "raise"}, "1 row, from 'x2'"),
        ("y ~ .", HALD.head(5), {"direction": "backward"}, "no residual degrees .*'forward'"),
        ("y ~ .", normal(6, 20), {"start": "full"}, "no residual degrees .*'forward'"),
        ("y ~ .", HALD.head(5), {"criterion": "cp"}, "'cp' .* no residual degrees of freedom"),
        ("y ~ force(.)", HALD.head(5), {}, "forced terms leave no residual degrees"),
        ("y ~ force(.)", HALD.eval("s = x1 + x3"), {}, "'x1', 'x3', 's' are collinear with each"),
        ("y ~ force(c) + x1", HALD.assign(c=2.0), {}, "'c' is collinear with the constant"),
        ("y ~ force(c) + x1", HALD.assign(c="u"), {}, "'c' has a factor with one level"),
        ("y ~ force(a + c)", mixed().assign(c=mixed().a), {}, "'a', 'c' are collinear"),
        ("y ~ force(.)", HALD, {"tolerance": 0.01}, "'x2', 'x4' are collinear .* tolerance=0.01"),
        (HALD, "y ~ .", {}, "data: expected a DataFrame"),
    ],
)
def test_data(formula, data, options, message):
    with pytest.raises(ValueError, match=message):
        step(formula, data, **options)


def test_an_unknown_option_gets_a_suggestion():
    with pytest.raises(ValueError, match="no option 'f_entre'. Did you mean 'f_enter'"):
        Stepper("y ~ .", HALD, f_entre=3)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"criterion": "f"}, (4, 4)),
        ({"f_enter": 2}, (2, 2)),
        ({"f_remove": 2}, (4, 2)),
        ({"f_remove": 6}, (6, 6)),
        ({"criterion": "p"}, (0.05, 0.1)),
        ({"p_enter": 0.15}, (0.15, 0.15)),
        ({"p_remove": 0.01}, (0.01, 0.01)),
    ],
)
def test_a_lone_threshold_moves_the_other_default(options, expected):
    reason = step("y ~ x1 + x2 + x3 + x4", HALD, **options).stop_reason
    assert [float(word.strip(",.")) for word in reason.split() if word[0].isdigit()] == [*expected]


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"direction": "backward", "p_enter": 0.001}, "p_remove, here its default of 0.1"),
        ({"direction": "forward", "p_remove": 0.2}, "p_enter, here its default of 0.05"),
        ({"direction": "forward", "f_remove": 2}, "f_enter, here its default of 4"),
    ],
)
def test_a_threshold_without_effect_gets_a_warning(options, used):
    with pytest.warns(StepFormulaWarning, match=f"no effect .* {used}"):
        step("y ~ .", HALD, **options)
