"""Generalised linear models against statsmodels' GLM, fitted afresh."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats

from stepformula import Stepper, step
from tests.simulated import mixed

families, links = sm.families, sm.families.links
FAMILIES = {
    "binomial": families.Binomial,
    "probit": lambda: families.Binomial(links.Probit()),
    "cloglog": lambda: families.Binomial(links.CLogLog()),
    "trials": families.Binomial,
    "poisson": families.Poisson,
    "negative binomial": lambda: families.NegativeBinomial(alpha=0.4),
    "gamma": lambda: families.Gamma(links.Log()),
    "inverse gamma": families.Gamma,
    "inverse gaussian": lambda: families.InverseGaussian(links.Log()),
    "gaussian": families.Gaussian,
    "log gaussian": lambda: families.Gaussian(links.Log()),
    "tweedie": lambda: families.Tweedie(var_power=1.5),
}
pytestmark = pytest.mark.filterwarnings("ignore:The Inverse.* link function does not respect")


def simulate(name, seed):
    data, rng = mixed(200, seed), np.random.default_rng(seed + 7)
    data["t"] = rng.uniform(0, 0.3, 200)
    data["w"], data["n"] = rng.integers(1, 6, 200), rng.integers(1, 4, 200)
    eta = 0.4 * data.x1 * (1 + (data.a == "q")) + 0.5 * (data.b == "v") + data.t
    if isinstance(FAMILIES[name](), families.Binomial):
        trials = data.w if name == "trials" else 1
        data["y"] = rng.binomial(trials, special.expit(eta)) / trials
    elif name in ("poisson", "negative binomial", "tweedie"):
        data["y"] = rng.poisson(np.exp(eta)) * (
            rng.gamma(9, 1 / 9, 200) if name == "tweedie" else 1
        )
    else:
        data["y"] = rng.gamma(20, (1 / (5 + eta) if name == "inverse gamma" else np.exp(eta)) / 20)
    return data


def refit(terms, data, name, offset, weights, counts):
    return smf.glm(
        " + ".join(["y ~ 1", *terms]),
        data,
        family=FAMILIES[name](),
        offset=data.t if offset else None,
        var_weights=data.w.to_numpy(float) if weights else None,
        freq_weights=data.n.to_numpy(float) if counts else None,
    ).fit(tol=1e-13, rtol=1e-13, tol_criterion="params")


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize(
    ("options", "extras"),
    [
        ({}, (False, False, False)),
        ({"direction": "backward", "criterion": "bic"}, (True, True, False)),
        ({"criterion": "p"}, (True, False, True)),
    ],
)
def test_every_figure_is_that_of_a_fresh_fit(name, options, extras):
    data = simulate(name, len(options))
    offset, weights, counts = extras = extras[0], extras[1] or name == "trials", extras[2]
    result = step(
        "y ~ a * x1 + b + x2" + " + offset(t)" * offset,
        data,
        family=FAMILIES[name](),
        weights="w" if weights else None,
        freq_weights="n" if counts else None,
        **options,
    )
    fits = {}

    def fresh(terms):
        if (key := frozenset(terms)) not in fits:
            fits[key] = refit([t for t in result.status.index if t in key], data, name, *extras)
        return fits[key]

    final = fresh(result.selected)
    assert result.params.index.tolist() == final.params.index.tolist()
    for figure in ("params", "bse", "pvalues", "fittedvalues"):
        np.testing.assert_allclose(getattr(result, figure), getattr(final, figure), 1e-6, 1e-9)
    for figure in ("llf", "deviance", "aic", "scale", "df_resid", "null_deviance", "pearson_chi2"):
        assert getattr(result, figure) == pytest.approx(getattr(final, figure), rel=1e-6), figure
    assert result.bic == pytest.approx(final.bic_llf, rel=1e-6)
    expected = final.predict(data[:9], offset=data.t[:9] if offset else None)
    np.testing.assert_allclose(result.predict(data[:9]), expected, 1e-6)

    models = [set(result.at_step(k).selected) for k in result.history.step]
    np.testing.assert_allclose(result.history.deviance, [fresh(m).deviance for m in models], 1e-8)
    for row in result.candidates.itertuples():
        before, after = fresh(models[row.step - 1]), fresh(models[row.step - 1] ^ {row.term})
        larger = after if row.action == "add" else before
        change = abs(before.deviance - after.deviance)
        assert row.deviance_change == pytest.approx(change, rel=1e-6, abs=1e-7)
        if isinstance(
            larger.family, families.Binomial | families.Poisson | families.NegativeBinomial
        ):
            p_value = stats.chi2.sf(change, row.df)
        else:
            p_value = stats.f.sf(change / row.df / larger.scale, row.df, larger.df_resid)
        assert row.p_value == pytest.approx(p_value, rel=1e-3)
        score = {"aic": after.aic, "bic": after.bic_llf, "p": row.p_value}
        assert row.score == pytest.approx(score[options.get("criterion", "aic")], rel=1e-6)


def test_frequency_weights_repeat_the_rows():
    data = simulate("gamma", 0)
    options = {"family": FAMILIES["gamma"](), "criterion": "bic"}
    counted = step("y ~ a * x1 + b + x2", data, freq_weights="n", **options)
    repeated = step("y ~ a * x1 + b + x2", data.loc[data.index.repeat(data.n)], **options)
    np.testing.assert_allclose(counted.history.bic, repeated.history.bic, 1e-9)
    np.testing.assert_allclose(counted.bse, repeated.bse, 1e-8)


@pytest.mark.parametrize("formula", ["y ~ 0 + a + x1", "y ~ 0 + x1 + x2", "y ~ a:b + x1:a"])
def test_other_codings(formula):
    data = simulate("poisson", 3)
    result = step(formula, data, family="poisson", start="full", max_steps=0)
    fresh = smf.glm(formula, data, family=families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(result.params[fresh.params.index], fresh.params, 1e-6)
    np.testing.assert_allclose(result.bse[fresh.params.index], fresh.bse, 1e-6)


def test_scale_shift_and_aliasing_change_nothing():
    data = simulate("binomial", 1)
    plain = step("y ~ x1 + x2 + b", data, family="binomial")
    moved = data.assign(x1=1e-7 * (data.x1 + 1e6), multiple=3 * data.x2, flat=1.0)
    result = step("y ~ x1 + x2 + b + multiple + flat", moved, family="binomial", start="full")
    assert result.selected == plain.selected
    assert result.tvalues["x1"] == pytest.approx(plain.tvalues["x1"], rel=1e-7)


def test_a_saturated_log_linear_model_is_a_valid_start():
    table = {"a": [*"ppqq"], "b": [*"uvuv"], "y": [30, 12, 61, 22]}
    result = step("y ~ a * b", table, family="poisson", direction="backward")
    independence = stats.chi2_contingency([[30, 12], [61, 22]], False, "log-likelihood")
    assert result.selected == ["a", "b"]
    assert result.history.p_value[1] == pytest.approx(independence.pvalue)


def test_the_stepper_moves_a_glm():
    data = simulate("binomial", 2)
    stepper = Stepper("y ~ x1 + x2 + a", data, family="binomial")
    move = stepper.add("a")
    fresh = smf.glm("y ~ a", data, family=families.Binomial()).fit()
    assert move.ss_change == pytest.approx(fresh.null_deviance - fresh.deviance)
    stepper.undo()
    assert stepper.step().term == "x1"
