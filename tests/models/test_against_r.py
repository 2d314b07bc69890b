"""Whole paths, likelihoods, standard errors and predictions, against reference.R."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.models.cases import CASES, from_r, load, plain, searched

ROWS = [0, 19, 44]


def of(*families):
    return [name for name in CASES.index if CASES.family[name].startswith(families)]


def accuracy(name):
    """polr and multinom stop at an optimiser's tolerance, and polr differentiates numerically."""
    return 2e-3 if name in of("ordinal", "multinomial") else 2e-6


@pytest.mark.parametrize("name", CASES.index)
def test_path(name):
    steps = searched(name).history.iloc[1:]
    ours = [("+" if add else "-", plain(t)) for add, t in zip(steps.action == "add", steps.term)]
    assert ours == [(move[0], plain(move[2:])) for move in from_r(name, "path").index]


@pytest.mark.parametrize("name", of("cox", "negbin", "ordinal", "multinomial"))
def test_likelihood_and_criterion_at_every_step(name):
    result, criterion = searched(name), CASES.criterion[name]
    assert result.llf == pytest.approx(from_r(name, "llf").item(), abs=1e-5)
    expected = from_r(name, "criterion").to_numpy()
    if name in of("negbin"):  # stepAIC leaves theta out of the count, though AIC() has it in
        expected = expected + (2 if criterion == "aic" else np.log(result.nobs))
    assert_allclose(result.history[criterion], expected, atol=1e-4)
    assert getattr(result, criterion) == pytest.approx(expected[-1], abs=1e-4)


@pytest.mark.parametrize("name", [name for name in CASES.index if not name.startswith("quine")])
def test_estimates_and_errors(name):
    result = searched(name)
    for what in ("params", "bse"):
        ours = getattr(result, what)
        ours = {plain(k): v for k, v in (ours.unstack() if ours.ndim == 2 else ours).items()}
        ours.pop("alpha", None)
        expected = {plain(k): v for k, v in from_r(name, what).items()}
        assert ours == pytest.approx(expected, rel=accuracy(name), abs=accuracy(name) / 100)


@pytest.mark.parametrize("name", of("negbin", "ordinal", "multinomial", "quasi"))
def test_predictions(name):
    found = searched(name).predict(load(CASES.data[name]).iloc[ROWS])
    assert_allclose(found.to_numpy().ravel(), from_r(name, "predict"), rtol=accuracy(name))


@pytest.mark.parametrize("name", of("cox"))
def test_survival_curves_residuals_and_concordance(name):
    result = searched(name)
    curves = result.predict_survival(load(CASES.data[name]).iloc[ROWS], [5, 30, 100, 400])
    assert list(curves.index) == ROWS and list(curves.columns) == [5, 30, 100, 400]
    assert_allclose(curves.to_numpy().ravel(), from_r(name, "survival"), rtol=1e-6)
    assert_allclose(result.resid.iloc[ROWS], from_r(name, "resid"), rtol=1e-6)
    assert result.concordance == pytest.approx(from_r(name, "concordance").item())


@pytest.mark.parametrize("name", of("negbin"))
def test_theta(name):
    result = searched(name)
    assert_allclose([result.theta, result.theta_se], from_r(name, "theta"), rtol=1e-4)
    assert result.deviance == pytest.approx(from_r(name, "deviance").item())
    assert result.params["alpha"] == pytest.approx(1 / result.theta)


@pytest.mark.parametrize("name", of("quasi"))
def test_a_quasi_model_has_its_own_dispersion(name):
    result = searched(name)
    assert result.scale == pytest.approx(from_r(name, "scale").item())
    assert result.deviance == pytest.approx(from_r(name, "deviance").item())
    assert np.isnan(result.llf)
    if not name.startswith("quine"):  # whose empty cell R codes by dropping a column
        assert_allclose(np.sort(result.pvalues), np.sort(from_r(name, "p")), rtol=1e-4)
