"""A new kind of model is one class, and everything else works with it unchanged."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import stepformula as sf
from stepformula.models import families
from stepformula.models.rowwise import RowModel


class Exponential(RowModel):
    """Waiting times whose mean is exp(predictor)."""

    title = "an exponential model"

    def row_terms(self, y, eta):
        ratio = y * np.exp(-eta)
        return -eta - ratio, ratio - 1, ratio

    def mean(self, predictor):
        return np.exp(predictor)


rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.normal(size=(200, 3)), columns=[*"abc"]).assign(g=rng.choice([*"pqr"], 200))
DATA["y"] = rng.exponential(np.exp(DATA.a - DATA.c / 2 + (DATA.g == "q")))


@pytest.fixture(autouse=True)
def named(monkeypatch):
    monkeypatch.setitem(families.KINDS, "exponential", Exponential)


def refit(terms, data=DATA):
    """A gamma model of dispersion 1 is the exponential."""
    family = sm.families.Gamma(sm.families.links.Log())
    formula = "y ~ " + " + ".join(["1", *terms])
    return smf.glm(formula, data, family=family).fit(scale=1.0, tol=1e-13)


def test_step_and_its_tables():
    result = pickle.loads(pickle.dumps(sf.step("y ~ .", DATA, family="exponential")))
    assert result.selected == ["a", "c", "g"]
    assert_allclose(result.params, refit(result.selected).params, 1e-6)
    assert_allclose(result.predict(DATA[:5]), refit(result.selected).predict(DATA[:5]), 1e-6)
    aic = [refit(result.at_step(k).selected).aic for k in range(4)]
    assert_allclose(result.history.aic, aic)
    assert_allclose(result.candidates.query("step == 1").score, [refit([t]).aic for t in "abcg"])
    assert_allclose(result.add1().score, refit("abcg").aic)
    assert_allclose(result.anova(2).deviance["c"], 2 * (result.llf - refit("ag").llf))
    assert "Exponential" in str(result.summary()) and "g[T.q]" in str(result)


def test_a_stepper():
    move = sf.Stepper("y ~ .", DATA, family="exponential").add("g")
    assert move.df == 2
    assert_allclose(move.f_value, 2 * (refit("g").llf - refit([]).llf))


def test_cross_validation():
    train, test = np.arange(150), np.arange(150, 200)
    found = sf.cross_validate("y ~ .", DATA, [(train, test)], family="exponential")
    mean = refit(found.folds.terms[0], DATA[:150]).predict(DATA[150:])
    assert_allclose(found.score, 2 * np.mean(np.log(mean) + DATA.y[150:] / mean), 1e-6)
