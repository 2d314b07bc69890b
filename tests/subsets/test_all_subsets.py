"""`all_subsets` and its results, beside refits of every formula."""

import itertools
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import StepFormulaWarning, all_subsets, best_subsets, datasets
from stepformula.subsets.least_squares import enumeration
from tests.subsets.brute import awkward, correlated, every_model, formula_of, random_problem


def test_reproduces_nags_table_for_the_oxygen_data():
    path = Path(__file__).parents[1] / "reference" / "data" / "oxygen_subsets.csv"
    published = pd.read_csv(path, keep_default_na=False)
    table = all_subsets("y ~ . - DAY", datasets.oxygen()).table
    ours = table.set_index(table.terms.map(frozenset))
    assert len(ours) == len(published) == 32
    ours = ours.loc[[frozenset(terms.split()) for terms in published.terms]]
    assert ours.n_terms.tolist() == published.n_terms.tolist()
    np.testing.assert_allclose(ours.cp, published.cp, atol=0.00501)
    np.testing.assert_allclose(ours.rsquared, published.rsquared, atol=0.0000501)


@pytest.mark.parametrize("seed", range(20))
def test_lists_what_refitting_every_formula_gives(seed, monkeypatch):
    monkeypatch.setattr(enumeration, "_STACK_SIZE", 500 if seed % 2 else 2**19)
    frame, terms, intercept, options = random_problem(seed, 5)
    table = all_subsets(formula_of(terms, intercept), frame, **options).table
    expected = every_model(frame, terms, intercept, **options)
    assert sorted(table.terms) == sorted(expected)
    assert table.n_params.tolist() == [expected[model][0] for model in table.terms]
    np.testing.assert_allclose(table.ssr, [expected[model][1] for model in table.terms], rtol=1e-8)
    assert table.set_index(["n_params", "ssr"]).index.is_monotonic_increasing


@pytest.mark.parametrize("intercept", [True, False])
def test_figures_are_statsmodels(intercept):
    frame, terms = awkward(1), ["b", "p", "q", "b:p"]
    table = all_subsets(formula_of(terms, intercept), frame, weights="w").table
    assert " ".join(table) == "terms n_terms n_params ssr rsquared rsquared_adj cp aic bic aicc"
    variance = smf.wls(formula_of(terms, intercept), frame, weights=frame.w).fit().scale
    for row in table[table.n_params > 0].itertuples():
        fit = smf.wls(formula_of(row.terms, intercept), frame, weights=frame.w).fit()
        for name in ("ssr", "rsquared", "rsquared_adj", "aic", "bic"):
            assert getattr(row, name) == pytest.approx(getattr(fit, name), rel=1e-9, abs=1e-12)
        assert row.cp == pytest.approx(fit.ssr / variance - 60 + 2 * len(fit.params))


def test_frequency_weights_repeat_rows():
    frame, counts = awkward(2), np.resize([0, 1, 3], 60)
    counted = all_subsets("y ~ a * p + q", frame, freq_weights=counts).table
    repeated = all_subsets("y ~ a * p + q", frame.loc[frame.index.repeat(counts)]).table
    pd.testing.assert_frame_equal(counted, repeated, rtol=1e-9, atol=1e-12)


def test_marks_and_scale():
    table = all_subsets("y ~ force(x1) + x2 + exclude(x3)", datasets.hald(), scale=4.0).table
    assert table.terms.tolist() == [("x1",), ("x1", "x2")]
    np.testing.assert_allclose(table.cp, table.ssr / 4 - 13 + 2 * table.n_params)


def test_ties_go_to_fewer_terms_and_then_to_formula_order():
    table = all_subsets("y ~ copy + p + flat", awkward(0)).table
    assert [" ".join(terms) for terms in table.terms] == [
        *["", "flat", "copy", "p"],
        *["copy p", "copy flat", "p flat", "copy p flat"],
    ]
    assert table.ssr.nunique() == 2


def test_models_without_residual_freedom_are_left_out():
    subsets = all_subsets("y ~ .", correlated(6, rows=5))
    assert subsets.table.n_params.value_counts(sort=False).tolist() == [1, 6, 15, 20]
    assert subsets.table.cp.isna().all()
    with pytest.raises(ValueError, match="scale="):
        subsets.best("cp")


@pytest.mark.parametrize("search", [all_subsets, best_subsets])
@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 0", "y ~ force(x1 + x2)"])
def test_nothing_to_choose(search, formula):
    subsets = search(formula, datasets.hald())
    assert len(subsets.table) == 1
    assert subsets.best().ssr == pytest.approx(subsets.table.ssr[0])


def test_the_limit_counts_legal_models():
    with pytest.raises(ValueError, match="4,194,304.*best_subsets"):
        all_subsets("y ~ .", correlated(23))
    # The families of subsets of five things that are closed downward: a Dedekind number, less one.
    assert len(all_subsets("y ~ x0 * x1 * x2 * x3 * x4", correlated(5)).table) == 7580


@pytest.mark.parametrize("criterion", ["aic", "aicc", "bic", "cp", "adjr2", 0, 6.5, 1e300])
def test_best_agrees_with_statsmodels_refits(criterion):
    frame = correlated(4, rows=15, seed=3, signal=2)
    models = [m for k in range(5) for m in itertools.combinations(frame.columns[:4], k)]
    fits = [smf.ols(formula_of(model), frame).fit() for model in models]

    def badness(fit):
        k = len(fit.params)
        named = {
            "aic": fit.aic,
            "aicc": fit.aic + 2 * k * (k + 1) / (14 - k),
            "bic": fit.bic,
            "cp": fit.ssr / fits[-1].scale + 2 * k,
            "adjr2": -fit.rsquared_adj,
        }
        return named[criterion] if criterion in named else criterion * k - 2 * fit.llf

    best = all_subsets("y ~ .", frame).best(criterion)
    pd.testing.assert_series_equal(best.params, min(fits, key=badness).params)


def test_any_row_can_be_fitted():
    subsets = all_subsets("y ~ a * p + copy", awkward(0))
    for row in subsets.table.itertuples():
        result = subsets.at_row(row.Index)
        assert (tuple(result.selected), result.ssr) == (row.terms, pytest.approx(row.ssr))
    assert subsets.at_row(-1).selected == ["a", "p", "a:p", "copy"]
    with pytest.raises(ValueError, match="row from 0 to 9"):
        subsets.at_row(10)


def test_best_by_another_criterion_than_the_searchs_warns():
    subsets = best_subsets("y ~ .", datasets.hald(), nbest=2, criterion="bic")
    with pytest.warns(StepFormulaWarning, match="only the best models by BIC"):
        assert subsets.best("aic").selected == ["x1", "x2", "x4"]
    with pytest.raises(ValueError, match="criterion"):
        subsets.best("f")


def test_survives_pickling():
    subsets = best_subsets("y ~ a * p + q", awkward(0), nbest=3, criterion="aicc")
    loaded = pickle.loads(pickle.dumps(subsets))
    pd.testing.assert_frame_equal(loaded.table, subsets.table)
    pd.testing.assert_series_equal(loaded.best().params, subsets.best().params)
    assert repr(loaded) == "<SubsetResults: 3 models by AICc>"


@pytest.mark.parametrize("search", [all_subsets, best_subsets])
def test_finds_the_callers_names(search):
    def halved(x):
        return x / 2

    assert search("y ~ halved(x4)", datasets.hald()).best().selected == ["halved(x4)"]
