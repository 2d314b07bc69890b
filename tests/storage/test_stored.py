"""Pickles from every format, written under other versions of the dependencies, still open.

format1-release was written by the code of release 0.1.0 itself.
"""

import lzma
import pickle
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import datasets, step
from stepformula.storage import migrations
from tests.missing.cases import incomplete
from tests.storage.values import TABLES

FOLDER = Path(__file__).with_name("stored")
HALD = datasets.hald()
# Here and below, the textbook figures for the Hald data.
PARAMS = {"Intercept": 52.577, "x1": 1.468, "x2": 0.662}


@cache
def _read(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


@pytest.fixture(scope="module", params=sorted(FOLDER.glob("*.xz")), ids=lambda path: path.name)
def stored(request):
    return _read(request.param)


@pytest.mark.parametrize("version", range(1, migrations.VERSION + 1))
def test_each_format_has_stored_pickles(version):
    assert len(list(FOLDER.glob(f"format{version}-*.xz"))) >= 2


@pytest.mark.slow
def test_models_agree_with_statsmodels(stored):
    for name, (saved, expected) in stored["models"].items():
        result = pickle.loads(saved)
        assert_allclose(
            result.predict(expected["new"]), expected["predictions"], 1e-6, 0, err_msg=name
        )
        for figure in ("fittedvalues", "scale", "df_resid"):
            assert_allclose(getattr(result, figure), expected[figure], 1e-6, err_msg=name)
        again = pickle.loads(pickle.dumps(result))
        again.remove_data()
        assert_allclose(
            again.predict(expected["new"]), expected["predictions"], 1e-6, 0, err_msg=name
        )
        assert result.history["df_resid"].iloc[-1] == expected["df_resid"]
        assert_allclose(result.to_statsmodels().scale, expected["scale"], 1e-5, err_msg=name)


@cache
def _fit_afresh(name):
    """Today's fit of one of the tables and its predictions, for comparison with every file."""
    formula, data = TABLES[name]
    result = step(formula, data, start="full", max_steps=0)
    return result, result.predict(data)


def _row_labels(result):
    return repr(result.resid.index.tolist()).replace("None", "nan")


@pytest.mark.slow
def test_indexes_columns_and_levels(stored):
    for name, saved in stored["values"].items():
        formula, data = TABLES[name]
        result = pickle.loads(saved)
        fresh, fresh_predictions = _fit_afresh(name)
        assert _row_labels(result) == _row_labels(fresh), name
        assert result.resid.index.names == data.index.names
        if name == "column: float32" and fresh.df_resid > result.df_resid:
            # Format 1 took this column's rounding for a predictor, and a result stays as saved.
            fresh = smf.ols(formula, data.astype({"v": float})).fit()
            assert_allclose(result.predict(data), fresh.fittedvalues, 1e-6)
            continue
        assert_allclose(result.params, fresh.params, 1e-9, err_msg=name)
        assert_allclose(result.predict(data), fresh_predictions, 1e-9, err_msg=name)


@pytest.mark.parametrize("name", ["step", "chunks", "from moments"])
def test_step_results(stored, name):
    result = pickle.loads(stored["hald"][name])
    assert result.params.round(3).to_dict() == PARAMS
    assert result.history["term"].tolist() == ["", "x4", "x1", "x2", "x4"]
    assert result.history["f_value"].round(2).tolist()[1:] == [22.80, 108.22, 5.03, 1.86]
    first = result.candidates.query("step == 1")
    assert first["f_value"].round(2).tolist() == [12.60, 21.96, 4.40, 22.80]
    assert result.at_step(2).params.round(3).tolist() == [103.097, 1.440, -0.614]
    assert result.status.tolist() == ["selected"] * 2 + ["not selected"] * 2
    assert "x2" in str(result.summary())


def test_a_chosen_step(stored):
    result = pickle.loads(stored["hald"]["chosen"])
    assert len(result.selected) < 4 == len(result.at_step(-1).selected)
    pd.testing.assert_series_equal(result.resid, smf.ols(result.formula, HALD).fit().resid)


def test_moments(stored):
    moments = pickle.loads(stored["hald"]["moments"])
    assert_allclose(moments.cov, HALD.cov())
    assert_allclose((moments + moments).mean, HALD.mean())
    assert step("y ~ .", moments, f_enter=4).params.round(3).to_dict() == PARAMS


def test_subset_results(stored):
    subsets = pickle.loads(stored["hald"]["subsets"])
    best = subsets.table.groupby("n_terms").first()
    assert best["cp"].round(1).tolist() == [442.9, 138.7, 2.7, 3.0, 5.0]
    assert subsets.best("cp").params.round(3).to_dict() == PARAMS
    assert len(subsets.table) == 16 and subsets.exact
    best, theirs = subsets.best("cp"), smf.ols("y ~ x1 + x2", HALD).fit()
    assert_allclose(best.predict(HALD[:3]), theirs.predict(HALD[:3]))
    assert_allclose(best.to_statsmodels().bse, theirs.bse)


def test_cross_validation_results(stored):
    validation = pickle.loads(stored["hald"]["validation"])
    left_out = [
        smf.ols(formula, HALD).fit().get_influence().resid_press ** 2
        for formula in ("y ~ x1", "y ~ x1 + x2")
    ]
    assert_allclose(validation.table["error"], np.mean(left_out, axis=1))
    assert_allclose(validation.folds["error"], left_out[1])
    assert_allclose(validation.score, left_out[1].mean())


def test_stability_results(stored):
    stability = pickle.loads(stored["hald"]["stability"])
    assert stability.coefficients["estimate"][list(PARAMS)].round(3).to_dict() == PARAMS
    assert stability.inclusion[["x1", "x2"]].tolist() == [1, 1]
    assert stability.models["count"].sum() == len(stability.params) == 20


@pytest.fixture(
    scope="module",
    params=sorted(set(FOLDER.glob("*.xz")) - set(FOLDER.glob("format1-*"))),
    ids=lambda path: path.name,
)
def since_format_2(request):
    return _read(request.param)["hald"]


def test_averaged_results(since_format_2):
    averaged = pickle.loads(since_format_2["averaged"])
    fits = [smf.ols(f"y ~ {' + '.join(terms) or 1}", HALD).fit() for terms in averaged.table.terms]
    counts = np.array([fit.df_model + 2 for fit in fits])
    aicc = [-2 * fit.llf for fit in fits] + 2 * counts * 13 / (13 - counts - 1)
    weights = np.exp(-aicc / 2) / np.exp(-aicc / 2).sum()
    assert len(fits) == 16
    assert_allclose(averaged.table["weight"], weights)
    assert_allclose(averaged.predict(HALD), weights @ [fit.fittedvalues for fit in fits])


def test_optimism_results(since_format_2):
    found, fit = pickle.loads(since_format_2["optimism"]), smf.ols("y ~ x1 + x2", HALD).fit()
    assert_allclose(found.table["apparent"], [fit.rsquared, fit.ssr / 13, 1])
    gaps = found.resamples["training"] - found.resamples["test"]
    assert len(gaps) == 20
    assert_allclose(found.table["corrected"], found.table["apparent"] - gaps.mean())


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format[3-9]-*.xz")), ids=lambda p: p.name)
def test_what_format_3_added(path):
    results = {name: pickle.loads(saved) for name, saved in _read(path)["since format 3"].items()}
    small = pd.read_csv(FOLDER.parents[1] / "formula" / "small.csv")
    errors = small.y - results["rcs"].predict(small)
    assert errors @ errors == pytest.approx(41.783264)  # from R's rms

    robust = smf.ols("y ~ x1 + x2", HALD).fit(cov_type="HC1")
    assert_allclose(results["use_t"].conf_int(), robust.conf_int())

    (counts,) = results["level counts"]._problem.sample.design.level_counts.values()
    assert counts.tolist() == (HALD.x1 > 7).value_counts().sort_index().tolist()

    totals = HALD[["x1", "x2", "x3"]].sum()
    assert_allclose(results["class counts"].fittedvalues, [totals / totals.sum()] * len(HALD))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format[3-9]-*.xz")), ids=lambda p: p.name)
def test_results_on_missing_values(path):
    results = {name: pickle.loads(saved) for name, saved in _read(path)["since format 3"].items()}
    data = incomplete(60)
    marked = data.assign(x=data.x.fillna(0), unknown=data.x.isna(), g=data.g.fillna("unknown"))
    expected = smf.ols("y ~ x + unknown + g", marked).fit().fittedvalues
    assert_allclose(results["indicator"].predict(data), expected)

    fits = [smf.ols("y ~ x + z", table).fit() for table in results["imputations"]]
    estimates = np.array([fit.params for fit in fits])
    within = np.mean([fit.bse**2 for fit in fits], axis=0)
    total = within + (1 + 1 / len(fits)) * estimates.var(axis=0, ddof=1)
    for name in ("pooled", "pooled, no rows"):
        assert_allclose(results[name].params, estimates.mean(axis=0))
        assert_allclose(results[name].bse ** 2, total)

    weighted = smf.wls("y ~ x1", HALD[:9], weights=HALD.x2[:9]).fit()
    assert_allclose(results["weights column"].refit(HALD[:9]).params, weighted.params)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format[3-9]-*.xz")), ids=lambda p: p.name)
def test_reports(path):
    results = {name: pickle.loads(saved) for name, saved in _read(path)["since format 3"].items()}
    assert "The 4 candidates were x1, x2, x3 and x4" in results["refit"].report().to_markdown()
    report = results["report"]
    assert_allclose(report.table.estimate, smf.ols("y ~ x1 + x2", HALD).fit().params[1:])
    assert "Unadjusted" in str(report)


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format[2-9]-*.xz")), ids=lambda p: p.name)
def test_stored_results_of_every_kind_can_be_reported(path):
    for whole, without_rows in _read(path)["kinds"].values():
        expected = pickle.loads(whole).report().table.estimate
        assert expected.notna().any()
        assert_allclose(pickle.loads(without_rows).report().table.estimate, expected)
