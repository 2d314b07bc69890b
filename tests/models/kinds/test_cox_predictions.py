"""A Cox model's predictions: times of limited precision, intervals, and averaged risks."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from stepformula import StepFormulaError, best_subsets, validate
from tests.formula.cases import full
from tests.models.cases import load

TIMES = np.array([0.1, 0.2, 0.3, 0.4, 0.7, 0.9])  # single precision rounds some up, some down
DATA = pd.DataFrame({"t": TIMES, "dead": 1, "x": [1, 3, 2, 5, 4, 6]})
SINGLE = TIMES.astype(np.float32)


@pytest.mark.parametrize("fitted", [TIMES, SINGLE, SINGLE.astype(float), pd.array(SINGLE)])
@pytest.mark.parametrize("asked", [TIMES, SINGLE, SINGLE.tolist()])
def test_a_curve_steps_at_the_time_that_is_meant(fitted, asked):
    found = full("Surv(t, dead) ~ x", DATA.assign(t=fitted)).predict_survival(DATA[:1], asked)
    assert found.iloc[0, 0] == pytest.approx(0.519712, abs=1e-6)  # R's survfit
    expected = full("Surv(t, dead) ~ x", DATA.assign(t=range(6))).predict_survival(DATA[:1])
    assert_allclose(found, expected)


def test_single_precision_in_an_expression_a_start_and_a_horizon():
    single = DATA.assign(t=SINGLE)
    found, expected = (full("Surv(t * 12, dead) ~ x", data) for data in (single, DATA))
    assert_allclose(*(fit.predict_survival(DATA, [1.2, 8.4]) for fit in (found, expected)))

    late = [0, 0, 0.1, 0.2, 0.3, 0]
    fits = (full("Surv(entry, t, dead) ~ x", data.assign(entry=late)) for data in (single, DATA))
    assert_allclose(*(fit.llf for fit in fits))

    lung = load("lung").assign(time=lambda data: data.time / 100)
    curves = (
        validate("Surv(time, status) ~ force(age)", data, 2, 0, horizon=1.63).calibration
        for data in (lung, lung.astype({"time": np.float32}))
    )
    assert_allclose(*curves)


def test_a_time_just_before_an_event_is_not_taken_for_it():
    result = full("Surv(t, dead) ~ x", DATA)
    assert result.predict_survival(DATA[:1], 0.1 - 1e-10).iloc[0, 0] == 1


def test_there_is_no_interval_for_an_observation():
    result = full("Surv(t, dead) ~ x", DATA)
    found = result.get_prediction({"x": [1]})
    table = found.summary_frame(alpha=0.1)
    assert list(table) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
    assert_allclose(table.iloc[:, 2:], result.conf_int(0.1))
    with pytest.raises(StepFormulaError, match="never observed"):
        found.conf_int(obs=True)


def test_averaged_relative_risks_do_not_depend_on_the_zero_of_a_column():
    veteran, ratios = load("veteran"), []
    for data in (veteran, veteran.assign(age=veteran.age + 1000)):
        formula = "Surv(time, status) ~ karno + age + diagtime + prior + trt"
        averaged = best_subsets(formula, data, criterion="aic", within=6).average()
        risks = averaged.predict(data, which="risk")
        assert_allclose(np.log(risks), data[averaged.params.index] @ averaged.params)
        ratios.append(risks / risks.iloc[0])
    assert_allclose(*ratios, rtol=1e-6)
