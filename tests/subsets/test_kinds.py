"""Subset searches of likelihood models, beside a fresh fit of every smaller formula."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from stepformula import StepFormulaWarning, all_subsets, best_subsets, step
from tests.subsets.brute import awkward, correlated

TERMS = ["b", "p", "q", "copy", "b:p"]
KINDS = {
    "logit": ("event", {"family": "binomial"}),
    "probit": ("event", {"family": "binomial(probit)", "freq_weights": "times"}),
    "poisson": ("count", {"family": "poisson", "weights": "w"}),
    "gamma": ("time", {"family": "gamma(log)"}),
    "gaussian": ("time", {"family": "gaussian(log)"}),
    "quasi": ("count", {"family": "quasipoisson"}),
    "negbin": ("count", {"family": "negbin"}),
    "cox": ("Surv(day, event)", {"ties": "breslow"}),
    "ordinal": ("grade", {"family": "ordinal"}),
    "multinomial": ("grade", {"family": "multinomial"}),
}


def with_responses(frame, signal, seed=0):
    rng, rows = np.random.default_rng(seed), len(frame)
    latent = signal + rng.logistic(size=rows)
    time = rng.gamma(4, np.exp(signal / 2) / 4)
    return frame.assign(
        event=1.0 * (latent > 0),
        count=rng.poisson(3 * time),
        time=time,
        day=np.ceil(5 * time),
        grade=pd.cut(latent, [-np.inf, -1, 0.7, np.inf], labels=["low", "mid", "high"]),
        times=rng.integers(1, 3, rows),
    )


def mixed():
    frame = awkward(1, rows=240)
    return with_responses(frame, 0.5 * frame.p * (frame.b == "x") + 0.2 * frame.q)


def legal(terms):
    models = (m for size in range(len(terms) + 1) for m in combinations(terms, size))
    return [m for m in models if all(set(term.split(":")) <= set(m) for term in m)]


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_is_that_of_its_own_formula(kind):
    (response, options), frame = KINDS[kind], mixed()
    options = options | {"scale": 2.0} if kind == "quasi" else options
    subsets = all_subsets(f"{response} ~ {' + '.join(TERMS)}", frame, **options)
    assert set(subsets.table.terms) == set(legal(TERMS))
    for row in subsets.table.itertuples():
        formula = f"{response} ~ {' + '.join(row.terms) or 1}"
        alone = step(formula, frame, start="full", max_steps=0, criterion="aic", **options)
        assert (row.aic, row.bic) == pytest.approx((alone.aic, alone.bic), rel=1e-6)
    copy = pickle.loads(pickle.dumps(subsets))
    pd.testing.assert_frame_equal(copy.table, subsets.table)
    assert copy.at_row(5).aic == pytest.approx(subsets.table.aic[5])


def test_a_logistic_table_is_statsmodels():
    frame = mixed()
    table = all_subsets("event ~ b*p + q + offset(r)", frame, family="binomial").table
    assert list(table) == ["terms", "n_terms", "n_params", "deviance", "llf", "aic", "bic", "aicc"]
    for row in table.itertuples():
        formula = f"event ~ {' + '.join(row.terms) or 1}"
        fit = smf.glm(formula, frame, family=sm.families.Binomial(), offset=frame.r).fit()
        aicc = sm.tools.eval_measures.aicc(fit.llf, fit.nobs, len(fit.params))
        assert row[3:] == pytest.approx(
            (len(fit.params), fit.deviance, fit.llf, fit.aic, fit.bic_llf, aicc)
        )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_best_subsets_is_the_head_of_all_subsets(kind):
    (response, options), frame = KINDS[kind], correlated(6, rows=300, seed=len(kind))
    frame["g"] = np.resize(list("abc"), len(frame))
    frame = with_responses(frame, 0.5 * frame.x0 - 0.3 * frame.x3 + 0.15 * frame.x4).assign(w=1.0)
    formula = f"{response} ~ x0 + x1 + x2 + x3 + x4 + x5 + g * x0"
    every = all_subsets(formula, frame, **options)
    table, n = every.table, len(frame)
    by_size = best_subsets(formula, frame, 2, 9, **options).table
    expected = table[table.n_params <= 9].groupby("n_params").head(2)
    assert by_size.terms.tolist() == expected.terms.tolist()
    estimated = kind in ("gamma", "gaussian")  # such a family is ranked by its deviance
    keys = n * np.log(table.deviance) + 2 * table.n_params if estimated else table.aic
    near = best_subsets(formula, frame, criterion="aic", within=4, **options).table
    assert (
        near.terms.tolist()
        == table.terms[keys[keys <= keys.min() + 4].sort_values().index].tolist()
    )
    best = best_subsets(formula, frame, criterion="bic", **options)
    assert best.exact
    assert best.best().selected == every.best("bic").selected


def test_signs_in_several_equations():
    frame, signs = mixed(), {"high: q": "+", "r": "-", "s": "+"}
    every = all_subsets("grade ~ p + q + r + s", frame, family="multinomial")
    params = [every.at_row(row).params.reindex(list("qrs"), fill_value=0) for row in range(16)]
    right = [p.loc["q", "high"] >= 0 and p.loc["r"].max() <= 0 <= p.loc["s"].min() for p in params]
    signed = all_subsets("grade ~ p + q + r + s", frame, family="multinomial", signs=signs)
    assert signed.table.terms.tolist() == every.table.terms[right].tolist()
    assert 1 < sum(right) < 16


@pytest.mark.slow
def test_separation_is_named_and_its_ties_go_to_formula_order():
    frame = correlated(20).assign(y=lambda d: 1.0 * (d.x7 > 0))
    with pytest.warns(StepFormulaWarning, match="separated.*smallest has 'x7'"):
        found = best_subsets("y ~ .", frame, max_size=5, family="binomial", time_limit=60)
    assert found.exact
    assert found.table.terms[1:].tolist() == [
        (*[f"x{j}" for j in range(k)], "x7") for k in range(4)
    ]


@pytest.mark.slow
def test_more_columns_than_rows():
    frame = correlated(40, rows=30).assign(y=lambda d: np.round(np.exp(d.x3 + d.x30 / 2 + 1)))
    table = best_subsets("y ~ .", frame, max_size=3, family="poisson").table
    assert table.terms.tolist() == [(), ("x3",), ("x3", "x30")]


@pytest.mark.slow
def test_time_limit():
    frame = correlated(60, rows=500, signal=0.3).assign(y=lambda d: 1.0 * (d.y > 0))
    with pytest.warns(StepFormulaWarning, match="time_limit=0.3"):
        found = best_subsets("y ~ .", frame, family="binomial", time_limit=0.3)
    assert not found.exact
    assert found.at_row(-1).deviance == pytest.approx(found.table.deviance.iloc[-1])


@pytest.mark.parametrize("family", [None, "poisson"])
def test_a_robust_covariance_is_for_the_fitted_results(family):
    frame, given = mixed(), {"cov_type": "cluster", "cov_kwds": {"groups": "c"}}
    best = best_subsets("count ~ p + q + r", frame, criterion="aic", family=family, **given).best()
    model = smf.glm(best.formula, frame, family=sm.families.Poisson()) if family else None
    groups = {"groups": pd.factorize(frame.c)[0]}
    fit = (model or smf.ols(best.formula, frame)).fit(cov_type="cluster", cov_kwds=groups)
    np.testing.assert_allclose(best.bse, fit.bse, rtol=1e-6)


def test_what_is_for_least_squares_is_refused():
    frame = mixed()
    subsets = all_subsets("event ~ p + q", frame, family="binomial")
    for call in (
        lambda: best_subsets("event ~ p", frame, criterion="cp", family="binomial"),
        lambda: all_subsets("event ~ p", frame, scale=2, family="binomial"),
        lambda: subsets.best("adjr2"),
        subsets.plot_cp,
    ):
        with pytest.raises(ValueError, match="least squares|Cp"):
            call()
    with pytest.raises(ValueError, match="at most 1,048,576"):
        all_subsets("y ~ .", correlated(21).assign(y=lambda d: d.y > 0), family="binomial")
