"""Rounding is not a predictor, and a result's tables follow the model and cannot be edited."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import stepformula as sf
from stepformula import step

SINGLE = pd.DataFrame(
    {"a": [8.4, 3.4, 2, 3.7, 4.7, 8.2, 5], "b": [1.9, 4, 6.3, 8.2, 7.5, 9.8, 2.7]}, dtype="float32"
).assign(total=lambda d: d.a + d.b, y=[13, 12, 14, 21, 19, 27, 10])
FORMS = {
    "single": SINGLE,
    "widened": SINGLE.astype(float),
    "nullable": SINGLE.astype("Float32"),
    "chunks": [SINGLE[:4], SINGLE[4:]],
}


@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize("form", FORMS)
def test_a_single_precision_total_is_aliased_with_its_parts(form, direction):
    result = step("y ~ .", FORMS[form], direction=direction)
    assert len(result.selected) == 2 and (result.status == "collinear").sum() == 1
    assert_allclose(result.ssr, 2.882, atol=1e-3)
    assert_allclose(result.predict({"a": 5.12, "b": 5.23, "total": 10.4}), 15.6, atol=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_so_it_is_in_any_model_and_through_expressions(seed):
    rng = np.random.default_rng(seed)
    parts = rng.gamma(2, 10.0 ** rng.integers(-3, 6), (60, 12)).astype("float32")
    data = pd.DataFrame(parts).add_prefix("x").assign(total=parts.cumsum(axis=1)[:, -1])
    data["y"], every = rng.integers(2, size=60), {"criterion": 0, "direction": "forward"}
    assert step("y ~ .", data.astype(float), **every).df_model == 12
    assert step("y ~ .", data, family="poisson", **every).df_model == 12
    assert step("y ~ . - total + I(total / 3)", data, **every).df_model == 12
    assert sf.all_subsets("y ~ .", data).table.n_params.max() == 13


def test_whole_numbers_and_doubles_keep_their_digits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"a": rng.integers(8e6, 1e7, 50), "bit": rng.integers(2, size=50)})
    data = data.eval("b = a + bit").eval("y = 5 * bit").astype("float32")
    data["y"] += rng.normal(size=50)
    with pytest.warns(sf.StepFormulaWarning, match="'a', 'b': nearly collinear"):
        assert_allclose(step("y ~ force(a + b)", data).params["b"], 5, atol=0.6)


def test_rounding_that_cannot_be_told_gets_a_warning():
    printed = SINGLE.astype(str).astype(float)  # as from a CSV file
    with pytest.warns(sf.StepFormulaWarning, match=r"'a', 'b', 'total'.*1e-12.*tolerance"):
        step("y ~ .", printed, criterion=0)
    assert len(step("y ~ .", printed, criterion=0, tolerance=1e-10).selected) == 2


def test_a_term_is_collinear_only_while_what_it_repeats_is_in():
    data = sf.datasets.hald().eval("twin = 2 * x3")
    result = step("y ~ .", data, direction="backward")
    assert result.history.term.tolist()[1:] == ["twin", "x3"]
    assert result.at_step(1).status["twin"] == "collinear"
    assert result.status["twin"] == "not selected"


def test_editing_a_table_does_not_change_the_result():
    result, subsets = step("y ~ .", sf.datasets.hald()), sf.all_subsets("y ~ .", sf.datasets.hald())
    folds = sf.cross_validate("y ~ .", sf.datasets.hald(), random_state=0)
    names = [(result, name) for name in ("history", "candidates", "status", "params", "resid")]
    for owner, name in [*names, (subsets, "table"), (folds, "table"), (folds, "folds")]:
        before, table = getattr(owner, name).copy(), getattr(owner, name)
        table.iloc[0] = table.iloc[-1]
        table.index = table.index[::-1]
        assert getattr(owner, name).equals(before), name
