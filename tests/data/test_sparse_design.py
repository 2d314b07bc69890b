"""A design that keeps its factors as codes gives the answers of one with dummy columns."""

import gc
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaWarning, step
from stepformula.core.matrices.sparse import SparseDesign
from stepformula.data import sparse_design
from stepformula.data.reduction import counting
from stepformula.data.reduction.reduce_rows import reduce_rows
from stepformula.options import validate_options
from stepformula.search.build_problem import build_problem


def simulate(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    codes = {name: rng.integers(size, size=n) for name, size in zip("abcd", (6, 5, 3, 2))}
    codes["usual"] = rng.choice(5, n, p=[0.01, 0.96, 0.01, 0.01, 0.01])
    data = pd.DataFrame({name: [f"{name}{k}" for k in each] for name, each in codes.items()})
    data["region"] = np.where(codes["a"] < 3, "north", "south")  # a is nested in it
    data["x"] = rng.normal(size=n)
    data["year"] = rng.integers(1990, 2020, n)
    data["dose"] = rng.random(n) * (codes["b"] != 2)
    data["w"] = rng.uniform(0.5, 2, n)
    data["k"] = rng.integers(1, 4, n)

    eta = 0.3 * codes["a"] - 0.8 + 0.4 * data.x * (codes["b"] - 2) + 0.5 * codes["d"]
    data["y"] = eta + rng.normal(size=n)
    data["event"] = 1 * (eta + rng.logistic(size=n) > 0)
    data["count"] = rng.poisson(data.w * np.exp(eta / 2) * rng.gamma(3, 1 / 3, n))
    data["grade"] = np.digitize(eta + rng.logistic(size=n), [-1, 1])
    data["stop"] = np.ceil(50 * rng.exponential(np.exp(-eta / 2)))
    data["start"] = np.floor(data.stop * rng.random(n) / 2)
    data["amount"] = rng.gamma(3, np.exp(eta / 3))
    data.loc[::97, "x"] = np.nan
    return data


DATA = simulate()


def use_sparse_designs(monkeypatch):
    monkeypatch.setattr(sparse_design, "MIN_SPARSE_NUMBERS", 0)
    monkeypatch.setattr(sparse_design, "MIN_SPARSE_COLUMNS", 1)
    monkeypatch.setattr(sparse_design, "_MIN_SLOPES", 3)
    monkeypatch.setattr(counting, "_MIN_COUNTED_COLUMNS", -100)


def read_sample(formula, data=DATA, **options):
    return build_problem(formula, data, validate_options("step", options)).sample


TERMS = [
    "a + b + c + d + x",
    "0 + a + x",
    "a*b + c*d*x",
    "year*a + dose*b",
    "C(a, Sum)*C(b, Helmert) + C(usual, Poly) + usual",
    "a:poly(x, 2):b + poly(year, 2):a:x",
    "region + a + region:b + x",
]


@pytest.mark.parametrize("terms", TERMS)
def test_the_columns_are_those_of_the_dense_design(terms, monkeypatch):
    use_sparse_designs(monkeypatch)
    sample = read_sample(f"event ~ {terms}", family="binomial", weights="w")
    dense = sample.dense_matrix
    columns = sample.matrix.columns(list(range(len(dense))))
    weights = sample.rows.combined_weights

    assert isinstance(sample.matrix, SparseDesign)
    assert_allclose(columns.take(), dense, atol=1e-11)
    assert_allclose(columns.gram(weights), dense * weights @ dense.T, atol=1e-9)


@pytest.mark.parametrize("terms", [*TERMS, "a + b + I(2 * x + (a == 'a1')) + x + I(1e-7 * y + x)"])
def test_the_counted_reduction_has_the_rank_and_the_fits_of_householder(terms, monkeypatch):
    use_sparse_designs(monkeypatch)
    monkeypatch.setattr(counting, "_MIN_BATCH_ROWS", 400)
    monkeypatch.setattr(counting, "_BATCH_NUMBERS", 0)
    formula = f"amount ~ {terms} + offset(dose)"
    counted = read_sample(formula, weights="w")
    exact = read_sample(formula, weights="w", engine="qr")

    assert counted.full_fit.rank == exact.full_fit.rank
    assert counted.full_fit.loss == pytest.approx(exact.full_fit.loss, rel=1e-7)
    found, expected = (each.reduction.uncentred() for each in (counted, exact))
    norms = np.linalg.norm(expected, axis=0) + 1e-300
    assert_allclose(
        (found / norms).T @ (found / norms), (expected / norms).T @ (expected / norms), atol=1e-12
    )


def test_a_nested_factor_is_reduced_without_dummy_columns(monkeypatch):
    use_sparse_designs(monkeypatch)
    sample = read_sample("y ~ region + a + b")
    monkeypatch.delattr("stepformula.core.least_squares.reduction.householder_triangle")
    factor = reduce_rows(sample.design, sample.rows, "auto").matrix
    singular_values = np.linalg.svd(factor, compute_uv=False)
    assert singular_values[-1] < 1e-14 * singular_values[0] < 1e-10 * singular_values[-2]


SCOPE = "a + b*x + c*d + region + usual + year"
CASES = {
    "logistic": ("event", {"family": "binomial", "freq_weights": "k"}),
    "probit": ("event", {"family": sm.families.Binomial(sm.families.links.Probit())}),
    "wald": ("event", {"family": "binomial", "test": "wald", "criterion": "p"}),
    "score": ("event", {"family": "binomial", "test": "score", "criterion": "p"}),
    "robust": ("event", {"family": "binomial", "cov_type": "HC3", "criterion": "p"}),
    "poisson": ("count", {"family": "poisson", "hierarchy": False}),
    "quasi": ("count", {"family": "quasipoisson", "criterion": "p"}),
    "negbin": ("count", {"family": "negbin"}),
    "gamma": ("amount", {"family": "gamma", "weights": "w"}),
    "ordinal": ("grade", {"family": "ordinal", "weights": "w"}),
    "multinomial": ("grade", {"family": "multinomial", "criterion": "bic"}),
    "cox": ("Surv(stop, event)", {"weights": "w"}),
    "cox strata": ("Surv(stop + w, event)", {"ties": "breslow"}),
    "cox start": ("Surv(start, stop, event)", {"missing": "indicator"}),
}


def search(case, direction, data=DATA):
    response, options = CASES[case]
    extra = {"poisson": " + offset(log(w))", "cox strata": " + strata(k)"}.get(case, "")
    with warnings.catch_warnings(action="ignore", category=StepFormulaWarning):
        result = step(f"{response} ~ {SCOPE}{extra}", data, direction=direction, **options)
        return result.candidates, result.params, result.bse


def assert_same_search(found, expected):
    pd.testing.assert_frame_equal(found[0], expected[0], rtol=1e-6, atol=1e-6)
    assert_allclose(found[1], expected[1], rtol=1e-7, atol=1e-9)
    assert_allclose(found[2], expected[2], rtol=1e-7, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize("case", CASES)
def test_every_kind_of_model_takes_the_same_path(case, direction, monkeypatch):
    expected = search(case, direction)
    use_sparse_designs(monkeypatch)
    assert_same_search(search(case, direction), expected)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["logistic", "poisson", "negbin"])
def test_chunks_take_the_same_path(case, monkeypatch):
    by_level = DATA.sort_values("a")  # so that each chunk lacks some levels
    expected = search(case, "both", by_level)
    use_sparse_designs(monkeypatch)
    chunks = [by_level[:700], by_level[700:]]
    assert_same_search(search(case, "both", chunks), expected)


@pytest.mark.parametrize("level", ["a0", "a4"])
def test_a_separated_level_leaves_the_other_estimates_right(level, monkeypatch):
    use_sparse_designs(monkeypatch)
    data = DATA.dropna().assign(event=lambda d: d.event * (d.a != level))
    with pytest.warns(StepFormulaWarning, match="With 'a' the response is separated"):
        result = step("event ~ a + force(b*x)", data, family="binomial")
    expected = smf.logit("event ~ a + b*x", data[data.a != level]).fit(disp=0, tol=1e-12)
    others = [name for name in expected.params.index if name[0] in "bx"]

    assert result.llf == pytest.approx(expected.llf, abs=1e-7)
    assert_allclose(result.params[others], expected.params[others], rtol=1e-6)
    assert_allclose(result.bse[others], expected.bse[others], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("n_levels", [10, 40])
def test_a_large_search_needs_little_memory_and_gives_the_log_odds_ratios(n_levels):
    rng = np.random.default_rng(0)
    n = 100_000
    codes = rng.integers(n_levels, size=(6, n))
    data = pd.DataFrame({f"f{j}": pd.Categorical(each) for j, each in enumerate(codes)})
    data["y"] = 1 * (np.sin(codes[0]) + rng.logistic(size=n) > 0)
    step("y ~ .", data[:2000], family="binomial", max_terms=1)  # so that imports do not count

    gc.disable()  # nothing large may wait for the collector
    tracemalloc.start()
    try:
        result = step("y ~ .", data, family="binomial", criterion="bic")
        errors = result.bse
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        gc.enable()

    counts = data.groupby("f0", observed=True).y.agg(yes="sum", trials="size").reset_index()
    log_odds = np.log(counts.yes / (counts.trials - counts.yes)).to_numpy()
    variances = (1 / counts.yes + 1 / (counts.trials - counts.yes)).to_numpy()
    assert peak < 250 * n
    assert result.selected == ["f0"]
    assert_allclose(result.params[1:], log_odds[1:] - log_odds[0], atol=1e-12)
    assert_allclose(errors[1:] ** 2, variances[1:] + variances[0], rtol=1e-10)


def test_a_few_contrasts_of_very_many_levels_stay_dense(monkeypatch):
    use_sparse_designs(monkeypatch)
    data = DATA.assign(site=np.arange(len(DATA)) % 300)
    scores = np.random.default_rng(0).normal(size=(300, 3))
    sample = read_sample(
        "event ~ C(site, scores)", data, family="binomial", eval_env={"scores": scores}
    )
    assert isinstance(sample.matrix, np.ndarray)


@pytest.mark.parametrize("by_size", [False, True])
def test_slopes_are_right_if_the_large_values_have_tiny_weights(by_size, monkeypatch):
    use_sparse_designs(monkeypatch)
    monkeypatch.setattr(counting, "_MIN_BATCH_ROWS", 200)
    monkeypatch.setattr(counting, "_BATCH_NUMBERS", 0)
    data = DATA.dropna().assign(size=lambda d: np.exp(5 * d.x), y=lambda d: d["size"] * d.y)
    data = data.sort_values("size", ascending=False) if by_size else data
    weights = data["size"] ** -2
    result = step("y ~ a * size", data, weights=weights, start="full", max_steps=0)
    expected = smf.wls("y ~ a * size", data, weights=weights).fit(method="qr")
    assert result.ssr == pytest.approx(expected.ssr, rel=1e-8)
    assert_allclose(result.params[-6:], expected.params[-6:], rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-170, 1e160])
def test_the_unit_of_a_slope_does_not_matter(unit, monkeypatch):
    expected = step("event ~ force(b + x) + b:x + a", DATA.dropna(), family="binomial")
    use_sparse_designs(monkeypatch)
    found = step(
        "event ~ force(b + x) + b:x + a", DATA.dropna().assign(x=DATA.x * unit), family="binomial"
    )
    assert "b:x" in found.selected
    assert_allclose(found.history.deviance, expected.history.deviance, rtol=1e-10)
