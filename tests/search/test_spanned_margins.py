"""A margin that the model already spans counts as present."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from stepformula import Stepper, best_subsets, cross_validate, stability, step
from tests.selective.cases import disagreements, frame

PANEL = pd.DataFrame(
    {
        "unit": np.repeat([1, 2, 3, 4], 3),
        "site": np.repeat(["a", "b"], 6),
        "x": [1, 2, 3] * 4,
        "y": [1.1, 2, 2.9, 2, 3.1, 3.9, 3, 6.1, 8.9, 4.1, 7, 10.1],
    }
)
FORCED = "y ~ x*site + force(C(unit))"


def panel(units, rows=6):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"unit": np.repeat(np.arange(units), rows)})
    data["site"] = np.where(data.unit % 2, "a", "b")
    data[["x", "z"]] = rng.normal(size=(len(data), 2))
    data["effect"] = data.x * (1 + 2 * (data.site == "a"))
    data["y"] = data.unit % 7 * 3 + data.effect + rng.normal(size=len(data)) / 2
    data["time"] = rng.exponential(np.exp(-data.effect / 2))
    return data


@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
@pytest.mark.parametrize("options", [{}, {"criterion": "p"}, {"family": "gaussian"}])
def test_a_forced_factor_spans_the_margin(direction, options):
    result = step(FORCED, PANEL, direction=direction, **options)
    assert result.selected == ["x", "x:site", "C(unit)"]
    assert ((PANEL.y - result.fittedvalues) ** 2).sum() == pytest.approx(0.041667, abs=1e-6)
    assert result.status["site"] == "collinear"


def test_an_absorbed_factor_spans_the_margin():
    data = panel(220, 3)
    result = step("y ~ x*site + force(C(unit))", data)
    assert result.selected == ["x", "x:site", "C(unit)"]
    assert result.ssr == pytest.approx(smf.ols("y ~ x + C(unit) + x:site", data).fit().ssr)


@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
def test_strata_span_the_margin(direction):
    formula = "Surv(time, time > 0) ~ x*site + strata(site)"
    assert step(formula, panel(30), family="cox", direction=direction).selected == ["x", "x:site"]


def test_the_margins_of_a_spanned_margin_are_still_needed():
    stepper = Stepper("y ~ x*z*site + force(C(unit))", panel(8))
    assert list(stepper.add1().index) == ["x", "z", "site"]
    stepper.add("x")
    assert set(stepper.add1().index) == {"z", "site", "x:site"}
    with pytest.raises(ValueError, match="under hierarchy 'z' must enter first"):
        stepper.add("z:site")


def test_a_free_term_stays_while_it_stands_in_for_a_margin():
    stepper = Stepper("y ~ x*site + C(unit)", PANEL, start="x")
    assert "x:site" not in stepper.add1().index
    stepper.add("C(unit)")
    stepper.add("x:site")
    assert list(stepper.drop1().index) == ["x:site"]
    with pytest.raises(ValueError, match="under hierarchy 'x:site' must leave first"):
        stepper.drop("C(unit)")
    stepper.drop("x:site")
    assert list(stepper.drop1().index) == ["x", "C(unit)"]


@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
def test_a_free_factor_spans_the_margin(direction):
    data = panel(8)
    result = step("y ~ x*site + C(unit)", data, direction=direction)
    assert result.ssr == pytest.approx(smf.ols("y ~ x + C(unit) + x:site", data).fit().ssr)


def test_an_interaction_does_not_stand_in_for_its_own_margin():
    data = panel(8).assign(g=[*"pq"] * 24, twice=lambda frame: 2 * frame.x)
    stepper = Stepper("y ~ g*site + x + twice", data, start="full")
    assert list(stepper.drop1().index) == ["g:site", "x", "twice"]


def test_the_interaction_may_be_forced_or_a_start():
    assert step(FORCED, PANEL, force="x:site").ssr == pytest.approx(0.041667, abs=1e-6)
    assert step(FORCED, PANEL, start="x:site", max_steps=0).selected == ["x", "x:site", "C(unit)"]


@pytest.mark.parametrize("options", [{}, {"max_vif": 100}, {"family": "gaussian"}])
def test_subsets_choose_as_the_search_does(options):
    best = best_subsets(FORCED, PANEL, criterion="aic", **options).best()
    assert best.selected == step(FORCED, PANEL, **options).selected == ["x", "x:site", "C(unit)"]


def test_resampling_and_selective_inference_follow_the_search():
    data = panel(6, 12)
    assert stability(FORCED, data, n_resamples=5, random_state=0).inclusion["x:site"] == 1
    folds = cross_validate(FORCED, data, cv=3, random_state=0).folds
    assert all("x:site" in terms for terms in folds.terms)
    for formula in FORCED, "y ~ x*site + C(unit)":
        result = step(formula, data)
        # So strong an effect is far from the edge of its selection event.
        adjusted = result.selective_inference().loc["x:site[T.b]"]
        assert adjusted.iloc[0] == pytest.approx(result.params["x:site[T.b]"])
        assert adjusted.p_value < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"force": "twice"}, {"max_vif": 3}], ids=str)
def test_truncation_sets_match_reruns_of_the_search(options):
    data = frame(11).assign(twice=lambda rows: 2 * rows.x0)
    data["y"] += (1 + data.x0) * data.x1 / 2
    formula = "y ~ twice + x0*x1 + a"
    assert {"twice", "x0:x1"} <= set(step(formula, data, **options).selected)
    wrong, count = disagreements(formula, data, options, [-40, -3.3, -0.6, 0.4, 3.1, 30])
    assert count and not wrong
