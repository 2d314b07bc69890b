"""The optimism bootstrap, against rms and against a plain loop of step() and predict()."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score, roc_auc_score

from stepformula import Moments, StepFormulaError, StepFormulaWarning, datasets, step, validate
from stepformula.resampling import draws
from tests.resampling.cases import FORMULA, numeric, repeated, sample

HERE = Path(__file__).parent
DATA, RMS = (pd.read_csv(HERE / f"r_validate{end}.csv") for end in ("_data", ""))
COUNTS = np.loadtxt(HERE / "r_validate_counts.txt")
ALL, PLAIN = "x1 + x2 + x3 + x4 + x5 + g", "x1 + x2 + x3 + x4 + x5"
FIXED = {"start": "full", "max_steps": 0}
WALD = {"direction": "backward", "test": "wald", "p_remove": 0.1573}


@pytest.mark.parametrize(
    ("case", "formula", "options", "tolerance"),
    [
        ("linear", f"y ~ {ALL}", FIXED, 1e-9),
        ("logistic", f"event ~ {ALL}", FIXED | {"family": "binomial"}, 2e-4),
        ("ordinal", f"grade ~ {ALL}", FIXED | {"family": "ordinal"}, 2e-4),
        ("cox", f"Surv(time, status) ~ {ALL}", FIXED, 2e-4),
        ("linear backward", f"y ~ {PLAIN}", {"direction": "backward", "criterion": "cp"}, 1e-9),
        # rms eliminates by an approximation from the full fit, which now and then differs.
        ("logistic backward", f"event ~ {PLAIN}", WALD | {"family": "binomial"}, 5e-3),
        ("cox backward", f"Surv(time, status) ~ {PLAIN}", WALD, 5e-3),
    ],
)
def test_equals_rms_on_its_resamples(monkeypatch, case, formula, options, tolerance):
    drawn = [draws.Resample(*draws.Draw.from_counts(counts)) for counts in COUNTS]
    monkeypatch.setattr(draws, "draw_resamples", lambda *_: iter(drawn))
    found = validate(formula, DATA, len(drawn), **options).table
    expected = RMS[RMS.case == case].set_index("measure").drop(columns="case")
    pd.testing.assert_frame_equal(found, expected, rtol=0, atol=tolerance)


def plain_measures(result, rows, options):
    weights = rows[options["weights"]] if "weights" in options else pd.Series(1.0, rows.index)
    mean, family = result.predict(rows), options.get("family", sm.families.Gaussian())
    offset = np.log(rows.t) * isinstance(family, sm.families.Poisson)
    columns = sm.add_constant(result.predict(rows, which="linear") - offset)
    slope = sm.GLM(rows.y, columns, family, offset, var_weights=weights).fit(tol=1e-12).params[0]
    if not isinstance(family, sm.families.Binomial):
        error = np.average((rows.y - mean) ** 2, weights=weights)
        return r2_score(rows.y, mean, sample_weight=weights), error, slope
    outcomes, risks = np.repeat([1, 0], len(rows)), np.tile(mean, 2)
    trials = np.append(weights * rows.y, weights * (1 - rows.y))
    area = roc_auc_score(outcomes, risks.round(12), sample_weight=trials)
    return area, np.average((outcomes - risks) ** 2, weights=trials), slope


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        (None, "y ~ x0 + x1 + x2 + x3 + x4", {}),
        (None, FORMULA, {"weights": "w", "f_enter": 2}),
        (None, "y ~ 0 + force(x0) + t + x2", {}),
        ("binomial", FORMULA, {"family": sm.families.Binomial(), "weights": "w"}),
        ("poisson", FORMULA + " + offset(log(t))", {"family": sm.families.Poisson()}),
    ],
)
def test_equals_a_plain_loop(name, formula, options):
    frame, rng = sample(1, family=name), np.random.default_rng(5)
    found, gaps = validate(formula, frame, 6, 5, **options), []
    for _ in range(6):
        rows = frame.iloc[rng.integers(len(frame), size=len(frame))].reset_index(drop=True)
        result = step(formula, rows, **options)
        gaps.append(np.subtract(*(plain_measures(result, r, options) for r in (rows, frame))))
    apparent = plain_measures(step(formula, frame, **options), frame, options)
    expected = np.c_[apparent, np.mean(gaps, axis=0), apparent - np.mean(gaps, axis=0)]
    assert_allclose(found.table, expected, atol=1e-6)


@pytest.mark.slow
def test_classes_have_the_mean_auc_and_one_slope_whatever_the_reference():
    options = FIXED | {"family": "multinomial"}
    found = validate("grade ~ x1 + x2 + x3", DATA, 8, 0, **options).table
    chances = step("grade ~ x1 + x2 + x3", DATA, **options).predict().to_numpy()
    brier = ((chances - np.eye(4)[DATA.grade]) ** 2).sum(axis=1).mean()
    assert_allclose(
        found.apparent, [roc_auc_score(DATA.grade, chances, multi_class="ovr"), brier, 1]
    )
    assert_allclose(validate("3 - grade ~ x1 + x2 + x3", DATA, 8, 0, **options).table, found, 1e-5)
    two = validate("event ~ x1 + x2", DATA, 8, 0, **options).table
    logistic = validate("event ~ x1 + x2", DATA, 8, 0, **FIXED, family="binomial").table
    assert_allclose(two, logistic * np.c_[[1, 2, 1]], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("family", [None, "poisson", "quasipoisson", "negbin"])
def test_counts_are_repeated_rows(family):
    frame = sample(family="poisson")
    counted = validate(FORMULA, frame, 4, 0, freq_weights="c", family=family)
    spelled = validate(FORMULA, repeated(frame), 4, 0, family=family)
    assert_allclose(counted.table, spelled.table, atol=1e-6)
    assert_allclose(counted.calibration, spelled.calibration, atol=0.02)


def test_a_search_among_noise_is_found_out():
    found = validate("y ~ .", numeric(np.random.default_rng(0), 80, 25, effect=0), 100, 0)
    assert found.table.apparent.rsquared > 0.1 > 0 > found.table.corrected.rsquared
    rise = found.calibration.iloc[-1] - found.calibration.iloc[0]
    assert rise.corrected < 0.6 * rise.apparent


def test_an_empty_model_has_no_slope():
    found = validate("event ~ x4", DATA, 10, 0, family="binomial", criterion=50)
    assert found.selected == []
    assert_allclose(found.table.corrected[["auc", "calibration_slope"]], [0.5, np.nan])
    assert_allclose(found.calibration.apparent, DATA.event.mean())
    assert found.plot().has_data()


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("y", None),
        ("event", "binomial"),
        ("grade", "ordinal"),
        ("grade", "multinomial"),
        ("Surv(time, status)", None),
        ("Surv(entry, time, status)", None),
    ],
)
def test_the_curve_of_a_right_model_is_the_diagonal(left, family):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=8000), rng.integers(2, size=8000)
    death, censoring = rng.exponential(np.exp(-x - g)), rng.exponential(np.exp(x))
    frame = pd.DataFrame({"x": x, "g": g, "y": x + rng.normal(size=8000) / 3})
    frame["grade"] = np.digitize(x + rng.logistic(size=8000), [0, 1])
    frame = frame.assign(event=frame.grade > 0, time=np.minimum(death, censoring))
    frame = frame.assign(status=death < censoring, entry=rng.uniform(-0.2, 0.2, 8000).clip(0))
    frame = frame[frame.entry < frame.time] if "entry" in left else frame
    right = "x + strata(g)" if "Surv" in left else "x"
    curve = validate(f"{left} ~ {right}", frame, 2, 0, family=family).calibration
    assert np.ptp(curve.predicted) > 0.6
    assert_allclose(curve.apparent, curve.predicted, atol=0.05)


def test_the_curve_shows_a_wrong_model():
    x = np.linspace(0, 1, 500)
    curve = validate("y ~ x", pd.DataFrame({"x": x, "y": x**2}), 3, 0).calibration
    assert_allclose(curve.apparent, (curve.predicted + 1 / 6) ** 2, atol=0.05)


def test_a_cox_curve_without_terms_is_the_estimated_risk():
    found = validate("Surv(time, status) ~ exclude(x1)", DATA, 3, 0, horizon=1.0)
    order = DATA.sort_values("time")
    hazard = (order.status / np.arange(len(order), 0, -1))[order.time <= 1].sum()
    assert_allclose(found.calibration.iloc[0, :2], 1 - np.exp(-hazard), 1e-4)
    assert found.plot().get_xlabel() == "Predicted risk by time 1"


@pytest.mark.parametrize("recorded", [np.positive, np.ceil])
def test_a_true_cox_model_is_calibrated_however_coarse_the_times(recorded):
    rng = np.random.default_rng(0)
    x = rng.normal(size=8000)
    time = recorded(rng.exponential(4 * np.exp(-x)))
    frame = pd.DataFrame({"x": x, "time": np.minimum(time, 8), "dead": time <= 8})
    curve = validate("Surv(time, dead) ~ x", frame, 1, 0, horizon=2).calibration
    assert_allclose(curve.apparent, curve.predicted, atol=0.035)


@pytest.mark.filterwarnings("ignore::stepformula.StepFormulaWarning")
@pytest.mark.parametrize(("noise", "finite"), [(0, False), (1, True)])
def test_separated_classes_have_no_calibration_slope(noise, finite):
    x, errors = np.random.default_rng(0).normal(size=(2, 60))
    frame = pd.DataFrame({"x": x, "y": np.digitize(x + noise * errors, [-0.5, 0.5])})
    found = validate("y ~ force(x)", frame, 4, 0, family="multinomial")
    assert np.isfinite(found.table.corrected["calibration_slope"]) == finite


def test_it_pickles_and_plots():
    found = validate("y ~ .", datasets.hald(), 20, 0)
    again = pickle.loads(pickle.dumps(found))
    for name in ("table", "resamples", "calibration"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(found, name))
    lines = {line.get_label(): line.get_ydata() for line in again.plot().lines}
    assert_allclose(lines["corrected"], found.calibration.corrected)


def test_separation_gives_one_warning():
    frame = DATA.assign(rare=np.arange(150) < 5)
    frame.loc[:4, "event"] = [1, 1, 1, 1, 0]
    with pytest.warns(StepFormulaWarning, match="resamples the response is separated") as caught:
        found = validate("event ~ x1 + force(rare)", frame, 15, 0, family="binomial")
    assert len(caught) == 1 and np.isfinite(found.table).all(axis=None)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {"horizon": 1}, "horizon is for a Cox model"),
        ("Surv(time, status) ~ x1", {"horizon": 1e9}, "horizon: expected a time"),
        ("y ~ x1", {"n_resamples": 0}, "n_resamples"),
        ("y ~ x1", {"choose": "cv"}, "no option 'choose'"),
        ("y ~ x1", {"data": Moments.from_frame(DATA[["y", "x1"]])}, "needs the rows in memory"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(StepFormulaError, match=message):
        validate(formula, **{"data": DATA} | options)
