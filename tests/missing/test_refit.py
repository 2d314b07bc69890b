"""`refit`, and the notes and warnings on dropped rows that lead to it."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stepformula as sf
from stepformula.formula.evaluate import missing_patterns
from tests.missing.cases import KINDS, complete, fit_with_statsmodels, imputed, incomplete

DATA = incomplete(columns="xu", share=0.04)
OTHER = complete(200, seed=7)
WHOLE = {"start": "full", "max_steps": 0}


def notes_of(result):
    return " ".join(str(result.summary()).split())


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_gains_the_rows_that_lack_only_other_terms(kind):
    response, family = KINDS[kind]
    result = sf.step(f"{response} ~ x + z + u", DATA, family=family, start="x + z", max_steps=0)
    rows = DATA.dropna(subset="x")
    assert f"Of those, {len(rows) - result.nobs:.0f} have all the selected" in notes_of(result)

    refitted = result.refit(DATA)
    slopes, covariance, _, _ = fit_with_statsmodels(kind, rows, rows[["x", "z"]])
    assert (refitted.nobs, refitted.formula) == (len(rows), result.formula)
    np.testing.assert_allclose(np.ravel(refitted.params.loc[["x", "z"]]), slopes, atol=1e-5)
    bse = np.ravel(refitted.bse.loc[["x", "z"]])
    np.testing.assert_allclose(bse**2, covariance.diagonal(), 1e-3)
    assert "would use them" not in notes_of(refitted)
    assert refitted.drop1().index.tolist() == ["x", "z"]
    assert notes_of(pickle.loads(pickle.dumps(refitted))) == notes_of(refitted)


def test_weights_offsets_and_clusters_come_from_the_new_table():
    options = {"family": "poisson", "weights": DATA.w, "cov_type": "cluster"}
    formula = "count ~ force(x) + g + offset(log(n))"
    result = sf.step(formula, DATA, cov_kwds={"groups": "firm"}, **options, **WHOLE)
    result.remove_data()
    refitted = pickle.loads(pickle.dumps(result)).refit(OTHER)
    model = smf.glm(
        "count ~ x + g", OTHER, family=sm.families.Poisson(), exposure=OTHER.n, var_weights=OTHER.w
    )
    with warnings.catch_warnings(action="ignore"):
        expected = model.fit(cov_type="cluster", cov_kwds={"groups": OTHER.firm}, tol=1e-13)
    pd.testing.assert_series_equal(refitted.params, expected.params)
    pd.testing.assert_series_equal(refitted.bse, expected.bse)
    assert refitted.status.tolist() == ["forced", "selected"]


def test_ties_and_strata_are_kept():
    other = OTHER.assign(time=OTHER.time.round(1))
    result = sf.step("Surv(time, event) ~ z + strata(g)", DATA, ties="breslow")
    expected = sm.PHReg(other.time, other[["z"]], other.event, strata=other.g).fit()
    np.testing.assert_allclose(result.refit(other).params, expected.params)


def test_knots_and_levels_are_learned_afresh():
    other = OTHER.assign(x=OTHER.x * 2, g=OTHER.g.replace("a", "d"))
    formula = "y ~ 0 + g + bs(x, df=4) + center(z)"
    refitted = sf.step(formula, DATA, **WHOLE).refit(other)
    pd.testing.assert_series_equal(refitted.params, smf.ols(formula, other).fit().params)


def test_arrays_of_weights_serve_only_for_their_own_table():
    weights = DATA.w.to_numpy()
    result = sf.step("y ~ z + u", DATA, weights=weights, criterion="bic")
    assert result.refit(DATA).ssr == pytest.approx(
        smf.wls("y ~ z", DATA, weights=weights).fit().ssr
    )
    with pytest.raises(sf.StepFormulaError, match=r"refit\(data, weights=...\)"):
        result.refit(complete(300, seed=3))
    expected = smf.wls("y ~ z", OTHER, weights=OTHER.w).fit()
    assert result.refit(OTHER, weights="w").ssr == pytest.approx(expected.ssr)
    assert result.refit(OTHER, weights=None).ssr == pytest.approx(smf.ols("y ~ z", OTHER).fit().ssr)


def test_weights_that_went_into_moments_are_not_forgotten():
    for option in ({"weights": "w"}, {"freq_weights": "n"}):
        moments = sf.Moments.from_frame(OTHER[["y", "z", "w", "n"]], **option)
        with pytest.raises(sf.StepFormulaError, match="not a named column"):
            sf.step("y ~ z", moments).refit(OTHER)
    assert sf.step("y ~ z", sf.Moments.from_frame(OTHER[["y", "z"]])).refit(DATA).nobs == 300


def test_the_callers_names_keep_their_meaning():
    names = {"cutoff": 5, "outside": DATA.z.to_numpy()}
    result = sf.step("y ~ I(x > cutoff) + outside", DATA, eval_env=names, **WHOLE)
    other = complete(300, seed=3)
    with pytest.raises(sf.StepFormulaError, match="'outside' from outside the data"):
        result.refit(other)
    refitted = result.refit(other.assign(outside=other.z, cutoff=0))
    assert refitted.ssr == pytest.approx(smf.ols("y ~ I(x > 5) + z", other).fit().ssr)


def test_a_subset_is_lifted_with_a_warning():
    result = sf.step("y ~ z", OTHER, subset="n > 1")
    with pytest.warns(sf.StepFormulaWarning, match="on all 200. Pass subset="):
        assert result.refit(OTHER).nobs == 200
    assert result.refit(OTHER, subset=None).nobs == 200
    limit = 2  # noqa: F841
    assert result.refit(OTHER, subset="n > limit").nobs == (OTHER.n > 2).sum()


def test_other_sources_and_results():
    result = sf.best_subsets("y ~ x + z + u", DATA, criterion="bic", weights="w").best()
    expected = smf.wls("y ~ x + z", OTHER, weights=OTHER.w).fit().params
    for data in (OTHER, OTHER.to_dict("list"), [OTHER[:90], OTHER[90:]]):
        pd.testing.assert_series_equal(result.refit(data).params, expected)

    imputations = sf.Imputations(imputed())
    pooled = sf.step("y ~ x + z", imputations, weights="w", **WHOLE)
    pd.testing.assert_series_equal(result.refit(imputations).fmi, pooled.fmi)
    pd.testing.assert_series_equal(pooled.refit(OTHER).params, expected)


def test_indicators_are_kept_or_replaced():
    result = sf.step("y ~ x", DATA, missing="indicator")
    assert result.refit(DATA).nobs == 300
    assert result.refit(DATA, missing="drop").nobs == DATA.x.count()


def test_what_goes_wrong_on_the_new_rows_is_named():
    result = sf.step("y ~ x + g", OTHER, signs={"x": "+"})
    with pytest.raises(sf.StepFormulaError, match="'x' is not a column"):
        result.refit(OTHER.drop(columns="x"))
    with pytest.raises(sf.StepFormulaError, match="no residual degrees of freedom"):
        result.refit(OTHER.groupby("g").head(1))
    with pytest.raises(sf.StepFormulaError, match="has no option 'criterion'"):
        result.refit(OTHER, criterion="bic")
    with pytest.warns(sf.StepFormulaWarning, match="'g' has a factor with one level"):
        assert result.refit(OTHER[OTHER.g == "a"]).selected == ["x"]
    with pytest.warns(sf.StepFormulaWarning, match="'x' has the other sign"):
        result.refit(OTHER.assign(x=-OTHER.x))
    with pytest.warns(sf.StepFormulaWarning, match="separated"):
        sf.step("event ~ z", OTHER, family="binomial").refit(OTHER.assign(event=OTHER.z > 0))


@pytest.mark.filterwarnings("ignore:.* rows are dropped")
@pytest.mark.parametrize("size", [300, 7])
def test_the_summary_counts_the_rows_that_a_refit_gains(size):
    data = incomplete(columns="xzuy", share=0.3)
    chunks = [data[start : start + size] for start in range(0, 300, size)]
    formula = "y ~ center(x) + z.fillna(0) + z + exp(u)"
    result = sf.step(formula, chunks, start="center(x) + z.fillna(0)", max_steps=0)
    gain = len(data.dropna(subset=["x", "y"])) - len(data.dropna())
    assert f"Of those, {gain} have all" in notes_of(result)


@pytest.mark.filterwarnings("ignore:.* rows are dropped")
def test_too_many_patterns_give_a_range(monkeypatch):
    monkeypatch.setattr(missing_patterns, "_MAX_PATTERNS", 2)
    data = incomplete(columns="xzu", share=0.3)
    result = sf.step("y ~ x + z + u", data, start="x + z", max_steps=0)
    dropped = 300 - len(data.dropna())
    counts = data[["x", "z"]].isna().sum()
    least = max(dropped - counts.sum(), 0)
    assert f"Of those, {least} to {dropped - counts.max()} have all" in notes_of(result)


def test_patterns_of_more_variables_than_fit_in_an_integer():
    masks = np.random.default_rng(0).random((100, 500)) < 0.005
    patterns = missing_patterns.count_patterns(dict(enumerate(masks)), masks.any(axis=0))
    expected = (masks.any(axis=0) & ~masks[[3, 40, 99]].any(axis=0)).sum()
    assert missing_patterns.count_complete_rows(patterns, [3, 40, 99]) == expected


LARGE = complete(2000).assign(answer=lambda data: np.where(data.event, "yes", "no"))


@pytest.mark.parametrize(
    ("response", "family", "is_lost", "difference"),
    [
        ("y", None, LARGE.y > 1, "the mean is"),
        ("I(y + 1e9)", None, LARGE.y > 1, "the mean is"),
        ("answer", "binomial", LARGE.event == 0, "the share of 'no' is 1 in them and 0.4"),
        ("cbind(count, n)", "binomial", LARGE["count"] > 4, "the share of 'count'"),
        ("C(grade)", "multinomial", LARGE.grade == 1, "the share of 1 is 1 in them"),
        ("Surv(time, event + 1)", None, LARGE.time > 2, "the rate of events"),
    ],
)
def test_few_dropped_rows_are_warned_of_if_their_response_differs(
    response, family, is_lost, difference
):
    data = LARGE.assign(z=LARGE.z.mask(is_lost & (is_lost.cumsum() <= 60)))
    with pytest.warns(sf.StepFormulaWarning, match="60 of 2,000") as caught:
        sf.step(f"{response} ~ z", data, family=family)
    (message,) = (str(warning.message) for warning in caught)
    for text in (difference, "refit(data)", "missing='indicator'", "Imputations"):
        assert text in message

    if family in (None, "binomial") and "Surv" not in response:
        with pytest.warns(sf.StepFormulaWarning) as caught:
            sf.step(f"{response} ~ z", [data[:50], data[50:]], family=family)
        assert [str(warning.message) for warning in caught] == [message]


@pytest.mark.slow
def test_rows_that_are_missing_at_random_draw_no_warning():
    rng = np.random.default_rng(0)
    data = LARGE[:400].assign(skewed=np.exp(2 * LARGE.y[:400]), rare=LARGE.y[:400] > 2.5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for n_lost in [1, 3, 5, 10, 35] * 20:
            is_lost = rng.permutation(400) < n_lost
            for response in ("y", "skewed", "rare"):
                sf.step(f"{response} ~ z", data.assign(z=data.z.mask(is_lost)))
    assert len(caught) <= 1


def test_a_refit_does_not_advise_a_refit_or_mark_imputed_values():
    data = incomplete()
    result = sf.step("y ~ force(x)", data, missing="indicator")
    with pytest.warns(sf.StepFormulaWarning, match="rows are dropped") as caught:
        result.refit(data, missing="drop")
    assert "refit" not in str(caught[0].message)
    assert list(result.refit(sf.Imputations(imputed())).fmi.index) == ["Intercept", "x"]
