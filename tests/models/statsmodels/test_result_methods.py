"""The methods of `to_statsmodels()` that compute something further, beside native fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

from stepformula import step

FOLDER = Path(__file__).parents[1] / "data"
QUINE = pd.read_csv(FOLDER / "quine.csv")
VETERAN = pd.read_csv(FOLDER / "veteran.csv")
SEX = (QUINE[["Sex"]] == "M").to_numpy(float)


def convert(formula, data, **options):
    return step(formula, data, start="full", max_steps=0, **options).to_statsmodels()


def score_p_value(fit):
    found = fit.score_test(exog_extra=SEX)
    return np.ravel(found.pvalue if hasattr(found, "pvalue") else found[1]).item()


def test_a_quasi_results_score_test_allows_for_the_dispersion():
    ours = convert("Days ~ Eth", QUINE, family="quasipoisson")
    native = smf.glm("Days ~ Eth", QUINE, family=sm.families.Poisson()).fit(scale="X2")
    assert score_p_value(ours) == pytest.approx(0.286871, abs=1e-6)
    assert_allclose(ours.get_influence().d_params, native.get_influence().d_params, 1e-5, 1e-9)


def test_a_quasi_binomial_result_of_counts_scores_with_its_own_dispersion():
    data = QUINE.assign(present=90 - QUINE.Days)
    ours = convert("Days + present ~ Eth", data, family="quasibinomial")
    native = smf.glm("Days + present ~ Eth", data, family=sm.families.Binomial())
    plain = native.fit()
    native = native.fit(scale=plain.pearson_chi2 / plain.df_resid)
    assert score_p_value(ours) == pytest.approx(score_p_value(native), rel=1e-5)


def test_a_robust_result_keeps_the_models_normalized_covariance():
    ours = convert("Days ~ Eth + Age", QUINE, family="poisson", cov_type="HC0")
    native = smf.glm("Days ~ Eth + Age", QUINE, family=sm.families.Poisson())
    native = native.fit(cov_type="HC0", tol=1e-12)
    assert_allclose(ours.normalized_cov_params, native.normalized_cov_params, 1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"average": True},
        {"which": "var"},
        {"which": "prob", "average": True, "y_values": np.arange(3)},
        {"average": True, "agg_weights": np.linspace(0.5, 1.5, 15)},
    ],
)
def test_a_negative_binomial_result_predicts_with_a_factor_and_an_offset(options):
    data = QUINE.assign(shift=np.arange(len(QUINE)) % 3 / 10)
    new = data[::10]
    ours = convert("Days ~ Eth + Age + offset(shift)", data, family="negbin")
    native = smf.negativebinomial("Days ~ Eth + Age", data, offset=data["shift"])
    native = native.fit(disp=0, gtol=1e-9, maxiter=200, warn_convergence=False)
    expected = native.get_prediction(new, offset=new["shift"].to_numpy(), **options)
    assert_allclose(ours.get_prediction(new, **options).predicted, expected.predicted, 1e-5)


@pytest.mark.filterwarnings("ignore:invalid value")  # statsmodels differentiates at infinity
def test_an_ordinal_result_averages_its_probabilities():
    data = QUINE.assign(grade=np.digitize(QUINE.Days, [5, 20]))
    ours = convert("grade ~ Eth + Age", data, family="ordinal")
    native = OrderedModel.from_formula("grade ~ Eth + Age", data, distr="logit")
    expected = native.fit(method="newton", disp=0).predict(data[::10]).mean()
    found = ours.get_prediction(data[::10], which="prob", average=True)
    assert_allclose(found.predicted, expected, 1e-4)


CELLS = VETERAN.celltype.to_numpy(object)
CODES = pd.factorize(CELLS)[0]


@pytest.mark.parametrize(
    ("column", "strata", "labels"),
    [
        (CELLS, "cell", CELLS),
        (pd.Categorical(CELLS, pd.unique(CELLS)), "cell", CELLS),
        (40 - 10 * CODES, "cell", 40 - 10 * CODES),
        (CODES > 1, "cell", CODES > 1),
        (CELLS, "cell, trt", CELLS + ", " + VETERAN.trt.astype(str).to_numpy(object)),
    ],
)
def test_a_cox_result_has_the_datas_strata(column, strata, labels):
    data = VETERAN.assign(cell=column)
    ours = convert(f"Surv(time, status) ~ karno + strata({strata})", data)
    native = smf.phreg(
        "time ~ karno", data, status=data.status.to_numpy(), strata=labels, ties="efron"
    ).fit()
    assert ours.model.strata.tolist() == labels.tolist()
    assert list(ours.baseline_cumulative_hazard_function) == sorted(set(labels))
    for found, expected in zip(ours.baseline_cumulative_hazard, native.baseline_cumulative_hazard):
        assert_allclose(found[1], expected[1], 1e-6)

    new = data[::20].astype({"karno": float})
    asked = {"endog": new.time.to_numpy(), "exog": new, "pred_type": "surv"}
    expected = native.predict(strata=labels[::20], **asked).predicted_values
    assert_allclose(ours.predict(strata=labels[::20], **asked).predicted_values, expected, 1e-6)
    new.loc[0, "karno"] = expected[0] = np.nan
    assert_allclose(ours.predict(**asked).predicted_values, expected, 1e-6)
