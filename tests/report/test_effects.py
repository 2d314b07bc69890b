"""What a report's table holds, against statsmodels' fits and counts made by pandas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from statsmodels.stats.anova import anova_lm

import stepformula as sf
from tests.missing.cases import KINDS, complete, imputed, incomplete

WHOLE = {"start": "full", "max_steps": 0}
DATA = complete().assign(h=np.tile([*"uvw"], 100))
STATISTICS = ["estimate", "ci_lower", "ci_upper", "p_value"]


def effects_of(report):
    return report.table.query("not reference")


def assert_same_as(lines, fit, names):
    expected = np.column_stack([fit.params, fit.conf_int(), fit.pvalues])
    positions = [list(fit.params.index).index(name) for name in names]
    assert_allclose(lines[STATISTICS], expected[positions], rtol=1e-7)


def test_the_columns_and_the_reference():
    table = sf.step("event ~ g + x", DATA, family="binomial", **WHOLE).report().table
    assert list(table) == [
        "term",
        "level",
        "reference",
        "nobs",
        "events",
        *STATISTICS,
        "term_p_value",
    ]
    assert table[["term", "level", "reference"]].to_numpy().tolist() == [
        ["g", "a", True],
        ["g", "b", False],
        ["g", "c", False],
        ["x", "", False],
    ]
    assert table.estimate[0] == 1 and table.loc[0, STATISTICS[1:]].isna().all()
    assert table.nobs.tolist() == [*DATA.groupby("g").size(), len(DATA)]
    assert table.events.tolist() == [*DATA.groupby("g").event.sum(), DATA.event.sum()]


@pytest.mark.parametrize("contrast", ["Sum", "Poly", "Helmert", "Diff"])
@pytest.mark.parametrize("right", ["G * H", "x * G + H", "G / H", "x:G + z", "0 + G + H", "x*G*H"])
def test_any_contrast_gives_the_table_of_treatment_contrasts(right, contrast):
    coded = right.replace("H", f"C(h, {contrast})").replace("G", f"C(g, {contrast})")
    plain = right.lower()
    found = sf.step(f"y ~ {coded}", DATA, **WHOLE).report(univariable=True).table
    assert_frame_equal(found, sf.step(f"y ~ {plain}", DATA, **WHOLE).report(True).table, rtol=1e-7)


def test_interactions_are_the_coefficients_of_treatment_contrasts():
    lines = effects_of(sf.step("y ~ g * h + x:g + z:x", DATA, **WHOLE).report())
    fit = smf.ols("y ~ g * h + x:g + z:x", DATA).fit()
    cells = lines[lines.term == "g:h"]
    assert cells.level.tolist() == ["b:v", "b:w", "c:v", "c:w"]
    assert_same_as(cells, fit, [f"g[T.{g}]:h[T.{h}]" for g in "bc" for h in "vw"])
    assert (
        cells.nobs.tolist() == pd.crosstab(DATA.g, DATA.h).iloc[1:, 1:].to_numpy().ravel().tolist()
    )
    assert_same_as(lines[lines.term == "x:g"], fit, ["x:g[a]", "x:g[b]", "x:g[c]"])
    assert_same_as(lines[lines.term == "z:x"], fit, ["z:x"])


def test_factors_without_their_margins_are_compared_with_one_cell():
    table = sf.step("y ~ g:h", DATA, **WHOLE).report().table
    means = DATA.groupby(["g", "h"]).y.mean()
    assert_allclose(table.estimate, means - means.iloc[0], atol=1e-12)
    assert table.reference.tolist() == [True] + [False] * 8


def test_term_tests_are_of_type_2_for_forced_terms_too():
    formula = "y ~ g * h + bs(x, df=4) + z"
    table = sf.step(formula, DATA, force="z + g", **WHOLE).report().table
    expected = anova_lm(smf.ols(formula, DATA).fit(), typ=2)["PR(>F)"].dropna()
    assert_allclose(table.groupby("term").term_p_value.first()[expected.index], expected)
    spline = table[table.term == "bs(x, df=4)"]
    assert len(spline) == 1 and spline[STATISTICS].isna().all(axis=None)


def test_a_robust_covariance_serves_for_the_intervals_and_the_term_tests():
    table = effects_of(sf.step("y ~ g + x", DATA, cov_type="HC1", **WHOLE).report())
    fit = smf.ols("y ~ g + x", DATA).fit(cov_type="HC1", use_t=True)
    assert_same_as(table, fit, ["g[T.b]", "g[T.c]", "x"])
    assert table.term_p_value.iloc[0] == pytest.approx(fit.f_test(np.eye(4)[1:3]).pvalue)


def test_unselected_candidates_have_only_unadjusted_effects():
    result = sf.step("y ~ x + u + h + exclude(z)", DATA, criterion="bic", max_vif=2)
    table = result.report(univariable=True).table
    assert result.selected == ["x"] and table.term.unique().tolist() == ["x", "u", "h"]
    assert table.estimate[1:].isna().all()
    unadjusted = table.filter(like="univariable_").rename(columns=lambda name: name[12:])
    assert_same_as(unadjusted[3:], smf.ols("y ~ h", DATA).fit(), ["h[T.v]", "h[T.w]"])


def test_names_are_those_of_the_data():
    data = DATA.rename(columns={"z": "ph.ecog", "u": "a b"}).assign(k=DATA.grade / 2)
    right = 'Q("ph.ecog") + C(k) + relevel(g, "c") + exp(`a b`) + I(x^2) + x:factor(h) + n + C(n)'
    report = sf.step(f"y ~ {right}", data, **WHOLE).report
    table = report().table
    names = ["ph.ecog", "k", "g", "exp(a b)", "x ** 2", "x:h", "n", "C(n)"]
    assert table.term.unique().tolist() == names
    assert table[table.term == "k"].level.tolist() == ["0", "0.5", "1"]
    assert table[table.term == "g"].reference.tolist() == [False, False, True]

    labels = {"ph.ecog": "ECOG", "a b": "AB", "x": "X", "C(n)": "Visits", "g": "Group"}
    names = ["ECOG", "k", "Group", "exp(AB)", "X ** 2", "X:h", "n", "Visits"]
    assert report(labels=labels).table.term.unique().tolist() == names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": {"gg": "Group"}}, "labels: 'gg' is not a variable.*Did you mean 'g'"),
        ({"labels": ["Group"]}, "labels: expected a dict"),
        ({"labels": {"g": 1}}, "must be text"),
        ({"alpha": 95}, "alpha: expected a number between"),
        ({"univariable": "yes"}, "univariable"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sf.StepFormulaError, match=message):
        sf.step("y ~ g", DATA).report(**arguments)


def test_missing_values_have_lines_of_their_own():
    data = incomplete()
    table = sf.step("y ~ x + g", data, missing="indicator", **WHOLE).report().table
    assert table.level.tolist() == ["", "missing", "a", "b", "c", "missing"]
    assert table.nobs[[0, 1, 5]].tolist() == [
        data.x.count(),
        data.x.isna().sum(),
        data.g.isna().sum(),
    ]
    marked = data.assign(x=data.x.fillna(data.x.mean()), m=data.x.isna(), g=data.g.fillna("z"))
    fit = smf.ols("y ~ x + m + g", marked).fit()
    assert_same_as(table.iloc[[0, 1, 5]], fit, ["x", "m[T.True]", "g[T.z]"])


@pytest.mark.parametrize("contrast", ["Treatment", "Sum"])
def test_an_empty_cell_is_not_estimable_but_the_others_are(contrast):
    data = DATA.query("g != 'c' or h != 'w'")
    report = sf.step(f"y ~ C(g, {contrast}) * h", data, **WHOLE).report()
    cells = report.table.query("term == 'g:h'").set_index("level")
    means = data.groupby(["g", "h"]).y.mean()
    assert cells.estimate.isna().tolist() == [False, False, False, True] and cells.nobs["c:w"] == 0
    change = means["c", "v"] - means["c", "u"] - means["a", "v"] + means["a", "u"]
    assert cells.estimate["c:v"] == pytest.approx(change)
    assert "not estimable" in str(report)


@pytest.mark.filterwarnings("ignore::stepformula.StepFormulaWarning")
@pytest.mark.parametrize("cov_type", [None, "HC0"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_separating_level_is_not_estimable_but_the_others_are(unit, cov_type):
    data = DATA.assign(event=DATA.event.where(DATA.g != "c", 1), x=DATA.x * unit)
    result = sf.step("event ~ g + x", data, family="binomial", cov_type=cov_type, **WHOLE)
    table = result.report().table
    assert table.estimate.isna().tolist() == [False, False, True, False]
    without = smf.logit("event ~ g + z", DATA.assign(z=DATA.x).query("g != 'c'")).fit(disp=0)
    assert table.estimate[1] == pytest.approx(np.exp(without.params["g[T.b]"]), rel=1e-6)


def test_counts_of_trials_classes_and_frequencies():
    data = DATA.assign(misses=DATA.n, hits=DATA["count"])
    table = sf.step("cbind(hits, misses) ~ g", data, family="binomial", **WHOLE).report().table
    totals = data.groupby("g")[["hits", "misses"]].sum()
    assert table.events.tolist() == totals.hits.tolist()
    assert table.trials.tolist() == totals.sum(axis=1).tolist()

    result = sf.step("grade ~ g", DATA, family="multinomial", freq_weights="n", **WHOLE)
    table = result.report().table
    counts = DATA.pivot_table("n", "g", "grade", "sum")
    assert table["class"].tolist() == [*"111222"]
    assert table.events.tolist() == [*counts[1], *counts[2]]
    assert table.nobs.tolist() == counts.sum(axis=1).tolist() * 2


@pytest.mark.parametrize(
    ("family", "effect"),
    [
        ("binomial(probit)", "coefficient"),
        ("binomial(cloglog)", "hazard ratio"),
        ("gamma(log)", "ratio of means"),
        ("gamma", "coefficient"),
    ],
)
def test_the_link_decides_the_scale(family, effect):
    result = sf.step(f"{'event' if 'bin' in family else 'amount'} ~ force(z)", DATA, family=family)
    report = result.report()
    slope = result.params["z"]
    assert report.effect == effect
    assert report.table.estimate[0] == pytest.approx(
        slope if effect == "coefficient" else np.exp(slope)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_pooled_and_averaged_reports_show_their_results(kind):
    response, family = KINDS[kind]
    formula = f"{response} ~ g + x + u"
    pooled = sf.step(formula, sf.Imputations(imputed()), family=family, **WHOLE)
    averaged = sf.all_subsets(formula, DATA, family=family).average()
    names = ["g[T.b]", "g[T.c]", "x", "u"]
    for result in (pooled, averaged):
        lines = effects_of(result.report(univariable=True))
        on_link_scale = lines[STATISTICS[:2]] if kind == "linear" else np.log(lines[STATISTICS[:2]])
        lower = result.conf_int()[0]
        lower = lower[lower.index.get_level_values(-1).isin(names)]
        assert_allclose(on_link_scale.estimate, np.ravel(result.params.loc[names], "F"), rtol=1e-6)
        assert_allclose(on_link_scale.ci_lower, lower, rtol=1e-6)
        assert_allclose(lines.p_value, np.ravel(result.pvalues.loc[names], "F"), rtol=1e-5)
    assert_allclose(lines.importance, averaged.importance[lines.term])
    lines = pooled.report().table
    assert_allclose(lines.term_p_value, pooled.drop1().p_value[lines.term])


@pytest.mark.parametrize("data", [DATA, sf.Imputations(imputed())], ids=["table", "pooled"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_result_without_its_rows_reports_wald_tests(kind, data):
    response, family = KINDS[kind]
    options = {} if kind == "linear" else {"test": "wald"}
    result = sf.step(f"{response} ~ g + x", data, family=family, **options, **WHOLE)
    expected = result.report().table
    result.remove_data()
    report = pickle.loads(pickle.dumps(result)).report()
    assert_frame_equal(report.table.drop(columns="events"), expected.drop(columns="events"))
    assert str(pickle.loads(pickle.dumps(report))) == str(report)
    if kind != "linear":
        with pytest.raises(sf.StepFormulaError, match="univariable=True.*needs the rows"):
            result.report(univariable=True)


@pytest.mark.parametrize("family", [None, "poisson"])
def test_chunks_give_the_table_of_the_rows_in_memory(family):
    tables = [
        sf.step("count ~ g * x", data, family=family, **WHOLE).report(True).table
        for data in (DATA, [DATA[:100], DATA[100:]])
    ]
    assert_frame_equal(*(table.drop(columns="events") for table in tables), rtol=1e-6)


@pytest.mark.slow
def test_an_absorbed_factor():
    data = complete(3000).assign(firm=np.arange(3000) % 300)
    absorbed = sf.step("y ~ force(C(firm)) + x + g", data, **WHOLE).report(True).table
    assert_frame_equal(absorbed, sf.step("y ~ C(firm) + x + g", data, **WHOLE).report(True).table)


@pytest.mark.parametrize("data", [DATA, sf.Imputations(imputed())], ids=["table", "pooled"])
@pytest.mark.parametrize("family", [None, "poisson"])
def test_a_factor_in_place_of_the_intercept_changes_nothing(family, data):
    found, expected = (
        sf.step(f"count ~ {right}", data, family=family, **WHOLE).report(univariable=True).table
        for right in ("0 + g + x", "g + x")
    )
    assert_frame_equal(found, expected, rtol=1e-6)


def test_a_factor_that_interacts_with_the_strata():
    def effects(right):
        report = sf.step(f"Surv(time, event) ~ {right} + strata(h)", DATA, **WHOLE).report()
        return effects_of(report).set_index("level").estimate

    within = effects("g:h")
    changes = effects("g + g:h")
    for h, rows in DATA.groupby("h"):
        fit = smf.phreg("time ~ g", rows, status=rows.event, ties="efron").fit()
        assert_allclose(within[[f"b:{h}", f"c:{h}"]], np.exp(fit.params), rtol=1e-6)
    assert changes["c"] * changes["c:w"] == pytest.approx(within["c:w"])


def test_matched_sets_have_odds_ratios():
    result = sf.step("Surv(one, event) ~ x + strata(firm)", DATA.assign(one=1))
    assert result.report().effect == "odds ratio"
    with pytest.raises(sf.StepFormulaError, match="all events are at one time"):
        result.proportional_hazards()


def test_brackets_dates_and_single_precision_in_names():
    days = pd.to_datetime(DATA.g.map({"a": "2020-01-01", "b": "2020-02-01", "c": "2020-03-01"}))
    data = DATA.assign(day=days, dose=(DATA.n / 10).astype("float32"))
    table = sf.step("y ~ I(x - z):log(w) + C(day) + C(dose)", data, **WHOLE).report().table
    assert table.term[0] == "(x - z):log(w)"
    assert table.level[1:].tolist() == [
        "2020-01-01",
        "2020-02-01",
        "2020-03-01",
        "0.1",
        "0.2",
        "0.3",
    ]


def test_a_label_applies_within_a_method_call_and_to_a_term_as_selected_names_it():
    result = sf.step("y ~ x.clip(4) + `a b`:z", DATA.rename(columns={"u": "a b"}), **WHOLE)
    labels = {"x": "Dose", result.selected[1]: "Product"}
    assert result.report(labels=labels).table.term.tolist() == ["Dose.clip(4)", "Product"]
