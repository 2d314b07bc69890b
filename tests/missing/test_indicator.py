"""missing="indicator", against fits to columns that were filled and marked by hand."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import stepformula as sf
from stepformula.sklearn import StepwiseClassifier, StepwiseRegressor, StepwiseSelector
from tests.missing.cases import KINDS, fit_with_statsmodels, incomplete

DATA = incomplete()
WHOLE = {"missing": "indicator", "start": "full", "max_steps": 0}


def by_hand(data, fill=0.0):
    """The table with x and u filled, their 0/1 columns x_m and u_m, and a level "zz" of g."""
    marked = data.assign(x_m=data.x.isna() * 1.0, u_m=data.u.isna() * 1.0)
    return marked.fillna({"x": fill, "u": fill, "g": "zz"})


def in_chunks(data, size):
    return lambda: (data.iloc[start : start + size] for start in range(0, len(data), size))


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_fits_the_filled_and_marked_columns(kind):
    response, family = KINDS[kind]
    result = sf.step(f"{response} ~ x + z + g", DATA, family=family, **WHOLE)
    columns = patsy.dmatrix("g + x + x_m + z", by_hand(DATA, DATA.x.mean()))[:, 1:]
    slopes, covariance, _, _ = fit_with_statsmodels(kind, DATA, columns)

    names = ["g[T.b]", "g[T.c]", "g[T.missing]", "x", "x[missing]", "z"]
    assert result.nobs == len(DATA)
    np.testing.assert_allclose(np.ravel(result.params.loc[names]), slopes, atol=1e-5)
    np.testing.assert_allclose(np.ravel(result.bse.loc[names]) ** 2, covariance.diagonal(), 1e-3)
    assert not np.isnan(np.asarray(result.predict(DATA))).any()
    np.testing.assert_allclose(result.predict(DATA), result.fittedvalues)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).predict(DATA), result.predict())


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x * g", "(x + x_m) * g"),
        ("x * u", "(x + x_m) * (u + u_m)"),
        ("0 + g + x", "0 + g + x + x_m"),
        ("0 + x:g", "0 + (x + x_m):g"),
        ("log(x) + z", "np.log(x) + x_m + z"),
        ("center(x) * z", "(x + x_m) * z"),
        ("poly(x, 3)", "x + I(x**2) + I(x**3) + x_m"),
        ("x + I(x**2)", "x + I(x**2) + x_m"),
        ("I(x * u)", "I(x * u * (1 - x_m) * (1 - u_m)) + I(x_m + u_m > 0)"),
        ("I(x > 5)", "I(x > 5) + x_m"),
        ("C(g, Sum) + C(g, Poly):z", "g + g:z"),
        ("C(g, [[1], [2], [4]])", "g.map({'a': 1, 'b': 2, 'c': 4, 'zz': 0}) + I(g == 'zz')"),
    ],
)
def test_transforms_and_interactions_do_not_depend_on_the_filling(ours, theirs):
    result = sf.step(f"y ~ {ours}", DATA, **WHOLE)
    expected = smf.ols(f"y ~ {theirs}", by_hand(DATA, fill=1.0)).fit()
    assert result.df_resid == expected.df_resid
    np.testing.assert_allclose(result.fittedvalues, expected.fittedvalues, atol=1e-9)
    np.testing.assert_allclose(result.to_statsmodels().predict(DATA), result.predict(), atol=1e-9)
    # A row alone has columns without any value, whose types cannot be seen.
    for row in DATA.isna().drop_duplicates().index:
        alone = DATA.loc[[row]].astype(object).where(DATA.notna(), None).to_dict("list")
        assert result.predict(alone).item() == pytest.approx(expected.fittedvalues[row])


def test_a_spline_has_its_knots_from_the_observed_values():
    result = sf.step("y ~ bs(x, df=5)", DATA, **WHOLE)
    observed = DATA.dropna(subset="x")
    expected = smf.ols("y ~ bs(x, df=5)", observed).fit().fittedvalues
    expected = expected.reindex(DATA.index, fill_value=DATA.y[DATA.x.isna()].mean())
    np.testing.assert_allclose(result.fittedvalues, expected)
    assert result.params.index[-2:].tolist() == ["bs(x, df=5)[4]", "bs(x, df=5)[missing]"]
    assert result.predict({"x": [None]}).item() == pytest.approx(expected[DATA.x.isna()].iloc[0])


def test_a_number_and_its_indicator_move_as_one_term():
    result = sf.step("y ~ x + z + u + g", DATA, missing="indicator", criterion="bic")
    assert result.selected == ["x", "z", "g"]
    assert result.history.set_index("term").df.to_dict() == {"": 0, "x": 2, "z": 1, "g": 3}
    assert result.bic == pytest.approx(smf.ols("y ~ x + x_m + z + g", by_hand(DATA)).fit().bic)
    assert "Rows kept by missing='indicator'" in str(result.summary())


def test_the_mean_is_weighted_as_the_rows_are():
    weighted = sf.step("y ~ x + g", DATA, freq_weights="n", **WHOLE)
    repeated = sf.step("y ~ x + g", DATA.loc[DATA.index.repeat(DATA.n)], **WHOLE)
    pd.testing.assert_series_equal(weighted.params, repeated.params)


def test_a_level_called_missing_is_not_a_missing_value():
    data = DATA.assign(g=DATA.g.replace("b", "missing"))
    result = sf.step("y ~ 0 + C(g)", data, **WHOLE)
    assert result.params["C(g)[missing]"] == pytest.approx(DATA.y[DATA.g == "b"].mean())
    assert result.params["C(g)[(missing)]"] == pytest.approx(DATA.y[DATA.g.isna()].mean())


def test_the_label_of_the_missing_level_is_no_value_of_new_data():
    with pytest.raises(sf.StepFormulaError, match="'missing', which the fit never saw"):
        sf.step("y ~ g", DATA, **WHOLE).predict({"g": ["missing"]})


@pytest.mark.parametrize("dtype", ["category", "boolean", "Int64", "Float32", "string"])
def test_column_types(dtype):
    values = DATA.g if dtype in ("category", "string") else DATA.g.map({"a": 0, "b": 1, "c": 1})
    data = DATA.assign(v=values.astype(dtype))
    result = sf.step("y ~ v", data, **WHOLE)
    expected = DATA.y.groupby(values.fillna(-1 if values.dtype == float else "")).transform("mean")
    np.testing.assert_allclose(result.predict(data), expected)


def test_rows_without_a_response_or_an_offset_are_dropped():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 40), w=DATA.w.mask(DATA.index == 50))
    with pytest.warns(sf.StepFormulaWarning, match="41 of 300.*without its response"):
        result = sf.step("y ~ x + offset(w)", data, **WHOLE)
    assert result.nobs == 259
    assert result.predict(data).isna().tolist() == (data.index == 50).tolist()


def test_columns_with_no_value_or_with_one():
    data = DATA.assign(empty=np.nan, flag=np.where(DATA.z > 0, 0.1, np.nan))
    result = sf.step("y ~ empty + flag", data, missing="indicator")
    assert result.status.tolist() == ["collinear", "selected"]
    assert result.ssr == pytest.approx(smf.ols("y ~ I(z > 0)", DATA).fit().ssr)


def test_a_few_rare_values_are_no_identifier_but_many_are():
    rare = pd.Series([*"pqrstv"]).reindex(DATA.index)
    assert sf.step("y ~ rare", DATA.assign(rare=rare), **WHOLE).df_model == 6
    ids = pd.Series([f"id{row}x" for row in range(100)]).reindex(DATA.index)
    with pytest.raises(sf.StepFormulaError, match="identifier"):
        sf.step("y ~ ids", DATA.assign(ids=ids), **WHOLE)


def test_a_missing_stratum_is_a_stratum():
    result = sf.step("Surv(time, event) ~ z + strata(g)", DATA, **WHOLE)
    strata = DATA.g.fillna("zz")
    expected = sm.PHReg(DATA.time, DATA[["z"]], DATA.event, strata=strata, ties="efron").fit()
    np.testing.assert_allclose(result.params, expected.params)
    curves = result.predict_survival(times=[1])
    assert curves.notna().all(axis=None)
    pd.testing.assert_frame_equal(result.predict_survival(DATA, [1]), curves)


def test_an_absorbed_factor_with_missing_values():
    data = incomplete(3000)
    data["site"] = pd.Series(np.arange(3000) % 250).astype(str).radd("s").mask(data.index % 7 == 0)
    result = pickle.loads(pickle.dumps(sf.step("y ~ force(site) + x", data, **WHOLE)))
    expected = smf.ols("y ~ site + x + x_m", by_hand(data).fillna({"site": "zz"})).fit()
    np.testing.assert_allclose(result.predict(data), expected.fittedvalues)


@pytest.mark.parametrize("column", ["z", "h"])
def test_a_missing_value_that_the_fit_never_saw_is_an_unseen_level(column):
    data = DATA.assign(h=np.where(DATA.n > 1, "p", "q"))
    result = sf.step("y ~ x + z + h", data, **WHOLE)
    new = data.head(2).assign(**{column: [None, data[column][1]]})
    with pytest.raises(sf.StepFormulaError, match=f"'{column}' is missing in 1 row.*'average'"):
        result.predict(new)
    assert result.predict(new, unseen="nan").isna().tolist() == [True, False]

    at_every_value = data.loc[[0] * len(data)].assign(**{column: data[column].to_numpy()})
    expected = [result.predict(at_every_value).mean(), result.fittedvalues[1]]
    np.testing.assert_allclose(result.predict(new, unseen="average"), expected)
    assert new[column].isna()[0]


def test_a_value_outside_the_bins_is_not_taken_for_missing_in_silence():
    result = sf.step("y ~ cut(x, 3)", DATA, **WHOLE)
    with pytest.warns(sf.StepFormulaWarning, match="undefined in 1 row"):
        result.predict({"x": [99, None]})


def test_a_search_from_the_result_keeps_the_indicators():
    result = sf.step("y ~ x + g + u", DATA, **WHOLE)
    assert sf.step(result).nobs == sf.best_subsets(result, criterion="aic").best().nobs == 300
    with pytest.warns(sf.StepFormulaWarning, match="are dropped"):
        assert sf.step(result, missing="drop").nobs == len(DATA.dropna())


@pytest.mark.parametrize("family", [None, "poisson"])
def test_subsets_and_their_average(family):
    found = sf.all_subsets("count ~ x + g + u", DATA, missing="indicator", family=family)
    for terms, aic in zip(found.table.terms, found.table.aic):
        right = " + ".join(["1", *terms, *(f"{term}_m" for term in terms if term != "g")])
        glm_family = sm.families.Poisson() if family else sm.families.Gaussian()
        assert aic == pytest.approx(
            smf.glm(f"count ~ {right}", by_hand(DATA), family=glm_family).fit().aic
        )
    assert found.average().predict(DATA).notna().all()


def test_folds_predict_as_a_fit_to_their_rows_would():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 3))  # so the first fold has never seen these
    folds = [(data.index[100:], data.index[:100]), (data.index[:200], data.index[200:])]
    found = sf.cross_validate("y ~ x + z + g", data, cv=folds, missing="indicator")
    errors = []
    for train, test in folds:
        result = sf.step("y ~ x + z + g", data.loc[train], missing="indicator")
        errors.append((data.y - result.predict(data.loc[test], unseen="average")).dropna() ** 2)
    assert found.score == pytest.approx(np.mean(errors))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "logistic", "cox"])
def test_resampling_uses_every_row(kind):
    response, family = KINDS[kind]
    options = {"family": family, "n_resamples": 5, "random_state": 0}
    marked = by_hand(DATA, DATA.x.mean())
    ours = sf.validate(f"{response} ~ x + z + g", DATA, missing="indicator", **options)
    theirs = sf.validate(f"{response} ~ x + x_m + z + g", marked, together=["x", "x_m"], **options)
    pd.testing.assert_frame_equal(ours.table, theirs.table, atol=1e-7)
    assert (
        "x[missing]" in sf.stability(f"{response} ~ x", DATA, missing="indicator", **options).params
    )


def test_validation_rows_may_be_incomplete():
    held_out = incomplete(seed=5)
    result = sf.step("y ~ x + z + g", DATA, missing="indicator", validation=held_out)
    error = ((held_out.y - result.predict(held_out)) ** 2).mean()
    assert result.history.validation_error[result.chosen_step] == pytest.approx(error)


@pytest.mark.parametrize("order", ["x", "g", "u"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x * g + u * x + z", {}),
        ("y ~ 0 + x:g + poly(u, 2, raw=True) + C(g, Sum)", {"weights": "w"}),
        ("y ~ poly(x, 2) + I(u > 0) * log(x)", {"freq_weights": "n"}),
        pytest.param("count ~ x * g + poly(u, 2)", {"family": "poisson"}, marks=pytest.mark.slow),
    ],
)
def test_chunks_agree_with_memory(formula, options, order):
    # Sorting gives chunks that have no missing value of a column, and chunks that have no other.
    for position in ("first", "last"):
        data = DATA.sort_values(order, na_position=position)
        expected = sf.step(formula, data, **WHOLE, **options)
        found = sf.step(formula, in_chunks(data, 20), **WHOLE, **options)
        pd.testing.assert_series_equal(found.params, expected.params, atol=1e-8)
        pd.testing.assert_series_equal(found.bse, expected.bse, atol=1e-8)
        np.testing.assert_allclose(found.predict(DATA), expected.predict(DATA))


def test_a_file_is_read_in_one_pass(tmp_path):
    DATA.sort_values("g").to_csv(tmp_path / "data.csv", index=False)
    with pd.read_csv(tmp_path / "data.csv", chunksize=25) as chunks:
        found = sf.step("y ~ x + z + u + g", chunks, missing="indicator")
    expected = sf.step("y ~ x + z + u + g", DATA, missing="indicator")
    pd.testing.assert_series_equal(found.params, expected.params)


def test_moments_refuse_it():
    with pytest.raises(sf.StepFormulaError, match="Moments has no rows"):
        sf.step("y ~ z", sf.Moments.from_frame(DATA[["y", "z"]]), missing="indicator")


def test_the_estimators():
    features = DATA[["x", "z", "u"]]
    expected = sf.step("y ~ x + z + u", DATA, missing="indicator")
    for X in (features, features.to_numpy()):
        regressor = StepwiseRegressor(missing="indicator").fit(X, DATA.y)
        np.testing.assert_allclose(regressor.predict(X), expected.fittedvalues)
        assert StepwiseSelector(missing="indicator").fit_transform(X, DATA.y).shape == (300, 2)

    classifier = StepwiseClassifier(missing="indicator").fit(features, DATA.event)
    expected = sf.step("event ~ x + z + u", DATA, missing="indicator", family="binomial")
    np.testing.assert_allclose(classifier.predict_proba(features)[:, 1], expected.fittedvalues)
    with pytest.warns(sf.StepFormulaWarning, match="'z' has missing values"):
        assert len(classifier.predict(features.assign(z=np.nan))) == 300


@pytest.mark.parametrize("in_chunks", [False, True])
def test_a_value_that_an_expression_cannot_compute_is_warned_of(in_chunks):
    data = incomplete()
    data.loc[data.x.dropna().index[:7], "x"] = -99
    with pytest.warns(sf.StepFormulaWarning, match=r"'log\(x\)' is undefined in 7 rows"):
        sf.step("y ~ log(x)", [data[:99], data[99:]] if in_chunks else data, missing="indicator")
