"""`Moments`: how it is made, checked and pooled, and that a search on it is that on the rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import (
    Moments,
    StepFormulaError,
    StepFormulaWarning,
    Stepper,
    all_subsets,
    best_subsets,
    datasets,
    step,
)
from tests.data.cases import assert_same, awkward

HALD = datasets.hald()
MEAN, COV = HALD.mean(), HALD.cov()
MOMENTS = Moments(MEAN, COV, 13)
NUMERIC = awkward()[["x", "z", "u", "far", "k", "w", "n", "y"]]


def of(frame):
    return Moments(frame.mean(), frame.cov(), len(frame))


def test_published_hald_model():
    result = step("y ~ .", MOMENTS, f_enter=4, f_remove=2)
    np.testing.assert_allclose(result.params, [52.577, 1.4683, 0.66225], rtol=5e-5)
    np.testing.assert_allclose(result.bse, [2.2862, 0.12130, 0.045855], rtol=5e-5)


@pytest.mark.parametrize("engine", ["auto", "sweep", "qr"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ .", {"f_enter": 4}),
        ("y ~ .", {"direction": "backward", "criterion": "cp"}),
        ("y ~ 0 + .", {"criterion": "bic"}),
        ("y ~ x4 + x1 + offset(x2)", {}),
        ("x3 ~ force(y) + x1 + exclude(log(x2)) + exclude(x1:x4)", {}),
        ("y ~ .", {"tolerance": 0.1}),
        ("y ~ 1", {}),
    ],
)
def test_gives_what_the_rows_give(formula, options, engine):
    found, expected = (step(formula, data, engine=engine, **options) for data in (MOMENTS, HALD))
    assert_same(found, expected)
    pd.testing.assert_series_equal(found.predict(HALD), expected.predict(HALD), rtol=1e-9)


def test_tables_that_need_no_rows():
    found, expected = (step("y ~ .", data, f_enter=4) for data in (MOMENTS, HALD))
    for name in ("add1", "drop1", "anova", "conf_int", "cov_params"):
        pd.testing.assert_frame_equal(getattr(found, name)(), getattr(expected, name)(), rtol=1e-9)
    pd.testing.assert_frame_equal(
        *(r.get_prediction(HALD).summary_frame() for r in (found, expected)), rtol=1e-9
    )
    assert "52.577" in str(found.summary())


@pytest.mark.parametrize("name", ["resid", "fittedvalues", "press", "predict", "to_statsmodels"])
def test_what_needs_rows_says_so(name):
    with pytest.raises(StepFormulaError, match="needs the rows.*Moments"):
        getattr(step("y ~ .", MOMENTS), name)()


def test_other_entry_points():
    assert Stepper("y ~ .", MOMENTS).step().term == "x4"
    for search in (all_subsets, best_subsets):
        found, expected = (search("y ~ .", data).table for data in (MOMENTS, HALD))
        pd.testing.assert_frame_equal(found, expected, rtol=1e-9)


def test_labels_are_matched_and_input_is_copied():
    mean, cov = MEAN.iloc[::-1].copy(), COV.iloc[[2, 0, 4, 1, 3]].copy()
    moments = Moments(mean, cov, 13)
    mean[:], cov.iloc[:] = 0.0, 0.0
    pd.testing.assert_frame_equal(moments.cov.loc[COV.index, COV.columns], COV)
    for given in [(MEAN.to_dict(), COV.to_numpy()), (MEAN.to_numpy(), COV.reset_index(drop=True))]:
        pd.testing.assert_series_equal(Moments(*given, 13).mean, MEAN)
        pd.testing.assert_frame_equal(Moments(*given, 13).cov, COV)


def test_integer_and_odd_labels():
    frame = HALD.set_axis([0, 1, "a b", "class", "y"], axis=1)
    assert_same(step("y ~ .", of(frame)), step("y ~ .", frame))


@pytest.mark.parametrize("mask", [np.ones((5, 5)), np.tri(5), np.tri(5, k=-1), np.tri(5).T])
def test_from_a_correlation_table(mask):
    moments = Moments.from_correlation(MEAN, HALD.std(), HALD.corr().where(mask > 0), 13)
    assert_same(step("y ~ .", moments), step("y ~ .", HALD))


def test_correlations_alone_give_standardised_coefficients():
    moments = Moments.from_correlation(0, 1, HALD.corr(), 13)
    assert_same(step("y ~ .", moments), step("y ~ .", (HALD - MEAN) / HALD.std()))


@pytest.mark.parametrize(
    "weights", [{}, {"weights": "w"}, {"freq_weights": "n"}, {"weights": "w", "freq_weights": "n"}]
)
@pytest.mark.parametrize("formula", ["y ~ .", "y ~ 0 + x + z + k"])
def test_from_a_frame_and_pooled(weights, formula):
    expected = step(formula, NUMERIC, direction="backward", **weights)
    whole = Moments.from_frame(NUMERIC, **weights)
    first = Moments.from_frame(NUMERIC[:100], **weights)
    second = Moments.from_frame(NUMERIC.iloc[100:, ::-1], **weights)
    for moments in (whole, first + second, sum([first, second]), pickle.loads(pickle.dumps(whole))):
        assert_same(step(formula, moments, direction="backward"), expected)


def test_weighted_moments_against_statsmodels_and_numpy():
    frame = NUMERIC.dropna().query("w > 0")
    found = step("y ~ force(x + z)", Moments.from_frame(frame, weights=frame.w))
    expected = smf.wls("y ~ x + z", frame, weights=frame.w).fit()
    np.testing.assert_allclose([*found.bse, found.llf], [*expected.bse, expected.llf], rtol=1e-10)
    counted = Moments.from_frame(frame, freq_weights="n")
    assert counted.nobs == frame.n.sum()
    np.testing.assert_allclose(
        counted.cov, np.cov(frame.drop(columns="n").T, fweights=frame.n), rtol=1e-9
    )


def test_ill_conditioned_but_definite_needs_no_warning():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(200, 3)), columns=["a", "b", "y"])
    frame["b"] = frame.a + 1e-4 * frame.b
    found, expected = (step("y ~ force(a + b)", data) for data in (of(frame), frame))
    assert_same(found, expected, rtol=1e-6)


def test_a_singular_matrix_finds_the_collinear_term():
    frame = HALD.assign(both=HALD.x1 + HALD.x2)
    with pytest.warns(StepFormulaWarning, match="'x1', 'x2', 'both' are linearly dependent"):
        found = step("y ~ force(x1 + x2) + .", of(frame))
    assert found.status["both"] == "collinear"
    assert_same(found, step("y ~ force(x1 + x2) + .", frame), rtol=1e-8)
    assert step("y ~ x1 + x2", of(frame)).selected == ["x1", "x2"]  # no warning: that part is fine


def test_more_columns_than_observations():
    frame = pd.DataFrame(np.random.default_rng(2).normal(size=(12, 30))).rename(columns={0: "y"})
    with pytest.warns(StepFormulaWarning, match="not positive definite"):
        found = step("y ~ .", of(frame), max_terms=4)
    assert_same(found, step("y ~ .", frame, max_terms=4))


@pytest.mark.parametrize("engine", ["auto", "sweep", "qr"])
@pytest.mark.parametrize("seed", range(8))
def test_an_impossible_matrix_never_gives_a_negative_sum_of_squares(seed, engine):
    table = np.triu(np.random.default_rng(seed).uniform(-0.95, 0.95, (6, 6)), 1)
    table += table.T + np.eye(6)
    assert np.linalg.eigvalsh(table)[0] < 0
    moments = Moments(dict.fromkeys("abcdey", 1.0), table, 50)
    with pytest.warns(StepFormulaWarning, match="not positive definite: no sample"):
        result = step("y ~ .", moments, engine=engine)
    with pytest.warns(StepFormulaWarning, match="not positive definite"):
        subsets = all_subsets("y ~ .", moments)
    assert result.history.ssr[0] == pytest.approx(49)
    for sums in (result.history.ssr, result.candidates.ss_change.dropna(), subsets.table.ssr):
        assert (sums >= 0).all()


def changed(table, row, column, value):
    table = table.copy()
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Moments(MEAN, changed(COV, "x1", "y", 1), 13), "not symmetric: 'x1' with 'y'"),
        (lambda: Moments(MEAN, changed(COV, "x2", "x2", 0), 13), "variance of 'x2' is not pos"),
        (lambda: Moments(MEAN, changed(COV, "x2", "y", np.nan), 13), "missing or infinite"),
        (lambda: Moments(MEAN.rename({"x1": "q"}), COV, 13), "lacks 'q' and alone has 'x1'"),
        (lambda: Moments(MEAN, COV.rename({"x1": "q"}), 13), "index lacks 'x1'"),
        (lambda: Moments(MEAN.rename({"x1": "y"}), COV, 13), "duplicate"),
        (lambda: Moments(MEAN.to_numpy(), COV.to_numpy(), 13), "needs the columns' names"),
        (lambda: Moments(MEAN, np.eye(4), 13), r"shape \(5, 5\)"),
        (lambda: Moments(COV, MEAN, 13), "mean: expected the shape"),
        (lambda: Moments(MEAN * np.nan, COV, 13), "mean: it is missing"),
        (lambda: Moments({"y": "high"}, [[1]], 13), "mean: expected a table of numbers"),
        (lambda: Moments(MEAN, COV, 1), "nobs"),
        (lambda: Moments(MEAN, COV, "13"), "nobs"),
        (lambda: Moments.from_correlation(MEAN, 1, COV, 13), "diagonal must be 1"),
        (lambda: Moments.from_correlation(MEAN, -1, HALD.corr(), 13), "std: it must be positive"),
        (lambda: Moments.from_correlation({"a": 0, "y": 0}, 1, [[1, 2], [2, 1]], 9), "-1 to 1"),
        (lambda: Moments.from_frame(awkward()), "'g' is not numeric"),
        (lambda: Moments.from_frame(HALD.assign(c=0.1)), "variance of 'c'"),
        (lambda: Moments.from_frame(HALD.assign(c=np.inf)), "'c' has infinite"),
        (lambda: Moments.from_frame(HALD[:1]), "at least 2"),
        (lambda: MOMENTS + of(HALD.drop(columns="x3")), "second sample lacks 'x3'"),
        (lambda: step("y ~ x1 * x2", MOMENTS), "'x1:x2' needs the rows"),
        (lambda: step("log(y) ~ C(x1)", MOMENTS), r"'log\(y\)', 'C\(x1\)' need the rows"),
        (lambda: step("y ~ x1 + offset(log(x2))", MOMENTS), r"'log\(x2\)' needs the rows"),
        (lambda: step("y ~ x9", MOMENTS), "'x9' is not a column"),
        (lambda: step("y ~ .", MOMENTS, weights="x1"), "weights: Moments has no rows"),
        (lambda: step("y ~ .", MOMENTS, freq_weights="x1"), "freq_weights: Moments has no rows"),
        (lambda: step("y ~ .", MOMENTS, family="poisson"), "family: a GLM needs the rows"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(StepFormulaError, match=message) as caught:
        call()
    assert isinstance(caught.value, ValueError)
