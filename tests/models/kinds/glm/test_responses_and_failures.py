"""Responses of every kind, separation, non-convergence and refusals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from stepformula import StepFormulaWarning, Stepper, step
from tests.simulated import mixed

DATA = mixed().assign(y=lambda frame: 1 * (frame.y > 0.3))
WORDS = DATA.y.map({0: "no", 1: "yes"})


@pytest.mark.parametrize(
    ("response", "sign"),
    [
        (DATA.y == 1, 1),
        ((DATA.y == 1).astype("boolean"), 1),
        (WORDS, 1),
        (WORDS.astype("category"), 1),
        (pd.Categorical(WORDS, ["yes", "no"]), -1),
    ],
)
def test_the_event_is_true_or_the_second_level(response, sign):
    data = DATA.assign(y=response)
    result = step("y ~ force(x1)", data, family="binomial")
    expected = sign * smf.logit("y ~ x1", DATA).fit(disp=0).params
    np.testing.assert_allclose(result.params, expected, 1e-7)
    np.testing.assert_allclose(result.to_statsmodels().params, expected, 1e-7)
    np.testing.assert_allclose(smf.logit(result.formula, data).fit(disp=0).params, expected, 1e-7)


@pytest.mark.parametrize("direction", ["both", "backward"])
@pytest.mark.parametrize(
    "leak", [DATA.y + 0.01 * DATA.x2, np.where(DATA.y * DATA.x2 > 1, "k", "j")]
)
def test_separation_gives_one_warning_that_names_the_term(direction, leak):
    data = DATA.assign(leak=leak)
    with pytest.warns(StepFormulaWarning, match="With 'leak' the response is separated") as caught:
        result = step("y ~ x1 + x3 + leak", data, family="binomial", direction=direction)
    assert len(caught) == 1
    assert "leak" in result.selected and not result.converged
    # In the limit the separated rows cost nothing, and the others are fitted alone.
    rest = data.query("leak == 'j'")
    expected = -2 * smf.logit("y ~ x1", rest).fit(disp=0).llf if len(rest) else 0
    assert result.deviance == pytest.approx(expected, abs=1e-6)


def test_a_level_without_counts_separates_a_poisson_model():
    data = DATA.assign(y=DATA.y * (DATA.a != "r"))
    with pytest.warns(StepFormulaWarning, match="With 'a' the response is separated"):
        assert "a" in step("y ~ a + x1", data, family="poisson").selected


def test_a_fit_that_does_not_converge_is_passed_over():
    # x1 has both signs, so no multiple of it alone is the inverse of a positive mean.
    data = DATA.assign(y=np.exp(DATA.x3), size=5 + DATA.x2)
    with pytest.warns(StepFormulaWarning, match="With 'size' .* not converge") as caught:
        result = step("y ~ 0 + force(x1) + size", data, family="gamma", direction="backward")
    assert len(caught) == 1
    assert "size" in result.selected
    failed = result.candidates.query("term == 'size'")
    assert failed.score.isna().all() and set(failed.note) == {"did not converge"}


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(y=2 * DATA.y), {}, "'y' has .* outside the range of the Binomial"),
        (DATA.assign(y=DATA.a), {}, "3 levels"),
        (DATA.assign(y=1), {}, "'y' is constant"),
        (DATA.assign(y=DATA.y - 1), {"family": "poisson"}, "outside the range of the Poisson"),
        (DATA, {"family": "gamma"}, "needs positive values"),
        (DATA.assign(y=WORDS), {"family": "poisson"}, "text or categorical"),
        (DATA, {"family": "binomal"}, "Did you mean 'binomial'"),
        (DATA, {"criterion": "cp"}, "'cp' .* does not apply to a GLM"),
        (DATA, {"criterion": "adjr2"}, "'adjr2' .* does not apply to a GLM"),
        (DATA, {"f_enter": 4}, "f_enter.* does not apply to a GLM"),
        (DATA, {"scale": 1}, "scale: .* does not apply to a GLM"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        step("y ~ x1", data, **{"family": "binomial"} | options)


def test_least_squares_figures_are_refused_by_name():
    stepper = Stepper("y ~ x1", DATA, family="binomial")
    with pytest.raises(ValueError, match="does not apply to a GLM"):
        stepper.step(f_enter=2)
    with pytest.raises(AttributeError, match="rsquared does not apply to a GLM"):
        stepper.result().rsquared  # noqa: B018


def test_proportions_without_trials_get_a_warning():
    with pytest.warns(StepFormulaWarning, match="trials as weights="):
        step("y ~ x1", DATA.assign(y=0.2 + DATA.y / 2), family="binomial")


def test_quasi_poisson_is_selected_by_tests():
    data = DATA.assign(y=np.random.default_rng(0).negative_binomial(1, 1 / (3 + 5 * DATA.y)))
    family = sm.families.Tweedie(var_power=1)
    result = step("y ~ x1", data, family=family, criterion="p")
    quasi = smf.glm("y ~ x1", data, family=sm.families.Poisson()).fit(scale="X2")
    np.testing.assert_allclose(result.bse, quasi.bse, 1e-6)


def test_gamma_finds_the_signal_in_skewed_data():
    """statsmodels' AIC rises as x1 enters, though R's step selects it."""
    rng = np.random.default_rng(6)
    data = pd.DataFrame(rng.normal(size=(1000, 3)), columns=["x1", "x2", "x3"])
    data["y"] = np.exp(0.3 * data.x1 + 1.3 * rng.normal(size=1000))
    result = step("y ~ .", data, family=sm.families.Gamma(sm.families.links.Log()), criterion="bic")
    assert result.selected == ["x1"]
    assert result.history.aic.diff()[1] > 0 > result.history.criterion.diff()[1]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x1", {"family": sm.families.Tweedie(var_power=2.5)}),
        ("y ~ x1", {"family": sm.families.Tweedie(var_power=1)}),
        ("y ~ 0 + sign", {"family": "gamma", "criterion": "p"}),
        ("y ~ 0 + sign", {"family": "gamma"}),
    ],
)
def test_a_search_goes_on_where_statsmodels_has_no_likelihood(formula, options):
    data = DATA.assign(y=np.random.default_rng(0).gamma(5, np.exp(DATA.x1)), sign=DATA.x1 > 0)
    assert step(formula, data, **options).selected == [formula.split()[-1]]


@pytest.mark.filterwarnings("ignore:The Identity link function does not respect")
@pytest.mark.parametrize("seed", [9, 19, 21])
def test_a_fit_converges_where_fisher_scoring_zigzags(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=300)
    y = rng.poisson(np.exp(1.2 + 0.5 * x))
    result = step(
        "y ~ x", {"x": x, "y": y}, family=sm.families.Poisson(sm.families.links.Identity())
    )
    assert result.selected == ["x"]
    scores = y / result.fittedvalues - 1
    np.testing.assert_allclose([scores.sum(), scores @ x], 0, atol=1e-6)


@pytest.mark.filterwarnings("ignore:overflow encountered in exp")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("outlier", [-999.0, -999_999.0, -999_999_999.0])
def test_an_outlier_is_not_separation(family, outlier):
    data = DATA.copy()
    data.loc[0, ["x1", "y"]] = outlier, 0
    result = step("y ~ x1", data, family=family)
    rest = smf.glm("y ~ x1", data[1:], family=getattr(sm.families, family.title())()).fit()
    np.testing.assert_allclose(result.params, rest.params, 1e-6)
    assert result.pearson_chi2 == pytest.approx(rest.pearson_chi2)


def test_a_gaussian_family_keeps_a_tiny_residual():
    data = DATA.assign(y=DATA.x1 + 1e-9 * DATA.x2)
    expected = 1e-9 * smf.ols("x2 ~ x1", data).fit().bse
    np.testing.assert_allclose(step("y ~ x1", data, family="gaussian").bse, expected, 1e-4)


@pytest.mark.slow
def test_separation_is_seen_under_a_link_with_heavy_tails():
    family = sm.families.Binomial(sm.families.links.Cauchy())
    for level in "pqr":
        data = DATA.assign(y=DATA.y * (DATA.a != level))
        with pytest.warns(StepFormulaWarning, match="separated"):
            result = step("y ~ a * x1", data, family=family, start="full", max_steps=0)
        assert not result.converged


@pytest.mark.filterwarnings("ignore:.*separated")
@pytest.mark.parametrize("level", "pqr")
def test_a_score_test_under_separation_is_that_of_the_other_rows(level):
    data = DATA.assign(y=DATA.y * (DATA.a != level))
    options = {"family": "binomial", "criterion": "p", "test": "score"}
    found, expected = (
        step("y ~ force(a) + force(x1) + a:x1", rows, **options).candidates.statistic.iloc[0]
        for rows in (data, data[data.a != level])
    )
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6)
