"""Selection by penalised likelihood-ratio tests, against brute force."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import Stepper, step
from tests.firth.cases import brute_test, fit_all, load, search

FORMULA = "y ~ x + z + a * b"


@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
@pytest.mark.parametrize("constant", ["1", "0"])
def test_every_candidate_is_tested_under_the_larger_models_penalty(direction, constant):
    data = load().assign(c=lambda data: data.a.replace("q", "p"))  # aliased with a
    result = search(f"y ~ {constant} + x + z + c + a * b", data, direction=direction)
    for move in result.candidates.query("df > 0").itertuples():
        before = result.at_step(move.step - 1).selected
        smaller = " + ".join([f"y ~ {constant}", *(term for term in before if term != move.term)])
        larger = f"{smaller} + {move.term}"
        expected = brute_test(larger, smaller, data)
        assert_allclose([move.statistic, move.df, move.p_value], expected, rtol=1e-5)
        after = larger if move.action == "add" else smaller
        assert_allclose(move.deviance, fit_all(after, data).deviance, rtol=1e-7)


def test_the_default_is_a_search_by_p_values():
    result = search(FORMULA)
    explicit = search(FORMULA, p_enter=0.05, p_remove=0.1)
    pd.testing.assert_frame_equal(result.history, explicit.history)
    assert {"x", "a"} <= set(result.selected)
    assert not {"aic", "bic"} & set(result.history)
    assert step(result, scope="~ . + z").selected == result.selected


def test_a_term_has_one_test_for_entering_and_for_leaving():
    stepper = Stepper("split ~ x + z + a", load(), family="firth", start=["x", "z"])
    assert_allclose(stepper.add("a").p_value, stepper.drop("a").p_value, rtol=1e-8)


def test_ties_go_to_the_first_term():
    data = load().assign(twin=lambda data: 3 - 7 * data.x)
    assert search("y ~ twin + x", data).selected == ["twin"]
    assert search("y ~ x + twin", data, direction="backward").selected == ["x"]


@pytest.mark.parametrize("response", ["y", "split"])
def test_zero_unit_reference_level_and_row_order_do_not_matter(response):
    data = load()
    changed = data.assign(
        x=1e6 + 1e3 * data.x, z=1e-9 * data.z, a=pd.Categorical(data.a, [*"srqp"])
    ).sample(frac=1, random_state=0)
    formula = f"{response} ~ x + z + a * b"
    first = search(formula, data, direction="backward")
    second = search(formula, changed, direction="backward")
    pd.testing.assert_frame_equal(first.candidates, second.candidates, rtol=1e-6)
    assert_allclose(first.fittedvalues, second.fittedvalues.sort_index(), rtol=1e-7)
    assert_allclose(first.conf_int().loc["x"], 1e3 * second.conf_int().loc["x"], rtol=1e-6)


def test_weights_counts_and_repeated_rows_agree():
    data = load()
    hits = data.assign(y=1, n=data.hits)
    misses = data.assign(y=0, n=data.trials - data.hits)
    stacked = pd.concat([hits, misses], ignore_index=True)
    expected = search(FORMULA, stacked.loc[stacked.index.repeat(stacked.n)])
    for result in [
        search(FORMULA, stacked, freq_weights="n"),
        search(FORMULA, stacked, weights="n"),
        search("cbind(hits, trials - hits) ~ x + z + a * b"),
        search("I(hits / trials) ~ x + z + a * b", weights="trials"),
    ]:
        assert_allclose(result.candidates.statistic, expected.candidates.statistic, rtol=1e-6)
        assert_allclose(result.bse, expected.bse, rtol=1e-8)
        assert_allclose(result.conf_int(), expected.conf_int(), rtol=1e-6)


@pytest.mark.parametrize("coding", [{0: "no", 1: "yes"}, {0: False, 1: True}])
def test_a_response_may_be_text_or_boolean(coding):
    data = load()
    assert_allclose(
        search(FORMULA, data.assign(y=data.y.map(coding))).params, search(FORMULA).params
    )


def test_a_missing_indicator_moves_with_its_column():
    data = load()
    data.loc[::7, "x"] = np.nan
    by_hand = data.assign(gap=1.0 * data.x.isna(), x=data.x.fillna(0))
    row = fit_all("y ~ x + a", data, missing="indicator").drop1().loc["x"]
    expected = brute_test("y ~ x + gap + a", "y ~ a", by_hand)
    assert_allclose([row.statistic, row.df, row.p_value], expected, rtol=1e-6)


def test_constraints_hold():
    assert "x" not in search(FORMULA, signs={"x": "-"}).selected
    assert "x" not in search(FORMULA, signs={"x": "-"}, direction="backward").selected
    assert "z" in search(FORMULA, together=["x", "z"]).selected
    best = min("xb", key=lambda term: brute_test(f"y ~ z + {term}", "y ~ z", load())[2])
    assert search("y ~ force(z) + exclude(a) + x + b", max_terms=2).selected == ["z", best]


def test_the_start_keeps_the_alternative_with_the_least_p_value():
    data = load().assign(cube=lambda data: data.x**3)
    forms = ["z", "cube", "x", "b"]
    best = min(forms, key=lambda form: brute_test(f"y ~ a + {form}", "y ~ a", data)[2])
    result = fit_all("y ~ z + cube + x + b + a", data, alternatives=forms)
    assert result.selected == [best, "a"]
