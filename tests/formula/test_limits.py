import tracemalloc

import numpy as np
import pandas as pd
import pytest

from stepformula import StepFormulaError, step
from tests.formula.cases import assert_same_fit, full, ols


def wide(columns):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, columns))).add_prefix("x")
    return data.assign(y=3 * data.x7 - 2 * data[f"x{columns - 1}"] + rng.normal(size=60) / 10)


@pytest.mark.slow
@pytest.mark.parametrize("written", [False, True])
def test_ten_thousand_terms(written):
    data = wide(10_000)
    terms = " + ".join(data.columns[:-1]) if written else "."
    result = step(f"y ~ {terms}", data, direction="forward", max_steps=2)
    assert len(result.status) == 10_000
    assert_same_fit(result, ols("y ~ x7 + x9999", data[["y", "x7", "x9999"]]))


@pytest.mark.slow
def test_all_pairs_of_two_hundred_columns():
    result = step("y ~ .^2", wide(200), direction="forward", max_steps=2)
    assert (len(result.status), result.selected) == (200 + 199 * 100, ["x7", "x199"])


def test_brackets_up_to_the_limit():
    data = wide(8)
    for term in ("(" * 50 + "x7" + ")" * 50, "I(" * 50 + "x7" + ")" * 50):
        assert_same_fit(full(f"y ~ {term}", data), ols("y ~ x7", data), names=False)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (".**5", "the limit is 50,000"),
        (".:.:.:.", "the limit is 50,000"),
        (".^99999999999999999999", "the limit is 50,000"),
        ("*".join(f"x{j}" for j in range(200)), "past the limit of 12"),
        ("(" * 51 + "x1" + ")" * 51, "nested past the limit of 50"),
        ("log(" * 3000 + "x1" + ")" * 3000, "nested past the limit of 50"),
        (f"I({' + '.join(['x1'] * 600)})", "past the limit of 500"),
        (f"I({' + '.join(['x1'] * 5000)})", "past the limit of 500"),
        ("poly(x1, 10^9, raw=TRUE)", "limit of 1,000"),
        ("bs(x1, df=10^7)", "limit of 1,000"),
        ("cr(x1, 10^5)", "limit of 1,000"),
        ("te(cr(x1, df=40), cr(x2, df=40))", "limit of 1,000"),
        ("C(x1):C(x2):C(x3)", r"limit for 60 rows is 100,000. The widest term is 'C\(x1\):"),
    ],
    ids=lambda text: text[:20],
)
def test_past_a_limit_nothing_large_is_allocated(terms, message):
    data = wide(200)
    tracemalloc.start()
    try:
        with pytest.raises(StepFormulaError, match=message):
            step(f"y ~ {terms}", data)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("terms", "message"),
    [("C(row)", "20,000 levels, and the limit is 5,000"), ("C(a) * C(b)", "rows is 15,811")],
)
def test_limits_of_long_tables(terms, message):
    row = np.arange(20_000)
    with pytest.raises(StepFormulaError, match=message):
        step(f"y ~ {terms}", {"y": np.sin(row), "row": row, "a": row % 150, "b": row // 150})
