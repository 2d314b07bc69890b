"""Each likelihood against R (r_likelihoods.R), statsmodels and its own limits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from stepformula.core.engine import FitStatus
from stepformula.core.likelihoods import base, multinomial, ordinal
from stepformula.core.likelihoods.cox import CoxLikelihood
from stepformula.core.likelihoods.glm_closed_forms import likelihood_for
from stepformula.core.likelihoods.negative_binomial import NegativeBinomialLikelihood
from stepformula.core.newton import solver
from stepformula.core.statistics.sandwich import SandwichOptions
from tests.core.engines import design, engine, groups

HERE = Path(__file__).parent
D = {name: c.to_numpy() for name, c in pd.read_csv(HERE / "r_likelihoods_data.csv").items()}
X, ALL = np.column_stack([D["x1"], D["x2"], D["x3"]]), [1, 2, 3]
R = {}
for row in pd.read_csv(HERE / "r_likelihoods.csv").itertuples():
    R.setdefault(row.case, {})[row.figure] = np.array(str(row.values).split(), float)
WEIGHTS = {"weights": D["w"], "counts": 1.0 * D["n"]}
EXTRAS = {"offset": D["off"], **WEIGHTS}


def glm(family, response, **options):
    return likelihood_for(family)(family, 1.0 * response, **options)


def make(case):
    if case.startswith("cox"):
        options = {"start": D["start"]} if "start" in case or "all" in case else {}
        options |= {"strata": D["g"]} if "strata" in case or "all" in case else {}
        options |= EXTRAS if "all" in case else {}
        return CoxLikelihood(D["stop"], D["event"], ties=case.split()[-1], **options)
    return {
        "negative binomial": lambda: NegativeBinomialLikelihood(1.0 * D["count"], **EXTRAS),
        "ordinal": lambda: ordinal.OrdinalLikelihood(D["class"], 4, **EXTRAS),
        "multinomial": lambda: multinomial.MultinomialLikelihood(D["class"], 4, **WEIGHTS),
        "poisson": lambda: glm(sm.families.Poisson(), D["count"], **EXTRAS),
        "gaussian": lambda: glm(sm.families.Gaussian(), D["count"], **EXTRAS),
        "quasipoisson": lambda: glm(
            sm.families.Poisson(), D["count"], **EXTRAS, dispersion="pearson"
        ),
        "trials": lambda: glm(
            sm.families.Binomial(), D["class"] / 3, counts=D["n"], trials=np.full(len(X), 3.0)
        ),
    }[case]()


def errors(covariance):
    return np.sqrt(covariance.diagonal())


@pytest.fixture(params=["one block", "several"])
def _blocks(request, monkeypatch):
    if request.param == "several":
        monkeypatch.setattr(base, "_BLOCK", 50)
        monkeypatch.setattr("stepformula.core.matrices.dense.DenseColumns._piece_rows", 7)


@pytest.mark.usefixtures("_blocks")
@pytest.mark.parametrize("case", R)
def test_a_fit_is_that_of_r(case):
    fitted, expected = engine(X, make(case), ALL), R[case]
    assert_allclose(fitted.estimate()[1].parameters, expected["parameters"], 1e-6, 1e-6)
    assert_allclose(errors(fitted.covariance()), expected["errors"], 2e-5)
    assert fitted.fit().rank == len(expected["parameters"])
    if case != "gaussian":  # R's likelihood takes other conventions for a dispersion
        assert_allclose(fitted.fit().llf, expected["llf"], 1e-10)
    assert_allclose(fitted.row_scores().sum(axis=1), 0, atol=1e-6)
    for kind in expected.keys() & {"HC0", "HC1", "HC2", "HC3"}:
        assert_allclose(errors(fitted.covariance(SandwichOptions(kind))), expected[kind], 1e-6)


@pytest.mark.parametrize("case", [case for case in R if case.startswith("cox")])
def test_cox_tests_clusters_and_hazards_are_those_of_r(case):
    likelihood, expected = make(case), R[case]
    for test in ("score", "wald"):
        empty, full = (engine(X, likelihood, model, tests=(test, test)) for model in ([], ALL))
        assert_allclose(empty.score_additions(groups(ALL)).statistic, expected[test], 1e-7)
        assert_allclose(full.score_removals(groups(ALL)).statistic, expected[test], 1e-7)
    clustered = full.covariance(SandwichOptions("cluster", D["id"], correction=False))
    assert_allclose(errors(clustered), expected["cluster"], 1e-7)
    if "hazard" in expected:
        steps = np.exp(likelihood.baseline(full.estimate()[1].predictor).log_hazards)
        assert_allclose(steps.cumsum(), expected["hazard"][expected["hazard"] > 0], 1e-7)


def test_other_figures_are_those_of_r():
    fits = {case: engine(X, make(case), ALL).estimate()[1] for case in R if "cox" not in case}
    fit = fits["negative binomial"]
    deviance = make("negative binomial").residual_deviance(fit.predictor, fit.ancillary)
    assert_allclose(deviance, R["negative binomial"]["deviance"], 1e-7)
    fit = fits["ordinal"]
    found = ordinal.class_probabilities(fit.predictor + D["off"], fit.ancillary)
    assert_allclose(found[:, 0], R["ordinal"]["probabilities"], 1e-5)
    found = multinomial.class_probabilities(fits["multinomial"].predictor)
    assert_allclose(found[:, 0], R["multinomial"]["probabilities"], 1e-5)
    tested = engine(X, make("poisson"), ALL, tests=("lr", "score"))
    assert_allclose(
        tested.score_removals(groups([1], [2], [3])).statistic, R["poisson"]["rao"], 1e-6
    )


@pytest.mark.parametrize("alpha", [0, 1e-9, 1e-5, 0.0009, 0.019, 0.021, 3.0])
def test_the_negative_binomial_is_smooth_down_to_the_poisson_limit(alpha):
    y, eta = 1.0 * D["count"], 1 + 0.5 * D["x1"]
    likelihood, columns = (
        NegativeBinomialLikelihood(y),
        engine(X, make("poisson")).objective.columns([]),
    )

    def exact(a):
        rising = np.array([np.log1p(a * np.arange(k)).sum() for k in y])
        mean = np.exp(eta)
        shrunk = (y + 1 / a) * np.log1p(a * mean) if a else mean
        return (stats.poisson.logpmf(y, mean) + mean + rising - shrunk).sum()

    at, h = np.array([alpha], float), 1e-5 + 1e-4 * alpha
    assert likelihood.log_likelihood(eta, at) == pytest.approx(exact(alpha), rel=1e-13)
    below, middle, above = (exact(alpha + k * h) for k in (-1, 0, 1))
    gradient = likelihood.derivatives(eta, at).ancillary
    assert_allclose(gradient, (above - below) / (2 * h), 1e-6)
    information = likelihood.information_matrix(columns, eta, at, True)
    assert_allclose(information, (2 * middle - above - below) / h**2, 1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_counts_without_overdispersion_end_at_the_poisson_limit(seed):
    y = 1.0 * np.random.default_rng(seed).binomial(9, 1 / (1 + np.exp(-1.5 * D["x1"])))
    fitted = engine(X, NegativeBinomialLikelihood(y))
    assert fitted.estimate()[1].ancillary[0] > 0
    poisson = sm.GLM(y, design(X[:, :1]).T, sm.families.Poisson()).fit(tol=1e-13)
    assert fitted.score_additions(groups([1])).llf[0] == pytest.approx(poisson.llf, abs=1e-8)
    fitted.add(np.array([1]))
    estimate = fitted.estimate()[1]
    assert estimate.ancillary[0] == 0 and estimate.status == FitStatus.NONE
    assert_allclose(estimate.coefficients, poisson.params, 1e-8)
    assert_allclose(errors(fitted.covariance())[1:], poisson.bse, 1e-6)


SEPARATING = {
    "cox, a level without events": ("cox efron", (D["event"] == 0) & (D["x3"] == 1)),
    "cox, strata": ("cox strata efron", (D["event"] == 0) & (D["x3"] == 1)),
    "cox, start": ("cox all efron", (D["event"] == 0) & (D["x3"] == 1)),
    "cox, the order of the times": ("cox breslow", -D["stop"] / 10),
    "ordinal": ("ordinal", (D["class"] == 3) & (D["x3"] == 1)),
    "ordinal, completely": ("ordinal", D["class"] + 0.1 * D["x1"]),
    "multinomial": ("multinomial", (D["class"] != 2) & (D["x3"] == 1)),
    "multinomial, completely": ("multinomial", D["class"] + 0.1 * D["x1"]),
    "negative binomial": ("negative binomial", (D["count"] == 0) & (D["x3"] == 1)),
}


@pytest.mark.parametrize("name", SEPARATING)
def test_an_infinite_coefficient_is_separation(name):
    case, leak = SEPARATING[name]
    fitted = engine(np.column_stack([X, leak]), make(case), [1])
    scores = fitted.score_additions(groups([2], [4]), lazy=True)
    assert scores.status.tolist() == [FitStatus.NONE, FitStatus.SEPARATED]
    fitted.add(np.array([4]))
    assert fitted.fit().status == FitStatus.SEPARATED
    assert fitted.fit().loss == pytest.approx(scores.loss[1], abs=1e-6)


def test_an_outlier_does_not_upset_a_cox_model():
    x, stop = X.copy(), 1.0 * D["stop"]
    last = np.flatnonzero(D["event"])[0]
    x[last, 0], stop[last] = -99999, 1000  # alone in its risk set, with a risk that underflows
    fitted = solver.fit_design(design(x)[1:], CoxLikelihood(stop, D["event"]))
    rest = [np.delete(values, last, axis=0) for values in (stop, x, D["event"])]
    assert fitted.status == FitStatus.NONE
    assert_allclose(fitted.coefficients, sm.PHReg(*rest, ties="efron").fit().params, 1e-6)


@pytest.mark.parametrize("case", ["poisson", "cox efron", "ordinal", "multinomial"])
def test_nearly_dependent_columns_keep_their_errors(case):
    close = np.column_stack([X[:, 0], X[:, 0] + 1e-7 * X[:, 1], X[:, 2]])
    plain, fitted = engine(X, make(case), [1, 3, 2]), engine(close, make(case), [1, 3, 2])
    assert fitted.fit().status == FitStatus.NONE
    assert fitted.fit().llf == pytest.approx(plain.fit().llf, abs=1e-6)
    assert_allclose(1e-7 * errors(fitted.covariance())[-1], errors(plain.covariance())[-1], 1e-5)


def test_a_fixed_dispersion_scales_the_likelihood_and_the_covariance():
    plain = engine(X, make("poisson"), ALL)
    scaled = engine(X, glm(sm.families.Poisson(), D["count"], **EXTRAS, dispersion=2.5), ALL)
    assert_allclose(scaled.fit().llf, R["poisson"]["llf"] / 2.5)
    assert_allclose(scaled.covariance(), 2.5 * plain.covariance())


def test_a_new_kind_needs_only_its_terms():
    class Exponential(base.RowLikelihood):
        def terms(self, eta):
            ratio = self.response * np.exp(-eta)
            return -eta - ratio, ratio - 1, ratio

    y = D["stop"] / 1000  # densities above 1, so that the deviance is negative
    fitted = engine(X, Exponential(y, D["off"]), [1])
    family = sm.families.Gamma(sm.families.links.Log())
    fit = sm.GLM(y, design(X).T, family, offset=D["off"]).fit(tol=1e-13)
    llf = fitted.score_additions(groups([2, 3])).llf[0]
    assert llf == pytest.approx(stats.expon.logpdf(y, scale=fit.mu).sum())


@pytest.mark.parametrize("size", [1e6, 1e11])
def test_huge_negative_binomial_counts_are_fitted_as_gamma_responses(size):
    """The limit of a large mean, in which theta is the gamma's shape."""
    rng = np.random.default_rng(0)
    y = np.round(size * np.exp(0.5 * D["x1"]) * rng.gamma(4, 1 / 4, len(X)))
    fitted = engine(X, NegativeBinomialLikelihood(y), [1])
    gamma = sm.GLM(y, design(X)[:2].T, sm.families.Gamma(sm.families.links.Log())).fit(tol=1e-13)
    shape = stats.gamma.fit(y / gamma.mu, floc=0, fscale=None)[0]
    assert_allclose(fitted.estimate()[1].parameters, [1 / shape, *gamma.params], 100 / size + 1e-7)
    llf = stats.gamma.logpdf(y, shape, scale=gamma.mu / shape).sum()
    assert fitted.fit().llf == pytest.approx(llf, abs=1000 / size + 1e-9)


@pytest.mark.parametrize("alpha", [0.005, 0.011, 0.5, 30.0])
@pytest.mark.parametrize("mean", [0.2, 40.0, 900.0])
def test_both_forms_of_the_negative_binomial_are_the_density_of_scipy(alpha, mean):
    """The direct form is used for the two smaller means, unless alpha is the smallest."""
    rng = np.random.default_rng(0)
    eta = np.log(mean) + rng.normal(0, 0.3, 300)
    y = 1.0 * rng.poisson(np.exp(eta))
    weights = rng.uniform(0.5, 2, 300)
    likelihood = NegativeBinomialLikelihood(y, weights=weights)

    def row_llf(eta, alpha):
        return weights * stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * np.exp(eta)))

    found = likelihood.derivatives(eta, np.array([alpha]))
    h = 1e-4
    alpha_slope = (row_llf(eta, alpha * (1 + h)) - row_llf(eta, alpha * (1 - h))) / (2 * h * alpha)
    assert_allclose(likelihood.saturated_llf - found.deviance / 2, row_llf(eta, alpha).sum(), 1e-11)
    assert_allclose(found.ancillary, alpha_slope.sum(), 1e-5, 1e-4)
    scores = (row_llf(eta + h, alpha) - row_llf(eta - h, alpha)) / (2 * h)
    assert_allclose(found.scores, scores, 1e-5, 1e-6)
