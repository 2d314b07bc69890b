"""Subset searches under constraints, and by the extended BIC, beside refits of every formula."""

from itertools import combinations
from math import comb, log

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm

from stepformula import StepFormulaWarning, all_subsets, best_subsets
from tests.subsets.brute import awkward, correlated, formula_of, random_problem


def design_of(frame, model, intercept):
    """The design of one model. patsy is slow, so it is asked only where terms need coding."""
    if intercept and all(term in frame and frame[term].dtype == float for term in model):
        return pd.DataFrame({"Intercept": np.ones(len(frame))} | {t: frame[t] for t in model})
    return patsy.dmatrix(formula_of(model, intercept)[4:], frame, return_type="dataframe")


def refits(frame, terms, family=None, intercept=True, hierarchy=True, force=(), **constraints):
    """The allowed models, each fitted by statsmodels."""
    parts, rows = {term: set(term.split(":")) for term in terms}, []
    for model in (m for size in range(len(terms) + 1) for m in combinations(terms, size)):
        needed = {t for t in terms for m in model if hierarchy and parts[t] < parts[m]}
        needed |= {t for g in constraints.get("together", []) if set(g) & set(model) for t in g}
        clash = any(len(set(g) & set(model)) > 1 for g in constraints.get("alternatives", []))
        if clash or not needed.union(force) <= set(model):
            continue
        x = design_of(frame, model, intercept)
        fit = (sm.GLM(frame.y, x, family) if family else sm.OLS(frame.y, x)).fit()
        if any(fit.params.get(k, 0) * sign < 0 for k, sign in constraints.get("signs", {}).items()):
            continue
        limit = constraints.get("max_vif")
        if limit and model and np.linalg.inv(x.iloc[:, 1:].corr()).diagonal().max() > limit:
            continue
        rank = np.linalg.matrix_rank(x)
        bic = rank * log(len(x)) - 2 * fit.llf
        ways = comb(len(terms) - len(force), len(model) - len(force))
        rows.append((model, rank, rank * 2 - 2 * fit.llf, bic, bic + log(ways)))
    return pd.DataFrame(rows, columns=["terms", "n_params", "aic", "bic", "ebic"])


def check(frame, terms, family=None, intercept=True, **options):
    expected = refits(frame, terms, family, intercept, **options)
    formula, options = formula_of(terms, intercept), options | {"family": family}
    every = all_subsets(formula, frame, gamma=0.5, **options)
    assert set(every.table.terms) == set(expected.terms)
    merged = expected.merge(every.table, on="terms")
    np.testing.assert_allclose(merged.ebic_y, merged.ebic_x, rtol=1e-8)
    assert every.best("ebic").bic == pytest.approx(expected.bic[expected.ebic.idxmin()])
    by_size = expected.sort_values(["n_params", "aic"]).groupby("n_params").head(2)
    np.testing.assert_allclose(best_subsets(formula, frame, 2, **options).table.aic, by_size.aic)
    for criterion, gamma in ("aic", None), ("bic", None), ("ebic", 0.5):
        values, given = np.sort(expected[criterion]), {"criterion": criterion, "gamma": gamma}
        best = best_subsets(formula, frame, **given, **options).table
        np.testing.assert_allclose(best[criterion], values[:1])
        near = best_subsets(formula, frame, within=5, **given, **options).table
        np.testing.assert_allclose(near[criterion], values[values <= values[0] + 5])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_random_constraints(seed):
    rng, frame = np.random.default_rng(seed), correlated(7, seed=seed, signal=0.6)
    frame["x6"] += 1.5 * frame.x1 - frame.x3
    terms, family = list(frame.columns[:-1]), sm.families.Binomial() if seed % 2 else None
    frame["y"] = 1.0 * (frame.y > 0) if family else frame.y
    order = [str(term) for term in rng.permutation(terms)]
    constraints = {
        "signs": {term: int(rng.choice([-1, 1])) for term in order[1:6]},
        "together": [order[:2]],
        "alternatives": [order[1:4], order[4:6]],
        "max_vif": 1.7,
    }
    names = [*constraints][seed // 2 :][:1] or constraints
    check(frame, terms, family, **{name: constraints[name] for name in names})


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"force": ["q"], "together": [["a", "r"]], "alternatives": [["q", "s"]]},
        {"signs": {"p": -1, "b[T.x]": 1, "b[T.x]:p": 1}},
        {"signs": {"Intercept": 1, "q": 1}},
        {"signs": {"p": 1, "b[T.x]": -1, "r": 1}, "hierarchy": False},
    ],
)
def test_factors_and_interactions(options):
    check(
        awkward(4), ["a", "b", "p", "q", "s" if "force" in options else "u", "r", "b:p"], **options
    )


def test_signs_without_an_intercept():
    check(
        awkward(2), ["a", "b", "p", "q"], intercept=False, force=["q"], signs={"b[T.x]": 1, "p": 1}
    )


@pytest.mark.parametrize("seed", range(16))
def test_the_general_tree_gives_the_table_of_plain_least_squares(seed):
    """A pair that goes together and is forced changes nothing but the method."""
    frame, terms, intercept, options = random_problem(seed, 8)
    frame[["f", "g"]] = np.random.default_rng(seed + 99).standard_normal((len(frame), 2))
    formula = formula_of([*terms, "force(f + g)"], intercept)
    for criterion, nbest in (None, 2), ("bic", 5), ("cp", 1), ("adjr2", 3), ("aicc", 1):
        plain = best_subsets(formula, frame, nbest, None, criterion, **options).table
        tied = best_subsets(formula, frame, nbest, None, criterion, together=["f", "g"], **options)
        pd.testing.assert_frame_equal(tied.table, plain, rtol=1e-6)


def test_strong_terms_of_the_wrong_sign_do_not_make_the_search_endless():
    frame = correlated(32, rows=600, signal=2.0)
    signs = {f"x{j}": "-" if j in (0, 10, 20) else "+" for j in range(32)}
    found = best_subsets("y ~ .", frame, criterion="bic", signs=signs, time_limit=60)
    assert found.exact
    assert not {"x0", "x10", "x20"} & set(found.best().selected)


def test_max_vif_refuses_an_aliased_term():
    table = all_subsets("y ~ p + copy + q", awkward(0), max_vif=1e6).table
    assert len(table) == 6


def test_no_model_has_the_signs():
    with pytest.raises(ValueError, match="^signs: no model .* 'x0'"):
        best_subsets("y ~ force(x0) + x3", correlated(4, signal=3), signs={"x0": "-"})


def test_ebic_with_more_columns_than_rows():
    frame = correlated(22, rows=16, signal=0).assign(y=lambda d: d.y + 6 * d.x5 + 5 * d.x17)
    x, y, ebic = frame.iloc[:, :-1].to_numpy(), frame.y.to_numpy(), {}
    for model in (m for size in range(4) for m in combinations(range(22), size)):
        ssr = np.linalg.lstsq(np.column_stack([np.ones(16), x[:, model]]), y, rcond=None)[1][0]
        bic = 16 * (1 + log(2 * np.pi * ssr / 16)) + (len(model) + 1) * log(16)
        ebic[tuple(f"x{j}" for j in model)] = bic + 2 * log(comb(22, len(model)))
    found = best_subsets("y ~ .", frame, max_size=4, criterion="ebic").table
    assert found.terms[0] == min(ebic, key=ebic.get)
    assert found.ebic[0] == pytest.approx(min(ebic.values()))


def test_ebic_from_a_table_by_size_warns_if_terms_differ_in_width():
    best_subsets("y ~ p + q", awkward(0)).best("ebic")
    with pytest.warns(StepFormulaWarning, match="of each size"):
        best_subsets("y ~ p + q + b", awkward(0)).best("ebic")
