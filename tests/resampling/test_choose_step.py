"""step(choose=) and step(validation=), which keep the step with the least held-out error."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from stepformula import Moments, StepFormulaError, StepFormulaWarning, step
from stepformula.resampling import cross_validate, stability
from tests.resampling import cases
from tests.resampling.cases import FORMULA, folds_of, sample

WHOLE_PATHS = [
    (None, {"direction": "forward", "criterion": 0}),
    (None, {"direction": "backward", "criterion": 1000, "weights": "w", "freq_weights": "c"}),
    ("poisson", {"direction": "forward", "criterion": 0, "family": sm.families.Poisson()}),
]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "options"), WHOLE_PATHS)
def test_cv_keeps_the_step_that_a_plain_loop_finds(family, options):
    frame, pairs = sample(1, family=family), folds_of(120, 4)
    mean, spread = cases.mean_and_error(*cases.plain_loop(FORMULA, frame, pairs, **options)[1:])
    whole, least = step(FORMULA, frame, **options), mean.argmin()
    within = np.flatnonzero(mean <= mean[least] + spread[least])
    simplest = within[0 if options["direction"] == "forward" else -1]
    assert 0 < least < len(mean) - 1 and simplest != least
    for choose, expected in [("cv", least), ("cv1se", simplest)]:
        result = step(FORMULA, frame, choose=choose, cv=pairs, **options)
        assert result.chosen_step == expected
        assert result.selected == whole.at_step(expected).selected
        assert_allclose(result.params, whole.at_step(expected).params)
        assert result.history.term.tolist() == whole.history.term.tolist()
        assert_allclose(result.history.cv_error, mean, rtol=1e-5)
        assert f"Step {expected} is kept" in result.stop_reason


def test_the_default_is_the_ten_folds_of_cross_validate():
    frame = sample()[["y", "x0", "x1", "x2"]].assign(g=np.arange(120) // 4)
    options = {"groups": "g", "random_state": 5, "criterion": 0}
    result = step("y ~ .", frame, choose="cv", **options)
    assert_allclose(result.history.cv_error, cross_validate("y ~ .", frame, **options).table.error)
    assert "g" not in result.status


def test_a_path_without_steps():
    result = step("y ~ force(x0)", sample(), choose="cv1se")
    assert (result.chosen_step, result.selected) == (0, ["x0"])


@pytest.mark.parametrize(("family", "options"), WHOLE_PATHS)
def test_validation_keeps_the_best_step_on_its_rows(family, options):
    formula = FORMULA + " + center(t) + offset(np.log(t))"
    frame, held = sample(0, family=family), sample(1, 60, family)
    held.loc[3, "x0"] = held.loc[4, "y"] = np.nan
    whole = step(formula, frame, **options)
    steps = range(len(whole.history))
    errors = [cases.error_of(whole.at_step(k), held.dropna(), options) for k in steps]
    result = step(formula, frame, validation=held, **options)
    assert_allclose(result.history.validation_error, errors, rtol=1e-5)
    assert result.selected == whole.at_step(int(np.argmin(errors))).selected
    assert "58 held-out rows" in result.stop_reason


def test_validation_codes_a_response_of_text_as_the_fit_did():
    frame, held = (sample(k).assign(y=lambda d: np.where(d.y > 3, "yes", "no")) for k in (0, 1))
    held = held[held.y == "yes"]
    result = step("y ~ x0", frame, family="binomial", validation=held)
    fit = smf.logit("y ~ x0", frame.assign(y=1 * (frame.y == "yes"))).fit(disp=0)
    expected = -2 * np.log(fit.predict(held)).mean()
    assert result.history.validation_error[1] == pytest.approx(expected)


def test_validation_rows_of_no_weight_do_not_count():
    frame, held = sample(), sample(1)
    held.loc[:9, ["w", "a"]] = 0.0, "new"
    found = step(FORMULA, frame, weights=frame.w, validation=held).history
    assert found.equals(step(FORMULA, frame, weights="w", validation=held[10:]).history)


def test_validation_warns_of_many_incomplete_rows():
    with pytest.warns(StepFormulaWarning, match="40 of 120 rows"):
        step(FORMULA, sample(), validation=sample(1).assign(x0=lambda d: d.x0.where(d.a != "p")))


def test_validation_warns_of_a_term_that_depends_on_other_rows():
    with pytest.warns(StepFormulaWarning, match="validation: .* depends on the other rows"):
        step("y ~ I(x0 - x0.mean())", sample(), validation=sample(1))


def test_validation_needs_no_rows_of_the_data():
    frame, held = sample(), sample(1)
    found = step(FORMULA, lambda: iter([frame[:50], frame[50:]]), validation=held)
    expected = step(FORMULA, frame, validation=held)
    assert_allclose(found.history.validation_error, expected.history.validation_error)


@pytest.mark.parametrize("exceptions", [[], [0]])  # separated in all rows, or in one fold only
def test_separation_gives_one_warning(exceptions):
    frame = sample().assign(y=lambda d: 1.0 * ((d.y > 3.2) | (d.a == "r")))
    frame.loc[frame.index[frame.a == "r"][exceptions], "y"] = 0.0
    with pytest.warns(StepFormulaWarning, match="separated") as caught:
        step("y ~ x0 + a", frame, family="binomial", choose="cv", random_state=0)
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cv": 5}, "cv has no effect without choose"),
        ({"groups": "a"}, "groups has no effect"),
        ({"random_state": 0, "validation": sample(1)}, "random_state has no effect"),
        ({"choose": "1se"}, "Did you mean 'cv1se'"),
        ({"choose": "cv", "validation": sample(1)}, "one or the other"),
        ({"choose": "cv1se", "cv": folds_of(120, 3)[:1]}, "two or more splits"),
        ({"validation": 0.2}, "validation: expected a DataFrame"),
        ({"validation": sample(1)[:0]}, "no complete row"),
        ({"validation": sample(1).assign(y=np.nan)}, "no complete row"),
        ({"validation": sample(1).drop(columns="y")}, "validation: the model needs 'y'"),
        ({"validation": sample(1).assign(a="s")}, "validation: 'a' has 's'"),
        ({"validation": sample(1).drop(columns="w"), "weights": "w"}, "lacks the column 'w'"),
        ({"validation": sample(1), "weights": np.ones(120)}, "need weights too"),
        ({"validation": sample(1).assign(c=0.5), "freq_weights": "c"}, "whole counts"),
        ({"validation": sample(1).assign(y=-1), "family": "poisson"}, "outside the range"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(StepFormulaError, match=message):
        step(FORMULA, sample(family="poisson"), **arguments)


@pytest.mark.parametrize("call", [cross_validate, stability, lambda *a: step(*a, choose="cv")])
def test_data_without_rows_is_refused_by_name(call):
    import dask.dataframe as dd

    frame = sample()[["y", "x0"]]
    for data, name in [
        (lambda: iter([frame]), "chunks"),
        ([frame, frame], "chunks"),
        (dd.from_pandas(frame, npartitions=2), "Dask"),
        (Moments.from_frame(frame), "Moments"),
    ]:
        with pytest.raises(StepFormulaError, match=f"needs the rows in memory .* {name}"):
            call("y ~ x0", data)
