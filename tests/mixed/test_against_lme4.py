"""Fits and whole searches against R's lme4 and lmerTest. `reference.R` wrote the values."""

import re
import warnings

import numpy as np
import pytest

from stepformula import StepFormulaWarning, step
from tests.mixed.cases import REFERENCE, load

CASES = [name for name, case in REFERENCE.items() if case["data"]]
LINEAR = [name for name in CASES if REFERENCE[name]["family"] == "gaussian"]
GENERALISED = [name for name in CASES if name not in LINEAR]
WHOLE = {"start": "full", "max_steps": 0}

pytestmark = pytest.mark.slow


def with_path(path):
    return [name for name in CASES if path in REFERENCE[name].get("paths", {})]


def run(name, **options):
    case = REFERENCE[name]
    family = None if name in LINEAR else f"{case['family']}({case['link']})"
    with warnings.catch_warnings():
        # One case has a factor as both a fixed and a random term, which makes it singular.
        warnings.filterwarnings("ignore", ".*has no variance to estimate", StepFormulaWarning)
        data = load(case["data"])
        return step(case["formula"], data, family=family, weights=case["weights"], **options)


def key(name):
    """The same value for R's name and for ours, of a coefficient, a term or a grouping."""
    name = re.sub(r"\[T\.|[\[\]]", "", name.replace("(Intercept)", "Intercept"))
    return frozenset(name.replace('Q("', "").replace('")', "").split(":"))


def by_key(values):
    return {key(name): value for name, value in values.items()}


def check_fit(result, expected):
    assert by_key(result.params) == pytest.approx(by_key(expected["params"]), rel=2e-5, abs=2e-6)
    assert by_key(result.bse) == pytest.approx(by_key(expected["bse"]), rel=2e-4)
    assert result.singular == expected["singular"]

    table = result.variance_components
    ours = {(key(row["group"]), key(row["term"])): row for row in table.to_dict("records")}
    for row in expected["variances"]:
        group = key(row["group"].removesuffix(".1"))
        if row["var2"] is None:
            found = ours.pop((group, key(row["var1"] or "")))
            assert found["sd"] == pytest.approx(row["sdcor"], rel=1e-4, abs=1e-5)
    assert not ours
    correlations = table.filter(like="corr").to_numpy().ravel()
    assert sorted(correlations[~np.isnan(correlations)]) == pytest.approx(
        sorted(row["sdcor"] for row in expected["variances"] if row["var2"]), abs=2e-4
    )


def check_predictions(result, expected):
    assert result.fittedvalues[:10].tolist() == pytest.approx(expected["fitted"], rel=2e-5)
    population = result.predict(which="population")[:10]
    assert population.tolist() == pytest.approx(expected["population"], rel=2e-5, abs=1e-9)

    effects = result.random_effects
    effects = effects[effects.group.map(key) == key(expected["ranef_group"])]
    ours = {(key(row.level), key(row.term)): row for row in effects.itertuples()}
    for level, by_column in expected["ranef"].items():
        for column, value in by_column.items():
            row = ours[key(level), key(column)]
            assert row.estimate == pytest.approx(value, rel=1e-3, abs=2e-5)
            assert row.sd == pytest.approx(expected["ranef_sd"][level][column], rel=1e-3, abs=2e-5)


def check_f_tests(f_values, df, df_denom, p_values, expected):
    assert list(df) == [test["df_num"] for test in expected]
    assert list(f_values) == pytest.approx([test["F"] for test in expected], rel=2e-4, abs=1e-7)
    assert list(df_denom) == pytest.approx([test["df_den"] for test in expected], rel=1e-3)
    assert list(p_values) == pytest.approx([test["p"] for test in expected], rel=2e-3, abs=1e-9)


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_linear_fit(name, method):
    case = REFERENCE[name]
    result = run(name, reml=method == "reml", **WHOLE)
    check_fit(result, case[method])
    assert by_key(result.df_satterthwaite) == pytest.approx(by_key(case[method]["df"]), rel=1e-3)
    p_values = by_key(case[method]["pvalues"])
    assert by_key(result.pvalues) == pytest.approx(p_values, rel=5e-3, abs=1e-9)

    assert result.reml_criterion == pytest.approx(case["reml"]["criterion"], abs=1e-6)
    for statistic in ("llf", "aic", "bic"):
        assert getattr(result, statistic) == pytest.approx(case["ml"][statistic], abs=1e-6)
    if method == "reml":
        check_predictions(result, case["reml"])


@pytest.mark.parametrize("name", GENERALISED)
def test_a_binomial_or_poisson_fit(name):
    expected = REFERENCE[name]["ml"]
    result = run(name, **WHOLE)
    for statistic in ("llf", "aic", "bic"):
        assert getattr(result, statistic) == pytest.approx(expected[statistic], abs=2e-5)
    check_fit(result, expected)
    check_predictions(result, expected)
    statistics = {term: test["LRT"] for term, test in expected["drop1"].items()}
    assert by_key(result.drop1().statistic) == pytest.approx(by_key(statistics), abs=1e-4)


@pytest.mark.parametrize("name", [name for name in LINEAR if REFERENCE[name]["reml"].get("drop1")])
def test_the_f_tests_of_terms(name):
    expected = REFERENCE[name]["reml"]
    result = run(name, criterion="p", **WHOLE)
    table = result.drop1()
    tests = [by_key(expected["drop1"])[key(term)] for term in table.index]
    assert len(tests) == len(expected["drop1"])
    if name == "machines_no_intercept":
        # The df of several contrasts depend on their coding, and a search has a constant and two
        # differences where lmerTest has three means. `anova`, below, has lmerTest's coding.
        tests = [tests[0] | {"df_den": table.df_denom.iloc[0], "p": table.p_value.iloc[0]}]
    check_f_tests(table.f_value, table.df, table.df_denom, table.p_value, tests)

    # lmerTest does not count a factor as contained in its interaction with a number, as we do.
    numeric = set(load(REFERENCE[name]["data"]).select_dtypes("number"))
    table = result.anova(typ=2)
    terms = list(map(key, table.index))
    table = table[[not any(t < u and (u - t) & numeric for u in terms) for t in terms]]
    tests = [by_key(expected["anova"])[key(term)] for term in table.index]
    check_f_tests(table.F, table.df, table.df_denom, table["PR(>F)"], tests)


def check_fixed_moves(moves, expected):
    assert list(moves.term.map(key)) == [key(move["term"]) for move in expected]
    check_f_tests(moves.f_value, moves.df, moves.df_denom, moves.p_value, expected)


@pytest.mark.parametrize("name", with_path("step_fixed"))
def test_backward_elimination_follows_lmertest(name):
    expected = REFERENCE[name]["paths"]["step_fixed"]
    result = run(name, direction="backward", p_remove=0.05)
    check_fixed_moves(result.history[1:], expected["eliminated"])
    assert set(map(key, result.selected)) == set(map(key, expected["final_terms"]))


@pytest.mark.parametrize("name", with_path("step_random"))
def test_reduce_random_follows_lmertest(name):
    expected = REFERENCE[name]["paths"]["step_random"]
    result = run(name, direction="backward", p_remove=0.05, reduce_random=True)
    moves = result.history[1:]
    check_fixed_moves(moves[moves.step > 0], expected["fixed"])
    assert result.reml_criterion == pytest.approx(expected["criterion"], abs=1e-6)

    def effect(label):  # "x in (x | a:b)" gives ("x", {"a", "b"})
        return label.partition("(")[0], key(label.partition("| ")[2].rstrip(")"))

    random = moves[moves.step == 0]
    for column, name_in_r in (("statistic", "LRT"), ("df", "Df"), ("p_value", "p")):
        ours = dict(zip(random.term.map(effect), random[column]))
        theirs = {effect(move["label"]): move[name_in_r] for move in expected["random"]}
        assert ours == pytest.approx(theirs, abs=1e-4)


@pytest.mark.parametrize("name", with_path("backward_aic"))
@pytest.mark.parametrize("path", ["backward_aic", "forward_aic", "backward_bic"])
def test_a_search_by_a_criterion_equals_refitting_every_candidate(name, path):
    expected = REFERENCE[name]["paths"][path]
    direction, criterion = path.split("_")
    history = run(name, direction=direction, criterion=criterion).history
    assert list(history.term[1:].map(key)) == [key(move["term"]) for move in expected["moves"]]
    values = [expected["start"], *(move["criterion"] for move in expected["moves"])]
    assert history[criterion].tolist() == pytest.approx(values, abs=1e-4)


@pytest.mark.parametrize("name", with_path("backward_lr"))
def test_a_search_by_likelihood_ratios(name):
    expected = REFERENCE[name]["paths"]["backward_lr"]["moves"]
    moves = run(name, direction="backward", test="lr", p_remove=0.05).history[1:]
    assert list(moves.term.map(key)) == [key(move["term"]) for move in expected]
    assert moves.statistic.tolist() == pytest.approx([move["LRT"] for move in expected], abs=1e-4)
    assert moves.p_value.tolist() == pytest.approx([move["p"] for move in expected], abs=1e-3)
