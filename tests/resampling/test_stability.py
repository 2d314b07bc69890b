"""stability(), against a plain loop of step() on the same resamples."""

import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, StepFormulaWarning, datasets, step
from stepformula.resampling import draws, stability
from tests.resampling import cases
from tests.resampling.cases import FORMULA, sample


def resamples(frame, count, seed):
    rng = np.random.default_rng(seed)
    return [frame.iloc[rng.integers(len(frame), size=len(frame))] for _ in range(count)]


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x0 + x1 + x2 + x3 + exclude(x4) + offset(t)", None, {"weights": "w"}),
        (FORMULA, None, {"force": "x1", "f_enter": 2}),
        (FORMULA, None, {"direction": "backward", "criterion": "cp", "engine": "qr"}),
        ("y ~ 0 + force(a) + x0 + x3", None, {}),
        ("y ~ force(a) + a:x0 + x3", None, {}),
        (FORMULA, "binomial", {"weights": "w"}),
        (FORMULA + " + offset(np.log(t))", "poisson", {}),
    ],
)
def test_equals_a_plain_loop_of_step_calls(formula, family, options):
    frame, options = sample(family=family), options | {"family": family}
    found = stability(formula, frame, 12, random_state=4, **options)
    results = [step(formula, drawn, **options) for drawn in resamples(frame, 12, 4)]
    original = step(formula, frame, **options)
    assert found.selected == original.selected
    shares = {t: np.mean([t in r.selected for r in results]) for t in original.status.index}
    assert found.inclusion.to_dict() == shares
    models = dict(zip(found.models.terms, found.models["count"]))
    assert models == Counter(tuple(result.selected) for result in results)
    assert found.models.share.is_monotonic_decreasing
    assert found.models.share.sum() == pytest.approx(1)

    params = pd.DataFrame([result.params for result in results])
    assert_allclose(found.params, params.reindex(columns=found.params.columns), rtol=1e-5)
    table = found.coefficients
    assert_allclose(table.estimate, original.params.reindex(table.index), rtol=1e-5)
    for name, column in params.items():
        values, row = column.dropna().to_numpy(), table.loc[name]
        expected = [len(values) / 12, values.mean(), *np.quantile(values, [0.025, 0.975])]
        assert_allclose(row[["inclusion", "mean", "lower", "upper"]], expected, rtol=1e-5)
        assert row.sign_agreement == max((values > 0).mean(), (values < 0).mean())
        assert len(values) == 1 or row["std"] == pytest.approx(values.std(ddof=1), rel=1e-4)


def test_the_spread_of_a_fixed_model_is_its_robust_standard_error():
    frame = sample(rows=600)
    found = stability("y ~ force(x0 + x2)", frame, 1000, random_state=0).coefficients
    assert_allclose(found["std"], smf.ols("y ~ x0 + x2", frame).fit().HC0_se, rtol=0.08)


@pytest.mark.parametrize("factor", ["a", "C(a, Treatment('rare'))", "C(a, Sum)"])
@pytest.mark.parametrize("intercept", ["1", "0"])
def test_a_coefficient_that_a_resample_does_not_determine_is_missing(factor, intercept):
    frame = sample()
    frame.loc[0, "a"] = "rare"
    model = smf.ols(f"y ~ {intercept} + x0 + {factor}", frame)
    found = stability(f"y ~ {intercept} + force(x0 + {factor})", frame, 10, random_state=0).params
    assert found.columns.tolist() == model.exog_names
    assert 0 < found.isna().any(axis=1).sum() < 10
    for row, drawn in zip(found.to_numpy(), resamples(frame, 10, 0)):
        x = model.exog[drawn.index]
        inverse = np.linalg.pinv(x, 1e-10)
        estimable = np.isclose(np.diag(inverse @ x), 1)
        assert_allclose(row, np.where(estimable, inverse @ drawn.y.to_numpy(), np.nan))


@pytest.mark.parametrize("family", [None, "poisson"])
def test_counts_are_resampled_as_repeated_rows_are(family):
    frame, options = sample(family=family), {"family": family, "weights": "w", "random_state": 1}
    frame.loc[2, "c"], frame.loc[7, "x0"] = 0, np.nan
    found = stability(FORMULA, frame, 8, freq_weights="c", **options)
    expected = stability(FORMULA, cases.repeated(frame), 8, **options)
    pd.testing.assert_frame_equal(found.params, expected.params)


def test_huge_counts_are_resampled_without_listing_them():
    frame = sample().assign(c=lambda d: d.c * draws._MAX_LISTED_OBSERVATIONS * 1000)
    found = stability("y ~ x0", frame, 400, freq_weights="c", random_state=0).coefficients
    robust = smf.ols("y ~ x0", cases.repeated(sample())).fit().HC0_se
    assert_allclose(
        found["std"], robust / np.sqrt(draws._MAX_LISTED_OBSERVATIONS * 1000), rtol=0.12
    )


def test_few_rows_and_many_columns():
    frame = cases.numeric(np.random.default_rng(0), 20, 50)
    found = stability("y ~ .", frame, 6, max_terms=3, random_state=0)
    expected = [step("y ~ .", drawn, max_terms=3).selected for drawn in resamples(frame, 6, 0)]
    assert sorted(found.models.terms) == sorted(map(tuple, expected))


@pytest.mark.parametrize(("formula", "names"), [("y ~ 1", ["Intercept"]), ("y ~ 0 + x4", ["x4"])])
def test_models_without_terms(formula, names):
    found = stability(formula, sample(), 5, criterion=1000, random_state=0)
    assert found.models.terms.tolist() == [()]
    assert found.coefficients.index.tolist() == names


def test_resamples_on_which_the_search_cannot_start_are_left_out():
    frame = datasets.hald()[:9]
    perfect = sum(drawn.index.nunique() <= 5 for drawn in resamples(frame, 30, 0))
    with pytest.warns(StepFormulaWarning, match=f"{perfect} of 30 resamples are left out"):
        found = stability("y ~ .", frame, 30, criterion="cp", random_state=0)
    assert found.n_resamples == 30 - perfect
    with pytest.raises(StepFormulaError, match="cannot start on any resample"):
        stability("y ~ .", cases.numeric(np.random.default_rng(0), 30, 27), 5, criterion="cp")


@pytest.mark.slow
def test_separation_gives_one_warning_and_no_coefficients():
    frame = sample().assign(y=lambda d: 1.0 * ((d.y > 3.2) | (d.a == "r")))
    frame.loc[exception := frame.index[frame.a == "r"][0], "y"] = 0.0
    separated = [exception not in drawn.index for drawn in resamples(frame, 20, 0)]
    with pytest.warns(StepFormulaWarning, match=f"In {sum(separated)} of 20 .* 'a'") as caught:
        found = stability("y ~ x0 + a", frame, 20, family="binomial", random_state=0)
    assert len(caught) == 1
    assert found.inclusion["a"] == 1
    assert found.params.Intercept.isna().tolist() == separated


def test_a_pickle_opens_whole():
    found = stability(FORMULA, sample(), 5)
    loaded = pickle.loads(pickle.dumps(found))
    assert loaded.coefficients.equals(found.coefficients) and loaded.models.equals(found.models)
    assert repr(loaded) == repr(found)


def test_progress_and_the_callers_names(capsys):
    def twice(x):
        return 2 * x

    assert stability("y ~ twice(x0)", sample(), 7, progress=True).selected == ["twice(x0)"]
    assert "7/7" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_resamples": 0}, "n_resamples: expected"),
        ({"n_resamples": None}, "n_resamples: expected"),
        ({"random_state": "seed"}, "random_state: expected"),
        ({"choose": "cv"}, "no option 'choose'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(StepFormulaError, match=message):
        stability("y ~ .", datasets.hald(), **arguments)
