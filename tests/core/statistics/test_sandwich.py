"""Sandwiches and robust Wald statistics against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from stepformula.core.least_squares.robust_engine import RobustLeastSquaresEngine
from stepformula.core.likelihoods.glm_closed_forms import likelihood_for
from stepformula.core.likelihoods.multinomial import MultinomialLikelihood
from stepformula.core.likelihoods.negative_binomial import NegativeBinomialLikelihood
from stepformula.core.statistics.sandwich import SANDWICH_KINDS, SandwichOptions
from tests.core.engines import design, engine, groups, least_squares

RNG = np.random.default_rng(0)
X = RNG.normal(size=(150, 4))
X = np.column_stack([X, X[:, 0] - X[:, 2]])  # column 5 is column 1 less column 3
COUNTS, WEIGHTS, IDS = RNG.integers(1, 4, 150), RNG.uniform(0.5, 2, 150), RNG.integers(0, 20, 150)
Y = 1.0 * RNG.negative_binomial(2, 2 / (2 + np.exp(0.5 + 0.5 * X[:, 0])))
LONG = np.repeat(np.arange(150), COUNTS)


def specify(kind, correction=True):
    """Our specification, and statsmodels' options for the repeated rows."""
    if kind != "cluster":
        return SandwichOptions(kind), {"cov_type": kind}
    keywords = {"groups": IDS[LONG], "use_correction": correction}
    return SandwichOptions(kind, IDS, correction), {"cov_type": kind, "cov_kwds": keywords}


def wald(fit, last):
    b, v = fit.params[-last:], fit.cov_params()[-last:, -last:]
    return b @ np.linalg.solve(v, b)


def check_moves(made, refit, tolerance):
    """`refit` takes columns, of which the last are tested."""
    made.add(np.array([1, 2]))
    expected = [wald(refit([1, 2, 3]), 1), wald(refit([1, 2, 3, 4]), 2), wald(refit([1, 2, 3]), 1)]
    assert_allclose(
        made.score_additions(groups([3], [3, 4], [3, 5])).statistic, expected, tolerance
    )
    made.add(np.array([3, 4, 5]))
    # Without 1 and 2, column 5 is no longer aliased.
    expected = [wald(refit([1, 2, 3, 4]), 1), wald(refit([1, 3, 2, 4]), 2)]
    expected += [wald(refit([3, 4, 5, 2]), 1), np.nan]
    found = made.score_removals(groups([4], [2, 4], [1, 2], [5])).statistic
    assert_allclose(found, expected, tolerance)


@pytest.mark.parametrize(
    ("kind", "correction"), [*((k, True) for k in SANDWICH_KINDS), ("cluster", False)]
)
def test_least_squares_moves_have_robust_wald_statistics(kind, correction):
    robust, options = specify(kind, correction)
    inner = least_squares(X, Y, WEIGHTS * COUNTS)
    made = RobustLeastSquaresEngine(inner, design(X), Y, WEIGHTS, 1.0 * COUNTS, True, robust)

    def refit(columns):
        return sm.WLS(Y[LONG], design(X)[[0, *columns]].T[LONG], WEIGHTS[LONG]).fit(**options)

    check_moves(made, refit, 1e-9)


@pytest.mark.parametrize("kind", [None, "HC0", "cluster"])
@pytest.mark.parametrize("name", ["poisson", "probit", "gamma"])
def test_glm_moves_have_wald_statistics(name, kind):
    family, y = {
        "poisson": (sm.families.Poisson(), Y),
        "probit": (sm.families.Binomial(sm.families.links.Probit()), 1.0 * (Y > 1)),
        "gamma": (sm.families.Gamma(sm.families.links.Log()), Y + 0.5),
    }[name]
    robust, options = specify(kind) if kind else (None, {})
    likelihood = likelihood_for(family)(family, y, counts=1.0 * COUNTS)

    def refit(columns):
        model = sm.GLM(y[LONG], design(X)[[0, *columns]].T[LONG], family)
        return model.fit(tol=1e-12, tol_criterion="params", **options)

    check_moves(engine(X, likelihood, tests=("wald", "wald"), robust=robust), refit, 1e-6)


def test_the_negative_binomial_sandwich_includes_its_dispersion():
    robust, options = specify("cluster")
    found = engine(X, NegativeBinomialLikelihood(Y, counts=1.0 * COUNTS), [1, 2]).covariance(robust)
    model = sm.NegativeBinomial(Y[LONG], design(X)[:3].T[LONG])
    start = model.fit(disp=0).params
    expected = model.fit(start, method="newton", disp=0, **options).bse
    assert_allclose(np.roll(np.sqrt(found.diagonal()), -1), expected, 1e-6)


def test_a_model_without_leverages_refuses_the_sandwiches_that_need_them():
    classes = np.minimum(Y, 2).astype(int)
    fitted = engine(X, MultinomialLikelihood(classes, 3, counts=1.0 * COUNTS), [1])
    expected = sm.MNLogit(classes[LONG], design(X)[:2].T[LONG]).fit(disp=0, cov_type="HC0").bse
    assert_allclose(
        np.sqrt(fitted.covariance(SandwichOptions("HC0")).diagonal()), expected.ravel(), 1e-6
    )
    with pytest.raises(ValueError, match="HC3 needs leverages"):
        fitted.covariance(SandwichOptions("HC3"))
