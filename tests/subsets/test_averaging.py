"""Model averaging, beside weights computed in R and averages of statsmodels' fits."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from stepformula import StepFormulaWarning, all_subsets, best_subsets, datasets, step
from stepformula.subsets.averaging import results as averaged_results
from tests.models.test_every_kind import DATA, NEW
from tests.subsets.brute import correlated
from tests.subsets.test_kinds import KINDS, mixed


def test_aicc_that_counts_the_variance_gives_the_weights_of_the_r_script():
    expected = pd.read_csv(Path(__file__).with_name("r_hald_weights.csv"))
    table = all_subsets("y ~ .", datasets.hald()).average("aicc", count_variance=True).table
    assert [" + ".join(["1", *terms]) for terms in table.terms] == expected.model.tolist()
    np.testing.assert_allclose(table[["delta", "weight"]], expected[["delta", "weight"]], 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
def test_agrees_with_averaging_statsmodels_fits(family):
    frame = mixed()
    subsets = all_subsets("count ~ b + q + r + s", frame, family=family)
    formulas = [f"count ~ {' + '.join(terms) or 1}" for terms in subsets.table.terms]
    fits = [
        (smf.glm(f, frame, family=family) if family else smf.ols(f, frame)).fit() for f in formulas
    ]
    weights = np.exp((min(fit.aic for fit in fits) - np.array([fit.aic for fit in fits])) / 2)
    weights /= weights.sum()
    averaged = subsets.average()
    np.testing.assert_allclose(averaged.weights, weights, rtol=1e-6)
    has_b = ["b" in terms for terms in subsets.table.terms]
    assert averaged.importance["b"] == pytest.approx(weights[has_b].sum())
    params, errors = (pd.DataFrame([getattr(f, n) for f in fits]) for n in ("params", "bse"))
    for prefix, shares in ("", params.isna() | True), ("conditional_", params.notna()):
        shares = shares.mul(weights, axis=0)
        shares /= shares.sum()
        mean = (shares * params.fillna(0)).sum()
        error = np.sqrt((shares * (errors.fillna(0) ** 2 + (params.fillna(0) - mean) ** 2)).sum())
        interval = getattr(averaged, f"{prefix}conf_int")(0.1)
        for found, expected in [
            (getattr(averaged, f"{prefix}params"), mean),
            (getattr(averaged, f"{prefix}bse"), error),
            (interval[1].rename(None), mean + 1.6448536 * error),
        ]:
            pd.testing.assert_series_equal(found, expected[found.index], rtol=1e-5)
    expected = sum(weight * fit.predict(frame) for weight, fit in zip(weights, fits))
    np.testing.assert_allclose(averaged.predict(), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_predicts_summarises_and_pickles(kind):
    (response, options), frame = KINDS[kind], mixed()
    offset = "" if kind == "multinomial" else " + offset(u / 9)"
    subsets = all_subsets(f"{response} ~ b + q + r{offset}", frame, **options)
    averaged, results = subsets.average("bic"), [subsets.at_row(row) for row in range(8)]
    new = frame.iloc[[5, 5, 2, 9]].assign(r=[0.0, 1.0, np.nan, 2.0])
    expected = sum(w * result.predict(new) for w, result in zip(averaged.weights, results))
    whole = averaged.params
    padded = [result.params.reindex_like(whole).fillna(0) for result in results]
    np.testing.assert_allclose(whole, sum(w * own for w, own in zip(averaged.weights, padded)))
    assert whole.shape == averaged.bse.shape == results[-1].params.shape
    bare = copy.copy(averaged)
    bare.remove_data()
    for each in averaged, pickle.loads(pickle.dumps(bare)):
        found = each.predict(new)
        np.testing.assert_allclose(found, expected, rtol=1e-6)
        assert found.index.equals(new.index)
        assert each.predict(new.iloc[2:3]).isna().all(axis=None)
        assert str(each.summary()) == str(averaged.summary())
    if kind in ("ordinal", "multinomial"):
        likeliest = expected.dropna().idxmax(axis=1).tolist()
        assert averaged.predict(new, which="class").dropna().tolist() == likeliest


@pytest.mark.parametrize(
    ("formula", "words", "void"),
    [
        ("y ~ p * q + r", "of 'p', 'q' mean one thing with 'p:q'", set()),
        ("y ~ force(p) + I(p**2)", "of 'p' mean one thing", set()),
        ("y ~ 0 + a + b", "coded differently", {"b"}),
        ("y ~ p + copy + q", "aliased", {"Intercept", "p", "copy"}),
    ],
)
def test_coefficients_that_differ_between_models_are_named(formula, words, void):
    with pytest.warns(StepFormulaWarning, match=words):
        averaged = all_subsets(formula, mixed()).average()
    assert {name.split("[")[0] for name in averaged.params.index[averaged.params.isna()]} == void
    assert words.split()[-1] in str(averaged.summary())
    assert averaged.predict().notna().all()


def test_terms_that_never_meet_or_never_part_give_no_warning():
    frame = mixed()
    all_subsets("y ~ w + log(w) + force(p * q)", frame, alternatives=["w", "log(w)"]).average()


@pytest.mark.slow
def test_within_gives_nearly_the_average_of_all_models():
    frame = correlated(8)
    near = best_subsets("y ~ .", frame, criterion="bic", within=25).average()
    np.testing.assert_allclose(
        near.params, all_subsets("y ~ .", frame).average("bic").params, atol=1e-4
    )
    assert "within 25 of the best by BIC" in str(near.summary())


def test_a_model_too_large_for_aicc_has_no_weight():
    averaged = all_subsets("y ~ .", datasets.hald().head(6)).average("aicc")
    assert averaged.weights.iloc[-1] == 0
    assert averaged.predict().notna().all()


def test_plot_and_html():
    frame = correlated(3).rename(columns={"x0": "<b>"})
    averaged = all_subsets("y ~ .", frame).average()
    widths = [bar.get_width() for bar in averaged.plot().patches]
    assert widths == sorted(averaged.importance, reverse=True)
    assert "<b>" not in averaged._repr_html_() + averaged.summary().as_html()


def test_refusals(monkeypatch):
    subsets = all_subsets("event ~ p + q", mixed(), family="binomial")
    for name, call in {
        "criterion": lambda: all_subsets("y ~ .", datasets.hald()).average("cp"),
        "count_variance": lambda: subsets.average(count_variance=True),
        "alpha": lambda: subsets.average().conf_int(5),
        "which": lambda: subsets.average().predict(which="risk"),
    }.items():
        with pytest.raises(ValueError, match=f"^{name}"):
            call()
    with pytest.warns(StepFormulaWarning, match="kept only the best models by BIC"):
        best_subsets("y ~ .", datasets.hald(), criterion="bic", within=4).average("aic")
    monkeypatch.setattr(averaged_results, "MAX_MODELS", 3)
    with pytest.raises(ValueError, match="at most 3 models"):
        subsets.average()


@pytest.mark.slow
def test_survival_curves_are_averaged_with_each_models_own_baseline():
    left, new = "Surv(time, dead) ~ strata(site) + offset(o)", NEW[:3].assign(u=[0, np.nan, 1])
    averaged = all_subsets(f"{left} + x + u + g", DATA).average()
    expected = sum(
        weight * step(" + ".join([left, *terms]), DATA, force=terms).predict_survival(new, [5, 20])
        for terms, weight in zip(averaged.table.terms, averaged.table.weight)
    )
    found = pickle.loads(pickle.dumps(averaged)).predict_survival(new, [5, 20])
    pd.testing.assert_frame_equal(found, expected)
    with pytest.raises(AttributeError, match="does not apply to a linear model"):
        all_subsets("y ~ .", datasets.hald()).average().predict_survival()
