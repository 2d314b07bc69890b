"""Searches across imputations, against mice and against statsmodels' fits pooled by hand."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import stepformula as sf
from stepformula.core.pooling.rubin import pooled_wald_test
from tests.benchmarks.missing import entry_rates
from tests.missing.cases import KINDS, complete, fit_with_statsmodels, imputed

FOLDER = Path(__file__).parent
WHOLE = {"start": "full", "max_steps": 0}
TABLES = imputed()
IMPUTATIONS = sf.Imputations(TABLES)
MICE_MODELS = {
    "linear": ("calories ~ age + ecog + karno + loss", None),
    "logistic": ("dead ~ age + ecog + karno + loss + calories", "binomial"),
    "cox": ("Surv(time, dead) ~ age + ecog + karno + loss + calories", None),
}


def mice_imputations(m):
    long = pd.read_csv(FOLDER / "r_mice_long.csv")
    return sf.Imputations.from_long(long[long[".imp"] <= m])


@pytest.mark.parametrize("m", [3, 5])
@pytest.mark.parametrize("kind", MICE_MODELS)
def test_the_estimates_are_those_of_mice(kind, m):
    formula, family = MICE_MODELS[kind]
    result = sf.step(formula, mice_imputations(m), family=family, **WHOLE)
    expected = pd.read_csv(FOLDER / "r_mice_pool.csv").query("kind == @kind and m == @m")
    names = expected.term.str.strip("()").str.replace(r"ecog(\w+)", r"ecog[T.\1]", regex=True)

    found = pd.concat(
        [result.params, result.bse, result.pvalues, result.conf_int(), result.fmi], axis=1
    )
    columns = ["estimate", "se", "p", "lower", "upper", "fmi"]
    # mice raises a share of the variance that is below 1e-4 to that number.
    np.testing.assert_allclose(found.loc[names], expected[columns], rtol=2e-4)
    np.testing.assert_allclose(found.loc[names].iloc[:, :2], expected[columns[:2]], rtol=1e-7)
    np.testing.assert_allclose(np.diag(result.cov_params()), result.bse**2)

    single = expected.set_index("term").loc[["age", "karno", "loss"]]
    tests = result.drop1().loc[single.index]
    np.testing.assert_allclose(tests[["df_denom", "p_value"]], single[["df", "p"]], rtol=2e-4)


@pytest.mark.parametrize(
    "case", pd.read_csv(FOLDER / "r_mice_d1.csv").to_dict("records"), ids=lambda case: case["kind"]
)
def test_the_tests_of_several_columns_are_those_of_mice(case):
    formula, family = MICE_MODELS[case["kind"]]
    terms = case["terms"].split(" + ")
    together = [terms] if len(terms) > 1 else None
    stepper = sf.Stepper(
        formula, mice_imputations(case["m"]), family=family, start="full", together=together
    )
    removal = stepper.drop1().loc[case["terms"]]
    move = stepper.drop(terms[0])
    assert (move.df, move.f_value) == (case["df"], pytest.approx(case["f"], rel=1e-6))
    assert stepper.add1().p_value[case["terms"]] == pytest.approx(move.p_value)
    if case["df"] * (case["m"] - 1) > 4:  # at 4, mice uses a formula that is meant for more
        assert removal.df_denom == pytest.approx(case["df_denom"], rel=1e-6)
        assert move.p_value == pytest.approx(case["p"], rel=1e-6)


def test_few_imputations_have_the_large_sample_denominator():
    # B = diag(1, 3) and U = I, so r = (4/3) 4 / 2. With t = 4, df = 3 (1 + 1/r)^2.
    estimates = np.array([[1.0, 1.0], [2.0, -2.0], [3.0, 1.0]])
    test = pooled_wald_test(estimates, np.array([np.eye(2)] * 3), complete_df=50)
    assert test == pytest.approx((4 / (2 * (1 + 8 / 3)), 3 * (1 + 3 / 8) ** 2))


def test_a_tiny_sample_has_a_positive_denominator():
    estimates = np.random.default_rng(0).normal(size=(5, 2))
    covariances = np.array([np.eye(2)] * 5)
    df = [pooled_wald_test(estimates, covariances, df).df_denom for df in range(1, 60)]
    assert df[0] > 0 and (np.diff(df) >= 0).all()


def pooled_test_by_hand(kind, terms, term):
    """The pooled F and its p-value for one term of a model, from statsmodels' fits."""
    fits = []
    for table in TABLES:
        design = patsy.dmatrix(" + ".join(terms), table)
        fits.append(fit_with_statsmodels(kind, table, design[:, 1:]))
    is_tested = np.zeros(design.shape[1], bool)
    is_tested[design.design_info.term_name_slices[term]] = True
    is_tested = is_tested[1:].repeat(2 if kind == "multinomial" else 1)
    estimates = np.array([fit[0][is_tested] for fit in fits])
    covariances = np.array([fit[1][np.ix_(is_tested, is_tested)] for fit in fits])
    # The tests above compare this function with mice.
    f_value, df_denom = pooled_wald_test(estimates, covariances, fits[0][2])
    return f_value, stats.f.sf(f_value, is_tested.sum(), df_denom)


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["forward", "backward", "both"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_move_of_every_kind_is_tested_on_the_pooled_fit(kind, direction):
    response, family = KINDS[kind]
    result = sf.step(f"{response} ~ x + z + u + g", IMPUTATIONS, family=family, direction=direction)
    for number, moves in result.candidates.groupby("step"):
        model = result.at_step(number - 1).selected
        expected = [pooled_test_by_hand(kind, list({*model, term}), term)[1] for term in moves.term]
        np.testing.assert_allclose(np.log(moves.p_value), np.log(expected), rtol=2e-3)
        for action, pick in (("add", np.min), ("drop", np.max)):
            is_action = moves.action == action
            if moves.chosen[is_action].any():
                assert moves.p_value[moves.chosen].item() == pick(moves.p_value[is_action])
    assert "z" in result.selected
    assert direction == "forward" or result.drop1().p_value.max() <= 0.1
    assert direction == "backward" or (result.add1().p_value >= 0.05).all()
    np.testing.assert_allclose(
        result.history.p_value[1:], result.candidates.query("chosen").p_value
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_result_of_every_kind(kind):
    response, family = KINDS[kind]
    formula = f"{response} ~ x + g"
    result = sf.step(formula, IMPUTATIONS, family=family, **WHOLE)
    fits = [sf.step(formula, table, family=family, **WHOLE) for table in TABLES]
    estimates = np.array([np.ravel(fit.params, "F") for fit in fits])
    total = np.mean([fit.cov_params() for fit in fits], axis=0) + 1.25 * np.cov(estimates.T)
    np.testing.assert_allclose(np.ravel(result.params, "F"), estimates.mean(axis=0))
    np.testing.assert_allclose(result.cov_params(), total, atol=1e-12)
    assert result.fmi.shape == result.params.shape

    new = complete(5, seed=3)
    linear = np.mean([fit.predict(new, which="linear") for fit in fits], axis=0)
    np.testing.assert_allclose(result.predict(new, which="linear"), linear)
    linear = np.mean([fit.predict(which="linear") for fit in fits], axis=0)
    np.testing.assert_allclose(result.predict(which="linear"), linear)
    means = np.mean([fit.predict(new) for fit in fits], axis=0)
    np.testing.assert_allclose(result.predict(new), means, rtol=0.01)

    def shown(result):
        intervals = result.get_prediction(new).conf_int()
        return [
            str(result.summary()),
            str(result),
            result.predict(new),
            result.candidates,
            intervals,
        ]

    expected = shown(result)
    assert "No. Imputations" in expected[0]
    restored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(restored.drop1(), result.drop1())
    result.remove_data()
    assert len(pickle.dumps(result)) < len(pickle.dumps(restored)) / 2
    for other in (restored, pickle.loads(pickle.dumps(result))):
        assert list(map(str, shown(other))) == list(map(str, expected))


def test_ordinal_probabilities_use_the_pooled_cutpoints():
    result = sf.step("grade ~ x", IMPUTATIONS, family="ordinal")
    below = stats.logistic.cdf(result.params["0/1"] - 5 * result.params["x"])
    assert result.predict({"x": [5]}).loc[0, 0] == pytest.approx(below)
    assert result.thresholds.tolist() == result.params.tolist()[1:]


def test_a_prediction_is_pooled_as_a_coefficient_is():
    # At x = 0 the prediction is the intercept.
    for response, family, inverse in (("y", None, np.array), ("count", "poisson", np.exp)):
        result = sf.step(f"{response} ~ x", IMPUTATIONS, family=family)
        interval = result.get_prediction({"x": [0]}).conf_int()
        np.testing.assert_allclose(interval[0], inverse(result.conf_int().loc["Intercept"]))


def test_survival_curves_and_hazard_ratios():
    formula = "Surv(time, event) ~ x + z + strata(g)"
    result = sf.step(formula, IMPUTATIONS)
    new = complete(3, seed=3)
    curves = [sf.step(formula, table).predict_survival(new, [0.5, 2]) for table in TABLES]
    np.testing.assert_allclose(result.predict_survival(new, [0.5, 2]), np.mean(curves, axis=0))
    pd.testing.assert_series_equal(result.hazard_ratios, np.exp(result.params))


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w"},
        {"freq_weights": "n"},
        {"subset": "z > -1"},
        {"cov_type": "HC3"},
        {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}},
        {"engine": "qr"},
    ],
    ids=lambda options: str(next(iter(options.items()))),
)
@pytest.mark.parametrize("formula", ["y ~ x + u + offset(z)", "y ~ 0 + x + u", "count ~ x + u"])
def test_the_search_and_the_result_agree_under_any_options(formula, options):
    options = options | WHOLE | {"family": "poisson" if formula[0] == "c" else None}
    result = sf.step(formula, IMPUTATIONS, **options)
    fits = [sf.step(formula, table, **options) for table in TABLES]
    between = np.var([fit.params for fit in fits], axis=0, ddof=1)
    total = np.mean([fit.bse**2 for fit in fits], axis=0) + 1.25 * between
    np.testing.assert_allclose(result.bse**2, total)
    np.testing.assert_allclose(result.drop1().p_value, result.pvalues[["x", "u"]], rtol=1e-6)


def test_knots_and_centres_are_those_of_all_tables():
    stacked = pd.concat(TABLES)
    knot = stacked.x.median()
    bounds = f"lower_bound={stacked.x.min()}, upper_bound={stacked.x.max()}"
    formula = f"y ~ bs(x, knots=[{knot}], {bounds}) + I(u - {stacked.u.mean()}) + bs(z, df=5)"
    expected = np.mean([smf.ols(formula, table).fit().params for table in TABLES], axis=0)
    result = sf.step("y ~ bs(x, df=4) + center(u) + bs(z, df=5)", IMPUTATIONS, **WHOLE)
    np.testing.assert_allclose(result.params, expected)


def test_the_coding_and_the_units_do_not_change_a_test():
    rescaled = sf.Imputations(table.assign(x=table.x * 1e9 + 1e12) for table in TABLES)
    expected = sf.step("event ~ x * g + u", IMPUTATIONS, family="binomial", direction="backward")
    found = sf.step("event ~ x * C(g, Sum) + u", rescaled, family="binomial", direction="backward")
    assert found.history.term[1:].tolist() == ["u", "x:C(g, Sum)", "C(g, Sum)"]
    np.testing.assert_allclose(found.history.p_value, expected.history.p_value, rtol=1e-5)


@pytest.mark.parametrize("family", [None, "poisson"])
def test_aliased_columns_count_as_the_rank_that_they_add(family):
    tables = [
        table.assign(is_b=(table.g == "b") * 1.0, is_c=(table.g == "c") * 1.0) for table in TABLES
    ]
    imputations = sf.Imputations(tables)
    expected = sf.step("count ~ is_b + is_c", imputations, family=family, **WHOLE).pvalues["is_c"]
    for formula in ("count ~ g + is_b", "count ~ is_b + g"):
        stepper = sf.Stepper(formula, imputations, family=family, start="full")
        assert stepper.drop1().df.to_dict() == {"g": 1, "is_b": 0}
        assert stepper.result().predict(tables[0]).notna().all()
        assert stepper.drop("g").p_value == pytest.approx(expected)
        assert stepper.add("g").p_value == pytest.approx(expected)


def test_a_cell_that_is_empty_in_some_tables_is_named():
    tables = [table.assign(h=(table.z > 0) & (table.g != "a")) for table in TABLES]
    tables[1].loc[tables[1].index[tables[1].g == "a"][:3], "h"] = True
    imputations = sf.Imputations(tables)
    with pytest.warns(sf.StepFormulaWarning, match="With 'g:h'.*only some imputed tables"):
        result = sf.step("y ~ g * h", imputations, start="g + h", direction="forward")
    assert result.candidates.note.tolist() == ["collinear in some imputations"]
    with pytest.raises(sf.StepFormulaError, match="'g:h' has a coefficient that tables 1, 3, 4"):
        sf.step("y ~ g * h", imputations, direction="backward")


def test_marks_hierarchy_and_constraints():
    def selected(formula, **options):
        return sf.step(formula, IMPUTATIONS, **options).selected

    assert selected("y ~ force(u) + exclude(z) + x") == ["u", "x"]
    assert selected("y ~ u * x", p_enter=1, max_steps=2) == ["u", "x"]
    assert selected("y ~ x + z + u", together=["x", "u"]) == ["x", "z", "u"]
    assert selected("y ~ x + z + g", max_terms=1, direction="backward") in (["x"], ["z"])
    assert selected("y ~ x + z", f_enter=1e4) == []
    for direction in ("both", "backward"):
        assert selected("y ~ x + z", signs={"z": "+"}, direction=direction) == ["x"]
        formula = "y ~ exp(3 * z) + z"
        assert selected(formula, alternatives=["z", "exp(3 * z)"], direction=direction) == ["z"]
    assert selected(formula, alternatives=["z", "exp(3 * z)"], start="exp(3 * z)") == ["z"]
    assert selected("y ~ z + I(z + u / 9)", p_enter=1, max_vif=5) in (["z"], ["I(z + u / 9)"])


def test_separation_and_perfect_fits():
    tables = [
        table.assign(flag=table.event * (table.z > 1), sum=table.x + table.z) for table in TABLES
    ]
    imputations = sf.Imputations(tables)
    with pytest.warns(sf.StepFormulaWarning, match="'flag' the response is separated"):
        result = sf.step("event ~ force(flag) + x", imputations, family="binomial")
    assert not result.converged and "in some tables the response is separated" in str(result)
    for direction in ("both", "backward"):
        assert sf.step("sum ~ u + x + z", imputations, direction=direction).selected == ["x", "z"]


def test_tables_that_do_not_differ_give_the_ordinary_fit():
    table = TABLES[0]
    result = sf.step("y ~ poly(x, 2) + g", sf.Imputations([table, table.copy()]), **WHOLE)
    expected = sf.step("y ~ poly(x, 2) + g", table, **WHOLE)
    pd.testing.assert_series_equal(result.bse, expected.bse)
    np.testing.assert_allclose(result.drop1().f_value, expected.drop1().f_value)
    assert result.drop1().p_value.between(0, 0.01).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda *call: sf.step(*call, criterion="aic"), "AIC has no sound meaning"),
        (lambda *call: sf.step(*call, criterion="cp"), "Cp has no sound meaning"),
        (lambda *call: sf.step(*call, k=3), "no sound meaning"),
        (lambda *call: sf.Stepper(*call).step(criterion="bic"), "BIC has no sound meaning"),
        (lambda *call: sf.step(*call, test="lr"), "goes by Wald tests"),
        (lambda *call: sf.step(*call, scale=2), "scale: it is for Cp"),
        (lambda *call: sf.step(*call, missing="indicator"), "no missing values left"),
        (lambda *call: sf.step(*call, subset="x > 5"), "depends on an imputed value"),
        (lambda *call: sf.step(*call, choose="cv"), "imputed anew"),
        (lambda *call: sf.step(*call, validation=TABLES[0]), "imputed anew"),
        (sf.cross_validate, "imputed anew"),
        (sf.stability, "imputed anew"),
        (sf.validate, "imputed anew"),
        (sf.all_subsets, "ranked by information criteria"),
        (sf.best_subsets, "ranked by information criteria"),
        (lambda *call: sf.step(sf.step(*call)), "cannot start from a pooled result"),
        (lambda formula, data: sf.step(sf.step(formula, TABLES[0]), data), "refit"),
        (lambda *call: sf.step(*call).predict(IMPUTATIONS), "one at a time"),
        (lambda *call: sf.step(*call).anova(), r"drop1\(\)"),
        (lambda *call: sf.step(*call).selective_inference(), "across imputations"),
        (lambda *call: sf.step(*call).to_statsmodels(), "no one table"),
        (lambda formula, data: sf.step(formula, TABLES[0]).fmi, "Pass Imputations"),
    ],
)
def test_what_has_no_sound_meaning_is_refused(call, message):
    with pytest.raises(sf.StepFormulaError, match=message):
        call("y ~ x + z", IMPUTATIONS)


@pytest.mark.parametrize("name", ["llf", "aic", "bic", "rsquared", "ssr", "resid", "fvalue"])
def test_the_statistics_of_one_table_are_refused(name):
    with pytest.raises(sf.StepFormulaError, match=f"{name} does not apply.*pooled across"):
        getattr(sf.step("y ~ x", IMPUTATIONS), name)


@pytest.mark.slow
def test_a_term_without_an_effect_enters_at_about_the_nominal_rate():
    n_datasets = 120
    single, pair, unpooled = entry_rates("linear", n_datasets, m=5)
    most = stats.binom.ppf(0.995, n_datasets, 0.05) / n_datasets
    assert 0 < single <= most and 0 < pair <= most
    assert unpooled > most  # which shows that the simulation could reveal the fault
