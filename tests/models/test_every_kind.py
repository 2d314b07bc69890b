"""What a GLM has, every kind has: invariances, tables, resampling, pickles, to_statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from stepformula import Stepper, cross_validate, stability, step
from stepformula.errors import InputError

KINDS = {
    "cox": ("Surv(time, dead)", ""),
    "cox in strata": ("Surv(entry, time, dead)", " + strata(site) + offset(o)"),
    "negbin": ("count", " + offset(o)"),
    "ordinal": ("grade", " + offset(o)"),
    "multinomial": ("grade", ""),
    "quasipoisson": ("count", " + offset(o)"),
    "quasibinomial": ("cbind(hits, 8 - hits)", ""),
}
FULL = {"start": "full", "max_steps": 0}


def simulated(n=150, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["x", "z", "u", "o"])
    data["o"] /= 4
    data["g"], data["site"] = rng.choice(list("abc"), n), rng.choice(["north", "south"], n)
    data["n"] = rng.integers(0, 4, n)
    eta = 0.9 * data.x - 0.7 * data.z + 0.9 * (data.g == "b") + data.o
    data["time"] = np.ceil(20 * rng.exponential(np.exp(-eta)))
    data["entry"], data["dead"] = np.floor(data.time * rng.random(n) / 4), rng.random(n) < 0.75
    data["count"] = rng.poisson(np.exp(1 + eta) * rng.gamma(3, 1 / 3, n))
    grades = pd.cut(eta + rng.logistic(size=n), [-99, -0.5, 1, 99], labels=["low", "mid", "high"])
    data["grade"] = grades
    data["hits"] = rng.binomial(8, special.expit(eta + rng.normal(0, 0.7, n)))
    return data


DATA, NEW = simulated(), simulated(80, 1)


@pytest.fixture(params=KINDS)
def run(request):
    left, fixed = KINDS[request.param]

    def run(right="x + z + u + g", data=DATA, function=step, **options):
        family = request.param.split()[0]
        return function(f"{left} ~ {right}{fixed}", data, family=family, **options)

    run.kind = request.param
    return run


def test_each_candidate_has_the_figures_of_its_own_fit(run):
    result = run("(x + g)^2 + u", start=["x", "g"], max_steps=0, criterion="aic")
    for term, line in result.add1().iterrows():
        own = run(f"x + g + {term}", **FULL).history.iloc[0]
        assert line.deviance == pytest.approx(own.deviance)
        assert line.df == result.history.df_resid[0] - own.df_resid
    for term, line in result.drop1().iterrows():
        own = run({"x": "g", "g": "x"}[term], **FULL).history.iloc[0]
        assert line.deviance == pytest.approx(own.deviance)
    assert_allclose(result.anova(2).loc[["x", "g"], "deviance"], result.drop1().deviance_change)


def test_marks_and_hierarchy(run):
    result = run("force(u) + exclude(z) + x * g", direction="backward")
    assert result.status[["u", "z", "x"]].tolist() == ["forced", "excluded", "selected"]
    assert result.candidates.query("step == 1").term.tolist() == ["x:g"]


@pytest.mark.parametrize("extra", [{}, {"criterion": "bic"}, {"cov_type": "HC1", "p_enter": 0.1}])
def test_frequencies_are_repeated_rows(run, extra):
    counted = run(freq_weights="n", **extra)
    repeated = run(data=DATA.loc[DATA.index.repeat(DATA.n)], **extra)
    pd.testing.assert_frame_equal(counted.history, repeated.history)
    assert_allclose(counted.bse, repeated.bse, rtol=1e-6)
    assert str(counted.summary().tables[0]) == str(repeated.summary().tables[0])


def test_units_origins_and_row_order_do_not_matter(run):
    plain = run(**FULL)
    moved = run(data=DATA.assign(x=DATA.x * 1e-4 + 50, z=DATA.z * 1e6).iloc[::-1], **FULL)
    assert_allclose(moved.history.deviance, plain.history.deviance)
    assert_allclose(moved.tvalues.loc[["x", "z"]], plain.tvalues.loc[["x", "z"]], rtol=1e-6)
    assert_allclose(moved.resid.iloc[::-1], plain.resid, atol=1e-6)
    assert_allclose(moved.standardized_params, plain.standardized_params, rtol=1e-6)


def test_an_aliased_column_changes_no_prediction(run):
    twice = run("x + I(2 * x) + g", **FULL)
    assert_allclose(twice.predict(NEW), run("x + g", **FULL).predict(NEW), atol=1e-9)
    assert_allclose(twice.params.loc["I(2 * x)"], 2 * twice.params.loc["x"])


def test_an_incomplete_new_row_is_predicted_as_nan(run):
    result = run()
    found = result.predict(NEW.assign(x=NEW.x.mask(NEW.index == 2))).to_numpy().reshape(80, -1)
    assert np.isnan(found[2]).all() and np.isfinite(np.delete(found, 2, axis=0)).all()
    assert_allclose(result.predict(DATA), result.fittedvalues)


@pytest.mark.parametrize("right", ["x + z + u + g", "I(0 * u)"])
def test_a_pickle_without_rows_tells_the_same(run, right):
    result = run(right, criterion="bic")
    assert bool(result.selected) == ("x" in right)
    whole = pickle.loads(pickle.dumps(result))
    assert_allclose(whole.resid, result.resid)
    whole.remove_data()
    bare = pickle.loads(pickle.dumps(whole))
    assert (str(bare.summary()), str(bare)) == (str(result.summary()), str(result))
    pd.testing.assert_frame_equal(bare.candidates, result.candidates)
    assert_allclose(bare.predict(NEW), result.predict(NEW))
    if run.kind.startswith("cox"):
        assert_allclose(bare.predict_survival(NEW, [3, 9]), result.predict_survival(NEW, [3, 9]))
    with pytest.raises(InputError, match="remove_data"):
        bare.to_statsmodels()


def test_stepper_and_plots(run):
    stepper = run(function=Stepper)
    stepper.add("u")
    stepper.undo()
    while stepper.step():
        pass
    result = stepper.result()
    pd.testing.assert_frame_equal(result.history, run().history)
    assert result.plot_history().has_data() and result.plot_coefficients().has_data()
    assert "<table" in result._repr_html_()


@pytest.mark.slow
def test_resampling_finds_the_signal(run):
    validated = run(function=cross_validate, cv=3, random_state=0)
    assert validated.score < run("1", function=cross_validate, cv=3, random_state=0).score
    assert "x" in run(choose="cv", cv=3, random_state=0, criterion=0).selected
    assert "x" in run(validation=NEW, criterion=0).selected
    shares = run(function=stability, n_resamples=6, random_state=0, p_enter=1e-3).inclusion
    assert shares["x"] == 1 > shares["u"]


def test_validation_on_the_same_rows_gives_their_deviance(run):
    history = run(validation=DATA).history
    total = 8 * len(DATA) if run.kind == "quasibinomial" else len(DATA)
    assert_allclose(np.diff(history.validation_error) * total, np.diff(history.deviance))


@pytest.mark.parametrize("extra", [{}, {"freq_weights": "n"}, {"cov_type": "HC0"}])
def test_to_statsmodels_gives_statsmodels_own_fit(run, extra):
    result = run("x + log(z + 5) + g", **FULL, **extra)
    converted = pickle.loads(pickle.dumps(result.to_statsmodels()))
    if run.kind.startswith("quasi"):
        refit = converted.model.fit(tol=1e-12, scale=result.scale)
    elif run.kind.startswith("cox"):
        refit = converted.model.fit()
    else:
        refit = converted.model.fit(
            method="newton", disp=0, start_params=np.ravel(converted.params, "F")
        )
    assert_allclose(converted.params, refit.params, atol=1e-5)
    # glm.nb's errors are from the expected information, and statsmodels' from the observed.
    if "cov_type" not in extra and run.kind != "negbin":
        assert_allclose(converted.bse, refit.bse, rtol=1e-3)
    assert_allclose(np.asarray(converted.bse)[:3], np.asarray(result.bse)[:3])
    if not run.kind.startswith("quasi"):
        assert converted.llf == pytest.approx(result.llf)
    found = converted.predict(exog=NEW)
    assert_allclose(getattr(found, "predicted_values", found), result.predict(NEW), rtol=1e-7)
    assert "g[T.b]" in str(converted.summary())
    tested = converted.t_test("ymid_x = 0" if run.kind == "multinomial" else "x = 0")
    assert tested.tvalue.item() == pytest.approx(np.ravel(result.tvalues.loc["x"])[0])


def test_the_covariance_type_is_known_without_the_rows(run):
    weighted = run(weights=1 + DATA.u.abs(), cov_type="HC0")
    weighted.remove_data()
    assert (weighted.cov_type, run().cov_type) == ("HC0", "nonrobust")
