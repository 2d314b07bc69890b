"""Our columns against patsy's, on random formulas and data."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose

from stepformula import step
from stepformula.data import sparse_design
from stepformula.data.reduction import counting, reduce_rows
from tests.formula.cases import assert_same_fit, full, ols

SPELLINGS = {
    "a": ["a", "C(a)", "C(a, Sum)", "C(a, Treatment('q'))", "C(a, levels=['r', 'p', 'q'])"],
    "b": ["b", "C(b, Helmert)"],
    "k": ["C(k)", "C(k, Poly)", "C(k, Diff)", "k"],
    "ordered": ["ordered"],
    "flag": ["flag", "I(t > 0)"],
    "x": ["x", "np.log(x)", "center(x)", "bs(x, df=4)", "I(x ** 2)"],
    "z": ["z", "standardize(z)", "cr(z, df=3, constraints='center')"],
}


def random_data(rng, rows):
    data = pd.DataFrame(
        {
            "a": rng.choice(["p", "q", "r"], rows).astype(object),
            "b": rng.choice(["u", "v"], rows).astype(object),
            "k": rng.choice([2, 5, 10], rows),
            "ordered": pd.Categorical(rng.choice(["low", "high"], rows), ["low", "high"]),
            "flag": rng.random(rows) < 0.5,
            "x": rng.uniform(1, 5, rows),
            "z": rng.normal(size=rows),
            "t": rng.normal(size=rows),
        }
    )
    return data.assign(y=data.x * (data.a == "q") + data.z + data.flag + rng.normal(size=rows))


def random_formula(rng):
    variables = [str(rng.choice(spellings)) for spellings in SPELLINGS.values()]
    variables = rng.choice(variables, 5, replace=False)
    orders = rng.choice([1, 1, 2, 2, 3], rng.integers(1, 6))
    terms = [":".join(rng.choice(variables, order, replace=False)) for order in orders]
    return f"y ~ {'0 + ' * int(rng.random() < 0.3)}{' + '.join(terms)}"


@pytest.mark.parametrize("seed", range(80))
def test_columns_their_order_and_their_names_are_patsys(seed):
    rng = np.random.default_rng(seed)
    data, formula = random_data(rng, 400), random_formula(rng)
    result = full(formula, data, hierarchy=bool(seed % 2))
    _, expected = patsy.dmatrices(formula, data, return_type="dataframe")
    problem = result._problem
    assert list(result.params.index) == list(expected.columns), formula
    assert_allclose(
        problem.sample.rows.matrix(problem.sample.design, result._fit.column_products).T,
        expected,
        atol=1e-10,
    )
    assert_same_fit(result, ols(formula, data))


@pytest.mark.parametrize("seed", range(100, 130))
def test_the_selected_formula_refits_and_predicts_in_plain_statsmodels(seed):
    rng = np.random.default_rng(seed)
    data = random_data(rng, 400)
    formula = f"{random_formula(rng)} + flag"
    result = step(formula, data, hierarchy=bool(seed % 2), direction="backward")
    expected = ols(result.formula, data)
    assert_same_fit(result, expected)
    new = data.sample(7, random_state=seed)
    assert_allclose(result.predict(new), expected.predict(new), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("seed", range(16))
def test_factors_of_many_levels_are_counted_to_the_same_result(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    data = random_data(rng, 900).assign(
        site=[f"s{code}" for code in rng.integers(0, rng.integers(25, 40), 900)],
        batch=rng.integers(0, 12, 900),
        w=rng.uniform(0.5, 2, 900) if seed % 2 else 1.0,
    )
    data["y"] += data.batch % 3 + 1000
    data.loc[rng.choice(900, 9), "z"] = np.nan
    site = rng.choice(["site", "C(site, Sum)", "C(site, Treatment('s3'))"])
    batch = rng.choice(["C(batch)", "C(batch, Helmert)"])
    terms = rng.permutation([site, batch, "x", "z", "a", "flag", "a:x", f"{batch}:b"])
    formula = f"y ~ {'0 + ' * (seed % 4 > 1)}{' + '.join(terms)}"
    weights = {"weights": data.w} if seed % 2 else {}

    counted, factorise = [], counting.factorise
    monkeypatch.setattr(sparse_design, "MIN_SPARSE_NUMBERS", 0)
    monkeypatch.setattr(counting, "_MIN_COUNTED_COLUMNS", 20)
    monkeypatch.setattr(counting, "factorise", lambda *a: counted.append(1) or factorise(*a))
    monkeypatch.setattr(reduce_rows.reduction, "householder_triangle", None)
    result, whole = step(formula, data, **weights), full(formula, data, **weights)
    monkeypatch.undo()
    assert len(counted) == 2

    by_qr = step(formula, data, engine="qr", **weights)
    assert result.history.term.equals(by_qr.history.term)
    assert_allclose(result.candidates.ss_change, by_qr.candidates.ss_change, rtol=1e-6, atol=1e-6)
    complete = data.dropna()
    weights = {"weights": complete.w} if weights else {}
    assert_same_fit(whole, ols(formula, complete, **weights))
    assert_same_fit(result, ols(result.formula, complete, **weights))
